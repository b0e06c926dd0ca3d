"""What happens to an answer once the search is over."""

import numpy as np
import pytest

import qso
from qso.solvers.trust import constants


def load(x, run):
    """The first replications happen to be light."""
    return (1.0 if run.replication < 3 else 1.5) * run.numpy(0).normal(1, 0.05) / x[0]


def solve(**settings):
    limit = qso.Constraint(lambda x, y: y[0], upper=1, name="load")
    problem = {"bounds": [(0.5, 5)], "objective": lambda x, y: x[0], "constraints": limit}
    return qso.minimize(load, [4], budget=100, **problem | settings)


def test_an_answer_that_fails_validation_gives_way_to_a_feasible_point(tmp_path):
    result, again = (solve(replications=3, run_dir=tmp_path) for _ in range(2))
    assert 1.5 <= result.x[0] < 4
    assert result.validation.feasible
    assert (result.success, result.nfev <= 100) == (False, True)
    assert "failed validation (load)" in result.message
    assert (again.x, again.nfev, again.interval) == (result.x, result.nfev, result.interval)


def test_a_finished_noisy_run_keeps_its_answer_when_the_solver_has_changed(tmp_path, monkeypatch):
    first = solve(run_dir=tmp_path)
    monkeypatch.setattr(constants, "POOL", 90)
    assert solve().x != first.x
    second = solve(run_dir=tmp_path)
    assert (second.x, second.nfev, second.interval) == (first.x, first.nfev, first.interval)
    assert np.array_equal([step.x for step in second.history], [step.x for step in first.history])


def test_but_not_when_the_objective_has(tmp_path):
    solve(run_dir=tmp_path)
    assert solve(run_dir=tmp_path, objective=lambda x, y: (x[0] - 2) ** 2).x == pytest.approx([2], abs=0.4)
