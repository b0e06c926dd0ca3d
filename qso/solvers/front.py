"""The trust-region method for a trade-off: step 11 of docs/methods.md."""

import numpy as np

from qso.core.arrays import Array
from qso.numerics import pareto
from qso.numerics.space import Space
from qso.solvers.protocol import Asking, Stop
from qso.solvers.samples import Samples
from qso.solvers.search import FrontPoint, Search
from qso.solvers.trust import constants as c
from qso.solvers.trust.global_model import GlobalModel
from qso.solvers.trust.global_search import ALL_KNOWN, GlobalSearch


def solve(search: Search, space: Space) -> Asking[Stop]:
    k = search.problem.objectives

    def recommend(model: GlobalModel, samples: Samples) -> None:
        known = model.known
        margins = c.FRONT_CAUTION * known.errors[:, 1:]
        leaders = model.leaders(
            known.values, margins if not model.misses(known.values, margins).all() else 0.0
        )
        if np.isfinite(known.values[leaders[0]]).all():
            search.recommend(known.xs[leaders[0]], model.all_outputs(leaders[0]))
        feasible = [i for i in leaders if not model.misses(known.values[i])]
        search.front = [FrontPoint(known.xs[i], model.all_outputs(i), known.values[i, :k]) for i in feasible]

    wide = GlobalSearch(search, space, recommend)
    yield from wide.run(0)
    if search.history:
        yield from search.repeats(search.history[-1].x)
        yield from wide.run(np.inf)
    enough = search.nfev >= c.PATIENCE * (space.dimension + 1) * (
        search.path_length or search.plan.shortest_path
    )
    settled = enough and wide.model is not None and _growth(wide.model, k) <= c.FRONT_GROWTH
    return Stop(ALL_KNOWN if wide.all_known else None, settled or wide.all_known)


def _growth(model: GlobalModel, k: int) -> float:
    """The share of the front's hypervolume that the latest part of the search has added."""
    values, feasible = model.known.values[:, :k], model.misses(model.known.values) == 0
    if not feasible.any():
        return np.inf
    front: Array = values[model.leaders(model.known.values)]
    ranges = np.ptp(front, axis=0) if len(front) > 1 else model.spreads[:k]
    reference = front.max(axis=0) + c.BEYOND_THE_FRONT * np.where(ranges > 0, ranges, model.spreads[:k])
    early = model.known_rows <= np.quantile(model.known_rows, c.EARLIER)
    return 1 - pareto.hypervolume(values[feasible & early], reference) / pareto.hypervolume(front, reference)
