"""The built-in models against queueing theory, closed forms and plain reimplementations."""

from fractions import Fraction

import numpy as np
import pytest
from pytest import approx

from qso import Run
from qso.models import MODELS, mm1, tandem, telemarketing

CENTRE_OPTIMUM = np.array([1.64, 0.5, 0.5, 0.5])
LINE_OPTIMUM = np.array([0.32, 0.31, 0.336, 0.30, 0.30])


def time_per_unit(rates, seed=0, **parameters):
    return tandem.simulate(np.array(rates), Run(seed), **parameters)["time_per_unit"]


def birth_death(arrival_rate, departure_rates):
    """The stationary distribution, given the departure rate with 1, 2, ... customers present."""
    weights = np.cumprod([1, *(arrival_rate / np.array(departure_rates))])
    return weights / weights.sum()


# M/M/1


@pytest.mark.parametrize(("mu", "arrival_rate"), [(4.29716, 3.0), (2.0, 0.5)])
def test_mm1_matches_the_steady_state(mu, arrival_rate):
    wait = mm1.simulate(np.array([mu]), Run(1), arrival_rate=arrival_rate)["wait"]
    assert wait == approx(1 / (mu - arrival_rate), rel=0.02)


@pytest.mark.parametrize("mu", [2.0, 3.0, 4.3])
def test_mm1_matches_a_plain_lindley_recursion_even_when_unstable(mu):
    run = Run(2)
    gaps, services = run.numpy(0).exponential(1 / 3, 1000), run.numpy(1).exponential(1 / mu, 1000)
    queued, in_system = 0.0, []
    for gap, service in zip(gaps, services, strict=True):
        in_system.append(queued + service)
        queued = max(0.0, queued + service - gap)
    wait = mm1.simulate(np.array([mu]), Run(2), customers=1000)["wait"]
    assert wait == approx(np.mean(in_system[10:]), rel=1e-10)


# Telemarketing


@pytest.mark.parametrize(("operators", "rate", "queue_size"), [(1, 2.5, 4), (4, 0.8, 6), (3, 1.0, 0)])
def test_telemarketing_without_callbacks_is_mmck(operators, rate, queue_size):
    present = np.arange(operators + queue_size + 1)
    chance = birth_death(3.0, rate * np.minimum(present[1:], operators))
    on_hold = chance @ np.maximum(present - operators, 0)
    outputs = telemarketing.simulate(
        np.full(operators, rate), Run(3), calls=200_000, queue_size=queue_size, callback_probability=0
    )
    assert outputs["lost"] == approx(chance[-1], rel=0.04)
    assert outputs["wait"] == approx(on_hold / (3.0 * (1 - chance[-1])), rel=0.03)  # Little's law


@pytest.mark.parametrize(
    ("delay", "lost"),
    [
        # An instant callback meets the same busy signal, so Erlang's 3 / (3 + 3) stands.
        (1e-9, 0.5),
        # Late ones are a Poisson stream. With blocking b the load is a = 1 / (1 - b/2), and
        # b = a / (1 + a) gives b = 2 - √2. The fraction lost is a·b/2.
        (100.0, np.sqrt(2) - 1),
    ],
)
def test_telemarketing_callbacks_match_their_limits(delay, lost):
    outputs = telemarketing.simulate(
        np.array([3.0]), Run(4), queue_size=0, callback_probability=0.5, callback_delay=delay
    )
    assert outputs["lost"] == approx(lost, rel=0.015)


def test_telemarketing_offers_calls_to_idle_operators_in_turn():
    # Two operators and no queue make a Markov chain small enough to solve.
    fast, slow, arrivals = 20.0, 1.0, 3.0
    flow = np.zeros((8, 8))  # state = 4 * whose turn + 2 * (slow one busy) + (fast one busy)
    for turn, busy in np.ndindex(2, 4):
        for operator, rate in enumerate([fast, slow]):
            if busy >> operator & 1:
                flow[4 * turn + busy, 4 * turn + busy - (1 << operator)] = rate
        if busy != 3:
            chosen = 1 - turn if busy >> turn & 1 else turn
            flow[4 * turn + busy, 4 * (1 - chosen) + busy + (1 << chosen)] = arrivals
    balance = np.vstack([flow.T - np.diag(flow.sum(axis=1)), np.ones(8)])
    chance = np.linalg.lstsq(balance, [0] * 8 + [1])[0]
    outputs = telemarketing.simulate(np.array([fast, slow]), Run(5), queue_size=0, callback_probability=0)
    assert outputs["lost"] == approx(chance[3] + chance[7], rel=0.04)


def test_telemarketing_matches_the_birth_death_approximation_at_the_reference():
    total = CENTRE_OPTIMUM.sum()
    chance = birth_death(3.0, total * np.minimum(np.arange(1, 105), 4) / 4)
    outputs = telemarketing.simulate(CENTRE_OPTIMUM, Run(6), calls=2_000_000)
    assert outputs["lost"] == approx(chance[-1], rel=0.5)  # losses are rare, and come in bursts
    assert outputs["wait"] == approx(chance @ np.maximum(np.arange(105) - 4, 0) / 3.0, rel=0.1)


# Tandem line


def follow_the_buffers(rates, failures, buffers, total):
    """The time to make `total` units, event by event through time, in exact arithmetic."""
    rates, buffers = [Fraction(r) for r in rates], [Fraction(b) for b in buffers]
    failures = [[(Fraction(v), Fraction(t)) for v, t in each] for each in failures]
    machines = range(len(rates))
    now, made, repaired = Fraction(0), [Fraction(0) for _ in machines], [Fraction(0) for _ in machines]
    while made[-1] < total:
        for i in machines:
            if failures[i] and failures[i][0][0] == made[i]:
                repaired[i] = now + failures[i].pop(0)[1]
        speed = [rates[i] if repaired[i] <= now else 0 for i in machines]
        levels = [made[i] - made[i + 1] for i in machines[:-1]]
        for i in machines[:-1]:
            if levels[i] == 0:
                speed[i + 1] = min(speed[i : i + 2])
        for i in reversed(machines[:-1]):
            if levels[i] == buffers[i]:
                speed[i] = min(speed[i : i + 2])
        steps = [time - now for time in repaired if time > now]
        steps += [(failures[i][0][0] - made[i]) / speed[i] for i in machines if speed[i] and failures[i]]
        if speed[-1]:
            steps.append((total - made[-1]) / speed[-1])
        for i in machines[:-1]:
            if net := speed[i] - speed[i + 1]:
                steps.append(((buffers[i] if net > 0 else 0) - levels[i]) / net)
        step = min(steps)
        now += step
        made = [made[i] + speed[i] * step for i in machines]
    return float(now)


@pytest.mark.parametrize("seed", range(20))
def test_tandem_has_the_sample_path_of_an_event_by_event_simulation(seed):
    rng = np.random.default_rng(seed)
    machines = rng.integers(2, 7)
    rates = rng.choice([0.5, 0.75, 1.0, 1.0, 2.0], machines)  # few values, so that ties are common
    buffers = rng.choice([0.0, 0.5, 3.0, 10.0], machines - 1)
    mvtf, mttr = rng.uniform(5, 30, machines), rng.uniform(1, 10, machines)
    failures = [tandem._failures(Run(seed).numpy(i), mvtf[i], mttr[i], 150) for i in range(machines)]
    start, end = (follow_the_buffers(rates, failures, buffers, total) for total in (30, 150))
    result = time_per_unit(rates, seed, mvtf=mvtf, mttr=mttr, buffers=buffers, units=120, warm_up=30)
    assert result == approx((end - start) / 120, rel=1e-12)


def test_tandem_with_one_machine_adds_repairs_to_the_flow_time():
    assert time_per_unit([2.0], mvtf=[5], mttr=[3], buffers=[]) == approx(1 / 2 + 3 / 5, rel=0.02)


@pytest.mark.parametrize("rates", [(2, 2, 2), (3, 2, 4)])
def test_tandem_without_buffers_stops_for_every_failure(rates):
    result = time_per_unit(rates, mvtf=[10, 5, 20], mttr=[2, 1, 6], buffers=[0, 0])
    assert result == approx(1 / 2 + 2 / 10 + 1 / 5 + 6 / 20, rel=0.02)


def test_tandem_with_huge_buffers_runs_as_its_slowest_machine_would_alone():
    result = time_per_unit([2, 4, 3], mvtf=[10, 5, 20], mttr=[2, 4, 6], buffers=[1e18, 1e18])
    assert result == approx(1 / 4 + 4 / 5, rel=0.02)


@pytest.mark.parametrize("buffer", [2, 10])
def test_tandem_matches_the_closed_form_for_two_identical_machines(buffer):
    rate, mvtf, mttr = 2.0, 5.0, 2.5
    down = rate * mttr / mvtf  # time in repair per unit of time at work
    cover = buffer / (rate * mttr)  # mean repairs that a full buffer lasts for
    efficiency = (2 + cover * (1 + down)) / (2 * (1 + 2 * down) + cover * (1 + down) ** 2)
    result = time_per_unit([rate] * 2, mvtf=[mvtf] * 2, mttr=[mttr] * 2, buffers=[buffer], units=100_000)
    assert result == approx(1 / (rate * efficiency), rel=0.015)


def test_tandem_defaults_give_the_published_figures():
    assert time_per_unit([0.8, 0.06, 0.106, 0.07, 0.53]) == approx(16.7, abs=0.05)
    assert np.mean([time_per_unit(LINE_OPTIMUM, seed) for seed in range(5)]) == approx(3.395, abs=0.005)


# All of them

SHORT_RUNS = {
    "mm1": (np.array([4.3]), {"customers": 20_000}),
    "telemarketing": (np.array([1.5, 0.5, 0.5, 0.5]), {"calls": 20_000}),
    "tandem": (LINE_OPTIMUM, {"units": 10_000}),
    "newsvendor": (np.array([100.0]), {}),
    "call_centre": (np.full(17, 8.0), {}),
    "ambulance": (np.array([0.3, 0.5, 0.8, 0.7]), {}),
    "estimation": (np.array([2.0, 5.0]), {}),
    "rosenbrock": (np.array([1.0, 1.0]), {}),
}


def roughness(name):
    """Second differences along a fine grid under common random numbers, relative to the noise."""
    x, parameters = SHORT_RUNS[name]
    model = MODELS[name]

    def output(point, replication):
        return model.simulate(point, Run(7, replication), **parameters)[model.outputs[0]]

    path = [output(x * (1 + 0.001 * step), 0) for step in range(12)]
    noise = np.std([output(x, replication) for replication in range(8)])
    return np.std(np.diff(path, 2)) / noise


def test_only_telemarketing_has_a_rough_sample_path():
    assert roughness("telemarketing") > 0.5
    assert roughness("mm1") < 0.02
    assert roughness("tandem") < 0.02


@pytest.mark.parametrize("name", MODELS)
def test_a_replication_repeats_and_gives_the_declared_outputs(name):
    x, parameters = SHORT_RUNS[name]
    first, again, other = (MODELS[name].simulate(x, Run(8, r), **parameters) for r in (0, 0, 1))
    assert first == again != other
    assert tuple(first) == MODELS[name].outputs
    assert all(type(value) is float for value in first.values())


def test_dimension_follows_the_parameters():
    assert [MODELS[name].dimension({}) for name in ("mm1", "telemarketing", "tandem")] == [1, None, 5]
    assert MODELS["tandem"].dimension({"mvtf": [50, 60]}) == 2


@pytest.mark.parametrize(
    ("name", "x", "parameters", "cause"),
    [
        ("mm1", [4, 4], {}, "one service rate"),
        ("mm1", [0], {}, "service rate must be positive"),
        ("mm1", [np.nan], {}, "service rate must be positive"),
        ("mm1", [4], {"arrival_rate": -1}, "arrival_rate"),
        ("mm1", [4], {"customers": 0}, "customers"),
        ("mm1", [4], {"customers": 10.5}, "customers"),
        ("telemarketing", [], {}, "one service rate for each operator"),
        ("telemarketing", [1, 0], {}, "service rates must be positive"),
        ("telemarketing", [1], {"calls": 0}, "calls"),
        ("telemarketing", [1], {"queue_size": -1}, "queue_size"),
        ("telemarketing", [1], {"arrival_rate": np.inf}, "arrival_rate"),
        ("telemarketing", [1], {"callback_probability": 1}, "callback_probability"),
        ("telemarketing", [1], {"callback_delay": 0}, "callback_delay"),
        ("tandem", [1] * 4, {}, "x must have length 5"),
        ("tandem", [1, 1, -1, 1, 1], {}, "flow rates must be positive"),
        ("tandem", [], {"mvtf": []}, "mvtf must list"),
        ("tandem", [1] * 5, {"mvtf": [0] * 5}, "mvtf must be positive"),
        ("tandem", [1] * 5, {"mttr": [1] * 4}, "mttr must have length 5"),
        ("tandem", [1] * 5, {"buffers": [1] * 5}, "buffers must have length 4"),
        ("tandem", [1] * 5, {"buffers": [-1] * 4}, "buffers must be finite and not negative"),
        ("tandem", [1] * 5, {"units": 0}, "units"),
        ("tandem", [1] * 5, {"warm_up": -1}, "warm_up"),
    ],
)
def test_bad_parameters_are_named(name, x, parameters, cause):
    with pytest.raises(ValueError, match=cause):
        MODELS[name].simulate(np.array(x, dtype=float), Run(), **parameters)
