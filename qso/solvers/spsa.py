"""Stochastic approximation (Hong and Nelson, §3), for many variables.

Spall's simultaneous perturbation estimates a gradient from two simulations, whatever the
dimension. Kiefer and Wolfowitz's differences take two for each variable.
"""

import itertools
from collections.abc import Iterator
from typing import Literal

import numpy as np
from pydantic import Field

from qso.core.arrays import Array
from qso.core.settings import Table
from qso.numerics.space import Space
from qso.solvers.own_gradients import OwnGradients
from qso.solvers.protocol import Asking, Stop
from qso.solvers.search import Search
from qso.solvers.start import ONE_POINT, first_success, starting_point


class Options(Table):
    estimator: Literal["spsa", "kiefer-wolfowitz"] = "spsa"
    radius: float = Field(default=0.1, gt=0, le=1e6)
    step: float = Field(default=0.3, gt=0, le=1e6)


def solve(search: Search, space: Space, options: Options) -> Asking[Stop]:
    rng, path = search.generator(), range(search.plan.replications or 1)

    def lowest(zs: Array) -> Asking[tuple[Array, Array] | None]:
        yield from search.simulate(((space.x(z), r) for z in zs for r in path), one_round=True)
        found = [(z, y) for z in zs if (y := search.store[space.x(z)].mean(path)) is not None]
        return min(found, key=lambda point: search.functions(space.x(point[0]), point[1])[0], default=None)

    first = starting_point(search, space)[0][None]
    if (start := (yield from first_success(search, space, first, rng, lambda zs: lowest(zs[:1])))) is None:
        return Stop(None)
    own, paths = OwnGradients(search, space), itertools.count(1)
    while True:
        search.recommend(space.x(start[0]), start[1])
        own.add([space.x(start[0])], path)
        iterates = yield from _iterate(search, space, options, start, own, paths, rng)
        if search.halted or not iterates:
            return search.stop(ONE_POINT, _at_rest(np.array(iterates)))
        # Gradients have proved wrong, and the values alone say where to go on from.
        start = (yield from lowest(np.array([start[0], space.z(search.history[-1].x)]))) or start


def _iterate(
    search: Search,
    space: Space,
    options: Options,
    start: tuple[Array, Array],
    own: OwnGradients,
    paths: Iterator[int],
    rng: np.random.Generator,
) -> Asking[list[Array]]:
    """Until the search is halted, or some of the simulator's gradients are no longer trusted."""
    n, plan, length, (z, y) = space.dimension, search.plan, search.plan.replications or 1, start
    safe, slope, lowest, iterates = z, 0.0, search.history[-1].fun, list[Array]()
    distrusted = len(search.distrusted)
    for k, replication in enumerate(paths, 1) if n else ():
        directions: Array = np.eye(n)
        pairs = max(1, plan.batch // (2 * length))
        if options.estimator == "spsa":
            directions = rng.choice([-1.0, 1.0], (pairs, n))
        directions = own.directions(directions, k, z - safe, pairs, rng)
        path = range(length) if plan.replications else range(replication, replication + 1)  # of both ends
        xs = [space.x(z + sign * options.radius / k**0.101 * d) for d in directions for sign in (1, -1)]
        search.explain("step %d, along a gradient from %d points", k, len(xs))
        if not (yield from search.simulate((x, r) for x in xs for r in path)):
            break
        ys = [search.store[x].mean(path) for x in xs]
        f = np.array(
            [np.nan if y is None else search.functions(x, y)[0] for x, y in zip(xs, ys, strict=True)]
        )
        if not (sound := np.isfinite(f[::2] - f[1::2])).any():
            z = (z + safe) / 2
            continue
        spans = (space.z(np.array(xs[::2])) - space.z(np.array(xs[1::2])))[sound]
        gradient = (f[::2] - f[1::2])[sound] / np.maximum((spans**2).sum(axis=1), 1e-300) @ spans
        own.add(xs, path)
        if len(search.distrusted) > distrusted:
            return [z]
        gradient = own.completed(gradient, spans)
        # Spall's gains, over a slowly falling measure of the slope, so that units do not matter.
        slope = max(0.98 * slope, float(np.linalg.norm(gradient)), 1e-300)
        safe, z = z, space.z(space.x(z - options.step * (1 + k / (10 + n)) ** -0.602 * gradient / slope))
        best = int(np.nanargmin(np.where(np.isfinite(f), f, np.nan)))
        if not plan.replications:
            y = 0.8 * y + 0.2 * np.mean([row for row in ys if row is not None], axis=0)
            search.recommend(space.x(safe), y)
        elif f[best] < lowest and (outputs := ys[best]) is not None:
            lowest = f[best]
            search.recommend(xs[best], outputs)
        iterates.append(z)
    return iterates


def _at_rest(iterates: Array) -> bool:
    """Whether the steps have died away, or go to and fro about one place.

    The objective cannot tell: at each iterate it is known only from other points, on another
    sample path. So this compares the means of the iterates over the last three quarters of the run.
    """
    if len(iterates) < 40 + iterates.shape[-1]:
        return False
    _, second, third, last = np.array_split(iterates, 4)
    before, after = third.mean(axis=0) - second.mean(axis=0), last.mean(axis=0) - third.mean(axis=0)
    if np.linalg.norm(after) <= min(1e-3, np.linalg.norm(before) / 4):
        return True
    # Swings across a valley can hide a drift along it, so the way that it went before is tested alone.
    return bool(after @ after <= last.var(axis=0).sum() and after @ before <= (last @ before).std() / 2)
