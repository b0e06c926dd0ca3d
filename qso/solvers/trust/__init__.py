"""A trust-region method on quadratic regression models of each output. docs/methods.md explains it."""

import itertools

import numpy as np
from pydantic import Field

from qso.core.settings import Table
from qso.core.streams import solver_generator
from qso.driver.evaluator import Evaluator
from qso.numerics.space import Space
from qso.solvers.start import best_stored, footholds
from qso.solvers.trust.averaging import Averaging, reach
from qso.solvers.trust.descent import FURTHEST, Descent, Ending
from qso.solvers.trust.geometry import cross
from qso.solvers.trust.model import Frame
from qso.solvers.trust.path import Path
from qso.solvers.trust.record import Record


class Options(Table):
    """Lengths are in units of each variable's scale."""

    radius: float = Field(default=0.5, gt=0, le=1e6)
    tolerance: float = Field(default=1e-6, ge=1e-12)
    restarts: int = Field(default=10, ge=0)


def solve(evaluator: Evaluator, space: Space, options: Options) -> str:
    rng, record = solver_generator(evaluator.plan.seed, evaluator.leg), Record(evaluator, space)
    start, _ = best_stored(evaluator, space)
    resumed = not evaluator.plan.replications and record.unused_replication > 1
    # Slots that a design of 2n + 2 points leaves over lengthen the first path.
    length = evaluator.plan.replications or max(1, evaluator.plan.batch // (2 * space.dimension + 2))
    replications = record.new_path(length) if resumed else range(length)
    slots = evaluator.plan.batch // length
    batches = footholds(evaluator, space, start, rng, max(slots, 3))
    if slots > 1 and space.dimension and not len(record):  # the first survey need not wait for the start
        design = space.region_at(start).fold(
            start + options.radius * cross(space.dimension, rng, slots, taken=1)
        )
        batches = itertools.chain([np.vstack([start, design])], batches)
    rows = (row for zs in batches for row in record.simulate(zs, replications) if row is not None)
    path = Path(record, replications, next(rows))
    if space.dimension == 0:
        return "the bounds and linear constraints leave only one point"

    descent = Descent(path, path.best, options.radius, rng)
    if evaluator.plan.replications:
        if (frame := _descend_and_restart(path, descent, options, rng)) is None:
            return (
                "restarts find nothing better" if options.restarts else "the radius fell below the tolerance"
            )
    else:
        # A single replication is the cheapest way to get near.
        if not resumed:
            descent.survey()
            descent.run(
                max(0.06 * options.radius, 0.3 * space.grid(start)),
                len(record) + 6 * (space.dimension + 1) * min(path.slots, 2),
            )
        radius = float(
            np.clip(descent.frame.radius / reach(record.z[path.best]), 0.4 * options.radius, options.radius)
        )
        best = record.z[path.best]
        frame = Frame(best, max(radius * reach(best), space.grid(best)), descent.frame.axes)
    Averaging(record, frame, rng).run(options.tolerance)
    return "the radius fell below the tolerance"


def _descend_and_restart(
    path: Path, descent: Descent, options: Options, rng: np.random.Generator
) -> Frame | None:
    """Restart by turns at the best point and away from it. Returns where to average, if the path is noise."""
    record, polished, fruitless = path.record, None, 0
    descent.survey()
    ending = descent.run(options.tolerance)
    for turn in itertools.count():
        if ending is Ending.NOISY:
            return descent.frame
        if ending is Ending.STALLED and path.best != polished:
            Descent(path, path.best, 0.03 * descent.frame.radius, rng).polish(options.tolerance)
            polished = path.best
        record.evaluator.settled = True
        if fruitless == options.restarts or np.abs(record.z[path.best]).max() >= FURTHEST:
            break
        best, radius = path.best, options.radius * rng.uniform(0.3, 2.0) * 1.2 ** min(fruitless, 10)
        (start,) = (
            path.simulate(record.space.sample(record.z[best], 2 * radius, 1, rng)) if turn % 2 else [best]
        )
        descent = Descent(path, best if start is None else start, radius, rng)
        descent.survey(again=True)
        ending = descent.run(options.tolerance, rival=best)
        moved = np.linalg.norm(record.z[path.best] - record.z[best]) > 1e3 * options.tolerance
        fruitless = 0 if moved else fruitless + 1
    return None
