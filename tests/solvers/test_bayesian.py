"""The default method under noise and crashes, on problems whose truth is known."""

import zlib

import numpy as np
import pytest

import qso
from qso.core.messages import Failure
from qso.core.problem import Problem
from qso.solvers.store import SampleStore


def luck(x, run):
    """Random numbers that no two points share."""
    return np.random.default_rng([run.seed, zlib.crc32(x.tobytes())])


def bowl(x):
    return (x[0] - 1) ** 2 + 3 * (x[1] - 2) ** 2


@pytest.mark.usefixtures("without_gap")
def test_a_deeper_basin_far_from_the_start_is_found():
    def simulate(x, run):
        wells = np.exp(-((x - 2) ** 2).sum() / 4) + 2 * np.exp(-((x - 8) ** 2).sum() / 4)
        return luck(x, run).normal(-wells, 0.05)

    settings = {"bounds": [(0, 10)] * 2, "budget": 70, "validate": 0}
    answers = [qso.minimize(simulate, [2.5, 2.5], seed=seed, **settings).x for seed in range(5)]
    assert np.median(answers, axis=0) == pytest.approx([8, 8], abs=0.6)


@pytest.mark.usefixtures("without_gap")
def test_the_margin_on_a_noisy_limit_shrinks_as_the_evidence_grows():
    def margin(budget, seed):
        result = qso.minimize(
            lambda x, run: luck(x, run).normal(1, 0.2) / x[0] ** 3,
            [3],
            bounds=[(0.1, 5)],
            objective=lambda x, y: x[0],
            constraints=qso.Constraint(lambda x, y: y[0], upper=1),
            budget=budget,
            seed=seed,
            validate=0,
            batch=budget // 15,
        )
        return 1 - result.x[0] ** -3

    short, long = (np.mean([margin(budget, seed) for seed in range(3)]) for budget in (30, 900))
    assert 0 < long < min(short / 2, 0.03)


@pytest.mark.parametrize("replications", ["auto", 10])
def test_random_crashes_do_not_keep_a_search_from_the_minimum(replications):
    def simulate(x, run):
        return np.nan if luck(x, run).random() < 0.15 else bowl(x) + run.numpy(0).normal(0, 0.3)

    budget = 100 if replications == "auto" else 500
    result = qso.minimize(simulate, [-2, -2], bounds=[(-5, 5)] * 2, replications=replications, budget=budget)
    assert result.failures > 0.08 * result.nfev
    assert bowl(result.x) < 0.01


@pytest.mark.parametrize("replications", ["auto", 3])
def test_a_replication_that_crashes_everywhere_costs_only_itself(replications):
    def simulate(x, run):
        return bowl(x) + run.numpy(0).normal() if run.replication else np.nan

    result = qso.minimize(simulate, [-2, -2], replications=replications, budget=60)
    assert list(result.history[0].x) == [-2, -2]
    assert bowl(result.x) < 0.01


def test_a_region_that_often_crashes_is_avoided_although_its_survivors_look_good():
    def simulate(x, run):
        own = luck(x, run)
        return np.nan if x[0] > 3 and own.random() < 0.7 else own.normal(x[1] ** 2 - x[0], 0.1)

    result = qso.minimize(simulate, [1, 1], bounds=[(0, 5), (-2, 2)], budget=150, batch=4)
    assert 2.3 < result.x[0] <= 3


def test_a_failed_replication_is_filled_in_from_a_neighbour():
    store = SampleStore(Problem.stated([0.0]), stochastic=True)
    for x, values in (0.0, [1, 2, 30, 3]), (1.0, [11, 12, None, 13]), (2.0, [None, None, None, 4]):
        for r, y in enumerate(values):
            store.add((x,), r, Failure("error", "no") if y is None else [float(y)])
    first, second, third = (store.estimate(np.array([x]), range(4), np.ones(1)) for x in (0.0, 1.0, 2.0))
    assert second - first == pytest.approx(10)  # the survivors alone would say 3
    assert third is not None  # half the points lose some, so this may be chance
    for x in range(3, 9):
        store.add((float(x),), 0, [1.0])
    assert store.estimate(np.array([2.0]), range(4), np.ones(1)) is None


def test_a_batch_finds_the_edge_of_a_step_as_single_simulations_do():
    def sawtooth(x):
        return (5 * x - 9 * np.minimum(np.floor(x), 2) + 4 * np.maximum(x - 3, 0)).sum()

    single, batched = (qso.minimize(sawtooth, [2.9] * 8, budget=80, batch=batch).fun for batch in (1, 16))
    assert max(single, batched) < sawtooth(np.full(8, 2.1))


def test_a_repeatable_simulator_is_reported_by_what_it_gave():
    def simulate(x):
        jitter = np.random.default_rng(zlib.crc32(x.tobytes())).uniform(0.98, 1.02, 2)
        return np.array([x.sum(), 1 / x.prod()]) * jitter

    limit = qso.Constraint(lambda x, y: y[1], upper=1)
    result = qso.minimize(
        simulate, [3, 2], bounds=[(0.2, 5)] * 2, objective=lambda x, y: y[0], constraints=limit, budget=70
    )
    assert list(result.outputs) == list(simulate(result.x))
    assert result.outputs[1] <= 1
    assert result.x.sum() < 2.05
    assert "estimates" not in result.message


def test_a_lucky_value_at_a_whole_point_is_repeated():
    rng = np.random.default_rng(0)
    result = qso.minimize(
        lambda x: rng.normal(bowl(x), 2), [4, 4], bounds=[(-5, 5)] * 2, integers=[True] * 2, budget=200
    )
    assert "estimates" in result.message
    assert abs(result.fun - bowl(result.x)) < 1  # the luckiest draw is some 3 too low
