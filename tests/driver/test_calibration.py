"""`qso.calibrate`, against SciPy's `curve_fit` and closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import qso

T = np.linspace(0.2, 5, 40)
BOUNDS = [(0.5, 5), (0.1, 2)]


def decay(t, a, k):
    return a * np.exp(-k * t)


def observed(sigma=0.03, seed=0):
    return decay(T, 2, 0.7) + sigma * np.random.default_rng(seed).normal(size=T.size)


def calibrated(y, sigma=None, simulate=lambda x: decay(T, *x), **settings):
    return qso.calibrate(simulate, [1, 1], y, sigma, **{"bounds": BOUNDS, "budget": 25} | settings)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({}, {}),
        ({"sigma": 0.03 + T / 100}, {"sigma": 0.03 + T / 100, "absolute_sigma": True}),
        ({"weights": T}, {"sigma": T**-0.5}),
        ({"log": True, "batch": 4, "budget": 50, "asynchronous": True}, {}),
    ],
)
def test_it_agrees_with_curve_fit(ours, theirs):
    fit, (x, covariance) = calibrated(observed(), **ours), optimize.curve_fit(decay, T, observed(), **theirs)
    errors = np.sqrt(np.diag(covariance))
    assert fit.x == pytest.approx(x, rel=1e-4)
    assert fit.errors == pytest.approx(errors, rel=0.01)
    assert fit.correlation == pytest.approx(covariance / np.outer(errors, errors), abs=0.01)
    assert fit.fitted == pytest.approx(decay(T, *fit.x))
    assert (fit.undetermined, fit.at_bounds, fit.warnings) == ([], [], [])


def test_keys_gaps_and_several_series_of_changing_length():
    """The outputs are linear in time, so that interpolation is exact."""

    def simulate(x):
        t = np.linspace(0, 10, 5 + int(1000 * x["a"]) % 7)
        return {"t": t, "up": x["a"] * t, "down": 1000 * (x["b"] - t)}

    table = pd.DataFrame(
        {"t": [7.5, 1.0, 3.3, 99.0], "up": [15.0, np.nan, 6.6, None], "down": [-3500, 3000, 700, None]}
    )
    fit = qso.calibrate(simulate, {"a": 1.0, "b": 1.0}, table, key="t", budget=20)
    assert fit.x == pytest.approx({"a": 2, "b": 4})
    assert fit.fitted["up"] == pytest.approx([15, 2, 6.6, np.nan], nan_ok=True)


def test_it_names_what_the_data_do_not_determine_and_what_a_bound_holds():
    variables = dict.fromkeys(["a", "b", "unused"], qso.Real(1, 0.1, 5)) | {"k": qso.Real(0.3, 0.1, 0.5)}
    fit = qso.calibrate(lambda x: decay(T, x["a"] * x["b"], x["k"]), variables, observed(), budget=50)
    assert (fit.undetermined, fit.at_bounds) == (["a", "b", "unused"], ["k"])
    assert fit.errors["a"] == np.inf and fit.errors["k"] < 0.1
    assert "do not determine a, b, unused" in fit.warnings[0] and "bound holds k" in fit.warnings[1]
    assert "residuals are correlated" in fit.warnings[-1]


def test_a_sigma_that_the_residuals_refute_does_not_narrow_the_errors():
    fit = calibrated(observed(), 0.003)
    assert fit.errors == pytest.approx(calibrated(observed()).errors, rel=0.01)
    assert "times sigma" in fit.warnings[0]


def test_the_errors_allow_for_the_simulator_s_noise():
    """The observations are exact, so all the error is the simulator's."""

    def simulate(x, run):
        return decay(T, *x) * run.numpy().normal(1, 0.2)

    fits = [calibrated(observed(0), simulate=simulate, budget=60, seed=seed, batch=6) for seed in range(6)]
    scores = np.array([(fit.x[0] - 2) / fit.errors[0] for fit in fits])
    assert 0.2 < np.sqrt(np.mean(scores**2)) < 1.6


def test_a_run_goes_on_with_other_observations_from_the_same_simulations(tmp_path):
    def simulate(x):
        return {"t": T, "y": decay(T, *x)}

    first = calibrated({"t": T, "y": observed(0)}, simulate=simulate, key="t", run_dir=tmp_path)
    other = {"t": T[::2], "y": decay(T[::2], 3, 0.5)}
    second = calibrated(other, simulate=simulate, key="t", run_dir=tmp_path, budget=60)
    assert (first.x, second.x) == (pytest.approx([2, 0.7]), pytest.approx([3, 0.5]))
    assert set(second.outputs) == {"t", "y"}


@pytest.mark.parametrize(
    ("y", "settings", "message"),
    [
        (T[1:], {}, "39 observations, but the simulator gives 40"),
        (T, {"sigma": [1, 2]}, "sigma: has 2 values"),
        (T, {"sigma": 0}, "above 0"),
        (["1", "2"], {}, "sequence of numbers"),
        ("observed.csv", {}, "give the values themselves"),
        ({"flow": T}, {"simulate": lambda x: {"flows": T}}, "did you mean 'flows'"),
        (
            {"t": 2 * T, "y": T},
            {"simulate": lambda x: {"t": T, "y": T}, "key": "t"},
            "outside the simulated range",
        ),
        (
            {"t": T, "y": T},
            {"simulate": lambda x: {"t": [*T, *T], "y": [*T, *T]}, "key": "t"},
            "earlier values",
        ),
    ],
)
def test_a_mismatch_is_named(y, settings, message):
    with pytest.raises(qso.ProblemError, match=message):
        calibrated(y, **settings)
