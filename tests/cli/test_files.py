"""Studies and tables as people write them, and the files that commands write."""

import csv
import io
import json

import pytest
from helpers import qso_command

from qso import ProblemError
from qso.cli.export import export_run
from qso.cli.report import write_report
from qso.study import build_study, read_document

STUDY = """
[simulator]
python = "model.py:f"
outputs = ["wait", "yield"]
files = ["data.txt"]
parameters = { order = ["A", "B"] }
[variables]
rate = { start = 3.5, lower = 3, upper = 10 }
[problem]
minimize = "wait - yield"
[solver]
budget = 5
workers = 0
"""
MODEL = """
import helper
def f(x, order):
    if x[0] > 9:
        raise ValueError("\\x1b[31mred\\x07")
    return {"wait": (x[0] - 4) ** 2, "yield": float(order == ["B", "A"])}
"""


@pytest.fixture
def study(tmp_path):
    for name, text in {"s.toml": STUDY, "model.py": MODEL, "helper.py": "", "data.txt": "1"}.items():
        (tmp_path / name).write_text(text)
    return tmp_path / "s.toml"


def built(study, old, new):
    assert old in STUDY
    study.write_text(STUDY.replace(old, new))
    return build_study(read_document(study), study.parent)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("budget = 5", "budget = 1,000", "write 1000"),
        ("budget = 5", "budget = 10 000", "write 10000"),
        ("budget = 5", "budget = 1.000", "solver.budget: 1.000 is 1 to TOML; write 1000"),
        ("upper = 10", "upper = 1.000, integer = true", "variables.rate.upper: 1.000 is 1"),
        ("start = 3.5", "start = 3,5", "write decimals with a point"),
        ("upper = 10", "upper = Inf", "write inf"),
        ("upper = 10", "upper = None", "leave the key out"),
        ("upper = 10", "upper = 10k", "without a unit"),
        ("upper = 10", "upper = 1.0d3", "exponent with an e"),
        ("upper = 10", "upper = 10,", "remove the comma"),
        ("lower = 3,", "lower = 3", "put a comma"),
        ("lower = 3", "lower = −3", "plain hyphen"),
        ("lower = 3", "lower = 0, log = true", "a log scale needs a lower bound above 0"),
        ("rate = {", "débit = {", "in quotes, or rename it"),
        ("rate = {", "arrival rate = {", "in quotes, or rename it"),
        ("rate = { ", "rate = {\n", "on one line"),
        ('"wait - yield"', '"wait - yield', "close its quotes"),
        ('["wait", "yield"]', '"wait, yield"', r'as a list: \["wait", "yield"\]'),
        ('["wait", "yield"]', "[wait, yield]", "put text in quotes"),
        ("workers = 0", 'x = "WAIT\\s+(\\S+)"', "single quotes"),
        ("workers = 0", 'warm_start = "C:\\Users\\w.csv"', "write / in paths"),
        ("workers = 0", "warm_start = '.\\w.csv'", "write / in paths"),
        ('"data.txt"', '"data\\table.txt"', "write / in paths"),
        ("[solver]", 'subject_to = "wait <= 0,05"\n[solver]', "write decimals with a point"),
        ("[solver]", 'subject_to = "wait <= 1,5"\n[solver]', "write decimals with a point"),
        ("[solver]", 'subject_to = "wait <= 5%"\n[solver]', "as a fraction"),
        ("[solver]", 'subject_to = "wait =< 5"\n[solver]', "write <= or >="),
        ("wait - yield", "2 wait", r"write \* between"),
    ],
)
def test_a_hint_names_the_true_cause(study, old, new, words):
    with pytest.raises(ProblemError, match=words):
        built(study, old, new)


@pytest.mark.parametrize(
    ("text", "doubtful"),
    [
        ("max(0, rate - 1,5)", True),
        ("min(wait,1,000)", True),
        ("max(rate-1,0)", False),
        ("max(1, 5, wait)", False),
    ],
)
def test_a_comma_that_may_be_a_decimal_mark(study, text, doubtful):
    assert bool(built(study, "wait - yield", text).warnings) == doubtful


def test_check_tells_of_a_moved_start(study):
    built(study, "start = 3.5", "start = 2")
    assert "rate is 2, but must be from 3 to 10" in qso_command("check", study).stderr


def test_no_command_overwrites_an_input(study):
    folder = study.parent
    (folder / "p.csv").write_text("rate\n4")
    (folder / "link").symlink_to(folder / "model.py")
    assert qso_command("run", study).returncode == 0
    before = {file: file.read_bytes() for file in folder.glob("*.*") if file.is_file()}
    for name in ("s.toml", "model.py", "helper.py", "data.txt", "link"):
        for given in (study, folder / "s.qso"):
            for command in (write_report, lambda run, output: export_run(run, output, False)):
                with pytest.raises(ProblemError, match="would overwrite"):
                    command(given, folder / name)
    for arguments in (
        ("eval", study, "p.csv", "-o", "helper.py"),
        ("sweep", study, "-o", "s.qso/journal.sqlite"),
    ):
        assert "would overwrite" in qso_command(*arguments, cwd=folder).stderr
    assert before == {file: file.read_bytes() for file in before}


def test_eval_keeps_numbers_and_tames_control_codes(study):
    (table := study.parent / "p.csv").write_text("offset,rate\n-5,4\n-x,9.5")
    done = qso_command("eval", study, table)
    rows = list(csv.DictReader(io.StringIO(done.stdout)))
    assert [(row["offset"], row["error"]) for row in rows] == [("-5", ""), ("'-x", "ValueError: red\\x07")]
    assert "\x1b" not in done.stderr


def test_select_keeps_letter_case(study):
    (table := study.parent / "c.csv").write_text('rate;order\n4;["A","B"]\n4;["B","A"]')
    found = json.loads(qso_command("select", study, table, "--delta", 1, "--json").stdout)
    assert (found["candidate"]["order"], found["means"]) == (["B", "A"], [0, -1])


def test_a_warm_start_names_the_rows_that_it_leaves_out(study, caplog):
    (study.parent / "w.csv").write_text("rate,wait,yield\n4,0,\n5,,1\n6,4,1")
    study.write_text(STUDY.replace("wait - yield", "wait") + 'warm_start = "w.csv"')
    problem = build_study(read_document(study), study.parent).problem
    assert [x[0] for x, _ in problem.warm_start] == [4, 6]
    assert "left out: 3" in caplog.text
