"""Pure random search on one sample path: the baseline that a method has to beat."""

from qso.core.settings import Table
from qso.numerics.space import Space
from qso.solvers.protocol import Asking, Stop
from qso.solvers.samples import SamplePath
from qso.solvers.search import Search
from qso.solvers.start import ONE_POINT, starting_point

_REPLICATIONS = 10


def solve(search: Search, space: Space, options: Table) -> Asking[Stop]:
    rng, length = search.generator(), search.plan.replications or _REPLICATIONS
    path, count = SamplePath.first(search, space, length, one_round=True), -(-search.plan.batch // length)
    yield from path.simulate([starting_point(search, space)[0]])
    while space.dimension and not search.halted:
        search.explain("it draws %d points at random", count)
        yield from path.simulate(space.in_box(rng.random((count, space.origin.size))))
    return search.stop(ONE_POINT)
