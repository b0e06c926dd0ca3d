"""Finite differences, for functions that cost next to nothing."""

from collections.abc import Callable, Iterable

import numpy as np

from qso.core.arrays import Array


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
    here, columns = fun(at), []
    for move, step in zip(moves := list(moves), np.broadcast_to(steps, len(moves)), strict=True):
        ahead = (fun(at + move) - here) / step
        if central or not np.isfinite(ahead).all():
            behind = (here - fun(at - move)) / step
            ahead = np.where(np.isfinite(ahead), ahead, behind)
            ahead = (ahead + np.where(np.isfinite(behind), behind, ahead)) / 2 if central else ahead
        columns.append(ahead)
    return np.nan_to_num(np.array(columns).T, posinf=0.0, neginf=0.0)
