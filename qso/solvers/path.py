"""A sample path: the mean of the first replications, which is a deterministic function of x."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qso.core.arrays import Array
from qso.driver.evaluator import Evaluator, Point
from qso.numerics.space import Space


@dataclass(frozen=True)
class Sample:
    z: Array
    x: Array
    y: Array


class SamplePath:
    """The points at which the path is known. It begins with all that the gateway has stored."""

    def __init__(
        self, evaluator: Evaluator, space: Space, replications: int, same_point: float = 0.0
    ) -> None:
        self.evaluator, self.space, self.replications = evaluator, space, replications
        self.samples: list[Sample] = []
        self._same_point = same_point
        self._known: dict[bytes, Sample | None] = {}
        self._z = np.empty((0, space.dimension))
        self._absorb([point for point in evaluator.points.values() if space.holds(point.x)])

    def evaluate(self, zs: Sequence[Array] | Array) -> list[Sample | None]:
        """Simulate the nearest permitted points as one batch. None stands for a failure."""
        xs = [self._stored_or_new(z) for z in zs]
        try:
            self.evaluator.simulate((x, r) for x in xs for r in range(self.replications))
        finally:  # what was run before the budget ended may hold the best point
            self._absorb([self.evaluator.point(x) for x in xs])
        return [self._known[x.tobytes()] for x in xs]

    def within(self, z: Array, radius: float) -> list[Sample]:
        distances = np.linalg.norm(self._z - z, axis=1)
        return [self.samples[i] for i in np.flatnonzero(distances <= radius * (1 + 1e-9))]

    def _stored_or_new(self, z: Array) -> Array:
        distances = np.abs(self._z - z).sum(axis=1)
        if distances.min(initial=np.inf) <= self._same_point:
            return self.samples[int(distances.argmin())].x
        return self.space.x(z)

    def _absorb(self, points: Sequence[Point]) -> None:
        before, replications = len(self.samples), range(self.replications)
        for point in points:
            if point.x.tobytes() not in self._known and all(r in point.outputs for r in replications):
                y = point.mean(replications)
                sample = None if y is None else Sample(self.space.z(point.x), point.x, y)
                self._known[point.x.tobytes()] = sample
                if sample:
                    self.samples.append(sample)
        self._z = np.vstack([self._z, *(sample.z for sample in self.samples[before:])])


class Incumbent:
    """The best sample of a path, feasible first and then lowest, which it recommends."""

    def __init__(self, path: SamplePath) -> None:
        self._path, self._judged = path, 0
        self.best: Sample | None = None
        self.violation = self.objective = np.inf
        self.take_stock()

    def take_stock(self) -> None:
        evaluator, before = self._path.evaluator, self.best
        for sample in self._path.samples[self._judged :]:
            values = evaluator.functions(sample.x, sample.y)
            merit = (evaluator.functions.violation(values), float(values[0]))
            if np.isfinite(values).all() and merit < (self.violation, self.objective):
                self.best, (self.violation, self.objective) = sample, merit
        self._judged = len(self._path.samples)
        if self.best and self.best is not before:
            evaluator.recommend(self.best.x, self.best.y)
