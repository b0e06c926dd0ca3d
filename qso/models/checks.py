"""Checks of a model's input. Each raises a ValueError that names the keyword at fault."""

import numpy as np
from numpy.typing import ArrayLike


def positive(**named: ArrayLike) -> None:
    for name, value in named.items():
        if not np.all(np.isfinite(value) & np.greater(value, 0)):
            raise ValueError(f"{name} must be positive and finite, not {value!s}")


def not_negative(**named: ArrayLike) -> None:
    for name, value in named.items():
        if not np.all(np.isfinite(value) & np.greater_equal(value, 0)):
            raise ValueError(f"{name} must be finite and not negative, not {value!s}")


def whole(least: int, **named: ArrayLike) -> None:
    for name, value in named.items():
        if not np.all(np.isfinite(value) & np.greater_equal(value, least) & np.equal(np.floor(value), value)):
            raise ValueError(f"{name} must be whole and at least {least}, not {value!s}")
