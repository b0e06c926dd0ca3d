"""A simulation's outputs, as plain data and as a vector. NaN stands for an output that is missing."""

import itertools
import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from qso.core.arrays import Array, Indices
from qso.core.errors import listed

LARGEST = 1e100
"""A number of this size counts as infinite. Fits square their data, and such values mostly mark a failure."""

Outputs = float | list[float] | dict[str, Any]
"""One simulation's outputs, in the shape in which they were returned. A named one may be a series: a list."""

Indexed = Array | dict[str, Any]
"""The `y` that objectives and constraints receive. There a series is an array."""


class UnusableOutputs(ValueError):
    """The simulator returned, but not with finite numbers."""


class _ByName:
    """Lets a sequence be read by its `names` too, as a named tuple or a pandas Series can be."""

    names: tuple[str, ...] = ()
    __hash__ = None  # type: ignore[assignment]

    def keys(self) -> tuple[str, ...]:
        return self.names

    def values(self) -> list[float]:
        return [float(self[i]) for i in range(len(self.names))]

    def items(self) -> Iterator[tuple[str, float]]:
        return zip(self.names, self.values(), strict=True)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str) and key not in self.names:
            raise KeyError(key)
        return super().__getitem__(self.names.index(key) if isinstance(key, str) else key)  # type: ignore[misc]

    def __getattr__(self, name: str) -> Any:
        if name not in self.names:
            raise AttributeError(name)
        return self[name]

    def __contains__(self, key: object) -> bool:
        return key in self.names if isinstance(key, str) else super().__contains__(key)  # type: ignore[misc]

    def __eq__(self, other: object) -> Any:
        return dict(self.items()) == other if isinstance(other, Mapping) else super().__eq__(other)


class NamedList(_ByName, list[float]):
    """The outputs of a simulator that returns a sequence with names."""

    def __init__(self, values: Iterable[float], names: Iterable[str]) -> None:
        super().__init__(values)
        self.names = tuple(names)


class NamedArray(_ByName, np.ndarray[Any, Any]):
    """The `y` of such a simulator. Arithmetic on it gives plain arrays."""

    @classmethod
    def of(cls, values: Array, names: tuple[str, ...]) -> "NamedArray":
        named = np.array(values).view(cls)
        named.names = names
        return named

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else np.asarray(array)

    def __reduce__(self) -> tuple[Any, ...]:
        return NamedArray.of, (np.asarray(self), self.names)

    def __deepcopy__(self, memo: Any) -> "NamedArray":
        return NamedArray.of(self, self.names)


def names_of(outputs: Any) -> tuple[str, ...] | None:
    return (tuple(outputs.keys()) or None) if isinstance(outputs, dict | _ByName) else None


def labelled(outputs: Any) -> dict[str, float]:
    """Name → value, for showing. A series has flow[0], flow[1] and so on, and outputs without names y[0]."""
    flat = dict[str, Any]()
    for name, value in by_name(outputs).items():
        flat |= {f"{name}[{i}]": y for i, y in enumerate(value)} if is_series(value) else {name: value}
    return {name: math.nan if value is None else value for name, value in flat.items()}


def by_name(outputs: Any) -> dict[str, Any]:
    """Outputs without names are one series, y."""
    if isinstance(outputs, dict) or names_of(outputs):
        return dict(outputs.items())
    return {"y": outputs if is_series(outputs) else [outputs]}


def is_series(value: Any) -> bool:
    return isinstance(value, list | np.ndarray)


def in_words(value: Any) -> str:
    """An output for a summary, where a series gives its range."""
    if not is_series(value):
        return f"{math.nan if value is None else value:.6g}"
    known = (values := np.array(value, float))[~np.isnan(values)]
    return f"{values.size} values" + (f" from {known.min():.6g} to {known.max():.6g}" if known.size else "")


def marks_failure(values: Any, failure_value: float | None) -> Any:
    """Also if the value has passed through single precision."""
    return failure_value is not None and abs(values - failure_value) <= 2.0**-23 * abs(failure_value)


def checked(outputs: Outputs, needed: Collection[str] | None, failure_value: float | None = None) -> Outputs:
    """With NaN for each number that is not usable. Raises if a `needed` one is not; None means all.

    Which entries of a series are needed is left to the objective and constraints.
    """
    if (layout := Layout.of(outputs)).lengths:
        values = layout.vector(outputs)
        usable = (np.abs(values) < LARGEST) & np.logical_not(marks_failure(values, failure_value))
        for name, slot in layout.slots.items():
            if (not usable[slot].any() and (needed is None or name in needed)) or not usable.any():
                first = slot if isinstance(slot, int) else slot.start
                raise UnusableOutputs(why_unusable(layout.label(first), values[first], failure_value))
        return outputs if usable.all() else layout.outputs(np.where(usable, values, np.nan))
    names = names_of(outputs)
    values = np.array(list(outputs.values()) if isinstance(outputs, dict) else outputs, ndmin=1)
    bad = np.flatnonzero(~(np.abs(values) < LARGEST) | marks_failure(values, failure_value))
    for i in bad:
        if needed is None or bad.size == values.size or (names and names[i] in needed):
            label = (
                "the output" if isinstance(outputs, float) else f"output {names[i] if names else int(i)!r}"
            )
            raise UnusableOutputs(why_unusable(label, values[i], failure_value))
    if not bad.size:
        return outputs
    values[bad] = np.nan
    if isinstance(outputs, dict):
        return dict(zip(outputs, values.tolist(), strict=True))
    return NamedList(values.tolist(), names) if names else values.tolist()


def why_unusable(label: str, number: float, failure_value: float | None = None) -> str:
    if marks_failure(number, failure_value):
        return f"{label} is {number:g}, the declared failure value"
    if math.isfinite(number):
        fix = f"if that is a real value, rescale it below {LARGEST:g}"
        return f"{label} is {number:g}, too large to fit; {fix}"
    return f"{label} is {number}" + " or missing" * (math.isnan(number) and label != "the output")


def overflowed(values: Array) -> Array:
    """With infinities for the values that count as such. If there are none, it is the same array."""
    huge = np.abs(values) >= LARGEST
    return np.where(huge, np.copysign(np.inf, values), values) if np.count_nonzero(huge) else values


def imputed(rows: Array) -> Array:
    """For a fit: an output that is missing where it did not count takes the mean of its column."""
    if not (missing := np.isnan(rows)).any():
        return rows
    return np.where(missing, np.nansum(rows, axis=0) / np.maximum((~missing).sum(axis=0), 1), rows)


@dataclass(frozen=True)
class Layout:
    """The shape that all outputs of one simulator share."""

    size: int
    names: tuple[str, ...] | None = None
    sequence: bool = False
    """Whether named outputs also have positions."""
    lengths: tuple[int, ...] = ()
    """If any named output is a series: the length of each, which is 0 for a number."""

    @classmethod
    def of(cls, outputs: Outputs) -> "Layout":
        if isinstance(outputs, dict) and list in map(type, outputs.values()):
            lengths = tuple(len(value) if isinstance(value, list) else 0 for value in outputs.values())
            return cls(sum(max(length, 1) for length in lengths), tuple(outputs), False, lengths)
        size = 1 if isinstance(outputs, float | int) else len(outputs)
        return cls(size, names_of(outputs), isinstance(outputs, NamedList))

    def __str__(self) -> str:
        return listed(self.names) if self.names else f"{self.size} unnamed"

    @cached_property
    def slots(self) -> dict[str, Any]:
        """Where each named output is in the vector: a position, or for a series a slice."""
        slots, end = dict[str, Any](), 0
        for name, length in zip(self.names or (), self.lengths or itertools.repeat(0), strict=False):
            slots[name], end = slice(end, end + length) if length else end, end + max(length, 1)
        return slots

    def name_at(self, position: int) -> str:
        assert self.names
        ends = np.cumsum(np.maximum(self.lengths, 1))
        return self.names[int(np.searchsorted(ends, position, "right")) if self.lengths else position]

    def length_of(self, name: str) -> int:
        slot = self.slots.get(name)
        return slot.stop - slot.start if isinstance(slot, slice) else int(slot is not None)

    def label(self, position: int) -> str:
        if not self.names:
            return f"output {position}"
        slot = self.slots[name := self.name_at(position)]
        return (
            f"output {name!r}"
            if isinstance(slot, int)
            else f"entry {position - slot.start} of output {name!r}"
        )

    def vector(self, outputs: Outputs) -> Array:
        """A name that the outputs lack, or have with another length, gives NaN. Other names are ignored."""
        if self.names and isinstance(outputs, dict | NamedList):
            given: dict[str, Any] = outputs if isinstance(outputs, dict) else dict(outputs.items())
            if tuple(given) == self.names and not self.lengths and list not in map(type, given.values()):
                return np.fromiter(given.values(), float, self.size)
            if not given.keys().isdisjoint(self.names):
                vector = np.full(self.size, np.nan)
                for name, value in given.items():
                    if (len(value) if is_series(value) else 1) == self.length_of(name):
                        vector[self.slots[name]] = value if self.length_of(name) > 1 else np.ravel(value)[0]
                return vector
        elif not isinstance(outputs, dict):
            vector = np.array(outputs, ndmin=1)
            if vector.size == self.size and (self.names is None or self.sequence):
                return vector
        raise UnusableOutputs(f"the outputs ({Layout.of(outputs)}) differ from earlier ones ({self})")

    def outputs(self, vector: Array) -> Outputs:
        """The inverse of `vector`."""
        if self.names is None:
            return vector.tolist()
        values = vector.tolist()
        return NamedList(values, self.names) if self.sequence else self._by_name(values)

    def shown(self, vector: Array) -> Indexed:
        """For a result, where NumPy's scalars would clutter a dict."""
        if self.names is None or self.sequence:
            return self.indexed(vector)
        return {
            name: np.array(y) if is_series(y) else y for name, y in self._by_name(vector.tolist()).items()
        }

    def indexed(self, vector: Array) -> Indexed:
        if self.names is None:
            return vector.copy()
        if self.sequence:
            return NamedArray.of(vector, self.names)
        return self._by_name(vector.copy() if self.lengths else vector)

    def _by_name(self, values: Any) -> dict[str, Any]:
        if self.lengths:
            return {name: values[slot] for name, slot in self.slots.items()}
        return dict(zip(self.names or (), values, strict=True))


class Subset:
    """Some of a layout's outputs, while the others stay as they are in `vector`."""

    def __init__(self, layout: Layout, positions: Indices, vector: Array) -> None:
        self._layout, self._positions, self._vector = layout, positions, vector.copy()
        self._all = None if layout.lengths else layout.indexed(vector)
        self._names = [layout.names[i] for i in positions] if layout.names and not layout.lengths else []

    def indexed(self, values: Array) -> Indexed:
        if isinstance(self._all, dict):  # copying is quicker than building it
            y = self._all.copy()
            y.update(zip(self._names, values, strict=True))
            return y
        vector = self._vector.copy()
        vector[self._positions] = values
        return self._layout.indexed(vector)
