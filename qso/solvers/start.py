"""Where a search begins."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qso.core.arrays import Array
from qso.numerics.space import Space
from qso.solvers.protocol import Asking, T
from qso.solvers.search import Requests, Search, Waiting
from qso.solvers.store import CLEAN_UP, EARLIER

ONE_POINT = "the bounds and linear constraints leave only one point"

_RADII = (0.1, 0.3, 1.0, 1.0, 2.0, 2.0, 4.0, 4.0, 8.0, 16.0)  # in which to look for a point that works


class Stored(NamedTuple):
    x: Array
    y: Array
    replications: int


def first_success(
    search: Search,
    space: Space,
    first: Array,
    rng: np.random.Generator,
    evaluate: Callable[[Array], Asking[T | None]],
    count: int = 3,
) -> Asking[T | None]:
    """What `evaluate` makes of the `first` points, of which the start is the first.

    While that is None, it gets points further and further out at which one replication works.
    """
    found = yield from evaluate(first)
    for radius in _RADII if space.dimension else ():
        if found is not None or search.halted:
            break
        search.explain("nothing has succeeded yet, so it samples within %g scales of the start", radius)
        zs = space.sample(first[0], radius, count, rng)
        waiting = at_random(space, first[0], radius, rng)
        whole = yield from search.simulate(((space.x(z), 0) for z in zs), True, waiting)
        if whole and (working := [z for z in zs if search.store[space.x(z)].outputs.get(0) is not None]):
            found = yield from evaluate(np.array(working))
    return found


def at_random(
    space: Space, centre: Array, radius: float, rng: np.random.Generator, length: int = 1
) -> Waiting:
    """Give free workers random points round this z, on the first so many replications."""

    def fill(free: int) -> Requests:
        zs = space.sample(centre, radius, -(-free // length), rng)
        return [(x, r) for x in map(space.x, zs) for r in range(length)]

    return Waiting(fill)


def starting_point(search: Search, space: Space) -> tuple[Array, int]:
    """Its z, and with how many replications it is known."""
    if search.start is not None:
        return space.z_of_stored(search.start), 1
    if (best := best_stored(search, space)) is None:
        return np.zeros(space.dimension), 1
    return space.z_of_stored(best.x), best.replications


def best_stored(search: Search, space: Space) -> Stored | None:
    """The best of the stored points that have the most replications."""
    ranked: list[tuple[int, float, float, int, Array, Array]] = []
    for point in search.store.points.values():
        good = [r for r, y in point.outputs.items() if y is not None and 0 <= r < CLEAN_UP]
        good = good[: search.plan.replications]
        y = point.mean(good) if good else point.outputs.get(EARLIER)
        x = point.x
        if y is not None and space.holds(x) and np.isfinite(values := search.functions(x, y)).all():
            ranked.append((-len(good), search.functions.violation(values), values[0], len(ranked), x, y))
    if not ranked:
        return None
    length, _, _, _, x, y = min(ranked)
    return Stored(x, y, max(-length, 1))
