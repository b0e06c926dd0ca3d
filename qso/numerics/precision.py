"""Round a point to the digits that a program is handed, and keep it permitted."""

import math

import numpy as np

from qso.core.arrays import Array
from qso.core.problem import Problem, Rounding

_ROUND_OFF = 1e-12  # of the terms of a constraint: a miss of this size is no miss
_MOST_STEPS = 3  # of its last digit, by which a variable may move to meet the constraints


class Precision:
    def __init__(self, problem: Problem) -> None:
        self._rounding, self._lower, self._upper = problem.rounding, problem.lower, problem.upper
        self._whole = np.isin(np.arange(problem.start.size), problem.integers)
        self._rows, self._limits = problem.linear.inequalities()

    def nearest(self, x: Array) -> Array:
        """If plain rounding breaks a linear constraint, a small MILP chooses the last digits."""
        if not self._rounding:
            return x
        rounded = self._rounded(x)
        slack, allowance = self._slack(rounded)
        if (slack >= -allowance).all():
            return rounded
        from scipy.optimize import Bounds, LinearConstraint, milp  # workers import this module, but not SciPy

        steps = self._steps(rounded)
        rows = self._rows * steps
        sizes = np.maximum(np.abs(rows).max(axis=1), allowance + 1e-300)
        room = np.r_[self._upper - rounded, rounded - self._lower] / np.tile(np.maximum(steps, 1e-300), 2)
        most = np.floor(np.minimum(room + 1e-6, _MOST_STEPS)) * np.tile(steps > 0, 2)
        found = milp(  # the unknowns are the steps up, and the steps down
            np.ones(2 * x.size),
            integrality=np.ones(2 * x.size),
            bounds=Bounds(0, most),
            constraints=LinearConstraint(
                np.hstack([rows, -rows]) / sizes[:, None], ub=(slack + allowance) / sizes
            ),
            options={"node_limit": 10_000},
        )
        if found.x is None:  # the digits cannot meet it, as three decimals cannot make a third
            return rounded
        return self._rounded(rounded + steps * np.subtract(*np.round(found.x).reshape(2, -1)))

    def excuses(self, x: Array) -> bool:
        """Whether x misses the linear constraints by no more than its rounding explains."""
        if not self._rounding:
            return False
        slack, allowance = self._slack(x)
        return bool((slack >= -allowance - np.abs(self._rows) @ self._steps(x) / 2).all())

    def _slack(self, x: Array) -> tuple[Array, Array]:
        return self._limits - self._rows @ x, _ROUND_OFF * np.abs(self._rows) @ np.abs(x)

    def _rounded(self, x: Array) -> Array:
        entries = zip(self._rounding, x.tolist(), self._lower.tolist(), self._upper.tolist(), strict=True)
        return np.array([rounded_within(*entry) for entry in entries]) + 0.0

    def _steps(self, x: Array) -> Array:
        """By how much each variable can move to make up for the rounding of the others."""
        steps = np.array([_step(rounding, v) for rounding, v in zip(self._rounding, x.tolist(), strict=True)])
        return np.where(self._whole | (self._lower == self._upper), 0.0, steps)


def rounded_within(rounding: Rounding, value: float, lower: float, upper: float) -> float:
    """Towards the inside, at a bound that has too many digits. The value itself if no rounding fits."""
    if not lower <= (rounded := rounding(value)) <= upper:
        rounded = _next(rounding, rounded, 1 if rounded < lower else -1)
    return rounded if lower <= rounded <= upper else min(max(value, lower), upper)


def _step(rounding: Rounding, value: float) -> float:
    return abs(_next(rounding, value, 1 if value >= 0 else -1) - value)


def _next(rounding: Rounding, value: float, sign: int) -> float:
    """The neighbour on one side among the values that rounding leaves as they are."""
    step = math.ulp(value) if value else 1e-30
    while (moved := rounding(value + sign * step)) == value:
        step *= 2
    return moved
