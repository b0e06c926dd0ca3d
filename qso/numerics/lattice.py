"""Round a point to whole numbers where it must be whole, and keep it permitted."""

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from qso.core.arrays import Array
from qso.core.problem import Linear, Problem
from qso.numerics.polytope import EmptyRegion

_QUICK_NODES = 50  # a good point will do where a model is minimised


class Lattice:
    def __init__(self, problem: Problem) -> None:
        self._whole = np.isin(np.arange(problem.start.size), problem.integers)
        self._linear = problem.linear
        self.lower = np.where(self._whole, np.ceil(problem.lower), problem.lower)
        self.upper = np.where(self._whole, np.floor(problem.upper), problem.upper)
        if (self.lower > self.upper).any():
            raise EmptyRegion

    def nearest(self, x: Array, scale: Array) -> Array:
        """`x` must meet the bounds. If plain rounding breaks a linear constraint, a small MILP mends it."""
        if not np.count_nonzero(self._whole):
            return x
        linear, rounded = self._linear, np.where(self._whole, np.rint(x), x) + 0.0
        if not len(linear.matrix):
            return rounded
        sums, slack = linear.matrix @ rounded, 1e-10 * (np.abs(linear.matrix) @ scale)
        if ((linear.lower - slack <= sums) & (sums <= linear.upper + slack)).all():
            return rounded
        if (found := self.within(x, scale, self.lower, self.upper)) is None:
            raise EmptyRegion
        return found

    def within(self, x: Array, scale: Array, lower: Array, upper: Array) -> Array | None:
        """The permitted point nearest to `x` in a box, if there is one."""
        linear, lower, upper = self._linear, np.maximum(lower, self.lower), np.minimum(upper, self.upper)
        if (lower > upper).any():
            return None
        # The unknowns are the point, and its distance from x in each variable.
        n, unit = x.size, np.eye(x.size)
        found = milp(
            np.concatenate([np.zeros(n), 1 / scale]),
            integrality=np.concatenate([self._whole, np.zeros(n)]),
            bounds=Bounds(np.concatenate([lower, np.zeros(n)]), np.concatenate([upper, np.full(n, np.inf)])),
            constraints=[
                LinearConstraint(np.hstack([linear.matrix, 0 * linear.matrix]), linear.lower, linear.upper),
                LinearConstraint(np.block([[unit, unit], [-unit, unit]]), np.concatenate([x, -x])),
            ],
            options={"node_limit": 100_000},
        )
        if found.x is None:
            return None
        return np.clip(np.where(self._whole, np.round(found.x[:n]), found.x[:n]), lower, upper) + 0.0

    def cheapest(self, costs: Array, limits: Linear, lower: Array, upper: Array) -> Array | None:
        lower, upper = np.maximum(lower, self.lower), np.minimum(upper, self.upper)
        found = milp(
            costs,
            integrality=self._whole,
            bounds=Bounds(
                np.where(self._whole, np.ceil(lower), lower), np.where(self._whole, np.floor(upper), upper)
            ),
            constraints=[
                LinearConstraint(own.matrix, own.lower, own.upper) for own in (self._linear, limits)
            ],
            options={"node_limit": _QUICK_NODES},
        )
        return (
            None
            if found.x is None
            else np.clip(np.where(self._whole, np.round(found.x), found.x), lower, upper) + 0.0
        )
