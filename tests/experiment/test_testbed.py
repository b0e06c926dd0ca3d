"""The five testbed models against theory, the shipped studies, and `qso models`."""

import json
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from scipy import integrate, special, stats

from qso import Run
from qso.cli.models import show_models
from qso.models import MODELS, ambulance, call_centre, estimation, newsvendor, rosenbrock
from qso.study import build_study, read_document

CONFIGS = Path(__file__).parents[2] / "configs"


# Newsvendor


def expected_profit(order):
    demand = np.arange(400)
    return 40 * order - 80 * stats.poisson.pmf(demand, 100) @ np.maximum(order - demand, 0)


@pytest.mark.parametrize("order", [0, 90, 100, 130])
def test_newsvendor_matches_the_poisson_sum(order):
    profit = newsvendor.simulate([order], Run(1), days=200_000)["profit"]
    assert profit == approx(expected_profit(order), abs=6)


def test_newsvendor_has_the_listed_optimum():
    best = max(range(200), key=expected_profit)
    assert MODELS["newsvendor"].optimum == f"maximum {expected_profit(best):.1f} at {best}"


# Call centre


def surpluses(x, days, **parameters):
    outputs = [call_centre.simulate(x, Run(2, day), **parameters) for day in range(days)]
    return np.mean([list(day.values())[1:] for day in outputs], axis=0)


def erlang_loss(servers, load):
    return stats.poisson.pmf(servers, load) / stats.poisson.cdf(servers, load)


def test_ample_agents_answer_every_call_and_none_answer_none():
    calls = np.diff([500 * t - 16000 / (3 * np.pi) * np.cos(np.pi * (3 * t - 16) / 32) for t in range(17)])
    answered = surpluses([200] * 17, 5, lines=1000, target=0)
    assert np.all(abs(answered - calls) < 4 * np.sqrt(calls / 5))
    assert surpluses([0] * 17, 5) == approx(-0.8 * answered)


def test_few_lines_make_an_erlang_loss_system():
    answered = surpluses([20] * 17, 20, base_rate=60, swing=0, lines=5, target=0)
    assert answered[1:].mean() == approx(60 * (1 - erlang_loss(5, 6)), rel=0.02)


def test_patient_callers_make_an_erlang_delay_system_until_lunch():
    agents, load = 8, 6
    loss = erlang_loss(agents, load)
    delayed = loss / (1 - load / agents * (1 - loss))
    exponential = {"handling_mean": 0.5, "handling_variance": 0.25, "patience_mean": 1000}
    answered = surpluses([agents] + [0] * 16, 25, base_rate=720, swing=0, target=0, **exponential)
    assert answered[1:3].mean() == approx(720 * (1 - delayed * np.exp(-(agents - load) * 20 / 30)), rel=0.03)


def test_swamped_agents_answer_in_proportion_to_their_time_on_duty():
    x = np.zeros(17)
    x[[0, 15]] = 4
    half_hours = np.zeros(32)
    for start in 0, 15:
        half_hours[start : start + 17] += 4
        half_hours[start + 6 : start + 10] -= 1
    impatient = {"patience_mean": 0.1, "patience_variance": 1e-4, "handling_variance": 0.01}
    answered = surpluses(x, 3, base_rate=2000, swing=0, handling_mean=1, target=0, **impatient)
    assert answered == approx(30 * half_hours.reshape(16, 2).sum(axis=1), abs=7)


def test_wages_are_for_eight_hours():
    assert call_centre.simulate(np.arange(17), Run(), base_rate=1, swing=0)["cost"] == 136 * 8 * 18


# Ambulances


@pytest.mark.parametrize("bases", [[0.1, 0.9], [0.3, 0.5, 0.8, 0.7]])
def test_in_light_traffic_the_response_is_the_drive_from_the_nearest_base(bases):
    east, north = np.meshgrid(*[(np.arange(200) + 0.5) / 200] * 2)
    density = 1.6 - abs(east - 0.8) - abs(north - 0.8)
    nearest = np.min([abs(east - a) + abs(north - b) for a, b in np.reshape(bases, (-1, 2))], axis=0)
    response = ambulance.simulate(bases, Run(3), arrival_rate=1e-5, calls=30_000)["response"]
    assert response == approx(30 * np.average(nearest, weights=density), rel=0.01)


def test_one_instant_ambulance_matches_pollaczek_and_khinchine():
    rate = 0.6 / 60
    response = ambulance.simulate([0.5, 0.5], Run(3), arrival_rate=0.6, fast_speed=1e9, calls=100_000)
    assert response["response"] == approx(rate * (45**2 + 15**2) / (2 * (1 - rate * 45)), rel=0.04)


def test_an_ambulance_that_barely_moves_homewards_drives_from_call_to_call():
    grid = (np.arange(400) + 0.5) / 400
    marginal = 1.26 - abs(grid - 0.8)
    apart = np.average(abs(grid - grid[:, None]), weights=np.outer(marginal, marginal))
    response = ambulance.simulate([0, 0], Run(3), arrival_rate=1e-4, slow_speed=1e-9, calls=30_000)
    assert response["response"] == approx(30 * 2 * apart, rel=0.015)


@pytest.mark.parametrize(("driven", "place"), [(0.2, (0.9, 0.3)), (0.6, (0.7, 0.5)), (2, (0.5, 0.5))])
def test_the_way_home_is_north_or_south_first(driven, place):
    assert ambulance._on_the_way((0.9, 0.1), (0.5, 0.5), driven) == approx(place)


# Parameter estimation


def expected_log_likelihood(a, b):
    """A gamma variable of shape k has mean k, and its logarithm has mean digamma(k)."""

    def cross(shape, true):
        return (shape - 1) * special.digamma(true) - true - special.gammaln(shape)

    return cross(b, 5) + integrate.quad(lambda y: cross(a * y, 2 * y) * stats.gamma.pdf(y, 5), 0, 60)[0]


def log_likelihood(x):
    return estimation.simulate(x, Run(4), observations=100_000)["log_likelihood"]


@pytest.mark.parametrize("x", [(1, 1), (2, 5), (3, 7)])
def test_the_log_likelihood_matches_quadrature(x):
    assert log_likelihood(x) == approx(expected_log_likelihood(*x), rel=0.005)


def test_the_log_likelihood_is_greatest_at_the_truth():
    assert max([(1.95, 5), (2.05, 5), (2, 5), (2, 4.9), (2, 5.1)], key=log_likelihood) == (2, 5)


def test_data_too_small_for_a_float_leave_the_likelihood_finite():
    assert np.isfinite(estimation.simulate([1, 1], Run(4), truth=(0.001, 1))["log_likelihood"])


# Rosenbrock


def heights(x, **parameters):
    return np.array([rosenbrock.simulate(x, Run(5, r), **parameters)["value"] for r in range(1500)])


@pytest.mark.parametrize(
    ("x", "samples", "mean"), [([1, 1], 1, 0), ([-1.2, 1], 25, 24.2), ([0, 0, 2, 3], 1, 102)]
)
def test_rosenbrock_has_the_stated_mean_and_spread(x, samples, mean):
    values, spread = heights(x, samples=samples), np.sqrt((1 + np.sqrt(mean)) / samples)
    assert values.mean() == approx(mean, abs=0.1 * spread)
    assert values.std() == approx(spread, rel=0.07)


def test_rosenbrock_shares_no_noise_between_neighbours():
    assert abs(np.corrcoef(heights([1, 1]), heights([1, 1 + 1e-12]))[0, 1]) < 0.1


# All of them


@pytest.mark.parametrize(
    ("name", "x", "parameters", "cause"),
    [
        ("newsvendor", [1, 2], {}, "one order quantity"),
        ("newsvendor", [1.5], {}, "x must be whole"),
        ("newsvendor", [1], {"days": 0}, "days"),
        ("newsvendor", [1], {"mean_demand": np.nan}, "mean_demand"),
        ("call_centre", [1] * 16, {}, "17 shifts"),
        ("call_centre", [-1] * 17, {}, "x must be whole and at least 0"),
        ("call_centre", [1] * 17, {"swing": 501}, "swing"),
        ("call_centre", [1] * 17, {"target": 80}, "target"),
        ("call_centre", [1] * 17, {"lines": np.inf}, "lines"),
        ("call_centre", [1] * 17, {"patience_variance": 0}, "patience_variance"),
        ("ambulance", [0.5] * 3, {}, "two coordinates"),
        ("ambulance", [0.5, 15], {}, "from 0 to 1"),
        ("ambulance", [0.5, 0.5], {"slow_speed": 0}, "slow_speed"),
        ("estimation", [1, 0], {}, "x must be positive"),
        ("estimation", [1, 1], {"truth": [2]}, "truth must have length 2"),
        ("rosenbrock", [1, 1, 1], {}, "pairs"),
        ("rosenbrock", [1, np.nan], {}, "finite"),
        ("rosenbrock", [1, 1], {"samples": 0.5}, "samples"),
    ],
)
def test_bad_input_is_named_before_anything_is_drawn(name, x, parameters, cause):
    with pytest.raises(ValueError, match=cause):
        MODELS[name].simulate(x, None, **parameters)


@pytest.mark.parametrize("name", MODELS)
def test_each_model_has_a_study_with_the_listed_kind_of_variables(name):
    document = read_document(CONFIGS / f"{name}.toml")
    build_study(document, CONFIGS)
    assert document.simulator.model == name
    assert {each.integer for each in document.variables.values()} == {MODELS[name].variables == "integer"}


def test_the_listing_shows_every_model_and_ends_with_simopt(capsys):
    show_models(as_json=False)
    *entries, last = capsys.readouterr().out.split("\n\n")
    assert [entry.partition(":")[0] for entry in entries] == list(MODELS)
    for text in "1 integer", "3681.1 at 100", "profit", "mean_demand=100.0":
        assert text in entries[list(MODELS).index("newsvendor")]
    assert last.startswith('model = "simopt:SAN-1"')


def test_the_listing_as_json(capsys):
    show_models(as_json=True)
    listed = json.loads(capsys.readouterr().out)
    assert list(listed) == list(MODELS)
    assert listed["estimation"]["parameters"] == {"truth": [2, 5], "observations": 100}
    assert (listed["call_centre"]["dimension"], listed["call_centre"]["constraints"]) == (17, "stochastic")
