"""Read what a Python simulator returns: by name if it has names, and only if it is plainly numbers."""

import dataclasses
import math
import reprlib
import sys
from collections import Counter
from collections.abc import Iterable, Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np

from qso.core.outputs import NamedArray, NamedList, Outputs, UnusableOutputs


class NotNumbers(UnusableOutputs):
    """Something stands where a number should, and it is not the mark of a missing one."""


def plain(returned: Any) -> Outputs:
    """Floats in the shape in which they were returned, with NaN for those that are masked or missing."""
    if returned is None:
        raise UnusableOutputs("the output is None, not a number; is a return statement missing?")
    returned = _one_record(returned)
    outputs: Outputs
    if (fields := fields_of(returned)) is not None:
        names, values = list(fields), [_number_or_series(name, value) for name, value in fields.items()]
        in_order = isinstance(returned, tuple | NamedList | NamedArray) or hasattr(returned, "iloc")
        in_order = in_order and list not in map(type, values)
        outputs = NamedList(values, names) if in_order else dict(zip(names, values, strict=True))
    elif isinstance(returned, list | tuple) or getattr(returned, "ndim", 0) > 0:
        outputs = _numbers(range(len(returned)), returned)
    else:
        return _number("the output", returned)
    if not outputs:
        raise UnusableOutputs("the simulator returned no outputs")
    return outputs


def fields_of(returned: Any) -> dict[str, Any] | None:
    """Name → value, of anything that has names."""
    if type(returned) is dict and set(map(type, returned)) == {str}:
        return returned
    if (pairs := _pairs(_one_record(returned))) is None:
        return None
    fields = {str(name): value for name, value in pairs}
    if len(fields) < len(pairs):
        twice = Counter(str(name) for name, _ in pairs).most_common(1)[0][0]
        raise NotNumbers(f"two outputs are called {twice!r}; rename one")
    return fields


def is_data_frame(value: Any) -> bool:
    return hasattr(type(value), "columns") and len(getattr(value, "shape", ())) == 2


def are_names(labels: Iterable[Any]) -> bool:
    """pandas numbers the rows and columns that have no names."""
    return any(isinstance(label, str) for label in labels)


def _one_record(returned: Any) -> Any:
    """A table stands for its only row or column, or else for a series in each column."""
    if isinstance(returned, np.ndarray) and returned.dtype.names and returned.size == 1:
        return returned.reshape(1)[0]
    return _only_row_or_column(returned) if is_data_frame(returned) else returned


def _only_row_or_column(frame: Any) -> Any:
    rows, columns = frame.shape
    if columns == 1 and (rows > 1 or not are_names(frame.columns)):
        return frame[frame.columns[0]]
    if len(set(frame.columns)) < columns:
        raise NotNumbers("two columns of the output have the same name; rename one")
    if rows > 1 and are_names(frame.columns) and not are_names(getattr(frame, "index", ())):
        key = getattr(getattr(frame, "index", None), "name", None)
        return ({key: frame.index} if key else {}) | {name: frame[name] for name in frame.columns}
    if rows != 1:
        raise NotNumbers(f"the output is a table of {rows} rows and {columns} columns; return one row")
    values = list(frame.to_numpy()[0])
    return dict(zip(frame.columns, values, strict=True)) if are_names(frame.columns) else values


def _pairs(value: Any) -> list[tuple[Any, Any]] | None:
    if isinstance(value, Mapping | NamedList) or (isinstance(value, NamedArray) and value.names):
        return list(value.items())
    if hasattr(value, "iloc"):  # a pandas Series
        return list(value.items()) if are_names(value.index) else None
    if (
        hasattr(type(value), "keys")
        and hasattr(type(value), "__getitem__")
        and not isinstance(value, np.ndarray)
    ):
        return [(name, value[name]) for name in value.keys()]  # noqa: SIM118 (a database row is no mapping)
    if isinstance(value, np.void | np.ma.mvoid) and value.dtype.names:
        return [(name, value[name]) for name in value.dtype.names]
    if isinstance(value, SimpleNamespace):
        return list(vars(value).items())
    kind = type(value)
    if dataclasses.is_dataclass(kind):
        names: Iterable[str] = [field.name for field in dataclasses.fields(kind)]
    elif hasattr(kind, "__attrs_attrs__"):
        names = [field.name for field in kind.__attrs_attrs__]
    elif not (names := getattr(kind, "_fields", None) or getattr(kind, "model_fields", None) or ()):
        return None
    return [(name, getattr(value, name)) for name in names]


def _numbers(labels: Iterable[str | int], values: Iterable[Any]) -> list[float]:
    pairs = zip(labels, values, strict=True)
    return [float(v) if isinstance(v, float) else _number(f"output {label!r}", v) for label, v in pairs]


def _number_or_series(name: str, value: Any) -> Any:
    """A series of one entry is a number, and an empty one is missing."""
    if isinstance(value, float):
        return float(value)
    is_sequence = isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) == 1
    if not is_sequence or fields_of(value) is not None:
        return _number(f"output {name!r}", value)
    if type(value) is np.ndarray and value.dtype.kind in "biuf":
        entries = value.astype(float).tolist()
    else:
        pairs = enumerate(value)
        entries = [
            float(v) if isinstance(v, float) else _number(f"entry {i} of output {name!r}", v)
            for i, v in pairs
        ]
    return entries if len(entries) > 1 else entries[0] if entries else math.nan


def _number(label: str, value: Any) -> float:
    pandas = sys.modules.get("pandas")
    if value is None or (pandas and (value is pandas.NA or value is pandas.NaT)):
        return math.nan
    if isinstance(value, np.ndarray | np.generic) and value.size == 1 and value.dtype.kind in "biufO":
        if value.dtype.kind != "O" and np.ma.is_masked(value):
            return math.nan
        if (item := value.item()) is not value and not isinstance(item, np.ndarray | np.generic):
            return _number(label, item)
    numeric = hasattr(value, "__float__") and getattr(getattr(value, "dtype", None), "kind", "f") in "biuf"
    try:
        if numeric and not isinstance(value, str | bytes) and getattr(value, "ndim", 0) == 0:
            return float(value)
    except OverflowError:
        return math.inf
    except (TypeError, ValueError):  # as a quantity with units raises
        pass
    raise NotNumbers(f"{label} is {reprlib.repr(value)}, not a number")
