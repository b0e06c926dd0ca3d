"""What a variable's start and bounds tell of its size, and whether it spans decades."""

import numpy as np

from qso.core.arrays import Array, Mask
from qso.core.problem import Problem

DECADES_RATIO = 100.0
"""Positive bounds further apart than this ratio put a variable on a log scale."""
DOUBT_RATIO = 50.0
"""If the sizes that a start and its bounds suggest differ by more than this ratio, neither is trusted."""
_LOG_UNIT = 2.0  # at most, so that a first step changes a variable by a factor of e
_NO_LIMIT = 1e6  # a bound that is this many times the start, and 1, stands for no limit


def log_scaled(problem: Problem) -> Mask:
    """As stated, and else where the bounds are positive and far apart."""
    lower, upper = problem.lower, problem.upper
    apart = (lower > 0) & np.isfinite(upper) & (upper > DECADES_RATIO * lower)
    stated = problem.log or (None,) * lower.size
    return np.array([default if flag is None else flag for flag, default in zip(stated, apart, strict=True)])


def log_units(lower: Array, upper: Array) -> Array:
    """A typical change of the logarithm of variables with these positive bounds."""
    return np.where(upper > lower, np.minimum(np.log(upper / lower) / 4, _LOG_UNIT), 1.0)


def typical_changes(start: Array, lower: Array, upper: Array) -> Array:
    """The size of each variable, as far as its start and bounds tell it."""
    width = upper - lower
    room = np.minimum(
        *(np.where(np.isfinite(b) & (b != start), np.abs(b - start), np.inf) for b in (lower, upper))
    )
    size = np.where(start != 0, np.abs(start), np.where(room <= 1e3, room, 1.0))
    # Bounds of a like size are the better guide. Far wider ones either stand for "no limit", or
    # the start stands for "just above 0". Of the sizes between them, 1 is the likeliest.
    guided = np.clip(size, width / 4, width)
    unguided = np.clip(1.0, size, np.maximum(size, width / 4))
    scale = np.where(width <= 1e3 * size, guided, np.where(np.isfinite(width), unguided, size))
    return np.where(width > 0, scale, np.maximum(size, 1.0))


def plausible_sizes(start: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The least and the greatest size that each variable may have. A start of 0 suggests 1."""
    size, width = np.where(start != 0, np.abs(start), 1.0), upper - lower
    ordinary = np.maximum(size, 1.0)
    return size, np.where(np.isfinite(width), np.minimum(width / 4, _NO_LIMIT * ordinary), ordinary)


def implied_bounds(problem: Problem) -> tuple[Array, Array]:
    """The bounds, tightened by what each linear constraint alone implies."""
    lower, upper = problem.lower.copy(), problem.upper.copy()
    for row, limit in zip(*problem.linear.inequalities(), strict=True):
        used = np.flatnonzero(row)
        least = row[used] * np.where(row[used] > 0, problem.lower[used], problem.upper[used])
        for k, i in enumerate(used):
            bound = (limit - np.delete(least, k).sum()) / row[i]
            if row[i] > 0:
                upper[i] = min(upper[i], bound)
            else:
                lower[i] = max(lower[i], bound)
    pinned = upper - lower <= 1e-9 * np.abs(problem.start)
    return np.where(pinned, problem.lower, lower), np.where(pinned, problem.upper, upper)
