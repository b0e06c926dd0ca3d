"""The regression behind the default method's models."""

import numpy as np
import pytest

from qso.numerics import gaussian_process as regression


def sites(steps, paths=None):
    return regression.Sites.of(steps, np.zeros(len(steps)) if paths is None else paths, np.ones(len(steps)))


def test_the_regression_recovers_a_quadratic_and_has_a_slope_from_few_points():
    rng = np.random.default_rng(0)
    slope, curvature, u = rng.normal(size=4), np.cov(rng.normal(size=(4, 9))), rng.normal(size=(30, 4))
    fit = regression.regress(
        sites(u), (7 + u @ slope + 0.5 * ((u @ curvature) * u).sum(axis=1))[:, None], passes=20
    )
    np.testing.assert_allclose(
        [*fit.value, *fit.jacobian[0], *fit.hessian.flat], [7, *slope, *curvature.flat], atol=1e-4
    )
    few = regression.regress(sites(u[:8]), (u[:8] @ slope)[:, None], passes=20)
    np.testing.assert_allclose(few.jacobian[0], slope, atol=0.02)


def test_the_regression_tells_noise_from_the_tilt_of_paths_and_knows_its_error():
    errors, noises, tilts = [], [], []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        u, paths = rng.uniform(-1, 1, (100, 2)), np.repeat(np.arange(20), 5)
        own = 50 * rng.normal(size=20)[paths] + (u * rng.normal(0, 0.5, (20, 2))[paths]).sum(axis=1)
        fit = regression.regress(
            sites(u, paths), (3 * u[:, 0] + own + rng.normal(0, 0.2, 100))[:, None], passes=20
        )
        change = fit.jacobian[0, 0] + fit.hessian[0, 0, 0] / 2
        errors.append((change - 3) / fit.sizes[0] / np.sqrt(fit.covariance(np.eye(2))[0, 0]))
        noises.append(fit.sizes[0] * np.sqrt(fit.variances[regression.WHITE]))
        tilts.append(fit.sizes[0] * np.sqrt(fit.variances[regression.PATH_SLOPE]))
    assert (np.median(noises), np.median(tilts)) == pytest.approx((0.2, 0.5), rel=0.25)
    assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(1, abs=0.35)
