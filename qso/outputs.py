"""What a simulator returns, as plain data and as a vector."""

import math
import reprlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from qso.arrays import Array

LARGEST = 1e100
"""A number of this size counts as infinite. Fits square their data, and such values mostly mark a failure."""

Outputs = float | list[float] | dict[str, float]
"""One simulation's outputs, in the shape in which they were returned."""

Indexed = Array | dict[str, float]
"""The `y` that objectives and constraints receive."""


class UnusableOutputs(ValueError):
    """The simulator returned, but not with finite numbers."""


def plain(returned: Any) -> Outputs:
    """Check what a simulator returned, and strip it to floats."""
    if isinstance(returned, Mapping):
        outputs: Outputs = {str(name): _number(f"output {name!r}", v) for name, v in returned.items()}
    elif isinstance(returned, list | tuple) or getattr(returned, "ndim", 0) > 0:
        outputs = [_number(f"output {i}", value) for i, value in enumerate(returned)]
    else:
        return _number("the output", returned)
    if not outputs:
        raise UnusableOutputs("the simulator returned no outputs")
    return outputs


def _number(name: str, value: Any) -> float:
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        value = value.item()
    if isinstance(value, str | bytes) or not hasattr(value, "__float__") or getattr(value, "ndim", 0) > 0:
        hint = "; is a return statement missing?" if value is None else ""
        raise UnusableOutputs(f"{name} is {reprlib.repr(value)}, not a number{hint}")
    if not math.isfinite(number := float(value)):
        raise UnusableOutputs(f"{name} is {number}")
    if abs(number) >= LARGEST:
        raise UnusableOutputs(
            f"{name} is {number:g}, too large to fit; if that is a real value, rescale it below {LARGEST:g}"
        )
    return number


def overflowed(values: Array) -> Array:
    """With infinities for the values that count as such."""
    return np.where(np.abs(values) >= LARGEST, np.copysign(np.inf, values), values)


@dataclass(frozen=True)
class Layout:
    """The shape that all outputs of one simulator share."""

    size: int
    names: tuple[str, ...] | None = None

    @classmethod
    def of(cls, outputs: Outputs) -> "Layout":
        if isinstance(outputs, dict):
            return cls(len(outputs), tuple(outputs))
        return cls(len(outputs) if isinstance(outputs, list) else 1)

    def __str__(self) -> str:
        return ", ".join(self.names) if self.names else f"{self.size} unnamed"

    def vector(self, outputs: Outputs) -> Array:
        if not isinstance(outputs, dict):
            vector = np.array(outputs, ndmin=1)
            if self.names is None and vector.size == self.size:
                return vector
        elif self.names and outputs.keys() == set(self.names):
            return np.array([outputs[name] for name in self.names])
        raise UnusableOutputs(f"the outputs ({Layout.of(outputs)}) differ from earlier ones ({self})")

    def shown(self, vector: Array) -> Indexed:
        """For a result, where NumPy's scalars would clutter a dict."""
        return vector.copy() if self.names is None else dict(zip(self.names, vector.tolist(), strict=True))

    def indexed(self, vector: Array) -> Indexed:
        return vector.copy() if self.names is None else dict(zip(self.names, vector, strict=True))
