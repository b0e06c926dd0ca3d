"""Choices and fronts, on problems whose answers are known."""

import itertools

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import qso
from qso.numerics.pareto import hypervolume, nondominated

BOWLS = {"steel": (0.2, 1.0), "oak": (0.5, 0.7), "cork": (0.9, 0.0), "lead": (0.1, 3.0)}  # centre, floor
MIXED = {"x": qso.Real(0.1, 0, 1), "stuff": qso.Choice(list(BOWLS))}
BOTH = [lambda x, y: y[0], lambda x, y: y[1]]


def bowls(x):
    """The best choice is the worst at the start."""
    centre, floor = BOWLS[x["stuff"]]
    return floor + 8 * (x["x"] - centre) ** 2


def concave(x):
    """Its front is f₂ = 1 − f₁², at x₁ = 0.3."""
    return x[0], 1 - x[0] ** 2 + 2 * (x[1] - 0.3) ** 2


def driven(optimizer, simulate, rng):
    """Results come in a random order."""
    out = []
    while not optimizer.done:
        out += optimizer.ask(6 - len(out))
        trial = out.pop(rng.integers(len(out)))
        optimizer.tell(trial, simulate(trial.x, trial.run))
    return optimizer.result()


@pytest.mark.parametrize("settings", [{}, {"batch": 8, "budget": 120}, {"starts": 2, "budget": 90}])
def test_a_choice_that_is_poor_at_the_start_wins(settings):
    result = qso.minimize(bowls, MIXED, **{"budget": 50} | settings)
    assert result.x == {"x": pytest.approx(0.9, abs=1e-3), "stuff": "cork"}
    assert result.success


@pytest.mark.parametrize("stochastic", [False, True])
def test_choices_with_a_constraint_and_crashes_in_any_order(stochastic):
    def simulate(x, run):
        noise = stochastic * 0.02 * run.numpy().normal(size=2)
        return np.nan if x["stuff"] == "lead" else np.array([bowls(x), x["x"]]) + noise

    limit = qso.Constraint(lambda x, y: y[1], upper=0.8)
    optimizer = qso.Optimizer(MIXED, stochastic=stochastic, objective=BOTH[0], constraints=limit, budget=110)
    result = driven(optimizer, simulate, np.random.default_rng(0))
    assert result.x == {"x": pytest.approx(0.79, abs=0.02), "stuff": "cork"}
    assert result.failures < 0.3 * result.nfev


def test_choices_alone_are_each_simulated_at_most_once():
    table = dict(zip(itertools.product("abc", [None, len]), [5, 3, 4, 1, 6, 2], strict=True))
    variables = {"letter": qso.Choice(list("abc")), "tool": qso.Choice([None, len])}
    result = qso.minimize(lambda x: table[x["letter"], x["tool"]], variables)
    assert (result.x, result.success) == ({"letter": "b", "tool": len}, True)
    assert result.nfev == len(table) + 1  # one is repeated, to test for noise


def test_the_model_shares_what_it_learns():
    """The 216 combinations are more than the budget, but their effects add up."""
    effects = np.random.default_rng(0).permuted(np.tile(np.arange(6.0), (3, 1)), axis=1)
    variables = {name: qso.Choice(range(6)) for name in "abc"}
    result = qso.minimize(lambda x: effects[range(3), list(x.values())].sum(), variables, budget=30)
    assert result.fun == 0


def test_a_concave_front_and_its_replay(tmp_path):
    front, again = (
        qso.tradeoff(concave, [0.5, 0.9], BOTH, bounds=[(0, 1)] * 2, budget=96, batch=8, run_dir=tmp_path)
        for _ in range(2)
    )
    assert front.fun.tolist() == [list(concave(x)) for x in front.x] == again.fun.tolist()
    assert nondominated(front.fun).tolist() == list(range(len(front.x)))
    assert hypervolume(front.fun, np.ones(2)) > 0.95 / 3
    assert front.success and front.intervals is None


def test_three_objectives_under_both_kinds_of_constraint():
    seen, objectives = [], [lambda x, y, i=i: y[i] for i in range(3)]
    constraints = [LinearConstraint(np.ones(3), 1, 1), qso.Constraint(lambda x, y: y[0], upper=0.25)]
    front = qso.tradeoff(
        lambda x: seen.append(x) or x**2,
        [1, 0, 0],
        objectives,
        bounds=(0, 1),
        constraints=constraints,
        budget=50,
        batch=5,
        asynchronous=True,
    )
    assert np.sum(seen, axis=1) == pytest.approx(1)
    assert len(front.x) > 25 and 0.45 < front.x[:, 0].max() <= 0.5 + 1e-6
    assert front.x.min(axis=0) == pytest.approx(0, abs=0.01)


def test_a_noisy_front_is_rescored_on_fresh_replications():
    def simulate(x, run):
        replications.append(run.replication)
        noise = np.random.default_rng([run.seed, int(1e9 * x["a"])]).normal(0, 0.03, 2)
        return np.array(concave([x["a"], 0.3 if x["kind"] == "good" else 0.8])) + noise

    replications, variables = [], {"a": qso.Real(0.5, 0, 1), "kind": qso.Choice(["poor", "good"])}
    front = qso.tradeoff(simulate, variables, BOTH, budget=200, batch=10)
    truth = np.array([concave([x["a"], 0.3]) for x in front.x])
    assert len(front.x) >= 6 and np.mean([x["kind"] == "good" for x in front.x]) > 0.8
    assert np.mean((front.intervals[..., 0] <= truth) & (truth <= front.intervals[..., 1])) >= 0.8
    assert len(set(replications[-50:])) == front.replications and min(replications[-50:]) > max(
        replications[:-50]
    )


def test_a_front_says_when_it_is_infeasible_or_unfinished():
    never = qso.Constraint(lambda x, y: y[0], upper=-1)
    front = qso.tradeoff(concave, [0.5, 0.9], BOTH, bounds=(0, 1), constraints=never, budget=15)
    assert (front.status, front.x.shape, front.fun.shape) == (2, (0, 2), (0, 2))
    assert not qso.tradeoff(concave, [0.5, 0.9], BOTH, bounds=(0, 1), budget=12).success


@pytest.mark.parametrize(
    ("objectives", "settings", "message"),
    [
        (BOTH[:1], {}, "from 2 to 3 objectives"),
        (2 * BOTH, {}, "from 2 to 3 objectives"),
        ([BOTH[0], lambda x, y: y], {}, "objective 1 must return one number"),
        (BOTH, {"method": "compass"}, "finds no front"),
        (BOTH, {"constraints": qso.Constraint(BOTH[0], 1, 1)}, "give the constraint a range"),
    ],
)
def test_a_mistake_in_a_trade_off_is_named(objectives, settings, message):
    with pytest.raises(qso.ProblemError, match=message):
        qso.tradeoff(concave, [0.5, 0.9], objectives, budget=10, **settings)


def test_a_choice_that_was_never_tried_rules_out_success():
    variables = {"k": qso.Choice(range(12)), "r": qso.Real(0.5, 0, 1)}
    result = qso.minimize(lambda x: 5 * (x["k"] != 7) + (x["r"] - 0.3) ** 2, variables, budget=10)
    assert (result.success, result.gap) == (False, None) and "never tried" in result.message


def test_under_noise_a_known_point_does_not_end_the_search():
    front = qso.tradeoff(
        lambda x, run: (x[0], run.numpy().normal(1 - x[0] ** 0.5, 0.3)), [1], BOTH, bounds=(0, 2), budget=80
    )
    assert front.nfev > 75
