"""Finite differences, for functions that cost next to nothing."""

from collections.abc import Callable, Iterable

import numpy as np

from qso.core.arrays import Array, all_finite, finite_or_zero


def jacobian(
    fun: Callable[[Array], Array],
    at: Array,
    moves: Iterable[Array],
    steps: Array | float,
    central: bool = False,
) -> Array:
    """A column for each move: the change of `fun` over it, divided by its step.

    At the edge of the function's domain the difference is taken on the other side, and else it is 0.
    """
    here, moves, lengths = fun(at), list(moves), np.asarray(steps).reshape(-1, 1)
    if not moves:
        return np.empty(0)
    ahead = (np.array([fun(at + move) for move in moves]) - here) / lengths
    if not central and all_finite(ahead):
        return ahead.T
    needed = central | ~np.isfinite(ahead).all(axis=1)
    before = [fun(at - move) if need else here for move, need in zip(moves, needed, strict=True)]
    behind = (here - np.array(before)) / lengths
    ahead = np.where(np.isfinite(ahead), ahead, behind)
    if central:
        ahead = (ahead + np.where(np.isfinite(behind), behind, ahead)) / 2
    return finite_or_zero(ahead).T
