"""The forms in which a simulator may give its own derivatives."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from qso.core.jacobian import as_pair, read_jacobian
from qso.core.outputs import Layout
from qso.core.returned import NotNumbers

TWO, VARIABLES = Layout.of({"cost": 1.0, "wait": 2.0}), ["a", "b"]
WHOLE = [[1.5, 2], [0, -3]]


@pytest.mark.parametrize(
    "given",
    [
        WHOLE,
        np.array(WHOLE),
        sparse.csr_array(np.array(WHOLE)),
        {"wait": [0, -3], "cost": (1.5, 2)},
        {"wait": {"b": -3, "a": 0}, "cost": {"a": 1.5, "b": 2}},
        [{"b": 2, "a": 1.5}, [0, -3]],
        pd.DataFrame({"b": [-3, 2], "a": [0, 1.5]}, index=["wait", "cost"]),
    ],
)
def test_every_form_reads_alike(given):
    assert read_jacobian(given, TWO, VARIABLES).tolist() == WHOLE


@pytest.mark.parametrize(
    "given",
    [
        [[1.5, None], [np.inf, np.nan]],
        [[1.5, np.nan], None],
        {"cost": {"a": 1.5}},
        np.ma.masked_not_equal(WHOLE, 1.5),
    ],
)
def test_what_is_missing_is_unknown_and_not_zero(given):
    np.testing.assert_equal(read_jacobian(given, TWO, VARIABLES), [[1.5, np.nan], [np.nan, np.nan]])


@pytest.mark.parametrize("given", [[1, 2], {"a": 1, "b": 2}, {"cost": [1, 2]}, [[1, 2]]])
def test_one_outputs_gradient_may_stand_alone(given):
    assert read_jacobian(given, Layout.of({"cost": 1.0}), VARIABLES).tolist() == [[1, 2]]


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ([1, 2, 3, 4], r"shape \(4,\), but needs \(2, 2\)"),
        ({"wiat": [1, 2]}, "'wiat', which is no output.*wait"),
        ({"cost": {"c": 1}}, "'c', which is no variable"),
        ({"cost": ["1", "x"]}, "the gradient of 'cost' is"),
        (np.array(WHOLE) * 1j, "not an array of numbers"),
    ],
)
def test_a_mistake_is_named(given, cause):
    with pytest.raises(NotNumbers, match=cause):
        read_jacobian(given, TWO, VARIABLES)


def test_a_transposed_jacobian_is_refused():
    with pytest.raises(NotNumbers, match="a row for each output"):
        read_jacobian(np.ones((3, 2)), TWO, ["a", "b", "c"])


def test_outputs_alone_are_not_a_pair():
    with pytest.raises(NotNumbers, match=r"must return \(outputs, Jacobian\)"):
        as_pair({"cost": 1.0, "wait": 2.0})
