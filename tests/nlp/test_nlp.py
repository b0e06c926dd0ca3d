"""The complementarity solver, against closed forms and SciPy."""

import numpy as np
import pytest
from kkt_check import first_order_residual
from scipy import optimize, sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, rosen, rosen_der, rosen_hess

import qso
from qso import nlp
from qso.nlp import newton
from qso.nlp.fischer import residual
from qso.nlp.linear import Factoriser

INF = np.inf
POSITIVE = Bounds(0, INF)


def quadratic(hessian, slope, x0=None, **keywords):
    hessian, slope = np.array(hessian, float), np.array(slope, float)
    return nlp.minimize(
        lambda x: x @ hessian @ x / 2 + slope @ x,
        np.zeros(slope.size) if x0 is None else x0,
        jac=lambda x: hessian @ x + slope,
        hess=lambda x: hessian,
        **keywords,
    )


def ball(lower, upper, centre=0.0):
    """Limits on the squared distance from the centre."""
    return NonlinearConstraint(
        lambda x: (x - centre) @ (x - centre),
        lower,
        upper,
        jac=lambda x: 2 * (x - centre),
        hess=lambda x, v: 2 * v[0] * np.eye(x.size),
    )


def test_the_residual_is_zero_just_at_complementary_pairs():
    cases = [(lower, upper) for lower in (-INF, -1.0) for upper in (INF, 2.0)] + [(-1.0, -1.0), (-1e19, 1e19)]
    for lower, upper in cases:
        z, f = (grid.ravel() for grid in np.meshgrid([-2.0, -1, 0, 2, 3], [-1e-3, 0, 1e-3]))
        value = residual(z, f, np.full(z.size, lower), np.full(z.size, upper)).value
        solved = (
            ((z == lower) & (f >= 0)) | ((z == upper) & (f <= 0)) | ((lower < z) & (z < upper) & (f == 0))
        )
        np.testing.assert_array_equal(np.abs(value) < 1e-12, solved)


@pytest.mark.parametrize("smoothing", [0, 0.01])
def test_the_residuals_derivatives_match_differences(smoothing):
    rng, h = np.random.default_rng(0), 1e-7
    z, f = rng.normal(size=(2, 200))
    box = rng.choice([-INF, -0.5], 200), rng.choice([INF, 0.7], 200)
    psi = residual(z, f, *box, smoothing)
    np.testing.assert_allclose(
        (residual(z + h, f, *box, smoothing).value - psi.value) / h, psi.by_z, atol=1e-4
    )
    np.testing.assert_allclose(
        (residual(z, f + h, *box, smoothing).value - psi.value) / h, psi.by_f, atol=1e-4
    )


@pytest.mark.parametrize("seed", range(10))
def test_the_hessian_is_shifted_just_if_it_is_indefinite_on_the_null_space(seed):
    rng = np.random.default_rng(seed)
    h, a, right = rng.normal(size=(5, 5)), rng.normal(size=(2, 5)), rng.normal(size=7)
    h = h + h.T + 2 * np.eye(5)
    matrix, null = np.block([[h, -a.T], [a, np.zeros((2, 2))]]), np.linalg.svd(a)[2][2:]
    solve, shift = Factoriser(5).regularised(sparse.coo_array(matrix), np.full(7, 1e-10))
    lowest = np.linalg.eigvalsh(null @ h @ null.T)[0]
    assert shift[0] == 0 if lowest > 0 else -lowest < shift[0] < -4.1 * lowest
    np.testing.assert_allclose((matrix + np.diag(shift)) @ solve(right), right, atol=1e-7)


@pytest.mark.parametrize("start", [0, 1, 10])
def test_kojima_and_shindos_problem(start):
    linear = np.array([[0, 0, 1, 3], [1, 0, 10, 2], [0, 0, 2, 9], [0, 0, 2, 3]])
    square = np.array([[3, 2, 2], [2, 0, 1], [3, 1, 2], [1, 0, 3]])
    result = nlp.complementarity(
        lambda x: square @ [x[0] ** 2, x[0] * x[1], x[1] ** 2] + linear @ x - [6, 2, 9, 3],
        np.full(4, start),
        jac=lambda x: square @ [[2 * x[0], 0, 0, 0], [x[1], x[0], 0, 0], [0, 2 * x[1], 0, 0]] + linear,
        bounds=POSITIVE,
    )
    assert result.success
    assert any(np.allclose(result.x, x, atol=1e-6) for x in ([1, 0, 3, 0], [1.5**0.5, 0, 0, 0.5]))


def test_a_large_unsymmetric_problem_with_a_planted_solution():
    rng, n = np.random.default_rng(0), 5000
    matrix = sparse.diags_array([-2.0, 4.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    x = rng.uniform(-1, 2, n).clip(0, 1)
    offset = rng.random(n) * ((x == 0) * 1.0 - (x == 1)) - matrix @ x
    result = nlp.complementarity(
        lambda z: matrix @ z + offset, x * 0, jac=lambda z: matrix, bounds=Bounds(0, 1)
    )
    assert result.success and result.nit < 20
    np.testing.assert_allclose(result.x, x, atol=1e-6)


def test_singular_and_unsolvable_complementarity_problems():
    ones = np.ones((2, 2))
    singular = nlp.complementarity(lambda x: ones @ x - 2, [5, 7], jac=lambda x: ones)
    assert singular.success and singular.x.sum() == pytest.approx(2)
    unsolvable = nlp.complementarity(lambda x: x**2 + 1, [1.0], jac=lambda x: 2 * x)
    assert (unsolvable.success, unsolvable.status) == (False, 500)


def test_gradient_steps_take_over_when_no_newton_step_can_be_had(monkeypatch):
    monkeypatch.setattr(Factoriser, "factorise", lambda *_: None)
    result = nlp.complementarity(lambda x: x - [1, -2], [3, 3], jac=lambda x: np.eye(2), bounds=POSITIVE)
    assert result.success
    np.testing.assert_allclose(result.x, [1, 0], atol=1e-6)


def test_the_objective_in_the_merit_accepts_a_step_that_the_residual_refuses():
    def first_step(gamma):  # f = (eˣ − x)/10 is steeper at the end of Newton's step, but lower
        def evaluate(z):
            return newton.State(z, (np.exp(z) - 1) / 10, (np.exp(z[0]) - z[0]) / 10)

        def jacobian(state):
            return sparse.coo_array([np.exp(state.z) / 10])

        system = newton.System(np.array([-INF]), np.array([INF]), evaluate, jacobian, primal=1)
        start = evaluate(np.array([-1.35]))
        return start, next(newton.iterate(system, start, gamma))

    start, blended = first_step(0.3)
    assert abs(blended.f) > abs(start.f) and blended.objective < start.objective
    assert abs(first_step(0)[1].f) < abs(start.f)


@pytest.mark.parametrize("options", [{}, {"gamma": 0}, {"hessian": "bfgs"}])
def test_each_kind_of_constraint_and_its_multiplier(options):
    """The nearest point to 0 in a box is its corner, and the rate of ½x² is x."""
    floor, ceiling = [1, -INF, 3, 4, -7, -1, -INF, -5], [INF, -2, 3, 9, -5, 1, INF, INF]
    result = quadratic(
        np.eye(11),
        np.zeros(11),
        np.full(11, 2.0),
        bounds=[(None, None)] * 8 + [(6, None), (-9, -7), (8, 8)],
        constraints=LinearConstraint(np.eye(8, 11), floor, ceiling),
        options=options,
    )
    assert result.success
    np.testing.assert_allclose(result.x, [1, -2, 3, 4, -5, 0, 0, 0, 6, -7, 8], atol=1e-6)
    np.testing.assert_allclose(result.multipliers, [1, -2, 3, 4, -5, 0, 0, 0], atol=1e-6)
    np.testing.assert_allclose(result.bound_multipliers, [0] * 8 + [6, -7, 8], atol=1e-6)


@pytest.mark.parametrize("hess", [rosen_hess, None])
def test_rosenbrock_in_a_disc_agrees_with_slsqp(hess):
    problem = {"jac": rosen_der, "constraints": [ball(-INF, 1)]}
    result = nlp.minimize(rosen, [-1.2, 1], hess=hess, **problem)
    peer = optimize.minimize(
        rosen, [0, 0], jac=rosen_der, constraints={"type": "ineq", "fun": lambda x: 1 - x @ x}, tol=1e-14
    )
    assert result.success
    np.testing.assert_allclose(result.x, peer.x, atol=1e-6)
    np.testing.assert_allclose(result.multipliers, -peer.multipliers, rtol=1e-4)


@pytest.mark.parametrize("seed", range(20))
def test_linear_programs_of_every_scale_and_outcome_agree_with_highs(seed):
    rng = np.random.default_rng(seed)
    n, m, scale = rng.integers(2, 7), rng.integers(1, 6), rng.choice([1e-3, 1, 1e3])
    matrix, cost = rng.normal(size=(m, n)) * 10.0 ** rng.integers(-2, 3, (m, 1)), rng.normal(size=n)
    floor = matrix @ rng.normal(0.5, 1, n) * scale
    constraint = LinearConstraint(matrix, floor, floor + rng.choice([0, scale, INF], m))
    truth = optimize.milp(cost, constraints=constraint)
    result = quadratic(np.zeros((n, n)), cost, bounds=POSITIVE, constraints=constraint)
    assert result.status == 100 * truth.status
    if truth.success:
        assert result.fun == pytest.approx(truth.fun, rel=1e-6, abs=1e-7)


@pytest.mark.parametrize("seed", range(10))
def test_indefinite_quadratics_end_at_local_minima(seed):
    rng = np.random.default_rng(seed)
    h, slope = rng.normal(size=(6, 6)), rng.normal(size=6) * (seed % 2)  # with no slope, 0 is a KKT point
    result = quadratic(h := h + h.T, slope, bounds=Bounds(-1, 1))
    x, free = result.x, np.abs(result.x) < 1 - 1e-6
    assert result.success
    assert first_order_residual(h @ x + slope, np.vstack([np.eye(6), -np.eye(6)]), np.r_[x + 1, 1 - x]) < 1e-6
    assert (np.linalg.eigvalsh(h[free][:, free]) > 0).all()


def test_a_start_at_the_maximum_on_a_sphere_is_left():
    result = quadratic(np.diag([6, 4, 2]), np.zeros(3), [1, 0, 0], constraints=ball(1, 1))
    assert result.fun == pytest.approx(1)
    np.testing.assert_allclose(result.multipliers, [1], atol=1e-6)


def test_a_start_at_which_the_constraint_has_no_slope():
    result = quadratic(np.diag([4, 2]), [0, 0], constraints=ball(1, 1))
    assert result.success and result.fun == pytest.approx(1)


def test_repeated_equalities():
    result = quadratic(np.eye(2), [0, 0], constraints=LinearConstraint(np.ones((3, 2)), 2, 2))
    np.testing.assert_allclose([*result.x, result.multipliers.sum()], 1, atol=1e-6)


def test_functions_are_only_asked_inside_the_bounds_and_may_be_undefined_on_them():
    def entropy(x):
        assert (x >= 0).all()
        return x @ np.log(x) + x @ [0, 1, 10]

    result = nlp.minimize(
        entropy,
        np.zeros(3),
        jac=lambda x: np.log(x) + np.array([1, 2, 11]),
        hess=lambda x: np.diag(1 / x),
        bounds=POSITIVE,
        constraints=LinearConstraint(np.ones(3), 1, 1),
    )
    weights = np.exp([0, -1, -10])
    np.testing.assert_allclose(result.x, weights / weights.sum(), rtol=1e-4)


@pytest.mark.parametrize("factor", [1e-12, 1e6])
def test_the_size_of_the_objective_changes_little(factor):
    result = nlp.minimize(
        lambda x: factor * rosen(x),
        [-1.2, 1],
        jac=lambda x: factor * rosen_der(x),
        hess=lambda x: factor * rosen_hess(x),
    )
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-4)


def test_distant_limits_are_as_good_as_none():
    far = quadratic(np.eye(2), [-7, -7], bounds=Bounds(-1e19, 1e19), constraints=ball(-1e19, 2))
    assert far.success and far.nit < 20
    np.testing.assert_allclose(far.x, 1, atol=1e-6)


def test_a_steep_variable_does_not_hide_a_gentle_one():
    result = quadratic(np.diag([0, 1]), [1e9, -3], [1, 0], bounds=POSITIVE)
    np.testing.assert_allclose(result.x, [0, 3], atol=1e-5)


def test_failures_are_told_apart():
    flat, apart = np.zeros((2, 2)), [ball(-INF, 1), ball(-INF, 1, centre=np.array([4, 0]))]
    infeasible = quadratic(flat, [1, 1], constraints=apart)
    assert (infeasible.success, infeasible.status) == (False, 200)
    assert 1 < infeasible.x[0] < 3 and abs(infeasible.x[1]) < 1e-3
    assert quadratic(np.diag([1, -1]), [0, 0]).status == 300  # from its saddle
    contradiction = LinearConstraint([[1, -1], [1, -1]], [1, -INF], [INF, 0])
    assert quadratic(flat, [-1, -1], constraints=contradiction).status == 200  # though f falls along them
    limited = nlp.minimize(rosen, [-1.2, 1], jac=rosen_der, options={"maxiter": 3})
    assert (limited.status, limited.nit) == (400, 3)
    assert nlp.minimize(lambda x: x[0], [1], jac=lambda x: [1 if x[0] > 0 else -1]).status == 500
    assert nlp.minimize(lambda x: np.nan, [1], jac=lambda x: x).status == 510


def test_rounding_is_forgiven_in_slopes_but_not_in_constraints():
    steep = nlp.minimize(
        lambda x: 1e15 * (x**3 / 3 - 2 * x), [1], jac=lambda x: 1e15 * (x**2 - 2), hess=lambda x: 2e15 * x
    )
    assert steep.success and steep.x == pytest.approx(2**0.5, rel=1e-13)
    root = NonlinearConstraint(lambda x: 1e15 * (x**2 - 2), 0, 0, lambda x: 2e15 * x, lambda x, v: 2e15 * v)
    missed = quadratic([[1]], [0], [1], constraints=root)
    assert (missed.success, missed.status) == (False, 100)
    assert missed.x == pytest.approx(2**0.5, rel=1e-13)


def test_a_gentle_slope_is_followed_to_its_end():
    utility = nlp.minimize(
        lambda x: -np.log(x).sum(),
        [1, 1],
        jac=lambda x: -1 / x,
        hess=lambda x: np.diag(x**-2.0),
        bounds=Bounds(1, INF),
        constraints=LinearConstraint([1, 2], ub=1e7),
    )
    np.testing.assert_allclose(utility.x, [5e6, 2.5e6], rtol=1e-3)
    assert quadratic(np.zeros((2, 2)), [-1, -1e-7], bounds=Bounds(0, [1, 1e9])).fun == pytest.approx(-101)


def test_a_plateau_is_no_answer_when_lower_ground_was_seen():
    def fall(x):
        return -np.exp(x)

    result = nlp.minimize(fall, [0], jac=fall, hess=fall, constraints=LinearConstraint([1], ub=10))
    assert result.x == pytest.approx(10)


def test_a_start_with_neither_slope_nor_curvature_is_left():
    def slope(x):
        return -np.roll(x, 1) * np.roll(x, 2)

    assert nlp.minimize(lambda x: -x.prod(), [0, 0, 0], jac=slope, bounds=Bounds(0, 1)).fun == pytest.approx(
        -1
    )
    assert quadratic(np.diag([2, 4]), [0, 0], constraints=ball(1e6, INF)).fun == pytest.approx(1e6)


def test_running_off_outside_the_constraints_is_not_unboundedness():
    product = NonlinearConstraint(np.prod, -INF, 1, lambda x: x[::-1], lambda x, v: v[0] * (1 - np.eye(2)))
    result = quadratic(np.zeros((2, 2)), [-1, 0], constraints=[product, LinearConstraint([0, 1], lb=0.1)])
    assert result.success and result.fun == pytest.approx(-10)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"jac": None}, "jac must be a function"),
        ({"jac": lambda x: [1, 2, 3]}, "jac must give 2 numbers"),
        ({"hess": lambda x: np.eye(3)}, r"hess must give a matrix of shape \(2, 2\)"),
        ({"constraints": NonlinearConstraint(sum, 0, 1)}, "constraint 0 must be .* a function as jac"),
        ({"constraints": LinearConstraint(np.ones(3), 0, 1)}, r"constraint 0 must give a matrix of shape"),
        ({"bounds": [(1, 0), (0, 1)]}, "no value lies between"),
        ({"options": {"gama": 0}}, "did you mean 'gamma'"),
        ({"options": {"gamma": 1}}, "gamma: should be less than 1"),
        ({"x0": np.zeros(2001)}, "BFGS takes up to 2000 variables"),
    ],
)
def test_mistakes_are_named(keywords, words):
    with pytest.raises(qso.ProblemError, match=words):
        nlp.minimize(**{"fun": rosen, "x0": [0, 0], "jac": rosen_der} | keywords)
