"""What the methods that model the outputs must do, beyond test_contract.py."""

import functools

import numpy as np
import pytest
from bowls import bowl, noisy_bowl
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, rosen
from test_contract import MODELLING, with_few_restarts

import qso


@pytest.fixture(params=MODELLING)
def minimize(request):
    return functools.partial(qso.minimize, **MODELLING[request.param])


@pytest.fixture
def briefly(minimize):
    return with_few_restarts(minimize)


def test_rosenbrock(briefly):
    result = briefly(rosen, [-1.2, 1], budget=1500)
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=2e-3)
    assert result.fun == rosen(result.x) == result.outputs[0]


def test_hock_schittkowski_71_with_every_kind_of_constraint(briefly):
    result = briefly(
        lambda x: {"f": x[0] * x[3] * x[:3].sum(), "product": x.prod()},
        [1, 5, 5, 1],
        bounds=Bounds(1, 5),
        objective=lambda x, y: y["f"] + x[2],
        constraints=[
            qso.Constraint(lambda x, y: y["product"], lower=25),
            NonlinearConstraint(lambda x: x @ x, 40, 40),
            LinearConstraint([[1, 1, 1, 1]], ub=20),
        ],
    )
    assert result.success
    assert result.fun == pytest.approx(17.0140173, abs=1e-3)
    assert result.x.prod() >= 25 * (1 - 1e-6)


def test_an_infeasible_start_with_a_constraint_on_an_output(briefly):
    result = briefly(
        lambda x: [x.sum(), np.exp(-x[0]) + np.exp(-2 * x[1])],
        [0.1, 0.1],
        objective=lambda x, y: y[0],
        constraints=qso.Constraint(lambda x, y: y[1], upper=0.2),
    )
    assert result.success
    np.testing.assert_allclose(result.x, [np.log(7.5), np.log(15) / 2], atol=0.01)


def test_bounds_and_linear_constraints_hold_at_every_simulated_point(minimize):
    seen = []
    result = minimize(
        lambda x: seen.append(x) or ((x - [3, 1, 0, 9]) ** 2).sum(),
        [50, -7, 2, 0],
        bounds=[(0, 1.2), (0, None), (-np.inf, 5), (4, 4)],
        constraints=[LinearConstraint([[1, 1, 1, 0]], 2, 2), LinearConstraint([[0, 1, -1, 0]], ub=0.5)],
    )
    np.testing.assert_allclose(result.x, [1.2, 0.65, 0.15, 4], atol=1e-3)
    x = np.array(seen)
    assert ((x[:, 0] >= 0) & (x[:, 0] <= 1.2) & (x[:, 1] >= 0) & (x[:, 3] == 4)).all()
    assert (np.abs(x[:, :3].sum(axis=1) - 2) < 1e-9).all()
    assert (x[:, 1] - x[:, 2] <= 0.5 + 1e-9).all()


def test_impossible_problems_are_reported(briefly):
    by_output = briefly(bowl, [0, 0], constraints=qso.Constraint(lambda x, y: y[0], upper=-1))
    by_line = briefly(bowl, [0, 0], bounds=[(0, 1)] * 2, constraints=LinearConstraint([[1, 1]], 3))
    for result in (by_output, by_line):
        assert not result.success
        assert "infeasible" in result.message
        assert "infeasible" in repr(result)
    assert by_line.nfev == 0
    np.testing.assert_allclose(by_output.x, [1, 2], atol=0.02)


def test_an_unbounded_problem_is_no_success(minimize):
    result = minimize(lambda x: x[0] + x[1], [1, 2], budget=400)
    assert not result.success
    assert -np.inf < result.fun < -100


@pytest.fixture(scope="module", params=MODELLING)
def in_plain_units(request):
    """A method, and its result."""
    minimize = with_few_restarts(functools.partial(qso.minimize, **MODELLING[request.param]))
    return minimize, minimize(bowl, [3, 5], bounds=[(-10, 10)] * 2)


@pytest.mark.parametrize(("stretch", "factor"), [(1e6, 1), (1e-6, 1), (1, 1e9), (1, 1e-9)])
def test_units_change_little(in_plain_units, stretch, factor):
    minimize, plain = in_plain_units
    scaled = minimize(
        lambda x: factor * bowl(x / [stretch, 1]),
        [3 * stretch, 5],
        bounds=[(-10 * stretch, 10 * stretch), (-10, 10)],
    )
    np.testing.assert_allclose(scaled.x / [stretch, 1], [1, 2], atol=1e-3)
    assert scaled.nfev == pytest.approx(plain.nfev, rel=0.3)


def test_the_answer_is_that_of_the_mean_over_common_replications(minimize):
    result = minimize(noisy_bowl, [0, 0], replications=4, validate=0, seed=3, budget=1000)
    runs = [qso.Run(3, r) for r in range(4)]
    np.testing.assert_allclose(
        result.x, np.mean([r.numpy(0).normal([1, 2], 0.2) for r in runs], 0), atol=1e-3
    )
    values = [noisy_bowl(result.x, qso.Run(3, r))["cost"] for r in range(4)]
    assert result.outputs == {"cost": pytest.approx(np.mean(values))}


@pytest.mark.usefixtures("without_gap")
def test_automatic_replications_beat_a_single_path(minimize):
    budget = (
        250 if minimize.keywords["method"] == "trust-region" else 1500
    )  # the others solve path after path

    def error(replications):
        answers = [
            minimize(noisy_bowl, [0, 0], replications=replications, seed=s, budget=budget) for s in range(4)
        ]
        return np.mean([np.linalg.norm(answer.x - [1, 2]) for answer in answers])

    assert error("auto") < 0.6 * error(1)


@pytest.mark.parametrize("start", [[0, 0], [1.7, 0]], ids=["sound start", "failing start"])
def test_the_search_steers_round_failures(briefly, start):
    def fragile(x):
        if x[0] > 1.3:
            raise OverflowError("too hot")
        return bowl(x) if x[1] < 2.5 else np.nan

    result = briefly(fragile, start)
    np.testing.assert_allclose(result.x, [1, 2], atol=0.01)
    assert result.success
    assert result.failures or start == [0, 0]


@pytest.mark.parametrize("seed", range(4))
def test_noise_nan_infinities_and_exceptions(minimize, seed):
    def nasty(x, run):
        assert (np.abs(x) <= 5).all()
        rng = np.random.default_rng([*x.view(np.uint64), run.seed])
        luck = rng.random()
        if luck < 0.03:
            raise RuntimeError("no licence")
        return (
            [np.nan, np.inf, -np.inf][int(luck * 300) % 3] if luck < 0.12 else bowl(x) + rng.normal(0, 0.05)
        )

    budget = 200 if minimize.keywords["method"] == "trust-region" else 400  # which pays for a second path
    result = minimize(nasty, [-4, -4], bounds=[(-5, 5)] * 2, seed=seed, budget=budget)
    assert 0 < result.failures < result.nfev <= budget
    assert np.isfinite(result.fun)
    assert bowl(result.x) < 0.5


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"x0": [np.nan, 1]}, "x0 must be finite"),
        ({"x0": [[1, 2], [3, 4]]}, "shape"),
        ({"x0": np.zeros(60), "method": "gradient"}, "at most 50"),
        ({"x0": np.zeros(101)}, "at most 100"),
        ({"bounds": [(0, 1)] * 3}, "3 pairs, but there are 2"),
        ({"bounds": [(1, 0), (0, 1)]}, "no value lies between 1.0 and 0.0"),
        ({"budget": 0}, "budget: must be a whole number"),
        ({"seed": -1}, "seed: must"),
        ({"workers": "4"}, "workers: must"),
        ({"method": "gradeint"}, "did you mean 'gradient'"),
        ({"options": {"radios": 1}}, "options.radios: unknown key; did you mean 'radius'"),
        ({"constraints": [lambda x: x]}, "must be a qso.Constraint"),
        ({"constraints": LinearConstraint([[1, 2, 3]], 0, 1)}, "needs 2 columns"),
        ({"simulate": lambda x, run, more: 0}, "functools.partial"),
        ({"simulate": lambda x: [1, 2]}, "several outputs"),
        ({"simulate": lambda x: {"wait": 1}, "objective": lambda x, y: y["wiat"]}, "did you mean 'wait'"),
        ({"objective": lambda x, y: x}, "one number"),
        ({"objective": lambda x, y: np.nan}, "NaN or infinite at every point"),
    ],
)
def test_mistakes_are_named(keywords, words):
    with pytest.raises(qso.ProblemError, match=words):
        qso.minimize(**{"simulate": bowl, "x0": [0, 0], **keywords})


@pytest.mark.parametrize(
    ("returned", "words"), [(None, "return statement"), ("3", "not a number"), ({"a": np.nan}, "'a' is nan")]
)
def test_unusable_outputs_are_named(returned, words):
    with pytest.raises(qso.SimulationError, match=words):
        qso.minimize(lambda x: returned, [0.0], budget=5)


def test_a_failing_start_with_many_replications(minimize):
    result = minimize(lambda x, run: bowl(x) if x[0] > 0.3 else np.nan, [0, 0], replications=20, budget=2000)
    assert result.fun < 0.01


def test_a_bad_start_does_not_make_slow_progress_look_settled(minimize):
    assert not minimize(rosen, [5] * 4, budget=100).success
    assert not minimize(lambda x: np.nan if x.any() else 1.0, [0, 0], budget=100).success


def test_a_constraint_without_limits_gets_a_warning(caplog):
    qso.minimize(bowl, [0, 0], constraints=[qso.Constraint(lambda x, y: y[0] - 1)], budget=5)
    assert "constraint 0 has no effect" in caplog.text
