"""Several searches from spread-out starts, whose batches run together (Hong and Nelson, §5.2 and §5.3)."""

from collections.abc import Callable

from qso.core.arrays import Array
from qso.numerics.space import Space
from qso.solvers.branches import run_branches
from qso.solvers.cleanup import clean_up
from qso.solvers.protocol import Asking, Stop
from qso.solvers.search import Search

_CLEAN_UP_SHARE = 0.15  # of the budget, to choose among noisy answers


def solve(search: Search, space: Space, method: Callable[[Search], Asking[Stop]], count: int) -> Asking[Stop]:
    length, shared = (
        search.plan.replications or 1,
        int(search.remaining * (1 - _CLEAN_UP_SHARE * search.plan.stochastic)),
    )
    count = max(min(count, shared // length), 1)  # each start must be able to pay for a point
    share = max(shared // count, length)
    starts, batch = [None, *_spread_out(search, space, count - 1)], -(-search.batch // count)
    branches = [search.branch(x, share, batch=batch) for x in starts]

    def ranked() -> list[Search]:
        answered = (branch for branch in branches if branch.history)
        return sorted(answered, key=lambda branch: (branch.history[-1].violation, branch.history[-1].fun))

    def recommend_best() -> None:
        for branch in ranked()[:1]:
            search.recommend(branch.history[-1].x, branch.history[-1].y)

    stops = yield from run_branches(search, [method(branch) for branch in branches], recommend_best)
    if search.plan.stochastic:
        feasible = [branch.history[-1].x for branch in ranked() if not branch.history[-1].violation]
        yield from clean_up(search, feasible, int(_CLEAN_UP_SHARE * search.limit))
    settled = any(any(stops[branches.index(best)]) for best in ranked()[:1])
    return search.stop(f"the best of the answers of {count} searches was selected" if settled else None)


def _spread_out(search: Search, space: Space, count: int) -> list[Array]:
    from scipy.stats import qmc  # which is slow to import

    design = qmc.LatinHypercube(space.origin.size, rng=search.generator()).random(count)
    return [space.x(z) for z in space.in_box(design)]
