"""Read earlier evaluations as Python's users hold them: in lists, arrays, mappings or data frames."""

import logging
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from qso.core.arrays import Array
from qso.core.errors import ProblemError, at
from qso.core.outputs import Layout, Outputs, UnusableOutputs, checked, names_of
from qso.core.returned import NotNumbers, are_names, fields_of, is_data_frame, plain
from qso.core.variables import Variables

MAX_WARM_START = 100_000

Evaluations = tuple[tuple[Array, Outputs], ...]


def read_evaluations(
    given: Any, size: int, variables: Collection[str] | None = None, failure_value: float | None = None
) -> Evaluations:
    """Rows without outputs are those of failed simulations, and are left out."""
    if given is None:
        return ()
    try:
        points, outputs = given
        rows = list(zip(_rows(points), _rows(_aligned(outputs, points)), strict=True))
    except (TypeError, ValueError):
        raise ProblemError(
            "warm_start must be (points, outputs), with one entry of each for each evaluation"
        ) from None
    if len(rows) > MAX_WARM_START:
        raise ProblemError(f"warm_start has {len(rows)} evaluations, over the limit of {MAX_WARM_START}")
    evaluations = []
    for i, (x, y) in enumerate(rows):
        point = _point(f"warm_start: point {i}", x, size, variables)
        try:
            evaluations.append((point, checked(plain(y), (), failure_value)))
        except NotNumbers as error:
            raise ProblemError(f"warm_start: at point {i}, {error}") from None
        except UnusableOutputs:
            continue
    if rows and not evaluations:
        raise ProblemError("warm_start: none of its outputs are finite numbers")
    if left_out := len(rows) - len(evaluations):
        logging.getLogger("qso").warning("warm_start: %d rows have no outputs, and are left out", left_out)
    if len({frozenset(layout.names or ()) or layout.size for layout in _layouts(evaluations)}) > 1:
        raise ProblemError("warm_start: its evaluations do not all have the same outputs")
    return tuple(evaluations)


def _layouts(evaluations: Sequence[tuple[Array, Outputs]]) -> set[Layout]:
    return {Layout.of(y) for _, y in evaluations}


def _aligned(outputs: Any, points: Any) -> Any:
    """Two pandas objects with the same labels in another order are matched by label, as pandas would."""
    if hasattr(outputs, "iloc") and hasattr(points, "iloc") and outputs.index.is_unique:
        same_labels = len(outputs) == len(points) and set(outputs.index) == set(points.index)
        return outputs.loc[points.index] if same_labels else outputs
    return outputs


def _rows(table: Any) -> list[Any]:
    """One entry for each evaluation. Columns with names give dicts."""
    if is_data_frame(table) and not are_names(table.columns):
        return list(table.to_numpy())
    if is_data_frame(table) or (hasattr(table, "keys") and getattr(table, "ndim", None) != 1):
        names = list(table.columns if is_data_frame(table) else table.keys())
        columns = (table[name] for name in names)
        return [dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True)]
    return list(table)


def _point(name: str, given: Any, size: int, variables: Collection[str] | None) -> Array:
    """By name if both the point and the variables have names in common, and else in order."""
    if isinstance(variables, Variables):
        if (fields := fields_of(given)) is None and np.size(np.array(given, object)) != size:
            raise ProblemError(f"{name} must have a value for each of the {size} variables")
        with at(name):
            given = variables.codes(
                fields or dict(zip(variables, np.array(given, object).ravel(), strict=True))
            )
    try:
        values = plain(given)
    except UnusableOutputs:
        raise ProblemError(f"{name} must be a sequence of numbers, not {given!r}") from None
    names = names_of(values) or ()
    if variables and not set(names).isdisjoint(variables):
        for missing in (variable for variable in variables if variable not in names):
            raise ProblemError(f"{name} has no {missing!r}")
        values = [values[variable] for variable in variables]  # type: ignore[index, call-overload]
    x = np.array(list(values.values()) if isinstance(values, dict) else values, ndmin=1)
    if x.size != size:
        raise ProblemError(f"{name} has {x.size} values, but there are {size} variables")
    if not np.isfinite(x).all():
        raise ProblemError(f"{name} must be finite, but is {x}")
    return x + 0.0
