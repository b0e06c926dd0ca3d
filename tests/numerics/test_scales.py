"""Variables that span decades, and starts and bounds that say little of a variable's size."""

import json

import numpy as np
import pytest
from helpers import fingerprint, query, recorded
from scipy import optimize

import qso
from qso.core.problem import Problem
from qso.numerics.space import Space

DECADES = {"x0": [0.5, 5e5], "bounds": [(1e-9, 1), (1e-2, 1e6)]}


def decades(x):
    return (np.log10(x[0]) + 6) ** 2 + (np.log10(x[1]) - 1) ** 2


def valley(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


@pytest.mark.parametrize("method", ["trust-region", "gradient", "compass", "spsa", "random"])
def test_every_method_searches_decades_on_a_log_scale(method, caplog):
    default, linear = (
        qso.minimize(decades, **DECADES, method=method, budget=300, log=log) for log in (None, False)
    )
    assert default.fun < linear.fun
    assert caplog.text.count("on a log scale") == 1


def test_log_can_be_turned_off_and_on(caplog):
    assert qso.minimize(decades, **DECADES, log=False, budget=40).fun > 1
    assert qso.minimize(decades, [0.5, 5e5], bounds=(1e-9, None), log=[True, True], budget=40).fun < 1e-9
    assert "log scale" not in caplog.text


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"bounds": (0, 9), "log": True}, "variable 0 needs a lower bound above 0"),
        ({"log": [True]}, "each of"),
    ],
)
def test_a_wrong_log_is_named(keywords, words):
    with pytest.raises(qso.ProblemError, match=words):
        qso.minimize(decades, [1, 1], **keywords)


@pytest.mark.parametrize("seed", range(30))
def test_any_point_of_a_log_space_meets_the_linear_constraints(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 7)
    inner = 10 ** rng.uniform(-12, 3, n)
    rows = rng.normal(size=(3, n)) * (rng.random((3, n)) < 0.7) / inner
    tie = np.zeros(n)
    tie[:2] = (seed % 2) / inner[:2]
    limits = rows @ inner + rng.random(3)
    constraints = [
        optimize.LinearConstraint(rows, ub=limits),
        optimize.LinearConstraint(tie, *[tie @ inner] * 2),
    ]
    start = inner * 10 ** rng.uniform(-2, 2, n)
    space = Space(Problem.stated(start, optimize.Bounds(inner / 1e3, inner * 1e3), constraints=constraints))
    assert space.log[2:].all()
    for x in (space.origin, *(space.x(z) for z in 2 * rng.normal(size=(30, space.dimension)))):
        assert ((inner / 1e3 <= x) & (x <= inner * 1e3)).all()
        assert (rows @ x <= limits + 1e-9 * np.abs(rows) @ x).all()
        assert tie @ x == pytest.approx(tie @ inner, rel=1e-9)
        assert space.holds(x)


@pytest.mark.parametrize("method", ["trust-region", "gradient"])
def test_the_optimum_on_a_linear_constraint_between_log_variables(method):
    seen, weights = [], np.array([1.0, 4.0, 100.0])

    def simulate(x):
        seen.append(x.sum())
        return -weights @ np.log(x)

    budget = optimize.LinearConstraint([1, 1, 1], ub=1e-12)
    result = qso.minimize(simulate, [1e-14] * 3, bounds=(1e-17, 1e-9), constraints=budget, method=method)
    np.testing.assert_allclose(result.x, 1e-12 * weights / weights.sum(), rtol=2e-2)
    assert max(seen) <= 1e-12 * (1 + 1e-12)


def test_an_equality_keeps_its_variables_linear_and_says_so(caplog):
    total = optimize.LinearConstraint([1, 1, 0], 1, 1)
    result = qso.minimize(
        lambda x: (x[0] - 0.2) ** 2 + np.log(x[2] / 1e-5) ** 2,
        [0.5, 0.5, 0.5],
        bounds=(1e-8, 1),
        constraints=total,
        log=True,
        budget=60,
    )
    np.testing.assert_allclose(result.x, [0.2, 0.8, 1e-5], rtol=1e-4)
    assert "keeps variable 0, variable 1 on a linear scale" in caplog.text


def test_a_whole_variable_that_spans_decades():
    result = qso.minimize(lambda x: x[0] + 1369 / x[0], [50_000], bounds=(1, 1e6), integers=True, budget=40)
    assert result.x.tolist() == [37]


@pytest.mark.parametrize(
    ("x0", "bounds"),
    [
        (0, (-1e4, 1e4)),
        (0, (-1e9, 1e9)),
        (1e-9, None),
        (1e-9, (0, 1e4)),
        (1e-6, (1e-12, 10)),
        (1e-9, (1e-9, 10)),
    ],
)
def test_generous_bounds_and_starts_near_zero(x0, bounds):
    result = qso.minimize(valley, [x0, x0], bounds=bounds, budget=300, callback=lambda step: step.fun < 1e-6)
    assert result.fun < 1e-6


@pytest.mark.parametrize(
    ("x0", "bounds", "best"),
    [
        (0, (0, 1e6), 3),
        (1, (0, 1e6), 3e5),
        (1e-12, None, -3),
        (1e-9, (0, None), 3e-9),
        (1e-6, (1e-12, 10), 3),
    ],
)
@pytest.mark.usefixtures("without_gap")
def test_noise_does_not_hide_a_variables_size(x0, bounds, best):
    def simulate(x, run):
        own = np.random.default_rng([run.replication, *x.view(np.uint32)])
        return ((x / best - 1) ** 2).sum() + 0.1 * run.numpy().normal() + 0.03 * own.normal()

    np.testing.assert_allclose(qso.minimize(simulate, [x0, x0], bounds=bounds, budget=150).x, best, rtol=0.1)


def test_measured_scales_resume_exactly(tmp_path):
    settings, calls = {"x0": [0, 0], "bounds": (-1e6, 1e6), "budget": 60}, []

    def interrupted(x):
        calls.append(x)
        if len(calls) in (4, 30):
            raise KeyboardInterrupt
        return valley(x)

    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            qso.minimize(interrupted, **settings, run_dir=tmp_path)
    resumed = qso.minimize(interrupted, **settings, run_dir=tmp_path)
    assert (fingerprint(resumed), len(calls)) == (fingerprint(qso.minimize(valley, **settings)), 62)


def test_a_run_from_before_log_scales_keeps_its_own(tmp_path, caplog):
    settings = {"x0": [0.5, 5e5], "bounds": [(1e-3, 1), (1e-2, 1e6)], "budget": 30, "run_dir": tmp_path}
    first = qso.minimize(decades, **settings, log=False)
    ((text,),) = query(tmp_path, "SELECT value FROM facts WHERE name = 'problem'")
    old = {key: value for key, value in json.loads(text).items() if key not in ("log", "units")}
    query(tmp_path, f"UPDATE facts SET value = '{json.dumps(old)}' WHERE name = 'problem'")
    for _ in range(2):
        assert fingerprint(qso.minimize(decades, **settings)) == fingerprint(first)
    assert (recorded(tmp_path), caplog.text) == (30, "")


def test_plots_have_log_axes(tmp_path):
    qso.minimize(decades, [0.5, 5], bounds=[(1e-9, 1), (1, 20)], budget=40, run_dir=tmp_path)
    figures = qso.figures(tmp_path)
    assert [axes.get_yscale() for axes in figures["variables"].axes] == ["log", "linear"]
    assert [axes.get_xscale() for axes in figures["slices"].axes] == ["log", "linear"]


@pytest.mark.parametrize("keywords", [{"budget": 24}, {"budget": 60, "warm_start": ([[1e-6] * 3], [29.0])}])
def test_a_log_scale_does_not_strand_a_start_near_zero(keywords):
    result = qso.minimize(lambda x: ((x - [2, 3, 4]) ** 2).sum(), [1e-6] * 3, bounds=(1e-6, 10), **keywords)
    assert result.fun < 1e-3
