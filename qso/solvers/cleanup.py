"""Choose among answers on replications of their own, so that the luckiest search does not win."""

import itertools
from collections.abc import Sequence

import numpy as np

from qso.core.arrays import Array
from qso.numerics.differences import jacobian
from qso.solvers.protocol import Asking
from qso.solvers.ranking import Observations, ocba
from qso.solvers.search import Search
from qso.solvers.store import CLEAN_UP

_FIRST_SHARE = 3  # a first look, which settles what is feasible, takes at most one part in this many
_MOST_FIRST = 30  # replications
_STEP = 1e-3  # of a replication's deviation from the mean, for the objective's slope


def clean_up(search: Search, points: Sequence[Array], budget: int) -> Asking[Array | None]:
    """Recommends and returns the best point, unless none is feasible or the budget is too small to tell."""
    points = list({x.tobytes(): x for x in points}.values())
    budget = min(budget, search.remaining)
    first = min(budget // max(_FIRST_SHARE * len(points), 1), _MOST_FIRST)
    if len(points) < 2 or first < 1 or budget // len(points) < search.plan.shortest_path:
        return None
    search.explain("it compares %d answers on fresh replications", len(points))
    if search.plan.asynchronous or search.problem.risks:
        return (yield from _in_one_stage(search, points, budget // len(points)))
    first = max(first, 2) if search.problem.constraints else 2
    if not (yield from search.simulate((x, CLEAN_UP + r) for r in range(first) for x in points)):
        return None
    functions = search.functions
    means = [(x, search.store[x].mean(range(CLEAN_UP, CLEAN_UP + first))) for x in points]
    rivals = [(x, y) for x, y in means if y is not None and not functions.violation(functions(x, y))]

    def observe(wanted: list[tuple[int, int]]) -> Asking[list[float]]:
        yield from search.simulate((rivals[i][0], CLEAN_UP + r) for i, r in wanted)
        return [linearised(*rivals[i], search.store[rivals[i][0]].mean([CLEAN_UP + r])) for i, r in wanted]

    def linearised(x: Array, mean: Array, y: Array | None) -> float:
        """OCBA needs a value for each replication, but the objective is a function of their mean."""
        if y is None:
            return np.nan
        slope = jacobian(lambda v: functions.modelled(x, v)[:1], mean, [_STEP * (y - mean)], _STEP)
        return functions(x, mean)[0] + slope.item()

    observations = Observations(observe, len(rivals), budget - first * (len(points) - len(rivals)))
    if not rivals or (best := (yield from ocba(observations, search.plan.batch))) is None or search.halted:
        return None
    x, y = rivals[best]
    longer = search.store[x].mean(range(CLEAN_UP, CLEAN_UP + len(observations.values[best])))
    search.recommend(x, y if longer is None or functions.violation(functions(x, longer)) else longer)
    return x


def _in_one_stage(search: Search, points: list[Array], count: int) -> Asking[Array | None]:
    """OCBA's stages would keep workers waiting, and it knows only means.

    Only an unbroken run of replications counts, slow or not.
    """
    replications = range(CLEAN_UP, CLEAN_UP + count)

    def complete() -> list[int]:
        known = [search.store[x].outputs for x in points]
        return list(itertools.takewhile(lambda r: all(r in own for own in known), replications))

    yield from search.submit((x, r) for r in replications for x in points)
    while search.pending and 2 * len(complete()) < count:
        yield from search.wait()
    sound = [r for r in complete() if all(search.store[x].outputs[r] is not None for x in points)]
    functions = search.functions
    means = [(x, y) for x in points if sound and (y := search.store[x].mean(sound)) is not None]
    if not (rivals := [(x, y) for x, y in means if not functions.violation(functions(x, y))]):
        return None
    x, y = min(rivals, key=lambda rival: functions(*rival)[0])
    search.recommend(x, y)
    return x
