"""A simulation's outputs, as plain data and as a vector. NaN stands for an output that is missing."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from qso.core.arrays import Array, Indices
from qso.core.errors import listed

LARGEST = 1e100
"""A number of this size counts as infinite. Fits square their data, and such values mostly mark a failure."""

Outputs = float | list[float] | dict[str, float]
"""One simulation's outputs, in the shape in which they were returned."""

Indexed = Array | dict[str, float]
"""The `y` that objectives and constraints receive."""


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
    """Name → value, for showing. Outputs without names are y[0], y[1] and so on."""
    if isinstance(outputs, dict) or names_of(outputs):
        pairs = outputs.items()
    else:
        pairs = ((f"y[{i}]", y) for i, y in enumerate(outputs if np.ndim(outputs) else [outputs]))
    return {name: math.nan if value is None else value for name, value in pairs}


def marks_failure(values: Any, failure_value: float | None) -> Any:
    """Also if the value has passed through single precision."""
    return failure_value is not None and abs(values - failure_value) <= 2.0**-23 * abs(failure_value)


def checked(outputs: Outputs, needed: Collection[str] | None, failure_value: float | None = None) -> Outputs:
    """With NaN for each number that is not usable. Raises if a `needed` one is not; None means all."""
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
    """With infinities for the values that count as such."""
    return np.where(np.abs(values) >= LARGEST, np.copysign(np.inf, values), values)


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

    @classmethod
    def of(cls, outputs: Outputs) -> "Layout":
        size = 1 if isinstance(outputs, float | int) else len(outputs)
        return cls(size, names_of(outputs), isinstance(outputs, NamedList))

    def __str__(self) -> str:
        return listed(self.names) if self.names else f"{self.size} unnamed"

    def label(self, position: int) -> str:
        return f"output {self.names[position] if self.names else position!r}"

    def vector(self, outputs: Outputs) -> Array:
        """A name that the outputs lack gives NaN, and one that the layout lacks is ignored."""
        if self.names and isinstance(outputs, dict | NamedList):
            by_name = outputs if isinstance(outputs, dict) else dict(outputs.items())
            if tuple(by_name) == self.names:
                return np.fromiter(by_name.values(), float, self.size)
            if not by_name.keys().isdisjoint(self.names):
                return np.array([by_name.get(name, np.nan) for name in self.names])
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
        return NamedList(values, self.names) if self.sequence else dict(zip(self.names, values, strict=True))

    def shown(self, vector: Array) -> Indexed:
        """For a result, where NumPy's scalars would clutter a dict."""
        if self.names is None or self.sequence:
            return self.indexed(vector)
        return dict(zip(self.names, vector.tolist(), strict=True))

    def indexed(self, vector: Array) -> Indexed:
        if self.names is None:
            return vector.copy()
        if self.sequence:
            return NamedArray.of(vector, self.names)
        return dict(zip(self.names, vector, strict=True))


class Subset:
    """Some of a layout's outputs, while the others stay as they are in `vector`."""

    def __init__(self, layout: Layout, positions: Indices, vector: Array) -> None:
        self._layout, self._positions, self._all = layout, positions, layout.indexed(vector)
        self._names = [layout.names[i] for i in positions] if layout.names else []

    def indexed(self, values: Array) -> Indexed:
        if isinstance(self._all, dict):
            y = self._all.copy()
            y.update(zip(self._names, values, strict=True))
            return y
        vector = self._layout.indexed(self._all)
        vector[self._positions] = values  # type: ignore[index, assignment]
        return vector
