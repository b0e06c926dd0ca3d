"""What every method in the table must do. A new one is tested here without being named."""

import functools
import itertools
import os
from pathlib import Path

import numpy as np
import pytest
from bowls import bowl, noisy_bowl
from helpers import fingerprint
from scipy.optimize import LinearConstraint, rosen

import qso
from qso.core.problem import Problem
from qso.numerics.space import Space
from qso.solvers import methods
from qso.solvers.protocol import Told
from qso.solvers.search import Plan, Search

METHODS = {name: {"method": name} for name in methods.METHODS} | {
    solver: {"method": "gradient", "options": {"solver": solver}} for solver in ("trust-constr", "mcp")
}
MODELLING = {name: METHODS[name] for name in ("trust-region", "gradient", "trust-constr", "mcp")}


@pytest.fixture(params=METHODS)
def minimize(request):
    return functools.partial(qso.minimize, **METHODS[request.param])


@pytest.fixture
def briefly(minimize):
    return with_few_restarts(minimize)


def with_few_restarts(minimize):
    """One restart of each kind. On an easy problem the other eight take most of the time, to no effect."""
    if minimize.keywords["method"] != "trust-region":
        return minimize
    return functools.partial(minimize, options={"restarts": 2})


@pytest.fixture(params=methods.METHODS)
def method(request):
    return methods.METHODS[request.param]


@pytest.mark.parametrize("start", [[-3, -3], [4, -3], [-5, 5]], ids=["sound", "failing", "in a corner"])
def test_it_gets_most_of_the_way_and_reports_what_the_simulator_gave(briefly, start):
    result = briefly(lambda x: bowl(x) if x[0] < 3.5 else np.nan, start, bounds=[(-5, 5)] * 2)
    assert result.fun == bowl(result.x) < 0.7


def test_every_simulated_point_is_permitted(minimize):
    seen = []
    minimize(
        lambda x: seen.append(x) or ((x - [3, 1, 0, 9]) ** 2).sum(),
        [50, -7, 2, 0],
        bounds=[(0, 1.2), (0, None), (-np.inf, 5), (4, 4)],
        constraints=[LinearConstraint([[1, 1, 1, 0]], 2, 2), LinearConstraint([[0, 1, -1, 0]], ub=0.5)],
        budget=100,
    )
    x = np.array(seen)
    assert len(x) > 5
    assert ((x[:, 0] >= 0) & (x[:, 0] <= 1.2) & (x[:, 1] >= 0) & (x[:, 3] == 4)).all()
    assert (np.abs(x[:, :3].sum(axis=1) - 2) < 1e-9).all()
    assert (x[:, 1] - x[:, 2] <= 0.5 + 1e-9).all()


def test_constraints_on_outputs_are_heeded_or_refused(method):
    def solve(limit):
        rule = qso.Constraint(lambda x, y: y[1], lower=limit)
        settings = {"bounds": [(-5, 5)] * 2, "objective": lambda x, y: y[0], "method": method.name}
        return qso.minimize(lambda x: [bowl(x), x[0]], [0, 0], constraints=rule, budget=150, **settings)

    if method.constraints:
        assert 2 - 1e-5 <= solve(2).x[0] < 3
        impossible = solve(6)
        assert (impossible.success, "infeasible" in impossible.message) == (False, True)
    else:
        with pytest.raises(qso.ProblemError, match="linear constraints only"):
            solve(2)


def test_whole_variables_are_heeded_or_refused(method):
    seen, settings = [], {"bounds": [(-5, 5)] * 2, "integers": [True, False], "method": method.name}
    if method.integers:
        assert qso.minimize(lambda x: seen.append(x[0]) or bowl(x), [-3, 0], **settings).x[0] == 1
        assert set(seen) <= set(range(-5, 6))
    else:
        with pytest.raises(qso.ProblemError, match="no integer variables"):
            qso.minimize(bowl, [-3, 0], **settings)


@pytest.mark.parametrize("batch", [1, 8])
def test_results_may_be_told_one_at_a_time_in_any_order(method, batch):
    def course(rng):
        problem = Problem.stated([4, -3], [(-5, 5)] * 2)
        search = Search(problem, Plan(120, batch, seed=0, replications=None, stochastic=True))
        solver, out, asked, told = method.solve(search, Space(problem), method.options()), [], [], None
        while True:
            try:
                tasks = solver.send(told).tasks
            except StopIteration as end:
                assert not out
                return asked, search.history[-1].x.tolist(), end.value
            out, asked = [*out, *tasks], [*asked, *tasks]
            done = [out.pop(rng.integers(len(out)))] if rng else [out.pop(0) for _ in list(out)]
            told = Told([(t, noisy_bowl(np.array(t.x), qso.Run(t.seed, t.replication))) for t in done])

    whole = course(None)
    assert len(whole[0]) > 4 * batch
    assert course(np.random.default_rng(0)) == whole


def test_with_every_variable_fixed_the_one_point_is_simulated(minimize):
    result = minimize(bowl, [0, 0], bounds=[(3, 3), (2, 2)])
    assert (result.success, result.nfev, result.x.tolist()) == (True, 1, [3, 2])


def test_a_constant_simulator_ends_and_is_no_success(minimize):
    result = minimize(lambda x: 4.0, [1, 2])
    assert (result.success, result.fun, result.x.tolist()) == (False, 4.0, [1, 2])
    assert (result.gap, "gave the same outputs" in result.message) == (None, True)


@pytest.mark.parametrize("budget", [1, 2, 7, 23])
def test_the_budget_is_a_hard_cap_and_nothing_is_run_twice(minimize, budget):
    seen = []
    result = minimize(lambda x, run: seen.append((*x, run.replication)) or rosen(x), [-1.2, 1], budget=budget)
    assert len(set(seen)) == len(seen) == result.nfev <= budget
    assert not result.success
    assert "budget" in result.message


def test_workers_change_nothing(minimize, master):
    results = [
        minimize(noisy_bowl, [0, 0], budget=90, batch=3, workers=workers) for workers in (0, 1, master)
    ]
    assert fingerprint(results[0]) == fingerprint(results[1]) == fingerprint(results[2])


def test_a_simulator_that_always_fails_stops_early_with_its_traceback(minimize):
    calls = itertools.count()

    def broken(x):
        next(calls)
        return {}["oops"]

    with pytest.raises(qso.SimulationError, match=r'(?s)KeyError.*in broken.*\{\}\["oops"\]'):
        minimize(broken, [0, 0], budget=10_000)
    assert next(calls) <= 70


def test_history_and_callback(briefly):
    steps = []
    result = briefly(bowl, [5, 5], callback=steps.append)
    assert [(s.nfev, *s.x) for s in steps] == [(s.nfev, *s.x) for s in result.history]
    assert [s.nfev for s in steps] == sorted(s.nfev for s in steps)
    assert (steps[0].x.tolist(), steps[-1].x.tolist()) == ([5, 5], result.x.tolist())
    stopped = briefly(bowl, [5, 5], callback=lambda step: step.fun < 10)
    assert (stopped.success, stopped.message) == (False, "stopped by the callback")
    assert stopped.nfev < result.nfev


def test_a_simulator_may_scribble_on_x(briefly):
    def scribbler(x):
        value, x[:] = bowl(x), 99
        return value

    assert fingerprint(briefly(scribbler, [0, 0])) == fingerprint(briefly(bowl, [0, 0]))


def test_a_budget_smaller_than_the_batch(minimize):
    result = minimize(bowl, [3, 4], batch=8, budget=5)
    assert (result.nfev, result.success, result.fun <= bowl([3, 4])) == (5, False, True)


def test_a_run_survives_interruptions_and_takes_a_larger_budget(minimize, tmp_path, monkeypatch):
    class Simulator:
        def __init__(self):
            self.calls = []

        def __call__(self, x, run):
            if str(len(self.calls)) == os.environ.get("INTERRUPT_AT"):
                raise KeyboardInterrupt
            self.calls.append((*x, run.replication))
            return noisy_bowl(x, run)

    whole, simulators = minimize(Simulator(), [0, 0], budget=120), [Simulator() for _ in range(5)]
    for at, simulate in zip([0, 3, 22], simulators, strict=False):
        monkeypatch.setenv("INTERRUPT_AT", str(at))
        with pytest.raises(KeyboardInterrupt):
            minimize(simulate, [0, 0], budget=120, run_dir=tmp_path)
    monkeypatch.delenv("INTERRUPT_AT")
    assert fingerprint(minimize(simulators[3], [0, 0], budget=120, run_dir=tmp_path)) == fingerprint(whole)
    longer = minimize(simulators[4], [0, 0], budget=240, run_dir=tmp_path)
    calls = [call for simulate in simulators for call in simulate.calls]
    assert whole.nfev < longer.nfev == len(calls) == len(set(calls))


def test_the_method_in_the_developers_manual_works(monkeypatch):
    manual = (Path(__file__).parents[2] / "docs" / "development.md").read_text()
    exec(manual.split("```python")[1].split("```")[0], names := {})
    entry = methods.Method("coordinate", names["solve"], names["Options"], lambda n: 100 * (n + 1), 100)
    monkeypatch.setitem(methods.METHODS, "coordinate", entry)
    result = qso.minimize(lambda x: bowl(x) if x[0] < 3.5 else np.nan, [4, -3], method="coordinate")
    assert (result.success, result.x) == (True, pytest.approx([1, 2], abs=1e-3))
