"""A trust-region cutting-plane method, for cheap functions with kinks, on which Newton-type methods stall."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from qso.core.arrays import Array, all_finite

_FIRST_BOX, _LEAST_BOX = 0.1, 1e-5  # half widths, where the whole region has about 1
_GROWTH, _SHRINK = 2.0, 0.8  # of the box; slowly, since each failure also adds the planes that were missing
_SUCCESSFUL = 0.5  # actual over predicted decrease, from which the box grows
_REACH = 4.0  # boxes: planes from further off would cut too much from a function that is not convex
_ITERATIONS = 2, 12  # for each variable, and more: every piece at a kink needs its plane
_LEAST_SLOPE, _LEAST_SHARE = 1e-5, 0.1  # a slope below that, or that share of the gain, is not followed


class _Planes(NamedTuple):
    point: Array
    values: Array
    slopes: Array


def descend(
    values: Callable[[Array], Array],
    slopes: Callable[[Array], Array],
    start: Array,
    *,
    penalty: float,
    project: Callable[[Array], Array],
    blur: float,
) -> Array:
    """A point with a lower objective plus `penalty` times the worst miss of a constraint, or the start.

    `values` gives the objective, less that of the point to improve on, and then the constraints, which hold
    if they are at most 0. `slopes` is their Jacobian, which may be wrong within `blur` of a kink. Every trial
    point is passed through `project`.
    """
    rng = np.random.default_rng(0)

    def planes_near(point: Array) -> _Planes:
        """The linear programs' solutions lie just on the kinks."""
        beside = point + blur * rng.standard_normal(point.size)
        return _Planes(beside, values(beside), slopes(beside))

    def merit(own: Array) -> float:
        return float(own[0] + penalty * own[1:].max(initial=0.0))

    centre, here, box, known = start, values(start), _FIRST_BOX, [planes_near(start)]
    for _ in range(int(np.polyval(_ITERATIONS, start.size))):
        known = [own for own in known[:-1] if np.abs(own.point - centre).max() <= _REACH * box] + known[-1:]
        step, least = _best_step(known, centre, here, box, penalty)
        predicted, worthwhile = merit(here) - least, max(_LEAST_SLOPE, -_LEAST_SHARE * merit(here))
        if not predicted > worthwhile * box or box < _LEAST_BOX:
            break
        there = values(trial := project(centre + step))
        known.append(planes_near(trial))
        if (gain := merit(here) - merit(there)) > 0:
            centre, here = trial, there
        box *= _GROWTH if gain > _SUCCESSFUL * predicted else 1.0 if gain > 0 else _SHRINK
    return centre


def _best_step(
    known: list[_Planes], centre: Array, here: Array, box: float, penalty: float
) -> tuple[Array, float]:
    """And the merit that the planes give it. One that lies above its function at the centre is lowered."""
    n, slopes = centre.size, np.vstack([own.slopes for own in known])
    levels = np.concatenate(
        [np.minimum(own.values + own.slopes @ (centre - own.point), here) for own in known]
    )
    if not (all_finite(slopes) and all_finite(levels)):
        return 0 * centre, np.inf
    of_the_objective = np.arange(levels.size) % here.size == 0
    rows = np.column_stack([slopes, -1.0 * of_the_objective, -1.0 * ~of_the_objective])
    found = optimize.milp(  # which solves a linear program with less ado than linprog
        np.r_[np.zeros(n), 1.0, penalty],
        constraints=optimize.LinearConstraint(rows, ub=(here[0] * of_the_objective - levels) / box),
        bounds=optimize.Bounds([*[-1] * n, -np.inf, 0], [*[1] * n, np.inf, np.inf]),
    )
    return (box * found.x[:n], here[0] + box * found.fun) if found.success else (0 * centre, np.inf)
