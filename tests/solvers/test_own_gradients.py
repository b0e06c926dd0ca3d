"""Simulators that give their own gradients: right, partly unknown, and wrong."""

import numpy as np
import pytest
from helpers import fingerprint, query
from scipy import optimize

import qso
from qso.models import mm1

DISTRUST = "disagree with its values, so they are no longer trusted"
WRONG = {
    "reversed": lambda g: -g,
    "zero": lambda g: 0 * g,
    "offset": lambda g: g + 1,
}


def target(n):
    return np.linspace(-1, 1, n)


def excess(x):
    """Over the optimum of `bowl`, on average."""
    return float((np.cosh(x - target(x.size)) - 1).sum())


def exact(x, spoil=lambda g: g):
    return excess(x), spoil(np.sinh(x - target(x.size)))


def bowl(x, run, spoil=lambda g: g):
    """Each replication tilts it at random."""
    tilt = run.numpy(0).normal(0, 0.3, x.size)
    return excess(x) + tilt @ x, spoil(np.sinh(x - target(x.size)) + tilt)


def values_of_bowl(x, run):
    return bowl(x, run)[0]


def solve(simulate, n, **keywords):
    return qso.minimize(simulate, [2.0] * n, **{"bounds": [(-3, 3)] * n, "jac": True} | keywords)


def test_thirty_noisy_variables_end_five_times_as_near():
    with_them, without = solve(bowl, 30, budget=200), solve(values_of_bowl, 30, budget=200, jac=False)
    assert excess(with_them.x) < excess(without.x) / 5
    assert DISTRUST not in with_them.message


@pytest.mark.parametrize("method", ["auto", "gradient"])
def test_exact_gradients_solve_in_fewer_simulations_than_a_quadratic_has_terms(method):
    result = solve(exact, 12, budget=70, method=method)
    assert excess(result.x) < 1e-6
    assert DISTRUST not in result.message


def test_a_blow_up_at_a_bound_does_not_pass_for_roughness():
    costs = np.arange(1, 5)
    result = solve(lambda x: (costs @ x + (1 / x).sum(), costs - x**-2), 4, bounds=[(0.06, 5)] * 4, budget=25)
    assert result.x == pytest.approx(costs**-0.5, rel=1e-3)


@pytest.mark.usefixtures("without_gap")
def test_spsa_steps_along_them():
    keywords = {"budget": 150, "method": "spsa"}
    with_them, without = solve(bowl, 60, **keywords), solve(values_of_bowl, 60, jac=False, **keywords)
    assert excess(with_them.x) < excess(without.x) / 5


@pytest.mark.parametrize("method", ["auto", "gradient"])
def test_unknown_exact_entries_come_from_the_values(method):
    result = solve(lambda x: exact(x, lambda g: [None, *g[1:]]), 3, budget=150, method=method)
    assert result.x == pytest.approx(target(3), abs=0.01)


@pytest.mark.parametrize("method", ["auto", "spsa"])
def test_unknown_noisy_entries_come_from_the_values(method):
    def all_but_the_first(x, run):
        return bowl(x, run, lambda g: [None, *g[1:]])

    result = solve(all_but_the_first, 4, budget=150, method=method)
    assert excess(result.x) < 0.01 * excess(np.full(4, 2.0))


@pytest.mark.parametrize("kind", WRONG)
@pytest.mark.parametrize("method", ["auto", "gradient"])
def test_wrong_exact_gradients_are_noticed_and_the_optimum_is_found(kind, method):
    result = solve(lambda x: exact(x, WRONG[kind]), 3, budget=200, method=method)
    assert DISTRUST in result.message
    assert result.x == pytest.approx(target(3), abs=0.01)


@pytest.mark.parametrize("kind", WRONG)
@pytest.mark.parametrize(("method", "budget"), [("auto", 130), ("spsa", 400)])
def test_wrong_noisy_gradients_are_noticed_and_the_optimum_is_found(kind, method, budget):
    result = solve(lambda x, run: bowl(x, run, WRONG[kind]), 2, budget=budget, method=method)
    assert DISTRUST in result.message
    assert result.x == pytest.approx(target(2), abs=0.25)


def test_only_the_output_whose_gradient_is_wrong_loses_it():
    def simulate(x):
        return {"far": excess(x), "sum": x.sum()}, {"far": exact(x)[1], "sum": [1, -1, 1]}

    limit = qso.Constraint(lambda x, y: y["sum"], lower=1)
    result = solve(simulate, 3, budget=150, objective=lambda x, y: y["far"], constraints=[limit])
    assert f"gradients of sum {DISTRUST}" in result.message
    assert result.x == pytest.approx(target(3) + 1 / 3, abs=0.01)


def test_derivatives_are_by_the_variables_as_the_simulator_sees_them():
    """One is on a log scale, one is fixed, and two are tied."""

    def simulate(x):
        value = np.log(x[0] / 40) ** 2 + 7 * x[1] + (x[2] - 1) ** 2 + 3 * x[3] ** 2
        return value, [2 * np.log(x[0] / 40) / x[0], 7, 2 * (x[2] - 1), 6 * x[3]]

    result = qso.minimize(
        simulate,
        [1, 2, 0, 2],
        bounds=[(0.01, 1e4), (2, 2), (-5, 5), (-5, 5)],
        constraints=[optimize.LinearConstraint([0, 0, 1, 1], 2, 2)],
        budget=60,
        jac=True,
    )
    assert result.x == pytest.approx([40, 2, 1.75, 0.25], rel=1e-3)
    assert DISTRUST not in result.message


@pytest.mark.parametrize("keywords", [{"batch": 8}, {"starts": 2}, {"asynchronous": True, "batch": 4}])
def test_they_serve_batches_starts_and_failures(keywords):
    def flaky(x, run):
        if run.numpy(1).random() < 0.1:
            raise RuntimeError("no licence")
        return bowl(x, run)

    result = solve(flaky, 8, budget=120, **keywords)
    assert excess(result.x) < 0.01 * excess(np.full(8, 2.0))


def test_a_resumed_run_has_its_gradients(tmp_path):
    calls = []

    def interrupted(x, run):
        calls.append(x)
        if len(calls) == 20:
            raise KeyboardInterrupt
        return bowl(x, run)

    keywords = {"budget": 40, "run_dir": tmp_path}
    with pytest.raises(KeyboardInterrupt):
        solve(interrupted, 3, **keywords)
    resumed = solve(interrupted, 3, **keywords)
    assert len(calls) == 41
    assert fingerprint(resumed) == fingerprint(solve(bowl, 3, budget=40))
    assert query(tmp_path, "SELECT COUNT(*) FROM jacobians") == [(40,)]


def test_ask_and_tell_takes_a_pair():
    optimizer = qso.Optimizer([2.0] * 12, bounds=[(-3, 3)] * 12, budget=50, jac=True)
    while trials := optimizer.ask():
        for trial in trials:
            optimizer.tell(trial, exact(trial.x))
    assert excess(optimizer.result().x) < 1e-6


def test_scipys_jac_is_used():
    result = optimize.minimize(exact, [2.0] * 12, jac=True, method=qso.scipy_method, options={"maxfev": 50})
    assert excess(result.x) < 1e-6


def test_a_simulator_that_gives_none_is_solved_and_that_is_said():
    result = solve(lambda x: (excess(x), None), 2, budget=80)
    assert "the simulator gave no derivative" in result.message
    assert excess(result.x) < 1e-6


def test_the_queues_derivative_is_that_of_its_sample_path_and_of_the_closed_form():
    def simulate(x, jac=False):
        return mm1.simulate(x, qso.Run(), customers=400_000, jac=jac)

    (slope,) = simulate([4.5], jac=True)[1]["wait"]
    assert slope == pytest.approx((simulate([4.5 + 1e-6])["wait"] - simulate([4.5])["wait"]) / 1e-6, rel=1e-3)
    assert slope == pytest.approx(-1 / (4.5 - 3) ** 2, rel=0.05)
