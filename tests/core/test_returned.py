"""What a Python simulator returns, and what SciPy's users pass."""

import json
import pickle
import sys
from collections import namedtuple
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from types import SimpleNamespace

import cloudpickle
import numpy as np
import pandas as pd
import pydantic
import pytest
from helpers import fingerprint, qso_command, query
from scipy import optimize

import qso
from qso.core.dependence import dependencies
from qso.simulators.named import Named

cloudpickle.register_pickle_by_value(sys.modules[__name__])  # or each worker would import all of the above

Pair = namedtuple("Pair", "lost wait")


@dataclass
class Record:
    lost: float
    wait: float


class Checked(pydantic.BaseModel):
    lost: float
    wait: float


WITH_NAMES = [
    dict,
    Pair,
    Record,
    Checked,
    SimpleNamespace,
    lambda **values: pd.Series(values),
    lambda **values: pd.DataFrame([values]),
    lambda **values: pd.Series(values).to_frame(),
    lambda **values: np.array([tuple(values.values())], dtype=[(name, float) for name in values]),
]


def outputs_of(returned):
    with qso.Master(0) as master:
        return master.evaluate(lambda x: returned, [0])[0]


@pytest.mark.parametrize("kind", WITH_NAMES)
def test_anything_with_names_is_read_by_name(kind):
    assert outputs_of(kind(lost=0.25, wait=5.0)) == {"wait": 5, "lost": 0.25}
    assert Named(lambda x: kind(lost=0.25, wait=5.0), ("wait", "lost"))(0) == {"wait": 5, "lost": 0.25}


def test_a_named_tuple_with_other_names_goes_by_position_and_one_with_some_is_refused():
    assert Named(lambda x: Pair(1.0, 2.0), ("a", "b"))(0) == {"a": 1, "b": 2}
    with pytest.raises(ValueError, match="returned no 'delay'"):
        Named(lambda x: Pair(1.0, 2.0), ("delay", "lost"))(0)


@pytest.mark.parametrize(
    "objective",
    [
        lambda x, y: y["wait"],
        lambda x, y: y.wait,
        lambda x, y: y[1],
        lambda x, y: sum(y) - (y * [1, 0]).sum(),
    ],
)
def test_a_named_tuple_still_has_positions_also_on_resuming(objective, tmp_path, master):
    def minimize():
        return qso.minimize(
            lambda x: Pair(x[0], (x[0] - 2) ** 2),
            [0],
            objective=objective,
            budget=15,
            batch=1,
            workers=master,
            run_dir=tmp_path,
        )

    result = minimize()
    assert result.outputs["lost"] == result.outputs[0] == pytest.approx(2)
    assert pickle.loads(pickle.dumps(result)).outputs["lost"] == pytest.approx(2)
    assert fingerprint(minimize()) == fingerprint(result)


@pytest.mark.parametrize(
    ("returned", "numbers"),
    [
        (pd.DataFrame([[3.0, 4.0]]), [3, 4]),
        (pd.DataFrame({"residual": [3.0, 4.0]}), [3, 4]),
        (pd.Series([3, 4], index=[7, 2]), [3, 4]),
        ([Decimal("0.5"), Fraction(1, 4), True, np.float32(2), np.array([7])], [0.5, 0.25, 1, 2, 7]),
        (np.ma.array([3.0, 4.0]), [3, 4]),
    ],
)
def test_plain_numbers_in_any_container(returned, numbers):
    assert outputs_of(returned) == numbers


@pytest.mark.parametrize(
    "returned",
    [
        np.ma.masked,
        np.ma.array([1.0], mask=True),
        np.ma.array(1.0, mask=True),
        np.ma.array([1.0, 2.0], mask=[0, 1]),
        {"a": np.ma.masked},
        Record(1.0, None),
        pd.NA,
        pd.NaT,
        pd.Series([1, None], dtype="Int64"),
    ],
)
def test_what_is_masked_or_missing_is_a_failure(returned):
    with pytest.raises(qso.SimulationError, match="is nan"):
        outputs_of(returned)


@pytest.mark.parametrize(
    "returned",
    [
        "1.5",
        np.array(["1.5"]),
        {1.0, 2.0},
        iter([1.0]),
        1 + 2j,
        np.complex128(1 + 2j),
        np.array([1 + 2j, 3]),
        np.timedelta64(5, "ns"),
        np.datetime64(5, "ns"),
        pd.Timedelta(5),
        np.eye(2),
        pd.DataFrame(np.eye(2)),
        pd.Series([1.0, 2.0], index=["a", "a"]),
        (1.0, {"note": 2}),
    ],
)
def test_what_is_not_plainly_numbers_is_refused(returned):
    with pytest.raises(qso.SimulationError, match=r"not a number|return one row|rename one"):
        outputs_of(returned)


@pytest.mark.parametrize("method", ["trust-region", "gradient", "compass"])
@pytest.mark.parametrize("absent", [{"spare": np.nan}, {"spare": None}, {"spare": np.inf}, {}])
def test_an_output_that_nothing_uses_may_be_missing(absent, method, tmp_path):
    def simulate(x):
        return {"cost": (x[0] - 2) ** 2, **({"spare": 1.0} if x[0] < 1 else absent)}

    settings = {"objective": lambda x, y: y["cost"], "method": method, "budget": 40, "run_dir": tmp_path}
    result = qso.minimize(simulate, [0], **settings)
    assert (result.x[0], result.failures) == (pytest.approx(2, abs=0.01), 0)
    assert np.isnan(result.outputs["spare"])
    assert not any("NaN" in text for (text,) in query(tmp_path, "SELECT outputs FROM attempts"))


def test_a_missing_output_under_noise_in_every_command(tmp_path):
    def simulate(x, run):
        return [(x[0] - 2) ** 2 + run.numpy().normal(0, 0.1), np.nan, 3 * x[0]]

    result = qso.minimize(simulate, [0], objective=lambda x, y: y[0], budget=60, validate=0, run_dir=tmp_path)
    np.testing.assert_allclose(result.outputs[1:], [np.nan, 3 * result.x[0]], rtol=0.02)
    for command in ("status", "export"):
        json.loads(qso_command(command, tmp_path, "--json").stdout, parse_constant=pytest.fail)
    assert [qso_command(command, tmp_path).returncode for command in ("status", "report")] == [0, 0]


@pytest.mark.parametrize(
    "objective",
    [
        lambda x, y: max(y[0], y[1]),
        lambda x, y: np.nansum(y),
        lambda x, y: y[0] + (y[1] > 1e9),
        lambda x, y: y[0] + (y[1] == 0),
    ],
)
def test_a_missing_output_that_the_objective_would_swallow_is_a_failure(objective, tmp_path):
    def simulate(x):
        return [(x[0] - 2) ** 2, 0.0 if x[0] < 1 else np.nan]

    result = qso.minimize(simulate, [0], objective=objective, budget=30, run_dir=tmp_path)
    assert result.x[0] < 1
    assert query(tmp_path, "SELECT COUNT(*) FROM attempts WHERE error LIKE 'output 1 is%'") == [
        (result.failures,)
    ]


def test_an_output_that_counts_only_further_on_is_modelled_from_there():
    def objective(x, y):
        return y[0] + (y[1] if x[0] > 1 else 0)

    result = qso.minimize(lambda x: [(x[0] - 4) ** 2, (x[0] - 1) ** 2], [0], objective=objective, budget=25)
    assert result.x[0] == pytest.approx(2.5, abs=1e-5)


@pytest.mark.parametrize("seed", range(10))
def test_the_outputs_in_use_are_found_with_few_calls(seed):
    rng, calls = np.random.default_rng(seed), []
    used, y = np.sort(rng.choice(10_000, 4, replace=False)), np.ones(10_000)

    def values(y):
        calls.append(1)
        a, b, c, d = y[used]
        return np.array([a - b, max(c - 50, d)])

    assert dependencies(values, y, np.arange(y.size)).tolist() == used.tolist()
    assert len(calls) < 400


def test_thousands_of_residuals_are_fitted_as_scipy_fits_them():
    t = np.linspace(0, 1, 3000)
    data = 2 * np.exp(-3 * t) + 1 + np.random.default_rng(0).normal(0, 0.05, t.size)

    def residuals(x):
        return x[0] * np.exp(-x[1] * t) + x[2] - data

    result = qso.minimize(residuals, [3, 2, 2], bounds=(0, 9), objective=lambda x, y: y @ y, budget=40)
    np.testing.assert_allclose(result.x, optimize.least_squares(residuals, [3, 2, 2]).x, rtol=1e-3)


def test_a_failure_value_in_python(tmp_path):
    (tmp_path / "m.py").write_text("def f(x):\n    return -999 if x[0] > 1 else (x[0] - 2) ** 2")
    (tmp_path / "s.toml").write_text(
        '[simulator]\npython = "m.py:f"\nfailure_value = -999\n[variables]\na = 0\n[solver]\nbudget = 30'
    )
    answer = json.loads(qso_command("run", tmp_path / "s.toml", "--json", "--workers", 0).stdout)
    result = qso.minimize(lambda x: -999 if x[0] > 1 else (x[0] - 2) ** 2, [0], failure_value=-999, budget=30)
    assert answer["fun"] == result.fun == pytest.approx(1, abs=0.01)


TABLE = pd.DataFrame({"b": [2.0, 9, 5], "a": [1.0, 9, 5], "cost": [0.0, 113, np.nan]})


@pytest.mark.parametrize(
    "warm_start",
    [
        (TABLE[["a", "b"]], TABLE["cost"]),
        (TABLE[["b", "a"]], TABLE["cost"]),
        (TABLE, TABLE["cost"][::-1]),
        (TABLE[["a", "b"]].to_numpy(), np.ma.array([0, 113, -5], mask=[0, 0, 1])),
        ([{"b": 2, "a": 1}, {"a": 5, "b": 5}], [0, None]),
    ],
)
def test_a_warm_start_is_read_like_outputs(warm_start, caplog):
    start = pd.Series({"a": 0.0, "b": 0.0})
    result = qso.minimize(lambda x: (x[0] - 1) ** 2 + (x[1] - 2) ** 2, start, warm_start=warm_start, budget=1)
    assert (result.x.tolist(), result.fun) == ([1, 2], 0)
    assert "1 rows have no outputs" in caplog.text


def test_a_warm_start_of_text_is_refused():
    with pytest.raises(qso.ProblemError, match=r"at point 1, the output is '2,5', not a number"):
        qso.minimize(np.sum, [0], warm_start=([[1], [2]], [1.0, "2,5"]))


@pytest.mark.parametrize(
    "keywords",
    [
        {"constraints": {"type": "EQ", "fun": lambda x: x[0] - 1}},
        {"constraints": [{"type": "Ineq", "fun": lambda x, a: a - x[0], "args": (1,)}]},
        {"bounds": [(0, 1)]},
        {"bounds": [(None, np.array([1.0])), (np.array([-1.0]), None)]},
        {"bounds": optimize.Bounds(0, 1)},
    ],
)
def test_what_scipy_accepts(keywords):
    def f(x):
        return (x[0] - 2) ** 2 + (x[1] - 0.5) ** 2

    # Missing a limit by the permitted 1e-6 gains as much as an error of 1.4e-3 in x[1] loses.
    expected = optimize.minimize(f, [0, 0], method="SLSQP", **keywords).x
    np.testing.assert_allclose(qso.minimize(f, [0, 0], budget=60, **keywords).x, expected, atol=2e-3)


def test_an_output_that_the_first_simulation_lacked_is_not_dropped():
    def simulate(x):
        return {"cost": (x[0] - 2) ** 2, **({"fine": 50.0} if x[0] > 1.5 else {})}

    assert qso.minimize(simulate, [1], objective=lambda x, y: sum(y.values()), budget=30).x[0] <= 1.5


def test_a_warm_start_does_not_reorder_the_positions():
    settings = {"x0": [0], "warm_start": ([[1]], [pd.Series({"wait": 1.0, "lost": 1.0})]), "budget": 9}
    with pytest.raises(qso.ProblemError, match="in another order"):
        qso.minimize(lambda x: Pair(x[0], 7), objective=lambda x, y: y[0], **settings)
    assert qso.minimize(lambda x: Pair(x[0], 7), objective=lambda x, y: y["lost"], **settings).fun < 0
