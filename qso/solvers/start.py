"""Where a search begins."""

from collections.abc import Iterator

import numpy as np

from qso.arrays import Array
from qso.errors import SimulationError
from qso.evaluator import EARLIER, Evaluator
from qso.space import Space

_FOOTHOLD_RADII = (0.1, 0.3, 1.0, 1.0, 2.0, 2.0, 4.0, 4.0, 8.0, 16.0)


class NoFoothold(SimulationError):
    """No point was found at which the simulator, the objective and the constraints all give numbers."""


def footholds(space: Space, start: Array, rng: np.random.Generator, count: int = 3) -> Iterator[Array]:
    """The start, then batches further and further from it, for as long as everything fails."""
    yield start[None]
    for radius in _FOOTHOLD_RADII if space.dimension else ():
        yield space.region.sample(start, radius, count, rng)
    raise NoFoothold


def best_stored(evaluator: Evaluator, space: Space) -> tuple[Array, int]:
    """The best of the stored points that have the most replications, and their number; else the origin."""
    ranked: list[tuple[int, float, float, int, Array]] = []
    for point in evaluator.points.values():
        length = next(r for r in range(len(point.outputs) + 1) if point.outputs.get(r) is None)
        length = min(length, evaluator.plan.replications or length)
        y = point.mean(range(length)) if length else point.outputs.get(EARLIER)
        if y is not None and space.holds(point.x):
            values = evaluator.criteria(point.x, y)
            if np.isfinite(values).all():
                ranked.append(
                    (-length, evaluator.criteria.violation(values), values[0], len(ranked), point.x)
                )
    if not ranked:
        return np.zeros(space.dimension), 1
    length, *_, x = min(ranked)
    return space.z_of_stored(x), max(-length, 1)
