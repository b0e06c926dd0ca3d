import numpy as np
import pytest
from scipy import stats

from qso import quadfit


def cloud(seed, n, k, radius=1.0, centre=0.0):
    return centre + radius * np.random.default_rng(seed).uniform(-1, 1, (k, n))


@pytest.mark.parametrize("n", [1, 2, 5, 9])
def test_recovers_several_quadratics_at_once(n):
    rng = np.random.default_rng(n)
    hessian = rng.normal(size=(3, n, n))
    truth = quadfit.Quadratic(
        rng.normal(size=n), rng.normal(size=3), rng.normal(size=(3, n)), hessian + hessian.mT
    )
    points = cloud(n, n, 2 * quadfit.coefficient_count(n), 0.3, truth.centre)
    steps = points - truth.centre
    values = (
        truth.value + steps @ truth.jacobian.T + 0.5 * np.einsum("ki,mij,kj->km", steps, truth.hessian, steps)
    )
    fit = quadfit.fit(points, values, truth.centre, 0.3)
    np.testing.assert_allclose(fit.model.jacobian, truth.jacobian, atol=1e-10)
    np.testing.assert_allclose(fit.model.hessian, truth.hessian, atol=1e-9)
    np.testing.assert_allclose(fit.model(points[0]), values[0], atol=1e-11)
    np.testing.assert_allclose(fit.adjusted_r_squared, 1)
    assert not fit.w_squared.any()


def test_keeps_its_digits_far_from_the_origin():
    centre = np.array([1e4, -3e4])
    points = cloud(0, 2, 15, 1e-3, centre)
    d = points - centre
    fit = quadfit.fit(points, (d @ [2, -5] + 7 * d[:, 0] * d[:, 1])[:, None], centre, 1e-3)
    np.testing.assert_allclose(fit.model.jacobian, [[2, -5]], rtol=1e-10)
    np.testing.assert_allclose(fit.model.hessian[0, 0, 1], 7, rtol=1e-8)


def test_statistics_agree_with_scipy():
    x = cloud(1, 1, 40)
    y = np.exp(x[:, 0]) + np.random.default_rng(2).gamma(2, 0.2, 40)
    fit = quadfit.fit(x, y[:, None], np.zeros(1), 1.0)
    fitted = np.polyval(np.polyfit(x[:, 0], y, 2), x[:, 0])
    errors, r2 = y - fitted, stats.pearsonr(y, fitted).statistic ** 2
    plain = stats.cramervonmises(stats.zscore(errors, ddof=1), "norm").statistic
    assert fit.r_squared[0] == pytest.approx(r2)
    assert fit.adjusted_r_squared[0] == pytest.approx(1 - (1 - r2) * 39 / 37)
    assert quadfit.cramer_von_mises(errors) == pytest.approx(plain)
    assert fit.w_squared[0] == pytest.approx(plain * (1 + 0.5 / 40))
    assert fit.skewness[0] == pytest.approx(stats.skew(errors) * np.sqrt(39 / 40))


@pytest.mark.parametrize("level", quadfit.W2_CRITICAL)
def test_the_table_rejects_normal_samples_at_its_level(level):
    w2 = quadfit.w_squared(np.random.default_rng(3).normal(5, 2, (30, 40_000)))
    assert (w2 > quadfit.W2_CRITICAL[level]).mean() == pytest.approx(level, rel=0.12)


@pytest.mark.parametrize("value", [0.0, 0.1, 1e300])
def test_a_constant_output_fits(value):
    with np.errstate(all="raise"):
        fit = quadfit.fit(cloud(0, 2, 11), np.full((11, 1), value), np.zeros(2), 1.0)
    assert (fit.adjusted_r_squared, fit.w_squared, fit.skewness) == (1, 0, 0)
    assert not fit.model.jacobian.any()


def test_an_interpolation_is_no_evidence():
    fit = quadfit.fit(cloud(0, 2, 6), np.random.default_rng(0).normal(size=(6, 1)), np.zeros(2), 1.0)
    assert (fit.r_squared[0], fit.adjusted_r_squared[0], fit.degrees_of_freedom) == (pytest.approx(1), 0, 0)


def test_failed_simulations_are_refused():
    with pytest.raises(ValueError, match="finite"):
        quadfit.fit(cloud(0, 1, 4), np.array([[1], [2], [np.nan], [4]]), np.zeros(1), 1.0)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("outliers", "expected"),
    [([7, 9], 0.6), ([0, 3], 0.3), ([0], 0.4), ([1], 0.4), ([], 0.4)],
    ids=["block left out", "centre in the block", "centre alone", "nothing inside", "no skew"],
)
def test_skew_chooses_the_radius(sign, outliers, expected):
    distances, residuals = np.linspace(0, 1, 11), np.resize([0.1, -0.1], 11)
    residuals[outliers] = 5.0
    assert quadfit.smaller_radius(distances, sign * residuals, 1.0) == pytest.approx(expected)


def test_a_skew_below_the_threshold_shrinks_by_the_factor():
    residuals = np.array([0.0] * 9 + [5, 5])
    assert quadfit.smaller_radius(np.linspace(0, 1, 11), residuals, 2.0, skew_threshold=3, shrink=0.25) == 0.5


def test_neighbours_tell_a_wrong_model_from_white_noise():
    x = cloud(0, 1, 60)
    noise = np.random.default_rng(1).normal(size=(60, 400))
    assert quadfit.fit(x, noise, np.zeros(1), 1.0).white(0.05).mean() > 0.88
    assert quadfit.fit(x, x**3, np.zeros(1), 1.0).correlation[0] > 0.8
