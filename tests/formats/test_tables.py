import io

import numpy as np
import pytest

from qso import ProblemError
from qso.formats.tables import read_columns

CLEAN = "rate,staff,wait\n3.5,2,0.125\n1200,4,\n"


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "t.csv").write_bytes(text.encode(encoding))
        return read_columns(tmp_path / "t.csv", ["rate", "staff"], ["wait"], 5).numbers

    return read


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace("\n", "\r\n"),
        "Rate;STAFF; wait \n3,5;2;0,125\n;;\n\n1200;4;#N/A\n",
        "Runs of May, rate fixed\n\nwait\tnote\tstaff\trate\n.125\tok\t2\t3.5\nNaN\t\t4\t1.2D+03\n",
        'sep=,\n"rate","staff","wait",\n"3,5",2,"0,125",\n1200,4,,\n',
        "# made by hand\nrate   staff wait\n 3.5   2     0.125 \n1200 4 nan\n",
        ",rate,staff,wait\n0,3.5,2,0.125\n,rate,staff,wait\n1,1200,4,\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_tables_as_people_save_them(read, text, encoding):
    np.testing.assert_array_equal(read(text, encoding), [[3.5, 2, 0.125], [1200, 4, np.nan]])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("3.5,2,0.125\n", "no header row"),
        ("rate,staf,wait\n1,2,3\n", "no column 'staff'; did you mean 'staf'"),
        ("rate,rate,staff,wait\n1,1,2,3\n", "2 columns named 'rate'"),
        ("rate,staff,wait\n3,5,2,1\n", "line 2 has 4 cells.*decimal commas"),
        ("rate,staff,wait\n3,5\n", "line 2 has 2 cells"),
        ("rate;staff;wait\n1,200;2;1\n", "line 2: '1,200' may hold"),
        ("rate;staff;wait\n1.200;2;0,5\n", "mixes '1.200'"),
        ('rate,staff,wait\n"1,200",2,0.5\n', "mixes"),
        ("rate,staff,wait\n,2,1\n", "line 2, column rate"),
        ("rate,staff,wait\n5%,2,1\n", "'5%' is not a finite number"),
        ('rate,staff,wait,note\n1,2,3,"oops\n4,5,6,fine\n', "swallows other rows"),
        ("rate,staff,wait\n", "no rows"),
        ("rate,staff,wait\n" + "1,2,3\n" * 6, "limit of 5"),
    ],
)
def test_what_cannot_be_read_for_sure_is_refused(read, text, words):
    with pytest.raises(ProblemError, match=words):
        read(text)


@pytest.mark.parametrize(
    "foot",
    [
        ",1203.5,6,0.125,Total",
        "Grand Total:,1203.5,,,",
        ",TOTAL,6",
        "Sum,1203.5,6,0.125,\nAverage,601.75,3,0.125,",
        "Mean,601.75,3,0.125,\nTotal (2 rows),1203.5,6,0.125,",
    ],
)
def test_a_total_at_the_foot_is_no_point(read, foot, caplog):
    numbers = read(f"name,rate,staff,wait,note\na,3.5,2,0.125,\nb,1200,4,,\n{foot}\n")
    np.testing.assert_array_equal(numbers, [[3.5, 2, 0.125], [1200, 4, np.nan]])
    assert "line 4 sums the table up" in caplog.text


@pytest.mark.parametrize(
    ("rows", "texts", "count"),
    [
        ("low,1\nhigh,3\naverage,2", [], 3),
        ("low,1\nhigh,3\naverage,2\nTotal,6", [], 3),
        ("total,1\npartial,2\ntotal,3", [], 3),
        ("a,1\nTotal rebuild,1", [], 2),
        ("max,1\nmean,1\nsum,1", ["rule"], 3),
        ("fifo,1\nlifo,1\nTotal,2", ["rule"], 2),
    ],
)
def test_a_point_is_not_taken_for_a_total(tmp_path, rows, texts, count):
    (tmp_path / "t.csv").write_text(f"rule,x\n{rows}\n")
    assert len(read_columns(tmp_path / "t.csv", ["x"], [], 3, texts).numbers) == count


@pytest.mark.parametrize(
    ("head", "note"),
    [
        ("# rate,staff,wait", ""),
        ("#rate,staff,wait", ""),
        ("Scan of rate and staff against wait\nrate,staff,wait", ""),
        ("# rate, staff, wait\nrate,staff,wait", ""),
        ("rate (1/s),staff [-],wait [m^2]", ""),
        ("rate,staff,wait\n1/s,,[min]", "line 2 is taken for a row of units"),
        ("rate,staff,wait\nm2,-,°C", "line 2 is taken for a row of units"),
        ("rate,staff,wait\n# 1,2,3", "line 2 looks like a row, but begins with #"),
        ("1,2,3\nrate,staff,wait", "line 1 looks like a row, but is above the header"),
    ],
)
@pytest.mark.parametrize("delimiter", ",;\t")
def test_what_stands_around_the_header(read, head, note, delimiter, caplog):
    text = CLEAN.replace("rate,staff,wait", head).replace(",", delimiter)
    np.testing.assert_array_equal(read(text), [[3.5, 2, 0.125], [1200, 4, np.nan]])
    assert [note in message for message in caplog.messages] == [True] * bool(note)


def test_what_numpy_saves(read):
    np.savetxt(stream := io.StringIO(), [[3.5, 2, 0.125]], header="rate [1/s] staff wait")
    assert read(stream.getvalue()).tolist() == [[3.5, 2, 0.125]]


def test_a_hash_that_is_no_comment(read):
    rows = read('#,rate,staff,wait\n"# of tills",1,2,3\n#2,4,5,6\n#,7,8,9\n# a note\n')
    assert rows[:, 0].tolist() == [1, 4, 7]


@pytest.mark.parametrize("first", ["3.5x", "n/a", "#DIV/0!", "5 m"])
def test_a_bad_first_row_is_no_row_of_units(tmp_path, first):
    (tmp_path / "t.csv").write_text(f"x\n{first}\n4\n")
    with pytest.raises(ProblemError, match="line 2, column x"):
        read_columns(tmp_path / "t.csv", ["x"], [], 3)


def test_a_legacy_code_page_is_read_where_the_cells_that_matter_are_ascii(tmp_path, caplog):
    (file := tmp_path / "t.csv").write_bytes("rate;Größe\n3,5;très\n".encode("cp1252"))
    assert read_columns(file, ["rate"], [], 3).numbers.tolist() == [[3.5]]
    assert "not UTF-8" in caplog.text
    with pytest.raises(ProblemError, match="line 2, column Größe: is not UTF-8"):
        read_columns(file, ["rate"], [], 3, ["Größe"])
