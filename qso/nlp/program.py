"""A nonlinear program as plain data (thesis equation 15), and how far a point is from solving it."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from qso.core.arrays import Array, Indices, all_finite

_ROUNDING = 1e-14


@dataclass(frozen=True)
class Values:
    """The functions and their first derivatives at x."""

    x: Array
    objective: float
    gradient: Array
    constraints: Array
    jacobian: sparse.csr_array

    @property
    def rows(self) -> Indices:
        """That of each of the Jacobian's entries."""
        ends = self.jacobian.indptr
        return np.arange(ends.size - 1).repeat(ends[1:] - ends[:-1])

    def pull(self, multipliers: Array) -> Array:
        """Aᵀy. In a small program, making the transpose would take far longer than the product."""
        terms = self.jacobian.data * multipliers[self.rows]
        return np.asarray(np.bincount(self.jacobian.indices, terms, self.x.size), float)


Hessian = Callable[[Array, float, Array], sparse.coo_array]
"""∇²(w·f + Σ vᵢcᵢ), given x, w and v."""


@dataclass(frozen=True)
class Program:
    """Minimise f(x) subject to floor ≤ c(x) ≤ ceiling and lower ≤ x ≤ upper."""

    start: Array
    lower: Array
    upper: Array
    floor: Array
    ceiling: Array
    functions: Callable[[Array], Values | None]
    hessian: Hessian | None
    """None leaves it to a quasi-Newton method."""

    def evaluate(self, x: Array) -> Values | None:
        """None outside the domain of the functions or of their derivatives."""
        if (v := self.functions(x)) is None:
            return None
        parts = (v.gradient, v.constraints, v.jacobian.data)
        return v if math.isfinite(v.objective) and all(map(all_finite, parts)) else None

    def inside(self, x: Array) -> Array:
        """The nearest point within the bounds."""
        return np.clip(x, self.lower, self.upper)

    def unknown(self, x: Array) -> Values:
        """What stands for the values where there are none."""
        m = self.floor.size
        return Values(x, np.nan, np.full(x.size, np.nan), np.full(m, np.nan), sparse.csr_array((m, x.size)))

    def excess(self, values: Values) -> Array:
        """By how much each constraint is above its ceiling, or if negative, below its floor."""
        return values.constraints - np.clip(values.constraints, self.floor, self.ceiling)

    def violation(self, values: Values) -> float:
        return float(np.abs(self.excess(values)).max(initial=0.0))

    def error(self, values: Values, multipliers: Array, rounded: bool = False) -> float:
        """The largest miss of a KKT condition: absolute for constraints, relative to ∇f for the rest.

        `rounded` forgives what a change in the last digits of x could explain.
        """
        x, c, sizes = values.x, values.constraints, abs(values.jacobian)
        force = values.gradient - values.pull(multipliers)
        blur = sizes @ (_ROUNDING * np.abs(x)) if rounded else 0.0
        if rounded and self.hessian:
            unsure = abs(self.hessian(x, 1.0, -multipliers)).tocsr() @ (_ROUNDING * np.abs(x))
            force -= np.clip(force, -unsure, unsure) * np.isfinite(unsure)
        # Each entry is judged by its own terms, or a steep variable would hide a gentle one.
        terms = np.maximum(np.abs(values.gradient), sizes.T @ np.abs(multipliers))
        units = np.clip(terms, 1.0, max(1.0, np.abs(values.gradient).max()))
        pull = multipliers * np.maximum(sizes @ (1 / units), 1 / units.max())
        misses = (
            np.abs(self.excess(values)) - blur,
            _slackness(force / units, x - self.lower, self.upper - x),
            _slackness(pull, c - self.floor - blur, self.ceiling - c - blur),
        )
        return float(np.concatenate(misses).max())


def _slackness(multipliers: Array, below: Array, above: Array) -> Array:
    """A multiplier, or the room on the side that it presses on, must be small; so must their product.

    Where both tend to 0, each is only the root of the product. So a very small product is enough.
    """
    size, room = np.abs(multipliers), np.where(multipliers > 0, below, above)
    return np.fmin(np.minimum(size, room) * np.maximum(size, 1.0), 1000 * size * room)


def starts(x: Array, lower: Array, upper: Array) -> Iterator[Array]:
    """x, and then points further inside: modelling tools start at 0, where log x and 1/x fail."""
    yield x
    for step in (0.01, 1.0):
        margin = np.minimum(step, (upper - lower) / 4)
        yield np.clip(x + step * (x == 0), lower + margin, upper - margin)


def largest_in_rows(matrix: sparse.csr_array) -> Array:
    return abs(matrix).max(axis=1).toarray().ravel() if matrix.shape[0] else np.empty(0)
