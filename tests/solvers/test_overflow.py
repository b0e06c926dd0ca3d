"""Outputs and objectives too large for a fit."""

import numpy as np
import pytest

import qso
from qso.study import build_study, document_from


def bowl(x):
    return (x[0] - 1) ** 2 + (x[1] - 2) ** 2


@pytest.mark.parametrize("marker", [1e100, 1e308, -1e300])
@pytest.mark.parametrize("method", ["auto", "spsa"])
def test_a_huge_output_is_a_failure_like_nan(marker, method):
    def solve(failed):
        def simulate(x, run):
            return failed if x[0] > 1.05 or x[1] > 3.4 else bowl(x) + run.numpy(0).normal(0, 0.05)

        return qso.minimize(simulate, [0, 3], bounds=[(-5, 5)] * 2, budget=60, method=method)

    marked, honest = solve(marker), solve(np.nan)
    assert (marked.x.tolist(), marked.failures) == (honest.x.tolist(), honest.failures)
    assert marked.failures


def test_a_huge_objective_rules_its_point_out():
    def objective(x, y):
        return -1e300 if x[1] > 3.2 else y[0]

    assert qso.minimize(bowl, [0, 3], objective=objective, budget=60).x == pytest.approx([1, 2], abs=1e-3)
    found = qso.select(lambda c, run: c, [3, 1, 2], delta=1, objective=lambda c, y: -1e300 if c == 3 else c)
    assert (found.best, "1 failed" in found.message) == (1, True)


def test_a_problem_that_is_huge_everywhere_is_refused():
    with pytest.raises(qso.SimulationError, match="too large to fit"):
        qso.minimize(lambda x: 1e160 * (1 + bowl(x)), [0, 3])
    with pytest.raises(qso.ProblemError, match="counts as infinite"):
        qso.minimize(lambda x: 1 + bowl(x), [0, 3], objective=lambda x, y: 1e160 * y[0])


@pytest.mark.parametrize("objective", [None, lambda x, y: -(y[0] ** 2), lambda x, y: -np.log(-y[0])])
def test_a_search_that_only_the_limit_stops_is_no_success(objective):
    result = qso.minimize(lambda x: -np.exp(x[0]), [100], bounds=[(0, 300)], objective=objective, budget=80)
    assert (result.success, "rescale" in result.message) == (False, True)


def test_a_warm_start_leaves_marked_rows_out(tmp_path):
    (tmp_path / "m.py").write_text("def f(x):\n    return x[0]")
    (tmp_path / "w.csv").write_text("x,y\n1,1\n2,-1e300\n")
    tables = {"simulator": {"python": "m.py:f", "outputs": ["y"]}, "variables": {"x": 0}}
    study = build_study(document_from(tables | {"solver": {"warm_start": "w.csv"}}), tmp_path)
    assert [y for _, y in study.problem.warm_start] == [{"y": 1}]
