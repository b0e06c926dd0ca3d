import numpy as np
import pytest

from qso import ProblemError
from qso.study.tables import read_columns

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
