"""The sample store as the rows of a regression, and one sample path among those rows."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qso.core.arrays import Array
from qso.numerics.space import Space
from qso.solvers.protocol import Asking
from qso.solvers.search import Search
from qso.solvers.store import CLEAN_UP, EARLIER

Points = Sequence[Array] | Array
Rows = list[int | None]
"""The row of each point, or None if it failed or the search was halted."""


class Sample(NamedTuple):
    x: Array
    z: Array
    y: Array


class Trial(NamedTuple):
    """A point on a sample path, whether or not it gave a row."""

    z: Array
    failed: float
    """The share of its replications."""
    length: int
    path: int


class Samples:
    """A row is the mean of one point's outputs over one sample path, which is a set of replications.

    With a `length`, all simulated rows are on the path of the first so many replications.
    """

    def __init__(self, search: Search, space: Space, length: int | None, one_round: bool = False) -> None:
        self.search, self.space, self._length, self._one_round = search, space, length, one_round
        self.x: list[Array] = []
        self.z = np.empty((0, space.dimension))
        self.y = np.empty((0, 0))
        self.values = np.empty((0, 0))
        """The objective and constraints."""
        self.paths = np.empty(0)
        """Each row's first replication, which names its path."""
        self.lengths = np.empty(0)
        self.failed = np.empty((0, space.dimension))
        self.trials: list[Trial] = []
        self.unused_replication = 0
        self._rows: dict[tuple[bytes, int], int | None] = {}
        self._recall()

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, row: int) -> Sample:
        return Sample(self.x[row], self.z[row], self.y[row])

    def new_path(self, length: int) -> range:
        self.unused_replication += length
        return range(self.unused_replication - length, self.unused_replication)

    def simulate(self, zs: Points, path: range) -> Asking[Rows]:
        """Simulate the nearest permitted points as one batch."""
        return self.simulate_each([(zs, path)])

    def simulate_each(self, groups: Sequence[tuple[Points, range]]) -> Asking[Rows]:
        """The same for groups of points on several sample paths."""
        if self.search.halted:
            return [None] * sum(len(zs) for zs, _ in groups)
        wanted, requests = [([self.space.x(z) for z in zs], path) for zs, path in groups], []
        for xs, path in wanted:
            self.unused_replication = max(self.unused_replication, path.stop)
            # If the budget ends here, whole points of a fixed path are of use, or else whole replications.
            requests += (
                [(x, r) for x in xs for r in path] if self._length else [(x, r) for r in path for x in xs]
            )
        yield from self.search.simulate(requests, self._one_round)
        for xs, path in wanted:
            known = [self.search.store[x].outputs.keys() for x in xs]
            done = (
                path
                if self._length or len(path) == 1
                else [r for r in path if all(r in own for own in known)]
            )
            self.add([x for x, own in zip(xs, known, strict=True) if set(done) <= own], done)
        return [self._rows.get((x.tobytes(), path[0])) for xs, path in wanted for x in xs]

    def add(self, xs: list[Array], path: Sequence[int]) -> None:
        """Make rows of points that the store has on this path."""
        rows = []
        for x in xs if path else ():
            if (key := (x.tobytes(), path[0])) in self._rows:
                continue
            y = self.search.store.estimate(x, path, self.space.scale_at(x))
            share = np.mean([self.search.store[x].outputs[r] is None for r in path])
            if y is not None and np.isfinite(values := self.search.functions(x, y)).all():
                self.search.functions.note_use(x, y)
                self._rows[key] = len(self.x)
                self.x.append(x)
                rows.append((self.space.z_of_stored(x), y, values, path[0], len(path)))
                self.trials.append(Trial(rows[-1][0], float(share), len(path), path[0]))
            else:
                self._rows[key] = None
                self.failed = np.vstack([self.failed, self.space.z(x)])
                self.trials.append(
                    Trial(self.failed[-1], float(share if y is None else 1), len(path), path[0])
                )
        if rows:
            old = (self.z, self.y, self.values, self.paths, self.lengths)
            columns = zip(old, map(np.array, zip(*rows, strict=True)), strict=True)
            self.z, self.y, self.values, self.paths, self.lengths = (
                np.concatenate([before, new]) if len(before) else new for before, new in columns
            )

    def _recall(self) -> None:
        """Take in what is stored. Replications that were run at the same points form a path."""
        points = [point for point in self.search.store.points.values() if self.space.holds(point.x)]
        self.add([point.x for point in points if EARLIER in point.outputs], [EARLIER])
        if length := self._length:
            self.add([p.x for p in points if set(range(length)) <= p.outputs.keys()], range(length))
            return
        sites: dict[int, list[int]] = defaultdict(list)
        for i, point in enumerate(points):
            for replication in (r for r in point.outputs if 0 <= r < CLEAN_UP):
                sites[replication].append(i)
        paths: dict[tuple[int, ...], list[int]] = defaultdict(list)
        for replication, where in sorted(sites.items()):
            paths[tuple(where)].append(replication)
        for members, path in paths.items():
            self.add([points[i].x for i in members], path)
        self.unused_replication = max(sites, default=-1) + 1


class SamplePath:
    """The mean over some replications: a deterministic function of x. It recommends its best point."""

    def __init__(self, samples: Samples, replications: range, best: int | None = None) -> None:
        self.samples, self.replications, self.best = samples, replications, best
        self.points_in_a_batch = max(1, samples.search.plan.batch // len(replications))
        self._ranked = 0
        self.recommend_best(again=True)

    @classmethod
    def first(cls, search: Search, space: Space, length: int, one_round: bool = False) -> "SamplePath":
        """That of the first replications."""
        return cls(Samples(search, space, length, one_round), range(length))

    def rank(self, row: int) -> tuple[float, float]:
        """Feasible first, then lowest."""
        values = self.samples.values[row]
        return self.samples.search.functions.violation(values), float(values[0])

    def rows_near(self, z: Array, radius: float, norm: int = 2) -> list[int]:
        distances = np.linalg.norm(self.samples.z - z, norm, axis=1)
        return np.flatnonzero((distances <= radius) & (self.samples.paths == self.replications[0])).tolist()

    def simulate(self, zs: Points) -> Asking[Rows]:
        rows = yield from self.samples.simulate(zs, self.replications)
        self.recommend_best()
        return rows

    def recommend_best(self, again: bool = False) -> None:
        samples, before = self.samples, self.best
        new = self._ranked + np.flatnonzero(samples.paths[self._ranked :] == self.replications[0])
        rivals = [*([] if before is None else [before]), *new.tolist()]
        self.best, self._ranked = min(rivals, key=self.rank, default=None), len(samples)
        if self.best is not None and (again or self.best != before):
            samples.search.recommend(samples.x[self.best], samples.y[self.best])
