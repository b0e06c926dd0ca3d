"""A quadratic from values and gradients, against the one that made them."""

import numpy as np
import pytest

from qso.numerics.gaussian_process import Sites
from qso.numerics.gradient_regression import regress_with_gradients

SLOPE, HESSIAN = np.array([1.0, -2.0, 0.5]), np.array([[2.0, 0.5, 0.0], [0.5, 1.0, -0.3], [0.0, -0.3, 3.0]])


def fit(count, value_noise=0.0, gradient_noise=0.0, bias=0.0, seed=0):
    """Under noise each pair of points has a sample path of its own."""
    rng = np.random.default_rng(seed)
    steps = rng.uniform(-1, 1, (count, 3))
    values = 7 + steps @ SLOPE + ((steps @ HESSIAN) * steps).sum(axis=1) / 2
    values += rng.normal(0, value_noise, count)
    gradients = SLOPE + steps @ HESSIAN + bias + rng.normal(0, gradient_noise, steps.shape)
    sites = Sites.of(steps, np.arange(count) // 2 * bool(value_noise), np.ones(count))
    return regress_with_gradients(sites, values[:, None], gradients[:, None], np.eye(3), None, 30)


def test_five_exact_points_give_all_ten_coefficients():
    found = fit(5)
    assert found.value == pytest.approx([7], abs=1e-4)
    assert found.jacobian[0] == pytest.approx(SLOPE, abs=1e-4)
    assert found.hessian[0] == pytest.approx(HESSIAN, abs=1e-4)


def test_an_unknown_derivative_comes_from_the_values():
    assert fit(12, bias=np.array([0, np.nan, 0])).jacobian[0] == pytest.approx(SLOPE, abs=1e-4)


def test_precise_gradients_outweigh_noisy_values():
    assert fit(80, value_noise=1.0, gradient_noise=0.02).jacobian[0] == pytest.approx(SLOPE, abs=0.02)


def test_values_correct_a_bias_and_the_gradients_still_give_the_curvature():
    found = fit(80, value_noise=0.1, gradient_noise=0.02, bias=np.array([0.5, 0, -0.5]))
    assert found.jacobian[0] == pytest.approx(SLOPE, abs=0.06)
    assert found.hessian[0] == pytest.approx(HESSIAN, abs=0.015)


@pytest.mark.parametrize("bias", [0.0, 0.5])
def test_the_slopes_errors_are_as_large_as_it_says(bias):
    fits = [fit(40, value_noise=0.1, gradient_noise=0.1, bias=bias, seed=seed) for seed in range(12)]
    scores = [
        (own.jacobian[0] - SLOPE) / (own.sizes * np.sqrt(own.slope_covariance().diagonal())) for own in fits
    ]
    assert 0.6 < np.std(scores) < 1.5
