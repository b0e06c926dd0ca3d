"""Where a search begins."""

from collections.abc import Iterator

import numpy as np

from qso.core.arrays import Array
from qso.core.errors import SimulationError
from qso.driver.evaluator import CLEAN_UP, EARLIER, Evaluator
from qso.numerics.space import Space

_FOOTHOLD_RADII = (0.1, 0.3, 1.0, 1.0, 2.0, 2.0, 4.0, 4.0, 8.0, 16.0)


class NoFoothold(SimulationError):
    """No point was found at which the simulator, the objective and the constraints all give numbers."""


def footholds(
    evaluator: Evaluator, space: Space, start: Array, rng: np.random.Generator, count: int = 3
) -> Iterator[Array]:
    """The start; then, while those fail, points further and further out at which one replication works."""
    yield start[None]
    for radius in _FOOTHOLD_RADII if space.dimension else ():
        zs = space.sample(start, radius, count, rng)
        evaluator.simulate((space.x(z), 0) for z in zs)
        if working := [z for z in zs if evaluator.point(space.x(z)).outputs[0] is not None]:
            yield np.array(working)
    raise NoFoothold


def best_stored(evaluator: Evaluator, space: Space) -> tuple[Array, int]:
    """Where to begin, and with how many replications that point is known."""
    if evaluator.start is not None:
        return space.z_of_stored(evaluator.start), 1
    if (best := best_point(evaluator, space)) is None:
        return np.zeros(space.dimension), 1
    return space.z_of_stored(best[0]), best[2]


def best_point(evaluator: Evaluator, space: Space) -> tuple[Array, Array, int] | None:
    """Of the stored points with the most replications, the best: its x, mean outputs, and their number."""
    ranked: list[tuple[int, float, float, int, Array, Array]] = []
    for point in evaluator.points.values():
        good = [r for r, y in point.outputs.items() if y is not None and 0 <= r < CLEAN_UP]
        good = good[: evaluator.plan.replications]
        y = point.mean(good) if good else point.outputs.get(EARLIER)
        if (
            y is not None
            and space.holds(point.x)
            and np.isfinite(values := evaluator.functions(point.x, y)).all()
        ):
            ranked.append(
                (-len(good), evaluator.functions.violation(values), values[0], len(ranked), point.x, y)
            )
    if not ranked:
        return None
    length, _, _, _, x, y = min(ranked)
    return x, y, max(-length, 1)
