"""Answers that can be trusted: intervals, selection and several starts."""

import json
import sys

import cloudpickle
import numpy as np
import pytest
from helpers import fingerprint, qso_command, recorded
from scipy import stats

import qso
from qso.numerics.intervals import interval

cloudpickle.register_pickle_by_value(sys.modules[__name__])  # or each worker would import all of the above


def pair(x, run):
    return [(x[0] - 1) ** 2 + run.numpy(0).normal(3, 1), x[0] + run.numpy(1).normal(2, 0.5)]


@pytest.mark.usefixtures("without_gap")
def test_intervals_cover_the_truth_also_for_a_ratio_of_means():
    def f(x, y):
        return y[0] / y[1]

    def means(x):
        return [(x[0] - 1) ** 2 + 3, x[0] + 2]

    covered = []
    for seed in range(300):
        limit = qso.Constraint(lambda x, y: y[0] * y[1], upper=100)
        settings = {
            "objective": f,
            "constraints": limit,
            "bounds": [(0, 3)],
            "method": "random",
            "replications": 1,
        }
        result = qso.minimize(pair, [0.0], budget=60, validate=24, seed=seed, **settings)
        truth, found = means(result.x), result.validation
        checks = [(f(0, truth), result.interval), (truth[0] * truth[1], found.constraints[0].interval)]
        checks.append((1.5 + 0.5 - f(0, truth), found.improvement or (0, 0)))
        covered.append([low <= value <= high for value, (low, high) in checks])
    assert all(0.92 <= share <= 0.98 for share in np.mean(covered, axis=0))


def test_for_symmetric_data_the_interval_is_students():
    rows = np.array([[-3.0], [-1], [0], [1], [3]])
    expected = stats.ttest_1samp(rows[:, 0], 0).confidence_interval(0.95)
    np.testing.assert_allclose(interval(lambda y: y, rows, 0.95)[:, 0], expected)


def test_validation_is_inside_the_budget_on_replications_of_its_own():
    calls = []
    result = qso.minimize(
        lambda x, run: calls.append((x[0], run.replication)) or pair(x, run)[0], [4.0], budget=100
    )
    fresh = [r for x, r in calls[-15:] if x == result.x[0]]
    assert (len(calls), result.nfev, len(fresh), result.validation.replications) == (100, 100, 10, 10)
    assert not set(fresh) & {r for _, r in calls[:-15]}
    assert result.fun == pytest.approx(np.mean([pair(result.x, qso.Run(0, r))[0] for r in fresh]))
    assert "not established" not in result.message
    assert qso.minimize(lambda x: x[0] ** 2, [4.0], budget=30).interval is None


def test_doubts_are_said_plainly():
    noise = qso.minimize(
        lambda x, run: np.random.default_rng([run.seed, *x.view(np.uint64)]).normal(), [1.0], budget=100
    )
    assert "an improvement over the start is not established" in noise.message

    def rare(x, run):  # about 1 in 100 at the answer, so 20 replications are likely to show none
        return [x[0], run.numpy(0).random() < 0.01 + 0.5 * x[0]]

    limit = qso.Constraint(lambda x, y: y[1], upper=0.05)
    result = qso.minimize(
        rare, [1.0], bounds=[(0, 1)], objective=lambda x, y: y[0], constraints=limit, budget=400, validate=20
    )
    assert result.validation.constraints[0].interval[1] > 0.1
    assert "feasibility is not established" in result.message


@pytest.mark.parametrize("common", [True, False])
def test_selection_meets_its_probability_in_the_least_favourable_configuration(common):
    deviations = {"best": 2.0, "b": 0.5, "c": 1.0, "d": 2.0}

    def simulate(name, run):
        own = run.numpy(1 + len(name) + ord(name[-1])).normal()
        return (name != "best") + deviations[name] * (0.7 * (run.numpy(0).normal() + own) if common else own)

    chosen = [
        qso.select(simulate, ["b", "best", "c", "d"], delta=1, confidence=0.9, seed=seed, batch=32).best
        for seed in range(60)
    ]
    assert np.mean(np.equal(chosen, 1)) >= 0.9


def spread(x, run):
    return x[0] + np.random.default_rng([run.seed, int(100 * x[0])]).normal()


def test_ocba_spends_its_budget_on_the_close_rivals():
    found = qso.select(spread, [[3], [0.3], [0], [4], [5]], budget=600)
    assert (found.best, found.nfev, sum(found.replications)) == (2, 600, 600)
    assert sum(found.replications[1:3]) > 500
    np.testing.assert_allclose(found.means, [3, 0.3, 0, 4, 5], atol=1)


def test_selection_with_workers_ties_failures_and_a_journal(master, tmp_path):
    candidates = [[0.5], [0], [1]]
    alone = qso.select(spread, candidates, delta=0.4)
    shared = qso.select(spread, candidates, delta=0.4, workers=master, batch=12, run_dir=tmp_path)
    assert alone.best == shared.best == 1
    qso.select(spread, candidates, delta=0.4, batch=12, run_dir=tmp_path)
    assert recorded(tmp_path) == shared.nfev
    with pytest.raises(qso.JournalError, match="changed"):
        qso.select(spread, candidates[::-1], delta=0.4, run_dir=tmp_path)
    assert qso.select(lambda c, run: run.numpy(0).normal(), "ab", delta=0.1).nfev == 20
    broken = qso.select(lambda c, run: c or np.nan, [2, 0, 1], delta=0.1)
    assert (broken.best, np.isnan(broken.means[1]), "1 failed" in broken.message) == (2, True, True)
    assert not qso.select(spread, candidates, delta=0.001, budget=50).success


def test_the_select_command_with_a_categorical_parameter(tmp_path):
    (tmp_path / "m.py").write_text(
        "def f(x, run, rule):\n"
        "    return {'gain': {'fifo': 0, 'lifo': 2}[rule] - x[0] + run.numpy(0).normal()}"
    )
    study = '[simulator]\npython = "m.py:f"\nparameters = { rule = "fifo" }\n'
    study += '[variables]\nx = 0\n[problem]\nmaximize = "gain"'
    (tmp_path / "s.toml").write_text(study)
    (tmp_path / "c.csv").write_text("x;Rule\n0,5;fifo\n1,5;lifo\n0,5;lifo\n")
    found = json.loads(
        qso_command("select", "s.toml", "c.csv", "--delta", 0.2, "--json", cwd=tmp_path).stdout
    )
    assert (found["best"], found["candidate"]) == (2, {"x": 0.5, "rule": "lifo"})
    assert found["means"][2] - found["means"][0] == pytest.approx(2)


def basins(x, run):
    return min(((x + 3) ** 2).sum(), 2 * ((x - 3) ** 2).sum() - 1.5) + np.random.default_rng(
        [run.seed, *x.view(np.uint64)]
    ).normal(0, 0.3)


@pytest.mark.usefixtures("without_gap")
def test_several_starts_find_the_other_basin():
    results = [
        qso.minimize(basins, [-3, -3], bounds=[(-5, 5)] * 2, starts=8, budget=600, seed=s) for s in range(3)
    ]
    assert all(np.linalg.norm(result.x - 3) < 0.5 for result in results)
    assert all(result.nfev <= 600 for result in results)


def test_several_starts_share_rounds_and_resume(master, tmp_path):
    settings = {"x0": [-3, -3], "bounds": [(-5, 5)] * 2, "starts": 4, "budget": 240, "batch": 4}
    whole = qso.minimize(basins, **settings)
    assert whole.rounds < whole.nfev / 3

    def interrupt(step):
        if step.nfev > 40:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        qso.minimize(basins, run_dir=tmp_path, callback=interrupt, **settings)
    assert fingerprint(qso.minimize(basins, run_dir=tmp_path, workers=master, **settings)) == fingerprint(
        whole
    )
