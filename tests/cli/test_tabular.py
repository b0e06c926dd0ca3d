"""The commands that work through a table or a design: select, sweep and eval."""

import csv
import io
import json
import os
import sys

import pytest

from qso.cli import main

MODEL = """
def f(x, run, cap, noise):
    if x[0] == 7:
        return {"cost": float("nan"), "wait": 0}
    return {"cost": x[0] + noise * run.numpy(0).normal(), "wait": 10 - x[0] + noise * run.numpy(1).normal()}
"""


@pytest.fixture
def qso(tmp_path, monkeypatch, capfd):
    """Runs a command on a study with these constraints, and returns its exit status and what it printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("qso.cli.opened.interrupt_on_signals", lambda: None)
    (tmp_path / "tabular_model.py").write_text(MODEL)
    (tmp_path / "c.csv").write_text("n,cap\n1,9\n3,2\n5,9\n7,9\n8,9\n")

    def run(command, subject_to=(), noise=1.0):
        (tmp_path / "s.toml").write_text(f"""
            [simulator]
            python = "tabular_model.py:f"
            stochastic = {json.dumps(noise > 0)}
            parameters = {{ cap = 9, noise = {noise} }}
            [variables]
            n = {{ start = 1, lower = 0, upper = 9, integer = true }}
            [problem]
            minimize = "cost"
            subject_to = {json.dumps(subject_to)}
            [solver]
            workers = 0
            budget = 8
            [sweep]
            design = "grid"
            replications = 2
            factors = {{ n = [1, 5, 7, 8], cap = [6, 9] }}
        """)
        monkeypatch.setattr(sys, "argv", ["qso", *command.split()])
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code, *capfd.readouterr()

    return run


SELECT = "select s.toml c.csv --json --delta 1"


@pytest.mark.parametrize("least", ["n >= 2", "n**2 >= 4"])
def test_constraints_on_the_variables_rule_candidates_out_unsimulated(qso, least):
    found = json.loads(qso(SELECT, [least, "n <= cap"])[1])
    assert (found["best"], found["replications"][:2], found["success"]) == (2, [0, 0], True)
    assert found["feasible"] == [False, False, True, True, True]
    assert "(misses n <= cap)" in qso("select s.toml c.csv --delta 1", [least, "n <= cap"])[1]


@pytest.mark.parametrize(("noise", "rule"), [(0.0, "--delta 1"), (1.0, "--delta 1"), (1.0, "--budget 250")])
def test_constraints_on_outputs_are_screened(qso, noise, rule):
    found = json.loads(qso(f"select s.toml c.csv --json {rule}", ["wait <= 6"], noise)[1])
    assert (found["best"], found["success"]) == (2, True)
    assert found["feasible"] == [False, False, True, None, True]
    assert sum(found["replications"]) == found["nfev"] <= (250 if noise else 5)
    assert "1 failed" in found["message"]


def test_a_winner_whose_feasibility_is_in_doubt_is_no_success(qso):
    found = json.loads(qso(f"{SELECT} --budget 100", ["wait <= 5.9"])[1])
    assert (found["best"], found["feasible"][2], found["success"]) == (2, None, False)
    assert "feasibility is not established" in found["message"]


@pytest.mark.parametrize("subject_to", [["n >= 9"], ["n <= 6", "wait <= 0"], ["wait <= 0"]])
def test_without_a_feasible_candidate_none_is_named(qso, subject_to):
    status, printed, said = qso(SELECT, subject_to)
    assert (status, printed) == (1, "")
    assert "no candidate is found to meet" in said or "failed or is infeasible" in said


def test_a_sweep_shows_which_points_are_feasible(qso):
    _, printed, said = qso("sweep s.toml", ["n <= cap", "wait <= 7.5"], noise=0.1)
    cells = {(row["n"], row["cap"], row["feasible"]) for row in csv.DictReader(io.StringIO(printed))}
    assert cells == {
        *[("1", "6", "false"), ("5", "6", "true"), ("7", "6", "false"), ("8", "6", "false")],
        *[("1", "9", "false"), ("5", "9", "true"), ("7", "9", ""), ("8", "9", "true")],
    }
    assert "3 of 8 points meet subject_to" in said
    status, _, said = qso("sweep s.toml", ["wiat <= 7.5"], noise=0.1)
    assert (status, "did you mean 'wait'" in said) == (2, True)


def exported(qso, run_dir, column):
    return {row[column] for row in csv.DictReader(io.StringIO(qso(f"export {run_dir}")[1]))}


def test_a_candidate_has_one_number_everywhere(qso):
    assert '"best": 1, ' in (printed := qso(SELECT, ["2 <= n <= 5"])[1])
    assert '"candidate": {"n": 3, "cap": 2}' in printed
    summary = qso("select s.toml c.csv --delta 1", ["2 <= n <= 5"])[1]
    assert summary.startswith("Candidate 1, on line 3 of c.csv.")
    assert summary.splitlines()[3].split()[:2] == ["1", "3"]
    assert exported(qso, "s.c.select.qso", "candidate") == {"1", "2"}
    assert qso("status s.c.select.qso")[1].startswith("Candidate 1: ")


def test_whole_variables_are_written_as_integers(qso, tmp_path):
    (tmp_path / "p.csv").write_text("n\n3\n")
    qso("eval s.toml p.csv")
    assert exported(qso, "s.p.qso", "n") == {"3"}
    qso("sweep s.toml")
    assert exported(qso, "s.sweep.qso", "cap") == {"6", "9"}
    for command in ("check s.toml", "run s.toml", "status s.qso"):
        assert type(json.loads(qso(f"{command} --json", noise=0.0)[1])["x"]["n"]) is int


@pytest.mark.parametrize("table", ["n,cap\n3,9\n1,9\n", "n,cap\n1,2\n3,9\n"])
def test_other_candidates_never_inherit_the_results_of_their_numbers(qso, tmp_path, table):
    (tmp_path / "c.csv").write_text("n,cap\n1,9\n3,2\n")
    before = qso(SELECT)[1]
    (tmp_path / "tabular_model.py").write_text(f"{MODEL}\nunused = 1")
    assert qso(f"{SELECT} --same-simulator")[:2] == (0, before)
    (tmp_path / "c.csv").write_text(table)
    status, _, said = qso(f"{SELECT} --same-simulator")
    assert (status, "the candidates have changed" in said, "--same-simulator" in said) == (1, True, False)


def test_other_levels_never_inherit_the_results_of_their_numbers(qso, tmp_path):
    study = '[simulator]\npython = "rules.py:f"\nparameters = { rule = "a" }\n[variables]\nn = 1\n'
    (tmp_path / "rules.py").write_text("def f(x, rule):\n    return len(rule)")
    for levels, status in (["a", "bb"], 0), (["bb", "a"], 1):
        (tmp_path / "r.toml").write_text(f"{study}[sweep.factors]\nrule = {levels}")
        assert (done := qso("sweep r.toml --workers 0 --same-simulator"))[0] == status
    assert "the levels of rule have changed" in done[2]


def test_replications_that_cannot_be_had_are_told_of(qso, tmp_path):
    (tmp_path / "p.csv").write_text("n\n3\n")
    for command in ("eval s.toml p.csv --replications 2", "sweep s.toml"):
        assert "simulated once" in qso(command, noise=0.0)[2]
        assert "simulated once" not in qso(f"{command} --fresh")[2]


def test_a_table_is_written_in_utf_8_whatever_the_locale(qso, tmp_path, monkeypatch):
    (tmp_path / "p.csv").write_text("name,n\nCafé,3\n", encoding="utf-8")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(written := io.BytesIO(), "ascii"))
    assert qso("eval s.toml p.csv")[0] == 0
    sys.stdout.flush()
    assert "Café,3,".encode() in written.getvalue()


def test_a_study_stands_for_the_run_directory_that_it_names(qso, tmp_path):
    qso("check s.toml")
    study = (tmp_path / "s.toml").read_text().replace("[solver]", '[solver]\nrun_dir = "runs/a"')
    (tmp_path / "t.toml").write_text(study)
    run, status = (json.loads(qso(f"{command} t.toml --json")[1]) for command in ("run", "status"))
    assert (run["run_dir"], status["x"], status["nfev"]) == ("runs/a", run["x"], run["nfev"])


def test_output_goes_through_a_link_or_a_pipe_and_replaces_neither(qso, tmp_path):
    (tmp_path / "p.csv").write_text("n\n3\n")
    (link := tmp_path / "link").symlink_to("real.csv")
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)) as reader:
        assert qso("eval s.toml p.csv -o link")[0] == qso("eval s.toml p.csv -o pipe")[0] == 0
        assert (link.is_symlink(), pipe.is_fifo()) == (True, True)
        assert reader.read() == (tmp_path / "real.csv").read_text() == qso("eval s.toml p.csv")[1]
