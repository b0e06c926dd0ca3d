import numpy as np
import pytest
from scipy import optimize, stats

import qso
from qso.core.problem import Problem
from qso.numerics.polytope import EmptyRegion, Polytope
from qso.numerics.space import Space


def space(x0, bounds=None, *linear):
    constraints = [optimize.LinearConstraint(*row) for row in linear]
    return Space(Problem.stated(x0, bounds, constraints=constraints, log=False))


@pytest.mark.parametrize("seed", range(40))
def test_samples_meet_random_linear_constraints_and_span_what_they_leave(seed):
    rng = np.random.default_rng(seed)
    n, size = rng.integers(2, 9), 10.0 ** rng.integers(-3, 4)
    inner = rng.normal(size=n) * size
    equal, other = rng.normal(size=(rng.integers(0, n), n)), rng.normal(size=(4, n))
    lower, upper = inner - size * rng.random(n), inner + size * rng.random(n)
    constraints = [
        (other, -np.inf, other @ inner + size * rng.random(4)),
        (equal, equal @ inner, equal @ inner),
    ]
    made = space(rng.normal(size=n) * 3 * size, list(zip(lower, upper, strict=True)), *constraints)
    assert made.dimension == n - len(equal)
    zs = made.region.sample(np.zeros(made.dimension), 0.5, 50, rng)
    xs = np.array([made.x(z) for z in zs])
    assert ((lower <= xs) & (xs <= upper)).all()
    assert (xs @ other.T <= constraints[0][2] + 1e-9 * size).all()
    np.testing.assert_allclose(xs @ equal.T - equal @ inner, 0, atol=1e-9 * size)
    np.testing.assert_allclose(made.z(xs), zs, atol=1e-8)
    assert np.linalg.norm(zs, axis=1).max() <= 0.5 + 1e-9
    assert np.linalg.matrix_rank(zs, tol=1e-6) == made.dimension


@pytest.mark.parametrize("seed", range(10))
def test_nearest_agrees_with_slsqp(seed):
    rng = np.random.default_rng(seed)
    region, z = Polytope.of(rng.normal(size=(8, 4)), rng.random(8)), 3 * rng.normal(size=4)
    constraint = optimize.LinearConstraint(region.faces, ub=region.offsets)
    reference = optimize.minimize(lambda v: (v - z) @ (v - z), np.zeros(4), constraints=constraint, tol=1e-12)
    np.testing.assert_allclose(region.nearest(z), reference.x, atol=1e-5)


def test_samples_in_a_corner_are_uniform():
    made = space(np.zeros(12), [(0, 1)] * 12)
    zs = made.region.sample(np.zeros(12), 0.5, 2000, np.random.default_rng(0))
    assert stats.kstest((np.linalg.norm(zs, axis=1) / 0.5) ** 12, "uniform").pvalue > 0.01
    assert (zs > 0).all()


def test_equalities_that_inequalities_imply_are_found():
    assert space([0, 0, 0], None, ([[1, 1, 0]], 1, np.inf), ([[1, 1, 0]], -np.inf, 1)).dimension == 2
    pinned = space([1, 1], [(0, 1)] * 2, ([[1, 1]], -np.inf, 0))
    assert (pinned.dimension, pinned.origin.tolist()) == (0, [0, 0])


def test_a_permitted_start_is_kept_exactly():
    assert space([0.1, 0.7, 5], [(0, 1), (None, None), (5, 5)]).origin.tolist() == [0.1, 0.7, 5]
    assert space([0.1, 0.7, 0.2], [(0, 1)] * 3, ([[1, 1, 1]], 1, 1)).origin.tolist() == [0.1, 0.7, 0.2]


def test_an_empty_region_is_noticed():
    with pytest.raises(EmptyRegion):
        space([0, 0], [(0, 1)] * 2, ([[1, 1]], 3, np.inf))
    with pytest.raises(EmptyRegion):
        space([0, 0], [(1, 1), (0, 5)], ([[1, 0]], 2, 2))


def test_a_start_outside_the_bounds_is_told_of(caplog):
    qso.minimize(np.sum, [1, 1], bounds=[(0, 5), (0, 5)], budget=3)
    assert not caplog.messages
    qso.minimize(np.sum, [1, 1], bounds=([0, 3], [5, 6]), budget=3)  # all lower bounds, then all upper
    assert caplog.messages == [
        "the start is moved inside the bounds: variable 1 is 1, but must be from 5 to 6"
    ]


@pytest.mark.parametrize(
    "constraint",
    [qso.Constraint(lambda x, y: y[0] <= 1, upper=0), {"type": "ineq", "fun": lambda x: x >= 1}],
)
def test_a_comparison_is_no_constraint(constraint):
    with pytest.raises(qso.ProblemError, match="constraint 0 returned True or False"):
        qso.minimize(np.sum, [1, 1], constraints=constraint)
