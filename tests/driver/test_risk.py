"""Quantiles, probabilities and standard deviations, against closed forms."""

import numpy as np
import pytest
from scipy import stats

import qso
from qso.numerics.intervals import interval_with_risks

GAMMA = stats.gamma(3)


def waiting(x, run):
    """The wait is exponential with the rate x."""
    return {"wait": run.numpy(0).exponential(1 / x[0])}


def cheapest(risk, limit, **settings):
    constraint = qso.Constraint(lambda x, y: y["risk"], upper=limit)
    settings = {"bounds": [(0.2, 5)], "risks": {"risk": risk}, "budget": 2000} | settings
    return qso.minimize(waiting, [3], objective=lambda x, y: x[0], constraints=constraint, **settings)


@pytest.mark.parametrize(
    ("risk", "limit", "truth", "settings"),
    [
        (qso.quantile("wait", 0.9), 2, lambda rate: np.log(10) / rate, {}),
        (qso.probability(lambda x, y: y["wait"] > 2), 0.1, lambda rate: np.exp(-2 * rate), {"batch": 16}),
        (qso.std("wait"), 2 / np.log(10), lambda rate: 1 / rate, {"batch": 8, "asynchronous": True}),
    ],
)
def test_a_limit_is_met_within_its_interval(risk, limit, truth, settings):
    result = cheapest(risk, limit, **settings)
    (check,) = result.validation.constraints
    assert check.interval[0] <= truth(result.x[0]) <= check.interval[1]
    assert check.interval[0] <= limit
    assert 0.95 <= result.x[0] / (np.log(10) / 2) <= 1.25


def test_a_risk_in_the_objective_of_a_simulator_without_names():
    """The mean x² + 2 standard deviations of 3 − x is least at 1."""
    result = qso.minimize(
        lambda x, run: x[0] ** 2 + (3 - x[0]) * run.numpy().normal(),
        [-1],
        bounds=[(-2, 2.5)],
        objective=lambda x, y: y[0] + 2 * y["spread"],
        risks={"spread": qso.std(lambda x, y: y[0])},
        budget=1200,
    )
    assert result.x == pytest.approx(1, abs=0.25)
    assert result.interval[0] <= result.x[0] ** 2 + 2 * (3 - result.x[0]) <= result.interval[1]


@pytest.mark.parametrize(
    ("risk", "column", "weights", "truth"),
    [
        (qso.quantile("y", 0.9), lambda y: y, (0, 1), GAMMA.ppf(0.9)),
        (qso.probability("y"), lambda y: y > 6, (0, 1), GAMMA.sf(6)),
        (qso.std("y"), lambda y: y, (0, 1), GAMMA.std()),
        (qso.std("y"), lambda y: y, (1, 2), GAMMA.mean() + 2 * GAMMA.std()),
        (qso.quantile("y", 0.9), lambda y: y, (-1, 1), GAMMA.ppf(0.9) - GAMMA.mean()),
    ],
)
def test_intervals_cover(risk, column, weights, truth):
    samples = GAMMA.rvs((300, 100), random_state=0)
    ends = np.array(
        [
            interval_with_risks(lambda y: y[None] @ weights, np.c_[y, column(y)], {1: risk}, 0.95)[:, 0]
            for y in samples
        ]
    )
    assert 0.92 <= np.mean((ends[:, 0] <= truth) & (truth <= ends[:, 1])) <= 0.99


def test_an_event_that_rests_on_a_missing_output_is_a_failure_and_not_false():
    result = qso.minimize(
        lambda x, run: {"wait": np.nan if x[0] < 1 else x[0], "other": 1},
        [3],
        bounds=[(0, 5)],
        objective=lambda x, y: x[0] + y["late"],
        risks={"late": qso.probability(lambda x, y: y["wait"] > 4)},
        budget=200,
    )
    assert result.failures and result.x[0] >= 1


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"budget": 80}, "budget: risk takes many replications"),
        ({"replications": 5}, "replications: risk needs at least 10"),
        ({"validate": 20}, "needs at least 36"),
        ({"risks": {"risk": qso.std("wiat")}}, "did you mean 'wait'"),
        ({"risks": {"risk": qso.probability("wait")}}, "needs True or False"),
        ({"risks": {"wait": qso.std("wait")}}, "also an output"),
    ],
)
def test_what_cannot_be_estimated_is_refused(settings, message):
    with pytest.raises(qso.ProblemError, match=message):
        cheapest(qso.quantile("wait", 0.9), 2, **settings)


def test_a_risk_needs_replications():
    with pytest.raises(qso.ProblemError, match="not stochastic"):
        qso.minimize(lambda x: {"a": x[0]}, [1], objective=lambda x, y: y["s"], risks={"s": qso.std("a")})
