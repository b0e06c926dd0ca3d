"""Pure random search on one sample path: the baseline that a method has to beat."""

from qso.core.settings import Table
from qso.core.streams import solver_generator
from qso.driver.evaluator import Evaluator
from qso.numerics.space import Space
from qso.solvers.path import Incumbent, SamplePath
from qso.solvers.start import best_stored

_REPLICATIONS = 10


def solve(evaluator: Evaluator, space: Space, options: Table) -> str:
    rng = solver_generator(evaluator.plan.seed, evaluator.leg)
    path = SamplePath(evaluator, space, evaluator.plan.replications or _REPLICATIONS)
    incumbent, zs = Incumbent(path), best_stored(evaluator, space)[0][None]
    while True:
        try:
            path.evaluate(zs)
        finally:
            incumbent.take_stock()
        if not space.dimension:
            return "the bounds and linear constraints leave only one point"
        count = -(-evaluator.plan.batch // path.replications)
        zs = space.in_box(rng.random((count, space.origin.size)))
