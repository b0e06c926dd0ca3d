"""The default method's models, subproblem and geometry, each against a truth that does not use them."""

import itertools

import numpy as np
import pytest
from scipy import optimize, stats

import qso
from qso.core.messages import Task
from qso.core.problem import Problem
from qso.numerics.space import Space
from qso.solvers.samples import Samples
from qso.solvers.search import Plan, Search
from qso.solvers.trust import geometry
from qso.solvers.trust.model import ModelFitter, TrustRegion
from qso.solvers.trust.subproblem import Subproblem, ball_minimum

AXES = np.array([[1.25, 0.75], [0.75, 1.25]])  # of determinant 1


def samples_of(simulate, zs, **problem):
    """The first point is the start, at which the scales are 1, so that x = 1 + z."""
    problem = Problem.stated([1, 1], **problem)
    search, space = Search(problem, Plan(1000, 1, 0, 1)), Space(problem)
    search.take_in([(Task(tuple(x), 0, 0), simulate(x)) for x in [1 + np.asarray(z) for z in zs]])
    return Samples(search, space, 1)


def model_of(simulate, region, **problem):
    steps = np.vstack([[0, 0], np.random.default_rng(0).uniform(-1, 1, (16, 2))])
    fitter = ModelFitter(samples_of(simulate, region.z(steps), **problem))
    return [fitter.through(region, 0) for _ in range(10)][-1]  # the variances settle from fit to fit


def quadratics(x):
    return {"a": (x[0] - 3) ** 2 + 2 * (x[1] - 2) ** 2 + x[0] * x[1], "b": x[0] ** 2 + 0.5 * x[1] ** 2}


def test_the_model_of_quadratic_outputs_is_exact_under_a_nonlinear_objective():
    region = TrustRegion(np.zeros(2), 0.4, AXES)
    model = model_of(quadratics, region, objective=lambda x, y: np.exp(y["b"]) / y["a"] + np.sin(x[0]))
    for u in np.random.default_rng(1).uniform(-1, 1, (20, 2)):
        y = quadratics(x := 1 + 0.4 * AXES @ u)
        assert model.values(u)[0] == pytest.approx(np.exp(y["b"]) / y["a"] + np.sin(x[0]), rel=1e-3)
    np.testing.assert_allclose(model.sensitivities()[0], np.exp(1.5) * np.array([-1 / 49, 1 / 7]), rtol=1e-4)


def test_the_models_error_falls_with_the_cube_of_the_radius():
    def error(radius):
        model = model_of(
            lambda x: {"f": np.exp(x[0] + x[1] / 2)}, TrustRegion(np.zeros(2), radius, np.eye(2))
        )
        steps = np.random.default_rng(1).uniform(-0.7, 0.7, (50, 2))
        return max(abs(model.values(u)[0] - np.exp((1 + radius * u) @ [1, 0.5])) for u in steps)

    assert np.log10(error(0.1) / error(0.01)) == pytest.approx(3, abs=0.3)


@pytest.mark.parametrize("seed", range(40))
def test_the_step_meets_the_conditions_for_a_global_minimum_in_a_ball(seed):
    rng = np.random.default_rng(seed)
    hessian = rng.normal(size=(5, 5))
    hessian = hessian @ hessian.T + np.eye(5) if seed % 2 else hessian + hessian.T
    gradient, lowest = rng.normal(size=5) * 10.0 ** rng.integers(-2, 3), np.linalg.eigh(hessian)[1][:, 0]
    if seed % 4 == 0:  # the hard case
        gradient -= (gradient @ lowest) * lowest
    u = ball_minimum(gradient, hessian, 2.0)
    shift = -u @ (gradient + hessian @ u) / (u @ u)  # Moré and Sorensen's conditions
    np.testing.assert_allclose(
        (hessian + shift * np.eye(5)) @ u, -gradient, atol=1e-4 * (1 + np.abs(gradient).max())
    )
    assert min(shift, np.linalg.eigvalsh(hessian)[0] + shift) >= -1e-6
    assert np.linalg.norm(u) <= 2 + 1e-5
    assert shift * (2 - np.linalg.norm(u)) < 1e-5


@pytest.mark.parametrize(("radius", "limit"), list(itertools.product([0.1, 0.5, 2], [1.45, 2, 50])))
@pytest.mark.filterwarnings("ignore:delta_grad")
def test_a_constrained_step_is_the_optimum_that_an_interior_point_method_finds(radius, limit):
    region = TrustRegion(np.zeros(2), radius, AXES)
    rule = qso.Constraint(lambda x, y: y["b"], upper=limit)
    model = model_of(quadratics, region, objective=lambda x, y: y["a"], constraints=rule)
    step = Subproblem(model, region.permitted(model.space)).solve()

    def outputs(u):
        return quadratics(1 + radius * AXES @ u)

    rules = optimize.NonlinearConstraint(lambda u: [outputs(u)["b"], u @ u], -np.inf, [limit, 1])
    truth = optimize.minimize(lambda u: outputs(u)["a"], [0, 0], method="trust-constr", constraints=rules)
    np.testing.assert_allclose(step.u, truth.x, atol=2e-3)


def test_the_multiplier_is_the_price_of_the_limit():
    def best(limit):
        rule = {"type": "ineq", "fun": lambda x: limit - quadratics(x)["b"]}
        return optimize.minimize(lambda x: quadratics(x)["a"], [1, 1], constraints=rule, tol=1e-12).fun

    region = TrustRegion(np.zeros(2), 1.0, np.eye(2))
    rule = qso.Constraint(lambda x, y: y["b"], upper=2)
    model = model_of(quadratics, region, objective=lambda x, y: y["a"], constraints=rule)
    step = Subproblem(model, region.permitted(model.space)).solve()
    assert step.multipliers[1] == pytest.approx((best(1.99) - best(2.01)) / 0.02, rel=0.01)


def test_where_nothing_is_feasible_the_step_misses_by_least():
    region = TrustRegion(np.zeros(2), 0.1, np.eye(2))
    rule = qso.Constraint(lambda x, y: y["b"], upper=0.1)
    model = model_of(quadratics, region, objective=lambda x, y: y["a"], constraints=rule)
    circle = np.exp(1j * np.linspace(0, 2 * np.pi, 5000))
    least = quadratics(1 + 0.1 * np.array([circle.real, circle.imag]))["b"].min()
    step = Subproblem(model, region.permitted(model.space)).solve()
    assert quadratics(1 + region.z(step.u))["b"] == pytest.approx(least, abs=1e-3)


@pytest.mark.parametrize("seed", range(5))
def test_each_geometry_point_raises_the_determinant_most(seed):
    root = np.random.default_rng(seed).normal(size=(12, 12))
    covariance, expected = root @ root.T, [0, 1]
    for _ in range(4):
        sets = [[*expected, i] for i in range(12) if i not in expected]
        expected = max(sets, key=lambda own: np.linalg.det(covariance[np.ix_(own, own)]))
    assert geometry.greatest_variance(covariance, 4, known=2) == expected[2:]


@pytest.mark.parametrize("seed", range(5))
def test_expected_improvement_against_quadrature(seed):
    rng = np.random.default_rng(seed)
    gains, errors = rng.normal(-1, 0.5, 8), rng.uniform(0.3, 2, 8)
    truth = [stats.norm(*pair).expect(lambda gain: gain, lb=0) for pair in zip(gains, errors, strict=True)]
    assert geometry.greatest_expected_improvement(gains, np.diag(errors**2), 1) == [np.argmax(truth)]


def test_a_batch_does_not_take_the_same_point_twice():
    covariance = np.array([[1, 1, 0], [1, 1, 0], [0, 0, 0.5]])
    assert geometry.greatest_expected_improvement(np.zeros(3), covariance, 2) == [0, 2]


@pytest.mark.parametrize("seed", range(5))
def test_a_wall_parts_failures_from_successes_only_if_a_plane_does(seed):
    def permitted(fails):
        samples = samples_of(lambda x: {"f": np.nan if fails(x - 1) else 1.0}, zs)
        return geometry.permitted_steps(samples, TrustRegion(np.zeros(2), 1.0, np.eye(2)), 1.0)

    rng = np.random.default_rng(seed)
    zs, normal = np.vstack([[0, 0], rng.uniform(-1, 1, (60, 2))]), np.array([np.cos(seed), np.sin(seed)])
    walled = permitted(lambda z: z @ normal > 0.4)
    assert [walled.holds(z) for z in zs] == list(zs @ normal <= 0.4)
    assert all(map(permitted(lambda z: z @ z > 0.6).holds, zs))
