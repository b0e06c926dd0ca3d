"""The whole box of a global search: its coordinates, and random points in it. Step 9a of docs/methods.md."""

import numpy as np
from scipy.spatial import distance

from qso.core.arrays import Array, Indices
from qso.core.problem import Problem
from qso.numerics.space import Space
from qso.solvers.neighbours import with_choices_held
from qso.solvers.trust import constants as c


class Box:
    """Points are rows of x. Its coordinates have sides of 1, and an axis for each value of a choice."""

    def __init__(self, problem: Problem, space: Space, rng: np.random.Generator) -> None:
        self._others, self._rng = with_choices_held(problem, space, space.origin), rng
        self._choices, self._counts = list(space.choices), np.array(list(space.choices.values()), int)
        ends = self._others.region.box()
        self._lower, self._upper = np.where(np.abs(ends) < c.NO_BOUND, ends, [[-c.OPEN_SIDE], [c.OPEN_SIDE]])
        self._sides = self._upper - self._lower
        self.dimension = self._others.dimension + int(self._counts.sum())

    def coordinates(self, xs: Array) -> Array:
        chosen = [
            np.eye(count)[xs[:, i].round().astype(int)]
            for i, count in zip(self._choices, self._counts, strict=True)
        ]
        return np.hstack([self._others.z(xs) / self._sides, *(c.CHOICE_DISTANCE * own for own in chosen)])

    def design(self, count: int) -> Array:
        """A Latin hypercube, in which the values of each choice come equally often."""
        n, rng = self._others.dimension, self._rng
        strata = rng.permuted(np.tile(np.arange(count), (n + len(self._choices), 1)), axis=1).T
        shares = (strata[:, :n] + rng.random((count, n))) / count
        chosen = (strata[:, n:] + rng.integers(self._counts)) % self._counts
        return self._points(self._others.region.fold(self._lower + shares * self._sides), chosen)

    def all_over(self, count: int) -> Array:
        """Many have some variables at bounds, where an optimum often lies and few points fall."""
        shares, rng = self._rng.random((count, self._others.dimension)), self._rng
        shares = np.where(rng.random(shares.shape) < rng.uniform(-1, 1, (count, 1)), shares.round(), shares)
        return self._points(
            self._lower + shares * self._sides, rng.integers(self._counts, size=(count, self._counts.size))
        )

    def around(self, parents: Array, count: int) -> Array:
        """Moves of all lengths in some or all variables; and along the lines between neighbouring parents."""
        rng, n, zs = self._rng, self._others.dimension, self._others.z(parents)
        own = rng.integers(len(parents), size=count)
        moved = rng.random((count, n)) < rng.uniform(0, 1.5, (count, 1))
        moved |= np.arange(n) == rng.integers(max(n, 1), size=(count, 1))
        shortest, longest = np.log(c.BOX_MOVES)
        lengths = np.exp(rng.uniform(shortest, longest, (count, 1)))
        moves = lengths * rng.standard_normal((count, n)) * moved * self._sides
        if len(parents) > 1:
            places = self.coordinates(parents)
            nearest = distance.cdist(places[own], places).argsort(axis=1)[:, 1 : 1 + c.NEIGHBOURS]
            other = nearest[range(count), rng.integers(nearest.shape[1], size=count)]
            along = rng.uniform(*c.ALONG_A_LINE, (count, 1)) * (zs[other] - zs[own])
            moves[:: c.EVERY_LINE] = along[:: c.EVERY_LINE]
        chosen = parents[own][:, self._choices]
        changed = rng.random(chosen.shape) < c.CHANGE_OF_CHOICE / max(self._counts.size, 1)
        return self._points(
            zs[own] + moves, np.where(changed, rng.integers(self._counts, size=chosen.shape), chosen)
        )

    def _points(self, zs: Array, chosen: Array | Indices) -> Array:
        others = self._others
        if len(others.ties) and others.integers:  # each takes a MILP to round
            zs, chosen = zs[: c.TIED_POINTS], chosen[: c.TIED_POINTS]
        xs = others.xs(others.region.clip(zs))
        xs[:, self._choices] = chosen
        return xs
