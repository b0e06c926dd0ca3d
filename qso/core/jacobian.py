"""A simulator's own derivatives, read from the forms in which it may return them. NaN is unknown."""

import reprlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qso.core.arrays import Array
from qso.core.errors import suggest
from qso.core.outputs import LARGEST, Layout, Outputs
from qso.core.returned import NotNumbers, are_names, fields_of, is_data_frame


class Differentiated(NamedTuple):
    """A simulation's outputs with their Jacobian."""

    outputs: Outputs
    jacobian: Array
    """A row for each entry of the outputs' vector, and a column for each entry of x."""


def outputs_of(outcome: Any) -> Any:
    """The outcome without its Jacobian, if it has one."""
    return outcome.outputs if isinstance(outcome, Differentiated) else outcome


def as_pair(returned: Any) -> tuple[Any, Any]:
    if not (isinstance(returned, tuple | list) and len(returned) == 2):
        raise NotNumbers(
            f"with jac set, the simulator must return (outputs, Jacobian), not {reprlib.repr(returned)}"
        )
    return returned[0], returned[1]


def rows_of(jacobian: Any) -> dict[str, Any] | None:
    """Name → row, if its rows have names."""
    if not is_data_frame(jacobian):
        return fields_of(jacobian)
    named = hasattr(jacobian, "iterrows") and are_names(jacobian.index)
    return {str(name): row for name, row in jacobian.iterrows()} if named else None


def read_jacobian(given: Any, layout: Layout, variables: Sequence[str]) -> Array:
    """Rows go by the outputs' names or order, and entries by the variables'. What is left out is unknown."""
    rows = rows_of(given)
    if rows is None or (layout.size == 1 and rows.keys().isdisjoint(layout.names or ())):
        matrix = _block("the Jacobian", given, layout.size, variables)
    else:
        matrix = np.full((layout.size, len(variables)), np.nan)
        for name, row in rows.items():
            if name not in layout.slots:
                fix = suggest(name, layout.slots) if layout.names else "the outputs have no names"
                raise NotNumbers(f"the Jacobian has a row for {name!r}, which is no output; {fix}")
            label = f"the gradient of {name!r}"
            matrix[layout.slots[name]] = _block(label, row, layout.length_of(name), variables).squeeze()
    return np.where(np.abs(matrix) < LARGEST, matrix, np.nan)


def _block(label: str, given: Any, count: int, variables: Sequence[str]) -> Array:
    """`count` rows. A side of length 1 may be left out."""
    shape = count, len(variables)
    if given is None:
        return np.full(shape, np.nan)
    if is_data_frame(given):
        given = (
            {str(name): given[name] for name in given.columns} if are_names(given.columns) else given.values
        )
    if (columns := fields_of(given)) is not None:
        for name in (name for name in columns if name not in variables):
            raise NotNumbers(
                f"{label} has an entry for {name!r}, which is no variable; {suggest(name, variables)}"
            )
        return np.hstack([_block(label, columns.get(name), count, [name]) for name in variables])
    if isinstance(given, list | tuple) and len(given) == count and any(map(_is_a_row, given)):
        return np.vstack([_block(label, row, 1, variables) for row in given])
    numbers = _numbers(label, given)
    if numbers.squeeze().shape != tuple(side for side in shape if side != 1):
        raise NotNumbers(
            f"{label} has shape {numbers.shape}, but needs {shape}: "
            "a row for each output, and a column for each variable"
        )
    return numbers.reshape(shape)


def _is_a_row(given: Any) -> bool:
    return isinstance(given, list | tuple | np.ndarray) or fields_of(given) is not None


def _numbers(label: str, given: Any) -> Array:
    try:
        entries = np.asanyarray(given.toarray() if hasattr(given, "toarray") else given)
        if entries.dtype.kind in "biufO":
            return np.asarray(np.ma.filled(entries.astype(float), np.nan))
    except (TypeError, ValueError):
        pass
    raise NotNumbers(f"{label} is {reprlib.repr(given)}, not an array of numbers")
