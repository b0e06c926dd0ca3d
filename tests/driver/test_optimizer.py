"""Ask and tell, and the asynchronous search on a simulated clock."""

import pickle
import re
import time
from pathlib import Path

import numpy as np
import pytest
from helpers import fingerprint, query
from scipy.optimize import rosen
from uneven import drive, lognormal

import qso

START, BEST = [-2, 3], np.array([1, 2])
BOX = {"bounds": [(-5, 5)] * 2}
LIMITED = {"objective": lambda x, y: y[0], "constraints": qso.Constraint(lambda x, y: y[1], upper=1)}


def bowl(x, run=None):
    return float(((x - BEST) ** 2).sum())


def noisy(x, run):
    return bowl(x) + run.numpy(0).normal(0, 0.2) * (1 + 0.2 * x[0])


def loaded(x, run):
    return [noisy(x, run), x[1] + run.numpy(1).normal(0, 0.05)]


def finish(optimizer, simulate, count=1):
    while not optimizer.done:
        trials = optimizer.ask(count)
        assert trials
        for trial in reversed(trials):
            optimizer.tell(trial, simulate(trial.x, trial.run))
    return optimizer.result()


KINDS = {
    "smooth": (bowl, {}, BEST, 1e-4),
    "steps": (lambda x, run: np.abs(np.round(8 * x) / 8 - BEST).sum(), {}, BEST, 0.07),
    "noisy": (noisy, {"stochastic": True}, BEST, 0.1),
    "fixed replications": (noisy, {"stochastic": True, "replications": 3}, BEST, 0.1),
    "constrained": (loaded, {"stochastic": True, **LIMITED}, [1, 1], 0.1),
    "whole": (lambda x, run: bowl(x - 0.3), {"integers": [True, False]}, [1, 2.3], 0.01),
    "whole and noisy": (noisy, {"stochastic": True, "integers": [True, False]}, BEST, 0.1),
    "starts": (noisy, {"stochastic": True, "starts": 2}, BEST, 0.1),
    "crashes": (lambda x, run: np.nan if x[0] < -1 else noisy(x, run), {"stochastic": True}, BEST, 0.1),
}


@pytest.mark.parametrize("kind", KINDS)
def test_no_worker_waits_and_the_optimum_is_found(kind):
    simulate, settings, best, tolerance = KINDS[kind]
    seen = []
    optimizer = qso.Optimizer(START, **BOX, budget=240, **settings)
    result, busy = drive(
        optimizer, lambda x, run: seen.append((*x, run.replication)) or simulate(x, run), 8, lognormal()
    )
    assert busy > 0.95
    assert result.x == pytest.approx(best, abs=tolerance)
    assert len(set(seen)) == len(seen) == result.nfev <= 240
    assert np.abs(seen)[:, :2].max() <= 5


@pytest.mark.parametrize("kind", ["smooth", "constrained", "whole", "starts"])
def test_restarts_between_ask_and_tell_change_nothing(tmp_path, kind):
    simulate, settings, *_ = KINDS[kind]

    def course(run_dir, restarts):
        def opened():
            return qso.Optimizer(START, **BOX, budget=70, run_dir=run_dir, **settings)

        optimizer, out, asked, rng = opened(), [], [], np.random.default_rng(0)
        while out := [*out, *optimizer.ask(5 - len(out))]:
            if len(asked) in restarts:
                optimizer, out = opened(), pickle.loads(pickle.dumps(out))
                assert optimizer.reclaim() == out
            trial = out.pop(rng.integers(len(out)))
            asked.append((trial.number, *trial.x, trial.run.replication))
            optimizer.tell(trial, simulate(trial.x, trial.run))
        return asked, fingerprint(optimizer.result()), fingerprint(opened().result())

    asked, result, reopened = course(tmp_path, {0, 20, 65})
    assert (asked, result) == course(None, ())[:2]
    assert reopened == result
    assert query(tmp_path, "SELECT COUNT(*) FROM legs") == [(1,)]


def test_after_a_restart_the_trials_that_were_out_are_offered_again(tmp_path):
    with qso.Optimizer(START, budget=40, run_dir=tmp_path) as before:
        told, kept, lost = before.ask(3)
        before.tell(told, bowl(told.x))
    with pytest.raises(qso.ProblemError, match="closed"):
        before.ask()
    optimizer = qso.Optimizer(START, budget=40, run_dir=tmp_path)
    optimizer.tell(kept.number, bowl(kept.x))
    assert optimizer.ask() == [lost]
    optimizer.tell(lost, bowl(lost.x))
    optimizer.tell(lost, 99.0)  # it was not lost after all
    assert finish(optimizer, bowl).nfev == 40
    assert query(tmp_path, "SELECT COUNT(DISTINCT x), SUM(outputs = '99.0') FROM attempts") == [(40, 0)]


def test_results_of_trials_that_were_out_count_for_a_changed_objective(tmp_path):
    first = qso.Optimizer(START, **BOX, budget=60, run_dir=tmp_path)
    for _ in range(4):
        for trial in first.ask(4):
            first.tell(trial, bowl(trial.x))
    out = first.ask(3)
    optimizer = qso.Optimizer(START, **BOX, budget=60, run_dir=tmp_path, objective=lambda x, y: -y[0])
    assert optimizer.reclaim() == out
    optimizer.tell(out[0], 1e3)
    for trial in out[1:]:
        optimizer.fail(trial)
    result = finish(optimizer, bowl)
    assert (result.fun, result.nfev, result.failures) == (-1e3, 60, 2)


@pytest.mark.parametrize("stochastic", [False, True])
def test_trials_that_never_come_back_do_not_hold_the_search_up(stochastic):
    optimizer, lost = qso.Optimizer(START, **BOX, stochastic=stochastic, budget=150, validate=0), []
    while trials := optimizer.ask(2):
        for trial in trials:
            if trial.number % 9 == 0:  # the start is among them
                lost.append(trial)
            else:
                optimizer.tell(trial, (noisy if stochastic else bowl)(trial.x, trial.run))
    result = optimizer.result()
    assert (optimizer.done, result.success, result.nfev) == (False, False, 150 - len(lost))
    assert result.x == pytest.approx(BEST, abs=0.1)
    for trial in lost:
        optimizer.fail(trial, "it never came back")
    assert (optimizer.done, optimizer.result().failures) == (True, len(lost))


@pytest.mark.parametrize("settings", [{"batch": 1}, {"batch": 6, "asynchronous": False}, {"method": "spsa"}])
def test_it_is_minimize_without_the_workers(settings):
    expected = qso.minimize(noisy, START, **BOX, budget=60, **settings)
    found = finish(qso.Optimizer(START, **BOX, stochastic=True, budget=60, **settings), noisy)
    assert fingerprint(found) == fingerprint(expected)


def test_a_result_can_be_had_at_any_time_and_changes_nothing():
    def course(look):
        optimizer, values = qso.Optimizer(START, budget=40), []
        assert not look or np.isnan(optimizer.result().fun)
        out = optimizer.ask(3)
        while out:
            values.append(rosen((trial := out.pop(0)).x))
            optimizer.tell(trial, values[-1])
            assert not look or (optimizer.result().fun, optimizer.result().nfev) == (min(values), len(values))
            out += optimizer.ask()
        return values

    assert course(look=True) == course(look=False)


def test_a_slow_replication_biases_neither_the_estimate_nor_its_interval():
    def simulate(x, run):
        return bowl(x) + run.numpy(0).exponential()

    optimizer = qso.Optimizer(START, **BOX, stochastic=True, budget=160, validate=60)
    result, _ = drive(optimizer, simulate, 16, lambda trial, y: np.exp(2 * (y - bowl(trial.x))))
    fresh = [simulate(result.x, qso.Run(0, 2**30 + r)) for r in range(60)]
    assert (result.validation.replications, result.fun) == (60, pytest.approx(np.mean(fresh)))


def test_an_optimum_where_simulations_are_slow_is_found():
    optimizer = qso.Optimizer(START, **BOX, budget=300)
    result, _ = drive(optimizer, bowl, 8, lambda trial, y: 1 + 30 * np.exp(-y))
    assert result.x == pytest.approx(BEST, abs=1e-3)


def test_mistakes_are_named_and_lose_nothing():
    optimizer = qso.Optimizer(START, budget=10)
    first, second = optimizer.ask(2)
    stranger = qso.Optimizer([7, 7]).ask()[0]
    for trial, outputs, words in [
        (first, "12,5", "not a number; the trial is still out"),
        (stranger, 1.0, "not one of this run's"),
        (first.x, 1.0, "must be one that ask gave"),
    ]:
        with pytest.raises(qso.ProblemError, match=words):
            optimizer.tell(trial, outputs)
    optimizer.tell(first, 1.0)
    optimizer.tell(second, np.nan)
    with pytest.raises(qso.ProblemError, match="has had its result"):
        optimizer.fail(first)
    assert (optimizer.result().nfev, optimizer.result().failures) == (2, 1)


@pytest.mark.parametrize("method", ["gradient", "compass", "spsa", "random"])
def test_another_method_says_that_it_cannot_be_asynchronous(method):
    with pytest.raises(qso.ProblemError, match=f"asynchronous: method '{method}' cannot"):
        qso.minimize(bowl, START, method=method, asynchronous=True)


def test_if_every_trial_fails_the_reason_is_raised():
    optimizer = qso.Optimizer(START, budget=6)
    for trial in optimizer.ask(6):
        optimizer.fail(trial, "no licence")
    for _ in range(2):
        with pytest.raises(qso.SimulationError, match="no licence"):
            optimizer.result()


def test_with_no_permitted_point_it_is_done_at_once():
    from scipy.optimize import LinearConstraint

    optimizer = qso.Optimizer(START, **BOX, constraints=LinearConstraint([1, 1], lb=20))
    assert (optimizer.done, optimizer.ask(3), optimizer.result().status) == (True, [], 2)


def test_the_examples_in_the_manual_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    page = (Path(__file__).parents[2] / "docs" / "asynchronous.md").read_text(encoding="utf-8")
    threads, laboratory, gest = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    exec(threads, names := {})
    assert names["optimizer"].result().x == pytest.approx(BEST, abs=0.05)
    exec(gest, names)
    assert names["generator"].result().x == pytest.approx([1, 0], abs=0.05)
    capsys.readouterr()
    exec(laboratory, {})
    exec(laboratory.replace("measured = {}", "measured = {0: 0.5, 2: 0.7}"), {})
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()] == list("012345")


def test_a_mistyped_name_is_refused_before_it_is_journalled(tmp_path):
    optimizer = qso.Optimizer(START, objective=lambda x, y: y["cost"], run_dir=tmp_path)
    (trial,) = optimizer.ask()
    with pytest.raises(qso.ProblemError, match=r"cots.*still out"):
        optimizer.tell(trial, {"cots": 1})
    optimizer.tell(trial, {"cost": 1})
    assert optimizer.result().fun == 1


def test_a_restart_keeps_failures_and_refuses_settings_that_trials_out_would_break(tmp_path):
    optimizer = qso.Optimizer(START, **BOX, run_dir=tmp_path)
    failed, *out = optimizer.ask(6)
    optimizer.fail(failed)
    for settings, words in [
        ({"budget": 5}, "exceed the budget"),
        ({"bounds": [(4, 5)] * 2}, "does not permit"),
    ]:
        with pytest.raises(qso.JournalError, match=words):
            qso.Optimizer(START, run_dir=tmp_path, **BOX | settings)
    assert qso.Optimizer(START, **BOX, run_dir=tmp_path).reclaim() == out


def test_after_ctrl_c_in_the_solver_the_best_point_can_still_be_had():
    def interrupt(step):
        raise KeyboardInterrupt

    optimizer = qso.Optimizer(START, callback=interrupt)
    with pytest.raises(KeyboardInterrupt):
        finish(optimizer, bowl)
    with pytest.raises(qso.ProblemError, match="was interrupted"):
        optimizer.ask()
    assert optimizer.result().fun == bowl(np.array(START))


def test_trials_that_outlast_the_time_limit_must_still_be_told(monkeypatch):
    optimizer = qso.Optimizer(START, time_limit="1h")
    trials, later = optimizer.ask(3), time.monotonic() + 3600
    monkeypatch.setattr(time, "monotonic", lambda: later)
    assert (optimizer.ask(), optimizer.done) == ([], False)
    for trial in trials:
        optimizer.tell(trial, bowl(trial.x))
    assert (optimizer.done, optimizer.result().fun) == (True, min(bowl(trial.x) for trial in trials))


@pytest.mark.parametrize("asynchronous", [False, True])
def test_a_batch_as_large_as_the_budget_still_improves_on_the_start(asynchronous):
    settings = {"budget": 100, "batch": 100, "asynchronous": asynchronous}
    assert qso.minimize(noisy, [3, 3], **BOX, **settings).x == pytest.approx(BEST, abs=0.5)


def test_more_starts_than_the_budget_pays_for_are_left_out():
    assert qso.minimize(noisy, START, **BOX, budget=3, starts=3).nfev > 0
