"""Resuming from a run directory, from Python."""

import functools
import json
import os
import shutil
import sqlite3
from pathlib import Path

import numpy as np
import pytest
from helpers import fingerprint, query, recorded
from test_contract import MODELLING

import qso
from qso.simulators.identity import identify, identify_source


class Counting:
    """A simulator that can be told to press Ctrl-C, or to break, at some call."""

    def __init__(self, centre=1.0):
        self.centre, self.calls = centre, []

    def __call__(self, x, run):
        self.calls.append((*x, run.replication))
        if len(self.calls) == int(os.environ.get("INTERRUPT_AT", 0)):
            raise KeyboardInterrupt
        if len(self.calls) >= int(os.environ.get("BREAK_AT", 10**9)):
            raise ConnectionError("the licence server is down")
        return np.nan if x[0] > 1.15 else (np.cosh(x - run.numpy(0).normal(self.centre, 0.1, 2))).sum()


@pytest.fixture(scope="module", params=MODELLING)
def minimize(request):
    return functools.partial(qso.minimize, x0=[-1, 0], budget=120, **MODELLING[request.param])


@pytest.fixture(scope="module")
def whole(minimize):
    """The run that nothing interrupts."""
    return minimize(Counting())


def test_the_journal_holds_every_simulation_and_recommendation(minimize, tmp_path):
    simulate = Counting()
    result = minimize(simulate, run_dir=tmp_path)
    rows = query(tmp_path, "SELECT x, replication, outputs, error, worker, platform, seconds FROM attempts")
    assert [(*json.loads(x), replication) for x, replication, *_ in rows] == simulate.calls
    for x, replication, outputs, error, worker, platform, seconds in rows:
        y = Counting()(np.array(json.loads(x)), qso.Run(0, replication))
        assert (outputs, error) == ((None, "the output is nan") if np.isnan(y) else (json.dumps(y), None))
        assert (
            worker.endswith(f":{os.getpid()}"),
            platform.startswith(("linux", "darwin")),
            seconds > 0,
        ) == (True,) * 3
    steps = query(tmp_path, "SELECT nfev, fun FROM recommendations ORDER BY position")
    assert steps == [(step.nfev, step.fun) for step in result.history]
    assert query(tmp_path, "PRAGMA user_version") == [(2,)]
    assert query(tmp_path, "PRAGMA journal_mode") == [("delete",)]
    assert sorted(os.listdir(tmp_path)) == ["journal.sqlite", "lock"]


def test_interrupted_runs_end_as_an_uninterrupted_one(minimize, whole, tmp_path, monkeypatch):
    calls = []
    for at in (1, 4, 11, 17, 30):
        monkeypatch.setenv("INTERRUPT_AT", str(at))
        with pytest.raises(KeyboardInterrupt) as caught:
            minimize(simulate := Counting(), run_dir=tmp_path)
        calls += simulate.calls[:-1]
    assert "The best point so far" in caught.value.__notes__[0]
    assert caught.value.result.fun < whole.history[0].fun
    monkeypatch.delenv("INTERRUPT_AT")
    assert fingerprint(minimize(simulate := Counting(), run_dir=tmp_path)) == fingerprint(whole)
    assert len(calls + simulate.calls) == len(set(calls + simulate.calls)) == whole.nfev
    assert fingerprint(minimize(simulate := Counting(), run_dir=tmp_path)) == fingerprint(whole)
    assert not simulate.calls


def test_a_larger_budget_extends_a_run_and_a_smaller_one_is_refused(minimize, tmp_path):
    short = minimize(first := Counting(), budget=25, run_dir=tmp_path)
    longer = minimize(second := Counting(), run_dir=tmp_path)
    assert short.nfev == 25 < longer.nfev == len(set(first.calls + second.calls)) == 25 + len(second.calls)
    assert longer.success or longer.fun < short.fun
    facts = query(tmp_path, every_fact := "SELECT * FROM facts ORDER BY name")
    with pytest.raises(qso.JournalError, match="more than the budget of 25"):
        minimize(Counting(), budget=25, run_dir=tmp_path)
    assert query(tmp_path, every_fact) == facts


def test_a_changed_objective_reuses_the_simulations_and_can_be_resumed_in_turn(
    minimize, tmp_path, monkeypatch
):
    def tilted(x, y):
        return y[0] + 0.5 * x[1]

    settings = {"replications": 1, "budget": 150}
    before = minimize(first := Counting(0.5), run_dir=tmp_path / "a", **settings | {"budget": 60})
    shutil.copytree(tmp_path / "a", tmp_path / "b")
    after = minimize(second := Counting(0.5), objective=tilted, run_dir=tmp_path / "a", **settings)
    assert not set(first.calls) & set(second.calls)
    assert after.nfev == before.nfev + len(second.calls)
    best_stored = min(
        first.calls,
        key=lambda c: np.nan_to_num(tilted(c, [Counting(0.5)(np.array(c[:2]), qso.Run())]), nan=9),
    )
    assert after.history[0].x.tolist() == list(best_stored[:2])
    np.testing.assert_allclose(
        after.x, qso.Run().numpy(0).normal(0.5, 0.1, 2) - [0, np.arcsinh(0.5)], atol=1e-2
    )

    monkeypatch.setenv("INTERRUPT_AT", "9")
    with pytest.raises(KeyboardInterrupt):
        minimize(Counting(0.5), objective=tilted, run_dir=tmp_path / "b", **settings)
    monkeypatch.delenv("INTERRUPT_AT")
    resumed = minimize(Counting(0.5), objective=tilted, run_dir=tmp_path / "b", **settings)
    assert fingerprint(resumed) == fingerprint(after)


def test_a_resumed_run_keeps_its_batch(minimize, tmp_path):
    first = minimize(Counting(), batch=5, run_dir=tmp_path)
    assert fingerprint(minimize(simulate := Counting(), run_dir=tmp_path)) == fingerprint(first)
    assert not simulate.calls


@pytest.mark.parametrize("at", [1, 30])
def test_failures_of_a_broken_simulator_are_not_held_against_the_points(
    minimize, whole, at, tmp_path, monkeypatch
):
    monkeypatch.setenv("BREAK_AT", str(at))
    with pytest.raises(qso.SimulationError, match="licence server"):
        minimize(Counting(), run_dir=tmp_path)
    monkeypatch.delenv("BREAK_AT")
    assert fingerprint(minimize(Counting(), run_dir=tmp_path)) == fingerprint(whole)


def test_a_changed_simulator_is_refused_and_nothing_is_lost(tmp_path):
    settings = {"x0": [0, 0], "budget": 10, "run_dir": tmp_path}
    qso.minimize(Counting(1.0), **settings)
    with pytest.raises(qso.JournalError, match=r"changed.*Counting.centre"):
        qso.minimize(Counting(0.9), **settings)
    with pytest.raises(qso.JournalError, match="seed = 0, not 1"):
        qso.minimize(Counting(1.0), seed=1, **settings)
    with pytest.raises(qso.JournalError, match="variables"):
        qso.minimize(Counting(1.0), **settings | {"x0": [0, 0, 0]})
    assert recorded(tmp_path) == 10
    qso.minimize(vouched := Counting(0.9), options={"same_simulator": True}, **settings)
    assert not vouched.calls


def test_a_counter_in_the_simulator_is_no_change(tmp_path):
    calls = 0

    def simulate(x):
        nonlocal calls
        calls += 1
        return x @ x

    for _ in range(2):
        qso.minimize(simulate, [1.0], budget=9, run_dir=tmp_path)
    assert calls == 9


SOURCE = """
import functools, threading, numpy as np
RATE, TABLE, LOCK, UNUSED = 3.0, {"a": np.arange(3), "b": {"x", "y", "z"}}, threading.Lock(), 1
@functools.cache
def helper(k=2):
    return k * RATE
class Plant:
    def cost(self): return 5
def make(scale):
    def simulate(x, units):
        '''Docs.'''
        with LOCK:
            return scale * helper() + TABLE["a"].sum() + Plant().cost() + sum(v + 7 for v in x)  # note
    return simulate
simulate = functools.partial(make(1.5), units=10)
"""


@pytest.mark.parametrize(
    ("old", "new", "noticed"),
    [
        ("3.0", "3.1", "the value of RATE"),
        ("arange(3)", "arange(4)", "the value of TABLE"),
        ("k=2", "k=3", "the defaults of helper"),
        ("k * RATE", "k + RATE", "the code of helper"),
        ("return 5", "return 6", "the code of cost"),
        ("v + 7", "v + 8", "the code of simulate"),
        ("make(1.5)", "make(2.5)", "the value of scale"),
        ("units=10", "units=11", "the parameter units"),
        ("# note", "# another note\n\n", None),
        ("Docs.", "Better docs.", None),
        ("Lock(), 1", "Lock(), 2", None),
    ],
)
def test_what_counts_as_a_change_of_a_function(old, new, noticed):
    def parts(source):
        exec(compile(source, "<cell>", "exec"), namespace := {"__name__": "__main__"})
        return identify(namespace["simulate"]).items()

    assert [name for name, _ in parts(SOURCE.replace(old, new)) - parts(SOURCE)] == [noticed] * bool(noticed)


def test_what_counts_as_a_change_of_a_file(tmp_path):
    def parts(model, helper):
        (tmp_path / "model.py").write_text(model)
        (tmp_path / "helper.py").write_text(helper)
        return identify_source(tmp_path / "model.py")

    model = "def f(x):\n    import helper\n    return helper.K * x\n"
    before = parts(model, "K = 1")
    assert parts(f'"""Docs."""\n# note\n{model}', "K   = 1  # one") == before
    assert parts(model, "K = 2") != before != parts(model.replace("*", "+"), "K = 1")


def test_a_second_writer_is_refused(tmp_path):
    def intrude(step):
        with pytest.raises(qso.JournalError, match=f"in use by process {os.getpid()}"):
            qso.minimize(np.sum, [0.0], run_dir=tmp_path)
        return True

    assert qso.minimize(np.sum, [0.0], run_dir=tmp_path, callback=intrude).nfev == 1


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        ("PRAGMA user_version = 99", "format 99.*upgrade qso"),
        ("PRAGMA application_id = 1", "not a qso journal"),
        (None, "damaged"),
    ],
)
def test_a_file_that_is_no_journal_of_ours_is_left_alone(spoil, words, tmp_path):
    qso.minimize(np.sum, [0.0], budget=2, run_dir=tmp_path)
    file = tmp_path / "journal.sqlite"
    if spoil:
        sqlite3.connect(file).execute(spoil).connection.close()
    else:
        file.write_text("my notes " * 100)
    before = file.read_bytes()
    with pytest.raises(qso.JournalError, match=words):
        qso.minimize(np.sum, [0.0], run_dir=tmp_path)
    assert file.read_bytes() == before


def test_a_checkpoint_outlives_the_master(tmp_path):
    steps = []

    def simulate(x, run):
        for step in range(run.restore(0), 5):
            steps.append(step)
            if len(steps) == 4:
                raise KeyboardInterrupt
            run.save(step + 1)
        return 1.0

    with pytest.raises(KeyboardInterrupt):
        qso.minimize(simulate, [0.0], budget=1, run_dir=tmp_path)
    qso.minimize(simulate, [0.0], budget=1, run_dir=tmp_path)
    assert steps == [0, 1, 2, 3, 3, 4]
    assert not Path(tmp_path, "checkpoints").exists()


def test_a_changed_objective_with_the_budget_spent_gives_the_best_stored_point(minimize, tmp_path):
    before = minimize(Counting(), budget=30, run_dir=tmp_path)
    after = minimize(
        simulate := Counting(), budget=30, objective=lambda x, y: y[0] + 5 * x[0], run_dir=tmp_path
    )
    assert (after.nfev, simulate.calls, after.x[0] < before.x[0]) == (30, [], True)
