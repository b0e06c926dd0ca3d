"""COMPASS (Hong and Nelson, §4): sample from the points that are nearer to the best than to any other."""

import itertools
import math

import numpy as np
from pydantic import Field

from qso.core.arrays import Array
from qso.core.settings import Table
from qso.numerics.polytope import Polytope
from qso.numerics.space import Space
from qso.solvers.neighbours import neighbours
from qso.solvers.protocol import Asking, Stop
from qso.solvers.search import Search
from qso.solvers.start import first_success, starting_point


class Options(Table):
    points: int = Field(default=5, ge=1, le=10_000)


def solve(search: Search, space: Space, options: Options) -> Asking[Stop]:
    rng, fixed = search.generator(), search.plan.replications
    visited: dict[bytes, Array] = {}
    length, settled = fixed or 2, False

    def judge(points: list[Array]) -> Asking[Array | None]:
        """The best of them on one sample path, which is recommended."""
        visited.update((x.tobytes(), x) for x in points)
        if not (yield from search.simulate((x, r) for x in points for r in range(length))):
            return None
        means = [(x, y) for x in points if (y := search.store[x].mean(range(length))) is not None]
        scored = [(search.functions(x, y), x, y) for x, y in means]
        if not (sound := [entry for entry in scored if np.isfinite(entry[0]).all()]):
            return None
        _, x, y = min(sound, key=lambda entry: (search.functions.violation(entry[0]), entry[0][0]))
        search.recommend(x, y)
        return x

    first = starting_point(search, space)[0][None]
    best = yield from first_success(search, space, first, rng, lambda zs: judge([space.x(z) for z in zs]))
    for turn in itertools.count(1):
        if best is None:
            return Stop(None, settled)
        centre, others = space.z(best), space.z(np.array(list(visited.values())))
        count = max(options.points, search.plan.batch // length)
        drawn = [space.x(z) for z in _promising_points(space.region_at(centre), centre, others, count, rng)]
        distinct = [x for x in drawn if np.linalg.norm(space.z(x) - centre) > 1e-6]
        new = [x for x in distinct if x.tobytes() not in visited]
        new = new or [x for x in neighbours(space, best) if x.tobytes() not in visited]
        settled = not new
        if not new and (fixed or not space.dimension):
            break
        # Under noise, the points that bound the area are simulated again on an ever longer path.
        distances = np.linalg.norm(others - centre, axis=1)
        nearest = np.argsort(distances, kind="stable")[: 2 * space.dimension + 1]
        length = fixed or max(length + (not new) * math.ceil(length / 2), math.ceil(2 * math.log(turn + 1)))
        search.explain("it compares %d new points with the best, on %d replications", len(new), length)
        best = yield from judge([best, *new, *(x for i, x in enumerate(visited.values()) if i in nearest)])
    return search.stop("no neighbour of the best point is better", settled)


def _promising_points(
    region: Polytope, centre: Array, visited: Array, count: int, rng: np.random.Generator
) -> Array:
    """A walk along the axes of the centre's Voronoi cell, which is cut off at twice the way come so far."""
    steps, reach = visited - centre, 2 * max(1.0, float(np.abs(centre).max(initial=0.0)))
    faces = np.vstack([region.faces, steps])
    room = np.concatenate([region.slack(centre), (steps**2).sum(axis=1) / 2])
    walk, u = [], np.zeros_like(centre)
    for _ in range(count):
        for i in rng.permutation(centre.size):
            slack, column = np.maximum(room - faces @ u, 0.0), faces[:, i]
            ahead = (slack[column > 1e-12] / column[column > 1e-12]).min(initial=reach - u[i])
            behind = (slack[column < -1e-12] / column[column < -1e-12]).max(initial=-reach - u[i])
            u[i] += behind + (ahead - behind) * rng.random()
        walk.append(centre + u)
    return np.array(walk)
