"""Series as outputs of Python simulators and of programs."""

import sys

import numpy as np
import pandas as pd
import pytest

import qso
from qso.core.outputs import UnusableOutputs
from qso.core.returned import plain
from qso.formats.expressions import Parser

T = np.linspace(0, 1, 21)
VALUES = {"a": np.array([1.0, 4.0, -2.0]), "b": np.array([1.0, 2.0]), "k": 2.0, "rule": "fifo"}


def parsed(text):
    return Parser(VALUES, {"last": 2}, texts={"rule": ["fifo", "in order"]}).expression(text)


@pytest.mark.parametrize(
    "form", [list, tuple, np.array, pd.Series, lambda y: np.ma.masked_invalid(np.array(y))]
)
def test_a_series_in_any_form(form):
    np.testing.assert_equal(
        plain({"cost": 1, "flow": form([1, np.nan, 3])}), {"cost": 1, "flow": [1, np.nan, 3]}
    )


def test_a_table_is_its_columns_and_its_named_index():
    frame = pd.DataFrame({"flow": [1, 2], "level": [3, 4]}, pd.Index([5, 10], name="minute"))
    assert plain(frame) == {"minute": [5, 10], "flow": [1, 2], "level": [3, 4]}
    with pytest.raises(UnusableOutputs, match="entry 1 of output 'flow' is '2'"):
        plain({"flow": [1, "2"]})


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("sum(a) + mean(a) + min(a) + max(a)", 6),
        ("a[0] + 10 * a[-1] + 100 * a[last - 1]", 381),
        ("sum((a - k)**2)", 21),
        ("sum(max(a, 0)) + max(k, 3)", 8),
        ("sum(abs(a[1:] - a[:-1]))", 9),
        ("sum(a[:2] * b)", 9),
        ('3 * (rule == "fifo") + 5 * (rule != "in order")', 8),
        ("max(sqrt(a))", np.nan),
    ],
)
def test_expressions(text, value):
    np.testing.assert_equal(parsed(text)(VALUES), value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a[3]", "not among the series' 3 entries"),
        ("sum(a[1:9])", "not among the series' 3 entries"),
        ("a[k]", "whole number"),
        ("sum(a + b)", "series of 2 and 3 entries"),
        ("2 * rule", "rule is a choice"),
        ('rule == "fifi"', "did you mean 'fifo'"),
        ("quantile(k, 95)", "between 0 and 1"),
        ("probability(k)", "is no comparison"),
        ("std(std(k))", "inside another"),
    ],
)
def test_mistakes_in_expressions(text, message):
    with pytest.raises(qso.ProblemError, match=message):
        parsed(text)(VALUES)


def test_a_limit_holds_for_each_entry_and_the_run_replays(tmp_path):
    """The lowest line above t² on [0, 1] is its chord."""
    calls = []

    def simulate(x):
        calls.append(x)
        return {"room": x[0] + x[1] * T - T**2, "log": np.ones(2 + len(calls) % 3), "area": x[0] + x[1] / 2}

    def run():
        above = qso.Constraint(lambda x, y: y["room"], lower=0)
        return qso.minimize(
            simulate, [2, 2], objective=lambda x, y: y["area"], constraints=above, budget=30, run_dir=tmp_path
        )

    result = run()
    assert result.x == pytest.approx([0, 1], abs=1e-5)
    assert result.outputs["room"] == pytest.approx(T - T**2, abs=1e-5)
    assert (result.failures, run().x.tolist(), len(calls)) == (0, result.x.tolist(), result.nfev)


def test_a_series_that_changes_its_length_is_named_or_summed_up(caplog):
    def simulate(x):
        return {"v": np.full(3 if x[0] == 5 else 4, (x[0] - 1) ** 2)}

    assert not qso.minimize(simulate, [5], objective=lambda x, y: y["v"].max(), budget=4).success
    assert "output 'v' has 4 entries, but had 3 at first" in caplog.text
    risks = {"peak": qso.expectation(lambda x, y: y["v"].max())}
    result = qso.minimize(simulate, [5], objective=lambda x, y: y["peak"], risks=risks, budget=15)
    assert result.x == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(
    ("script", "settings"),
    [
        ("print('Run 7\\nt;v\\n1;0,5\\n2;1,5\\n3;2')", {"series": ["v"]}),
        (
            "open('o.csv', 'w').write('v [m],t\\n.5,1\\n1.5,2\\n2,3'); print('c = 3')",
            {"series": {"v": "o.csv"}, "outputs": ["c"]},
        ),
        ("print('v=.5 v=1.5 v=2')", {"patterns": {"v": {"match": r"v=(\S+)", "take": "all"}}}),
        ("import json; print(json.dumps(dict(v=[.5, 1.5, 2])))", {"protocol": "json"}),
    ],
)
def test_a_program_s_series(script, settings):
    others = {"c": 3} if "outputs" in settings else {}
    assert qso.Command([sys.executable, "-S", "-c", script], **settings)([1]) == {
        "v": [0.5, 1.5, 2],
        **others,
    }


def test_a_table_that_is_cut_short_fails():
    with pytest.raises(qso.SimulationError, match="line 3 has 1 cells"):
        qso.Command(["printf", r"t,v\n1,2\n2"], series=["v"])([1])
