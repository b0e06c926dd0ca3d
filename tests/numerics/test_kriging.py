"""Kriging and its warp, against dense linear algebra and data of known origin."""

import numpy as np
import pytest
from scipy.optimize import approx_fprime

from qso.numerics import kriging
from qso.numerics.kriging import Data, Parameters, krige
from qso.numerics.warp import Warp


def fitted(u, y, paths=None, passes=25):
    data = Data(u, np.zeros(len(u)) if paths is None else paths, np.ones(len(u)))
    return krige(data, y[:, None], Parameters.prior(u.shape[1]), passes)


def predicted(fit, u):
    return fit.warp.inverse(fit.marginals(u)[0])[:, 0]


@pytest.mark.parametrize("bend", [-20, -1, 1e-6, 3, 40])
def test_a_warp_is_inverted_and_its_slope_is_its_derivative(bend):
    warp, w = Warp(np.array([0.0]), np.array([7.0]), bend), np.linspace(0.3, 0.7, 5)[:, None]
    assert warp(warp.inverse(w)) == pytest.approx(w, abs=1e-6)
    slopes = (warp.inverse(w + 1e-4) - warp.inverse(w - 1e-4)) / 2e-4
    assert warp.slope(w) == pytest.approx(slopes, rel=1e-4)


def test_the_logarithm_is_one_of_the_warps():
    y = np.geomspace(2, 2000, 9)
    assert Warp(y[0], y[-1], np.log(1000))(y) == pytest.approx(np.linspace(0, 1, 9))


@pytest.mark.parametrize("sign", [1, -1])
def test_an_output_that_spans_decades_is_warped_and_predicted_to_a_few_percent(sign):
    u, new = np.split(np.random.default_rng(0).uniform(-1.2, 1.2, (80, 2)), [60])
    fit = fitted(u, sign * np.exp(u @ [3, 2]))
    assert sign * fit.warp.bend > 5
    assert np.median(np.abs(predicted(fit, new) / (sign * np.exp(new @ [3, 2])) - 1)) < 0.03


def test_skewed_noise_is_not_warped_into_its_median():
    rng = np.random.default_rng(0)
    fit = fitted(rng.uniform(-1, 1, (250, 1)), y := rng.lognormal(0, 1, 250))
    assert predicted(fit, np.linspace(-1, 1, 9)[:, None]).mean() == pytest.approx(y.mean(), rel=0.15)


def test_a_variable_that_does_not_count_gets_a_long_length():
    u = np.random.default_rng(0).uniform(-1, 1, (70, 3))
    lengths = fitted(u, np.sin(4 * u[:, 0]) * np.cos(3 * u[:, 2])).parameters.lengths
    assert lengths[1] > 4 * max(lengths[0], lengths[2])


def test_the_levels_of_sample_paths_are_told_from_noise_and_from_the_mean():
    rng = np.random.default_rng(0)
    u, paths = rng.uniform(-1, 1, (120, 2)), np.repeat(np.arange(30), 4)
    fit = fitted(u, u @ [1, -1] + rng.normal(0, 2, 30)[paths] + rng.normal(0, 0.05, 120), paths)
    deviations = np.sqrt(fit.parameters.variances) * fit.sizes * fit.warp.slope(np.array([0.5]))
    assert deviations[[kriging.PATH_LEVEL, kriging.WHITE]] == pytest.approx([2, 0.05], rel=0.35)
    assert np.diff(predicted(fit, np.array([[0, 0], [0.5, -0.5]]))) == pytest.approx(1, abs=0.05)


def test_the_smooth_part_has_the_jacobian_that_it_states():
    u = np.random.default_rng(1).uniform(-1, 1, (40, 3))
    fit, at = fitted(u, np.sin(3 * u).sum(axis=1) + u[:, 0] * u[:, 1], passes=2), np.array([0.1, -0.3, 0.2])
    assert fit.smooth(at)[1][0] == pytest.approx(
        approx_fprime(at, lambda v: fit.smooth(v)[0][0], 1e-6), abs=1e-4
    )


def test_the_planned_covariance_is_that_of_a_fit_with_the_row_added():
    rng = np.random.default_rng(2)
    u, paths, y = rng.uniform(-1, 1, (21, 2)), np.arange(21) % 3, rng.normal(size=(21, 1))
    before, after = (
        krige(Data(u[:k], paths[:k], np.full(k, 2)), y[:k], Parameters.prior(2), passes=0) for k in (20, 21)
    )
    points = np.vstack([u[-1], rng.uniform(-1, 1, (4, 2))])
    joint, _, white = before.joint(points, paths[-1], 2)
    with_row = joint[0] + joint[5]
    expected = np.diag(joint)[:5] - with_row[:5] ** 2 / (with_row[0] + with_row[5] + white)
    assert after.marginals(points)[1] == pytest.approx(expected, rel=1e-5)
