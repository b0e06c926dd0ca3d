"""Names for the array types used throughout, and quick forms of what inner loops do with small arrays."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating[Any]]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]


def all_finite(values: Array) -> bool:
    return bool(np.count_nonzero(np.isfinite(values)) == values.size)


def finite_or_zero(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)
