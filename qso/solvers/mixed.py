"""The trust-region method with whole variables.

It first treats them as continuous, though only whole points are simulated. What that cannot
resolve is settled among the neighbours, and the other variables are tuned with the whole ones held.
"""

from collections.abc import Callable
from contextlib import suppress

from qso.core.arrays import Array
from qso.numerics.polytope import EmptyRegion
from qso.numerics.space import Space
from qso.solvers import trust
from qso.solvers.branches import run_branches
from qso.solvers.neighbours import held, neighbours
from qso.solvers.protocol import Asking, Stop
from qso.solvers.samples import SamplePath
from qso.solvers.search import Search, Waiting
from qso.solvers.start import at_random
from qso.solvers.trust import constants as c


def solve(search: Search, space: Space, options: trust.Options) -> Asking[Stop]:
    if options.tolerance >= options.radius:  # it would converge before its first round
        options = options.model_copy(update={"tolerance": options.radius / 10})
    if not (space.integers and space.dimension and search.plan.replications):
        return (yield from trust.solve(search, space, options))
    budget, mixed = search.remaining, held(search.problem, space, space.origin).dimension > 0
    tolerance = c.RELAXED_TOLERANCE / space.scale[space.integers].max()
    coarse = options.model_copy(
        update={"tolerance": tolerance, "restarts": min(options.restarts, c.RELAXED_RESTARTS)}
    )
    share = c.RELAXED_SHARE_IF_MIXED if mixed else c.RELAXED_SHARE
    relaxed = search.branch(search.start, max(int(budget * share), 1), leads=True)
    yield from run_branches(search, [trust.solve(relaxed, space, coarse)])
    if not relaxed.history:
        return Stop(None)
    stop, rng = Stop(None), search.generator()

    def near(x: Array) -> Waiting:
        radius = c.SPARE_GRIDS * space.grid(z := space.z(x))
        return at_random(space, z, radius, rng, search.plan.replications or 1)

    if search.path_length:
        stop = yield from _search_neighbours(search, space, options, mixed, near)
    if (yield from search.repeats(x := search.history[-1].x, near(x))):
        return stop
    return (yield from trust.solve(search, space, options))


def _search_neighbours(
    search: Search, space: Space, options: trust.Options, mixed: bool, near: Callable[[Array], Waiting]
) -> Asking[Stop]:
    """On a sample path: the point itself, then its neighbours, then pairs of steps, while none is better."""
    length = search.plan.replications or 1
    local = options.model_copy(update={"restarts": 0, "radius": options.radius * c.TUNING_RADIUS})
    loose = local.model_copy(update={"tolerance": max(options.tolerance, c.NEIGHBOUR_TOLERANCE)})

    def best_point() -> Array | None:
        path = SamplePath.first(search, space, length)
        return None if path.best is None else path.samples.x[path.best]

    tuned, level, best = set[bytes](), 0, best_point()
    while level < 3 and best is not None:
        points = [best] if level == 0 else neighbours(space, best, pairs=level == 2)
        search.explain("it compares %d whole points at or near the best", len(points))
        whole = yield from search.simulate(
            [(x, r) for x in points for r in range(length)], waiting=near(best)
        )
        for x in points if whole and mixed and level < 2 else ():
            if x[space.integers].tobytes() not in tuned:
                tuned.add(x[space.integers].tobytes())
                yield from _tune(search, space, x, loose if level else local)
        before, best = best, best_point()
        if not whole or best is None:
            break
        moved = (best != before)[space.integers].any()
        tuned -= {best[space.integers].tobytes()} if moved else set()
        level = 0 if moved else level + 1
    return search.stop(None if best is None else "no whole neighbour is better", settled=level > 1)


def _tune(search: Search, space: Space, x: Array, options: trust.Options) -> Asking[None]:
    with suppress(EmptyRegion):
        subspace = held(search.problem, space, x)
        branch = search.branch(x, search.remaining)
        yield from run_branches(search, [trust.solve(branch, subspace, options)])
