"""A trust-region method on models of each output. The numbered steps are those of docs/methods.md."""

import itertools
from functools import partial

import numpy as np
from pydantic import Field

from qso.core.arrays import Array
from qso.core.settings import Table
from qso.numerics.space import Space
from qso.solvers.protocol import Asking, Stop
from qso.solvers.samples import Samples
from qso.solvers.search import Search
from qso.solvers.start import ONE_POINT, first_success, starting_point
from qso.solvers.trust import constants as c
from qso.solvers.trust.bayesian import CONVERGED, BayesianSearch, opening_radius, scattered
from qso.solvers.trust.descent import Descent, Ending, Path
from qso.solvers.trust.geometry import axis_design, first_length
from qso.solvers.trust.stochastic import StochasticDescent, has_gradients


class Options(Table):
    """Lengths are in units of each variable's scale."""

    radius: float = Field(default=c.RADIUS, gt=0, le=1e6)
    tolerance: float = Field(default=1e-6, ge=1e-12)
    restarts: int = Field(default=10, ge=0)


def solve(search: Search, space: Space, options: Options) -> Asking[Stop]:
    rng, samples = search.generator(), Samples(search, space, search.path_length)
    resumed = not search.path_length and samples.unused_replication > search.plan.shortest_path
    if (path := (yield from _begin(samples, options, resumed, rng))) is None or not space.dimension:
        return search.stop(ONE_POINT if path else None)

    if not search.path_length and has_gradients(samples):
        ending = yield from _follow_gradients(path, options, rng)
        if isinstance(ending, Stop):
            return ending
        path = ending
    descent = Descent(path, path.lowest, options.radius, rng)
    if not search.path_length:
        yield from _first_descent(path, descent, options, resumed)
    elif (yield from _descend_and_restart(path, descent, options, rng)) is not Ending.NOISY:
        return search.stop("restarts find nothing better" if options.restarts else CONVERGED, path.settled)
    elif not search.path_length and has_gradients(samples):  # the noise was not declared
        ending = yield from _follow_gradients(path, options, rng)
        if isinstance(ending, Stop):
            return ending
    return (yield from BayesianSearch(path, options.radius, rng, noisy=True).run(options.tolerance))


def _begin(
    samples: Samples, options: Options, resumed: bool, rng: np.random.Generator
) -> Asking[Path | None]:
    """Step 1: the first sample path, from the first point that succeeds."""
    search, space, n = samples.search, samples.space, samples.space.dimension
    first = (start := starting_point(search, space)[0])[None]
    # Places in the batch that the design leaves over lengthen the first path.
    design_size = (c.PATIENCE if search.plan.asynchronous else 2) * (n + 1)
    length = search.path_length or max(
        search.plan.shortest_path, min(search.batch, search.remaining // c.LEAST_ROUNDS) // design_size
    )
    replications = samples.new_path(length) if resumed else range(length)
    count = search.batch // length
    if resumed and len(samples):  # which works without any budget
        return Path(samples, replications, int(np.linalg.norm(samples.z - first, axis=1).argmin()))

    def fill(count: int) -> Array:
        """For free workers: points that the next stage would begin with."""
        if search.path_length or search.problem.constraints:
            return space.sample(start, options.radius, count, rng)
        return scattered(space, start, opening_radius(space, start, options.radius), count, rng)

    def evaluate(zs: Array) -> Asking[int | None]:
        spare = samples.filling(replications, fill)
        for enough in (n + 1) * len(replications), None:  # for a slope; or, if those all fail, the others too
            rows = yield from samples.simulate(zs, replications, spare._replace(enough=enough) if n else None)
            if not search.pending or any(row is not None for row in rows):
                break
        return next((row for row in rows if row is not None), None)

    if count > 1 and n and not len(samples):  # the design need not wait for the start
        design = first[0] + first_length(search.problem) * options.radius * axis_design(
            n, rng, 1 if search.plan.asynchronous else count, taken=1
        )
        first = np.vstack([first, space.region_at(first[0]).fold(design)])
    if (row := (yield from evaluate(first))) is None and not search.path_length:  # it may be bad luck
        first_path, replications = replications, samples.new_path(length)
        if (row := (yield from evaluate(first[:1]))) is None:
            replications = first_path
    if row is None:
        row = yield from first_success(search, space, first, rng, evaluate, max(count, c.FIRST_ATTEMPTS))
    if row is None:
        return None
    search.recommend(samples.x[row], samples.y[row])  # gains count from here, also if its batch had better
    return Path(samples, replications, row)


def _descend_and_restart(
    path: Path, descent: Descent, options: Options, rng: np.random.Generator
) -> Asking[Ending]:
    """Step 7: restart by turns at the best point and away from it. It ends at once on noise."""
    samples, search, polished, fruitless = path.samples, path.samples.search, None, 0
    yield from descent.initial_design()
    ending = yield from descent.run(options.tolerance)
    while ending is not Ending.NOISY and (yield from path.gradients_prove_wrong(rng)):
        descent = Descent(path, path.lowest, options.radius, rng)
        yield from descent.initial_design(again=True)
        ending = yield from descent.run(options.tolerance)
    for turn in itertools.count():
        if ending is Ending.NOISY:
            break
        if ending is Ending.ROUGH:
            wide = BayesianSearch(path, options.radius, rng, noisy=False)
            path.settled |= (yield from wide.run(options.tolerance)).settled
            if path.lowest != polished:
                radius = c.POLISH_RADIUS * min(wide.radius, options.radius)
                yield from Descent(path, path.lowest, radius, rng).polish(options.tolerance)
            polished = path.lowest
        if search.halted:
            break
        path.settled, best = True, path.lowest
        if fruitless == options.restarts or np.abs(samples.z[best]).max() >= c.FURTHEST:
            break
        growth = c.RESTART_GROWTH ** min(fruitless, c.RESTART_DOUBLINGS)
        radius, start = options.radius * rng.uniform(*c.RESTART_RADII) * growth, None
        search.explain(
            "the descent has ended, so it restarts %s the best point", ("at", "away from")[turn % 2]
        )
        if turn % 2:
            away = partial(samples.space.sample, samples.z[best], c.RESTART_DISTANCE * radius, rng=rng)
            (start,) = yield from path.simulate(away(1), path.filling(away))
        descent = Descent(path, best if start is None else start, radius, rng)
        yield from descent.initial_design(again=True)
        ending = yield from descent.run(options.tolerance, rival=best)
        moved = np.linalg.norm(samples.z[path.lowest] - samples.z[best]) > c.NEW_OPTIMUM * options.tolerance
        fruitless = 0 if moved else fruitless + 1
    return ending


def _follow_gradients(path: Path, options: Options, rng: np.random.Generator) -> Asking[Stop | Path]:
    """Step 12. If they prove wrong, the values alone say where to go on from: there, or where it began."""
    samples, began = path.samples, path.samples.z[path.lowest]
    descent = StochasticDescent(samples, began, options.radius, rng)
    if stop := (yield from descent.run(options.tolerance)):
        return stop
    replications = samples.new_path(len(path.replications))
    rows = yield from samples.simulate([began, descent.centre], replications)
    return next((Path(samples, replications, row) for row in rows if row is not None), path)


def _first_descent(path: Path, descent: Descent, options: Options, resumed: bool) -> Asking[None]:
    """Before step 8. With constraints most random points are of no use, so a short descent gets near."""
    samples, space = path.samples, path.samples.space
    if not (resumed or samples.search.pending):  # or else the design is out already
        yield from descent.initial_design()
    if not resumed and samples.search.problem.constraints:
        grid = space.grid(samples.z[path.start])
        tolerance = max(c.FIRST_RADIUS * options.radius, c.FIRST_GRID * grid)
        points = c.FIRST_POINTS * (space.dimension + 1) * min(path.points_in_a_batch, 2)
        yield from descent.run(tolerance, len(samples) + points)
