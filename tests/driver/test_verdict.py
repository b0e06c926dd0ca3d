"""`success` needs a small gap, and the gap is a bound that holds."""

import zlib

import gap
import numpy as np
import pytest
from scipy.optimize import rosen

import qso
from qso.numerics import gaussian_process as gp


def bowl(x):
    return (x[0] - 1) ** 2 + 3 * (x[1] - 2) ** 2


def luck(x, run):
    return np.random.default_rng([run.seed, zlib.crc32(x.tobytes())])


def test_the_draws_have_the_covariance_of_the_closed_form():
    rng = np.random.default_rng(0)
    u, step = rng.uniform(-1, 1, (60, 3)), np.array([0.5, -0.7, 0.2])
    sites, data = gp.Sites.of(u, np.zeros(60), np.ones(60)), (u @ [1, 2, 0] + rng.normal(0, 0.3, 60))[:, None]
    fit = gp.regress(sites, data)
    draws = list(gp.error_draws(sites, fit, data, 4000, rng))
    changes = [((jacobian + hessian @ step / 2) @ step)[0] for _, jacobian, hessian in draws]
    assert np.std(changes) == pytest.approx(fit.sizes[0] * fit.covariance(step[None])[0, 0] ** 0.5, rel=0.07)
    assert np.std([value for value, _, _ in draws]) == pytest.approx(fit.sizes[0] * fit.value_error, rel=0.07)


def test_the_gap_of_an_exact_quadratic_is_its_true_gap():
    result = qso.minimize(bowl, [4, -3], method="random", budget=300)
    assert (result.gap, result.success) == (pytest.approx(bowl(result.x), rel=1e-3), False)


def test_the_gap_covers_the_truth_under_noise_and_is_not_idle():
    bounds, gaps, _ = np.array([gap.run(s, n, i) for s in gap.SHAPES for n in gap.NOISES for i in range(2)]).T
    assert np.mean(bounds >= gaps) >= 0.8
    assert np.median(bounds / np.maximum(gaps, 1e-12)) < 10


@pytest.mark.parametrize(("budget", "success"), [(30, False), (60, False), (250, True)])
@pytest.mark.parametrize(
    ("offset", "factor", "stretch"), [(0, 1, 1), (1e6, 1, 1), (0, 1e-9, 1), (-3, 1e7, 1e4)]
)
def test_the_verdict_depends_on_no_zero_and_no_unit(budget, success, offset, factor, stretch):
    result = qso.minimize(
        lambda x: factor * (rosen(x / [stretch, 1]) + offset),
        [-1.2 * stretch, 1],
        bounds=[(-5 * stretch, 5 * stretch), (-5, 5)],
        budget=budget,
    )
    assert result.success == success == (rosen(result.x / [stretch, 1]) < 1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_nor_does_it_under_noise(seed):
    offset, factor = np.random.default_rng(seed).uniform([-1e5, 1e-3], [1e5, 1e3])
    plain, moved = (
        qso.minimize(
            lambda x, run, a=a, b=b: a + b * bowl(x + run.numpy(0).normal(0, 0.3, 2)),
            [-2, -2],
            budget=80,
            seed=seed,
        )
        for a, b in [(0, 1), (offset, factor)]
    )
    assert (moved.success, moved.gap / factor) == (plain.success, pytest.approx(plain.gap, rel=0.5))


@pytest.mark.parametrize("method", ["auto", "gradient", "compass", "spsa", "random"])
def test_a_poor_start_does_not_make_a_poor_answer_a_success(method):
    assert not qso.minimize(rosen, [5] * 4, budget=100, method=method).success


def test_one_lucky_value_is_no_success():
    dice = np.random.default_rng(3)
    result = qso.minimize(lambda x: int(dice.random() <= x[0] ** 2), [0.8], bounds=[(-1, 1)], budget=250)
    assert result.x[0] ** 2 < 0.15 or not result.success


def test_an_answer_at_which_most_replications_fail_is_named():
    result = qso.minimize(
        lambda x, run: np.nan if luck(x, run).random() < 0.7 else bowl(x), [0, 0], budget=100, validate=20
    )
    assert (result.success, "replications at the answer failed" in result.message) == (False, True)


def test_a_failure_rate_that_grows_along_the_descent_is_not_followed():
    def simulate(x, run):
        return np.nan if luck(x, run).random() < x[0] / 6 else -x[0] + x[1] ** 2 + run.numpy(0).normal(0, 0.1)

    result = qso.minimize(simulate, [1, 1], bounds=[(0, 5), (-2, 2)], budget=600, seed=2)
    assert result.x[0] < 3


def test_random_failures_are_not_taken_for_the_edge_of_the_region():
    def simulate(x, run):
        return np.nan if luck(x, run).random() < 0.1 else bowl(x) + run.numpy(0).normal(0, 0.3)

    for seed in range(4):
        result = qso.minimize(
            simulate, [-2, -2], bounds=[(-5, 5)] * 2, replications=20, budget=1000, seed=seed
        )
        assert bowl(result.x) < 1 or not result.success


def test_constant_outputs_are_named_also_when_the_objective_does_without_them():
    result = qso.minimize(lambda x: 0.0, [3, 3], objective=lambda x, y: bowl(x) + y[0])
    assert (result.success, "gave the same outputs" in result.message) == (True, True)


@pytest.mark.parametrize("seed", range(4))
def test_a_simulator_with_jitter_really_meets_the_limit_and_its_own_value_is_shown(seed):
    def simulate(x):
        return {"peak": (100 / x[0] + 50 / x[1]) * (0.99 + zlib.crc32(x.tobytes()) / 2**32 / 50)}

    rule = qso.Constraint(lambda x, y: y["peak"], upper=30)
    settings = {"bounds": [(1, 20)] * 2, "objective": lambda x, y: x.sum(), "budget": 60, "seed": seed}
    result = qso.minimize(simulate, [8, 8], constraints=rule, **settings)
    real = simulate(result.x)["peak"]
    assert real <= 30.0001
    assert result.fun < 1.03 * (10 + 50**0.5) ** 2 / 30
    assert result.outputs["peak"] == real or f"{real:.6g}" in result.message
