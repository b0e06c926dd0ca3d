"""What the default method does beyond test_minimize.py."""

import itertools

import numpy as np
import pytest
from scipy import optimize

import qso


def cost_of(target, result):
    return next(step.nfev for step in result.history if step.fun <= target)


def test_it_moves_after_about_n_simulations():
    weights = np.linspace(1, 2, 20)
    result = qso.minimize(lambda x: weights @ (x - 0.5) ** 2, np.ones(20), budget=40)
    assert result.fun < 0.3 * result.history[0].fun


def test_residuals_as_outputs_take_under_half_of_cobyqas_simulations():
    def residuals(x):
        return np.r_[10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]]

    seen = []
    optimize.minimize(lambda x: seen.append(optimize.rosen(x)) or seen[-1], np.zeros(4), method="cobyqa")
    ours = qso.minimize(residuals, np.zeros(4), objective=lambda x, y: y @ y, options={"restarts": 0})
    assert cost_of(1e-6, ours) <= np.argmax(np.array(seen) <= 1e-6) / 2


def test_restarts_leave_a_poor_basin():
    def basins(x):
        return min((x[0] - 1) ** 2, 0.5 * (x[0] - 2.6) ** 2 - 1 + 2 * (x[0] < 2))

    assert qso.minimize(basins, [0.9], options={"restarts": 0}).x == pytest.approx(1, abs=1e-3)
    assert qso.minimize(basins, [0.9]).x == pytest.approx(2.6, abs=1e-3)


def test_kinks_and_steps():
    assert qso.minimize(lambda x: np.abs(x - [1, -2, 3]).sum(), np.zeros(3), budget=150).fun < 1e-3
    stairs = qso.minimize(lambda x: (np.floor(np.abs(x - [4, -3]) * 5) ** 2).sum(), [1.0, 1.0], budget=100)
    assert stairs.fun == 0


def bowl(x):
    return (x[0] - 1) ** 2 + 3 * (x[1] + 0.5) ** 2 + (x[0] - 1) * (x[1] + 0.5)


@pytest.mark.parametrize("declared", ["stochastic", "deterministic"])
def test_noise_that_ignores_the_random_numbers_is_averaged_out(declared):
    def solve(seed):
        rng = np.random.default_rng(seed)
        simulate = {
            "stochastic": lambda x, run: bowl(x) + rng.normal(0, 0.3),
            "deterministic": lambda x: bowl(x) + rng.normal(0, 0.3),
        }
        return qso.minimize(simulate[declared], [3, 2], budget=400, seed=seed)

    results = [solve(seed) for seed in range(8 if declared == "stochastic" else 4)]
    assert np.mean([bowl(result.x) for result in results]) < 0.01  # a thirtieth of the noise
    assert all(
        result.success and abs(result.fun) < 0.2 for result in results
    )  # the luckiest draw is near −0.8


def test_noise_that_all_points_share_costs_no_accuracy():
    def simulate(x, run):
        return optimize.rosen(x) + 100 * run.numpy(0).normal()

    assert qso.minimize(simulate, [-1.2, 1], budget=300, validate=0).x == pytest.approx([1, 1], abs=0.05)


def test_under_noise_points_come_to_be_replicated():
    calls = []

    def simulate(x, run):
        calls.append(x.tobytes())
        return optimize.rosen(x + run.numpy(0).normal(0, 0.3, 2))

    qso.minimize(simulate, [-1.2, 1], budget=400, validate=0, batch=8)
    assert len(calls) / len(set(calls)) > 1.6


@pytest.mark.parametrize("start", [[0.0, 0.0], [6.0, 6.0]], ids=["infeasible", "feasible"])
def test_a_chance_constraint(start):
    from scipy.stats import norm

    def simulate(x, run):
        return float((run.numpy(0).normal(2, 1, 2) > x).any())

    result = qso.minimize(
        simulate,
        start,
        objective=lambda x, y: x.sum(),
        constraints=qso.Constraint(lambda x, y: y[0], upper=0.1),
        budget=4000,
    )
    assert result.success
    assert 1 - norm.cdf(result.x - 2).prod() <= 0.11
    assert result.fun <= 1.1 * 2 * (2 + norm.ppf(0.9**0.5))


def test_an_optimum_on_the_edge_of_where_the_simulator_works():
    result = qso.minimize(lambda x: ((x - [1, 2]) ** 2).sum() if x.sum() < 2 else np.nan, [0, 0])
    assert result.fun == pytest.approx(0.5, abs=0.005)


@pytest.mark.parametrize("stochastic", [False, True])
def test_a_batch_is_filled_with_work_that_saves_rounds(stochastic):
    def exact(x):
        return np.cosh(x - np.arange(6) / 3).sum() + (x[0] - x[1] + 1 / 3) ** 2 - 6

    def solve(batch, seed):
        simulate = (lambda x, run: exact(x + run.numpy(0).normal(0, 0.3, 6))) if stochastic else exact
        result = qso.minimize(
            simulate,
            np.full(6, 3.0),
            budget=3200,
            batch=batch,
            seed=seed,
            callback=lambda step: exact(step.x) < 0.01,
        )
        assert result.message == "stopped by the callback"
        assert result.nfev >= 0.9 * batch * (result.rounds - 1)
        return result.rounds

    single, batched = (np.median([solve(batch, seed) for seed in range(3)]) for batch in (1, 16))
    assert single >= 4 * batched


@pytest.mark.parametrize("method", ["trust-region", "gradient"])
def test_a_warm_start_is_free_and_is_not_simulated_again(method):
    points = np.array(list(itertools.product(np.linspace(0.63, 1.4, 5), np.linspace(-0.9, 0.1, 5))))
    outputs = [bowl(x) for x in points[:-1]] + [np.nan]
    seen = []
    warm = qso.minimize(
        lambda x: seen.append(x) or bowl(x), [3, 2], warm_start=(points, outputs), method=method
    )
    assert (warm.history[0].nfev, warm.history[0].fun, warm.nfev) == (0, np.nanmin(outputs), len(seen))
    assert np.abs(np.array(seen)[:, None] - points[:-1]).max(axis=2).min() > 1e-9
    assert cost_of(1e-6, warm) <= 3 < cost_of(1e-6, qso.minimize(bowl, [3, 2], method=method))


@pytest.mark.parametrize("replications", ["auto", 2])
def test_a_warm_start_of_a_stochastic_simulator_is_not_taken_for_its_sample_path(replications):
    points = np.random.default_rng(0).uniform(-2, 2, (30, 2))
    earlier = {"cost": [bowl(x) - 100 for x in points]}
    result = qso.minimize(
        lambda x, run: {"cost": bowl(x) + run.numpy(0).normal(0, 0.1)},
        [9, 9],
        warm_start=(points, earlier),
        budget=120,
        replications=replications,
    )
    assert bowl(result.history[0].x) == min(map(bowl, points))
    assert bowl(result.x) < 1e-3


@pytest.mark.parametrize(
    ("warm_start", "words"),
    [
        (([[1, 2]], [1, 2]), "one entry of each"),
        (([[1]], [1]), "has 1 values"),
        (([[1, 2]], [{"a": 1}]), "does not match"),
    ],
)
def test_a_wrong_warm_start_is_named(warm_start, words):
    with pytest.raises(qso.ProblemError, match=words):
        qso.minimize(bowl, [0, 0], warm_start=warm_start)


def test_as_a_method_of_scipy():
    def shifted(x, a):
        return (x[0] - a) ** 2 + x[1] ** 2

    steps = []
    problem = {
        "args": (3,),
        "bounds": [(0, 2), (None, None)],
        "constraints": {"type": "ineq", "fun": lambda x: x[1] - 1},
    }
    result = optimize.minimize(
        shifted, [0, 0], method=qso.scipy_method, callback=steps.append, options={"maxfev": 60}, **problem
    )
    assert isinstance(result, optimize.OptimizeResult)
    np.testing.assert_allclose(result.x, optimize.minimize(shifted, [0, 0], **problem).x, atol=1e-4)
    assert (result.success, result.nfev <= 60, steps[-1].tolist()) == (True, True, result.x.tolist())

    def stop(intermediate_result):
        if intermediate_result.fun < 1:
            raise StopIteration

    assert not optimize.minimize(
        optimize.rosen, [-1, 2], method=qso.scipy_method, tol=1e-3, callback=stop
    ).success


@pytest.mark.parametrize("seed", range(3))
def test_an_indicator_as_the_objective_from_a_radius_too_small_to_see_it(seed):
    def missed(x, run):
        return float(abs(run.numpy(0).normal(3, 1) - x[0]) > 1)

    result = qso.minimize(missed, [1.5], budget=1500, seed=seed, options={"radius": 0.01})
    assert result.x[0] == pytest.approx(3, abs=0.4)


def test_a_radius_below_the_tolerance_does_not_converge_at_the_start():
    assert qso.minimize(bowl, [3, 2], options={"radius": 1e-7}).fun < 1e-9
