"""Asynchronous runs and time limits, with real workers."""

import json
import os
import signal
import time

import numpy as np
import pytest
from helpers import fingerprint, lines, qso_command, query, recorded, start_qso, wait_for

import qso
from qso.execution import slurm

MODEL = """
import time
def simulate(x, run):
    with open("calls", "a") as log:
        print([*x.tolist(), run.replication], file=log)
    time.sleep(0.03 * (1 + 9 * (hash(x[0]) % 4 == 0)))
    return (x[0] - 1) ** 2 + (x[1] - 2) ** 2 + run.numpy(0).normal(0, 0.1)
"""
STUDY = """
simulator = { python = "model.py:simulate" }
variables = { a = -2.0, b = 3.0 }
[solver]
workers = 4
"""
RESULTS = "SELECT x, replication, outputs FROM attempts WHERE final ORDER BY id"


def write_study(folder, settings):
    (folder / "model.py").write_text(MODEL)
    (folder / "study.toml").write_text(STUDY + settings)


def slow(x, run):
    time.sleep(0.02)
    return (x[0] - 1) ** 2 + run.numpy(0).normal(0, 0.1)


def test_a_killed_run_is_replayed_exactly_and_repeats_nothing(tmp_path):
    write_study(tmp_path, "budget = 120\nasynchronous = true")
    run_dir = tmp_path / "study.qso"
    with start_qso("run", "study.toml", cwd=tmp_path) as master:
        wait_for(lambda: recorded(run_dir) >= 40)
        master.send_signal(signal.SIGKILL)
    before, calls = query(run_dir, RESULTS), len(lines(tmp_path / "calls"))
    resumed = qso_command("run", "study.toml", "--json", "--workers", 3, cwd=tmp_path)
    answer, later = json.loads(resumed.stdout), lines(tmp_path / "calls")[calls:]
    assert query(run_dir, RESULTS)[: len(before)] == before
    assert not {str([*json.loads(x), r]) for x, r, _ in before} & set(later)
    assert (answer["nfev"], query(run_dir, "SELECT COUNT(*) FROM legs")) == (120, [(1,)])
    assert list(answer["x"].values()) == pytest.approx([1, 2], abs=0.1)
    assert qso_command("run", "study.toml", "--json", cwd=tmp_path).stdout == resumed.stdout
    assert len(lines(tmp_path / "calls")) == calls + len(later)


def test_a_worker_goes_on_while_another_is_held_up(tmp_path):
    def simulate(x):
        (tmp_path / str(x[0])).touch()
        while x[0] == 5 and len(os.listdir(tmp_path)) < 30:  # the start ends only after 29 others
            time.sleep(0.01)
        return (x[0] - 1) ** 2

    with qso.Master(2, copies=False) as master:
        result = qso.minimize(simulate, [5], budget=40, workers=master, asynchronous=True, timeout=60)
    assert (result.failures, result.x[0]) == (0, pytest.approx(1))


def test_a_larger_budget_goes_on_from_an_asynchronous_run(tmp_path):
    settings = {"run_dir": tmp_path, "asynchronous": True, "batch": 4}
    qso.minimize(slow, [5], budget=30, **settings)
    before = query(tmp_path, RESULTS)
    result = qso.minimize(slow, [5], budget=70, **settings)
    assert query(tmp_path, RESULTS)[:30] == before
    assert 60 < result.nfev == recorded(tmp_path) <= 70
    assert fingerprint(qso.minimize(slow, [5], budget=70, **settings)) == fingerprint(result)


def test_the_summary_names_the_setting_when_workers_were_idle(tmp_path):
    write_study(tmp_path, "budget = 32")
    printed = qso_command("run", "study.toml", cwd=tmp_path).stdout
    assert "The 4 workers were idle for" in printed
    assert "set asynchronous to true." in printed


class Clock:
    """Only simulations take time, so that no test depends on the machine's speed."""

    def __init__(self, monkeypatch):
        self.now = 0.0
        monkeypatch.setattr(time, "monotonic", lambda: self.now)
        monkeypatch.setattr(time, "perf_counter", lambda: self.now)

    def costing(self, seconds, function):
        def simulate(x, run):
            self.now += seconds
            return function(x, run)

        return simulate


def noisy(x, run):
    return (x[0] - 1) ** 2 + run.numpy(0).normal(0, 0.1)


@pytest.mark.parametrize("settings", [{}, {"batch": 8}, {"asynchronous": True, "batch": 4}, {"starts": 2}])
def test_a_time_limit_ends_with_a_validated_answer_and_the_same_call_goes_on(tmp_path, monkeypatch, settings):
    clock, results = Clock(monkeypatch), []
    simulate = clock.costing(60, noisy)
    while not results or "time limit" in results[-1].message:
        began = clock.now
        results.append(qso.minimize(simulate, [5], budget=140, time_limit="1h", run_dir=tmp_path, **settings))
        assert clock.now - began <= 3600
        assert results[-1].nfev == recorded(tmp_path) == clock.now / 60
    first, *_, last = results
    assert 45 <= first.nfev < 60
    assert "the time limit was reached" in first.message
    assert first.interval[0] < first.fun < first.interval[1]
    assert 130 <= last.nfev <= 140
    assert last.x[0] == pytest.approx(1, abs=0.05)


def test_a_deterministic_run_in_parts_is_the_same_as_in_one(tmp_path, monkeypatch):
    clock = Clock(monkeypatch)
    rosenbrock = clock.costing(1, lambda x, run: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2)

    def solve(**settings):
        return qso.minimize(lambda x: rosenbrock(x, None), [-1, 1], budget=60, batch=4, **settings)

    parts = [solve(time_limit=25, run_dir=tmp_path) for _ in range(3)]
    assert [part.nfev for part in parts] == [23, 46, 60]
    assert fingerprint(parts[-1]) == fingerprint(solve())


def test_a_simulation_that_outlasts_the_limit_is_given_up():
    result = qso.minimize(lambda x: time.sleep(3600), [1], workers=1, time_limit=1)
    assert (result.success, result.nfev, np.isnan(result.fun)) == (False, 0, True)
    assert "the time ran out" in result.message


@pytest.mark.parametrize("limit", [0, -1, "soon", "8 fortnights", True, np.nan])
def test_a_time_limit_must_be_a_duration(limit):
    with pytest.raises(qso.ProblemError, match="time_limit"):
        qso.minimize(noisy, [1], time_limit=limit)


@pytest.mark.parametrize(
    ("answer", "left"),
    [("7 1-02:03:04", 93784), ("7 59:00", 3540), ("8 1:00\n7 1:00:00", 3600), ("7 UNLIMITED", None)],
)
def test_slurm_is_asked_what_the_job_has_left(tmp_path, monkeypatch, answer, left):
    (squeue := tmp_path / "squeue").write_text(f"#!/bin/sh\necho '{answer}'\n")
    squeue.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    assert slurm.seconds_left() == left


def test_in_a_slurm_job_the_limit_is_what_it_has_left(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    monkeypatch.setenv("SLURM_JOB_END_TIME", str(int(time.time()) + 1800))
    clock = Clock(monkeypatch)
    assert "time limit" in qso.minimize(clock.costing(60, noisy), [5], budget=200).message
    assert 1200 < clock.now < 1800
