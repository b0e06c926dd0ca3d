"""Objectives and constraints with kinks, on which SLSQP alone stalls short of the optimum."""

import numpy as np
import pytest
from scipy import optimize

import qso
from qso.numerics import cutting_planes


@pytest.mark.parametrize("seed", [1, 3])
def test_a_sharp_kink_is_followed_to_the_optimum(seed):
    """The optimum is on the kink x₀ = x₁, at 1.75."""
    result = qso.minimize(
        lambda x: (x[0] - 2) ** 2 + (x[1] - 1.5) ** 2,
        [1, 1],
        bounds=(0, 4),
        objective=lambda x, y: y[0] + max(50 * (x[0] - x[1]), -2 * (x[0] - x[1])),
        budget=18,
        seed=seed,
    )
    assert result.fun == pytest.approx(0.125, abs=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_cutting_planes_agree_with_the_smooth_form_of_a_minimax_problem(seed):
    rng = np.random.default_rng(seed)
    centres, normal = rng.uniform(-1, 1, (6, 3)), rng.normal(size=3)

    def pieces(u):
        return ((u - centres) ** 2).sum(axis=1)

    def values(u):
        return np.array([pieces(u).max(), normal @ u + 0.3])

    def slopes(u):
        return np.array([2 * (u - centres[pieces(u).argmax()]), normal])

    limits = {"type": "ineq", "fun": lambda v: np.r_[v[3] - pieces(v[:3]), -values(v[:3])[1]]}
    best = optimize.minimize(lambda v: v[3], [0, 0, 0, 9], constraints=limits, method="slsqp", tol=1e-12)
    found = cutting_planes.descend(values, slopes, np.zeros(3), penalty=20, project=lambda u: u, blur=1e-9)
    assert values(found)[0] == pytest.approx(best.fun, rel=1e-3)
    assert values(found)[1] < 1e-6
