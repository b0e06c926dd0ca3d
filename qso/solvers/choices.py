"""The trust-region method with choices: step 10 of docs/methods.md.

A search of the whole box, whose model all choices share, takes turns with descents that hold them.
"""

import numpy as np

from qso.core.arrays import Array
from qso.numerics.space import Space
from qso.solvers import mixed, trust
from qso.solvers.branches import run_branches
from qso.solvers.neighbours import neighbours, with_choices_held
from qso.solvers.protocol import Asking, Stop
from qso.solvers.samples import SamplePath, Samples
from qso.solvers.search import Search
from qso.solvers.trust import constants as c
from qso.solvers.trust.global_model import GlobalModel
from qso.solvers.trust.global_search import ALL_KNOWN, GlobalSearch


def solve(search: Search, space: Space, options: trust.Options) -> Asking[Stop]:
    def recommend(model: GlobalModel, samples: Samples) -> None:
        if model.exact:
            SamplePath(samples, range(search.path_length or 1))
            return
        known = model.known
        cautious = known.values + c.EVIDENCE * known.errors * (np.arange(known.values.shape[1]) == 0)
        if np.isfinite(cautious[best := model.leaders(cautious)[0]]).all():
            search.recommend(known.xs[best], model.all_outputs(best))

    wide, n = GlobalSearch(search, space, recommend), space.dimension
    if search.path_length:
        yield from wide.run(
            min(c.FIRST_SHARE * search.limit, c.FIRST_EXPLORATION * (n + 1) * search.path_length)
        )
        if not search.history:
            return Stop(None)
        if (yield from search.repeats(search.history[-1].x)):
            return (yield from _by_turns(search, space, options, wide))
    only_choices = n == len(space.choices)
    yield from wide.run(np.inf if only_choices else c.NOISY_SHARE * search.limit)
    if only_choices or search.halted or not search.history:
        return Stop(None, settled=only_choices)
    return (yield from _descend(search, space, search.history[-1].x, search.remaining, options, leads=True))


def _by_turns(search: Search, space: Space, options: trust.Options, wide: GlobalSearch) -> Asking[Stop]:
    """On a sample path. Each best point gets a descent, and then a trial of every other choice there."""
    length, n = search.path_length or 1, space.dimension
    local = options.model_copy(update={"restarts": 0, "radius": options.radius * c.TUNING_RADIUS})
    loose = local.model_copy(update={"tolerance": max(options.tolerance, c.CHOICE_TOLERANCE)})
    last = search.limit - min(c.LAST_SHARE * search.limit, c.LAST_DESCENT * (n + 1) * length)
    tuned, fruitless, settled = None, 0, False

    def best() -> Array:
        SamplePath.first(search, space, length)
        return search.history[-1].x

    while search.spent < last and not search.halted and not wide.all_known and fruitless <= options.restarts:
        if tuned is None or (best() != tuned).any():
            yield from _descend(search, space, best(), c.DESCENT_POINTS * (n + 1) * length, loose)
            tuned, fruitless = best(), 0
            yield from _try_the_others(search, space, tuned, length)
        else:
            fruitless += 1
            yield from wide.run(min(search.spent + c.EXPLORATION * (n + 1) * length, last))
    while not (settled or search.halted):
        yield from _try_the_others(search, space, best(), length)
        spare = length * sum(count - 1 for count in space.choices.values())
        stop = yield from _descend(search, space, best(), max(search.remaining - spare, length), local)
        yield from _try_the_others(search, space, tuned := best(), length)
        settled = (best() == tuned).all()
    best()
    reason = (
        ALL_KNOWN if wide.all_known else "no other choice is better" if fruitless > options.restarts else None
    )
    return Stop(reason if settled and stop.reason else None, settled or tuned is not None)


def _try_the_others(search: Search, space: Space, x: Array, length: int) -> Asking[None]:
    others = [point for point in neighbours(space, x) if (point != x)[list(space.choices)].any()]
    search.explain("it tries the %d other choices at the best point", len(others))
    yield from search.simulate([(point, r) for point in others for r in range(length)])


def _descend(
    search: Search, space: Space, x: Array, budget: int, options: trust.Options, leads: bool = False
) -> Asking[Stop]:
    branch = search.branch(x, budget, leads=leads)
    (stop,) = yield from run_branches(
        search, [mixed.solve(branch, with_choices_held(search.problem, space, x), options)]
    )
    return stop
