"""The sample store as the rows of a regression, and one sample path among those rows."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from qso.core.arrays import Array, Mask
from qso.numerics.space import Space
from qso.solvers.gradient_check import GradientCheck
from qso.solvers.protocol import Asking
from qso.solvers.search import Requests, Search, Waiting
from qso.solvers.store import CLEAN_UP, EARLIER

Points = Sequence[Array] | Array
Rows = list[int | None]
"""The row of each point, or None if it failed, is still pending, or the search was halted."""
Groups = Sequence[tuple[Points, range]]
"""Points z, with the sample path that they share."""

_FILLS_IN_A_BATCH = 16  # at most, since choosing points one by one for many workers would take too long
_LATEST = 4  # rows, that show which derivatives the simulator gives; one alone may lack some by chance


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
        self.check = GradientCheck(search, space)
        self._jacobians: list[Array | None] = []
        self.failed = np.empty((0, space.dimension))
        self.trials: list[Trial] = []
        self.unused_replication = 0
        self._rows: dict[tuple[bytes, int], int | None] = {}
        self._requested: list[tuple[list[Array], range]] = []  # points x that are no rows yet
        self._recall()
        self._expect_pending()

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, row: int) -> Sample:
        return Sample(self.x[row], self.z[row], self.y[row])

    def jacobians(self, rows: Iterable[int]) -> Array:
        """The simulator's own, by z. NaN stands for what is unknown or not trusted."""
        unknown = np.full((self.y.shape[1], self.space.dimension), np.nan)
        return self.check.trusted(
            np.array([unknown if (own := self._jacobians[row]) is None else own for row in rows])
        )

    def known_derivatives(self) -> Mask:
        """For each output in use and each entry of z, whether one of the latest rows has that derivative."""
        if not self.search.store.has_jacobians:
            return np.zeros((1, self.space.dimension), bool)
        latest = [row for row, own in enumerate(self._jacobians) if own is not None][-_LATEST:] or [0]
        known, used = np.asarray(np.isfinite(self.jacobians(latest)).any(axis=0)), self.search.functions.used
        return known[used] if used.any() else known[:1] & False

    def new_path(self, length: int) -> range:
        self.unused_replication += length
        return range(self.unused_replication - length, self.unused_replication)

    def simulate(self, zs: Points, path: range, waiting: Waiting | None = None) -> Asking[Rows]:
        """Simulate the nearest permitted points as one batch."""
        if self.search.halted:
            return [None] * len(zs)
        xs = [self.space.x(z) for z in zs]
        yield from self.search.simulate(self._requests(xs, path), self._one_round, waiting)
        self._collect()
        return [self._rows.get((x.tobytes(), path[0])) for x in xs]

    def submit(self, groups: Groups) -> Asking[None]:
        """The same on several sample paths. An asynchronous search returns as soon as a worker is free."""
        requests = [self._requests([self.space.x(z) for z in zs], path) for zs, path in groups]
        yield from self.search.submit(itertools.chain(*requests), self._one_round)
        self._collect()

    def wait(self) -> Asking[None]:
        yield from self.search.wait()
        self._collect()

    def filling(self, path: range, choose: Callable[[int], Points]) -> Waiting:
        """Give free workers points on this path. `choose` takes their number."""

        def fill(free: int) -> Requests:
            count = -(-max(free, self.search.batch // _FILLS_IN_A_BATCH) // len(path))
            return self._requests([self.space.x(z) for z in choose(count)], path)

        return Waiting(fill)

    def outstanding(self) -> list[tuple[Array, range]]:
        """Each z that has been asked for and is no row yet, with its path."""
        return [(self.space.z_of_stored(x), path) for xs, path in self._requested for x in xs]

    def is_outstanding(self, z: Array, path: range) -> bool:
        return bool(self._requested) and (self.space.x(z).tobytes(), path[0]) not in self._rows

    def add(self, xs: list[Array], path: Sequence[int]) -> None:
        """Make rows of points that the store has on this path."""
        rows = []
        for x in xs if len(path) >= self.search.plan.shortest_path else ():
            if (key := (x.tobytes(), path[0])) in self._rows:
                continue
            y = self.search.store.estimate(x, path, self.space.scale_at(x))
            outputs = self.search.store[x].outputs
            share = sum(outputs[r] is None for r in path) / len(path)
            if y is not None and np.isfinite(values := self.search.functions(x, y)).all():
                self.search.functions.note_use(x, y)
                self._rows[key] = len(self.x)
                self.x.append(x)
                self._jacobians.append(self.check.add(x, y, path))
                rows.append((self.space.z_of_stored(x), y, values, path[0], len(path)))
                self.trials.append(Trial(rows[-1][0], share, len(path), path[0]))
            else:
                self._rows[key] = None
                self.failed = np.vstack([self.failed, self.space.z(x)])
                self.trials.append(Trial(self.failed[-1], share if y is None else 1.0, len(path), path[0]))
        if rows:
            old = (self.z, self.y, self.values, self.paths, self.lengths)
            columns = zip(old, map(np.array, zip(*rows, strict=True)), strict=True)
            self.z, self.y, self.values, self.paths, self.lengths = (
                np.concatenate([before, new]) if len(before) else new for before, new in columns
            )

    def _requests(self, xs: list[Array], path: range) -> Requests:
        self.unused_replication = max(self.unused_replication, path.stop)
        self._requested.append((xs, path))
        # If the budget ends here, whole points of a fixed path are of use, or else whole replications.
        return [(x, r) for x in xs for r in path] if self._length else [(x, r) for r in path for x in xs]

    def _collect(self) -> None:
        """Make rows of the points that are complete. If no more will come, a shorter path may do."""
        requested, self._requested, more = self._requested, [], self.search.expects_results
        for xs, path in requested:
            known, done = [self.search.store[x].outputs.keys() for x in xs], len(path)
            if not (more or self._length or len(path) == 1):
                done = next((i for i, r in enumerate(path) if any(r not in own for own in known)), done)
            complete = [set(path[:done]) <= own for own in known]
            self.add(list(itertools.compress(xs, complete)), path[:done])
            if more and not all(complete):
                self._requested.append(
                    ([x for x, whole in zip(xs, complete, strict=True) if not whole], path)
                )

    def _expect_pending(self) -> None:
        """What was asked for before these samples began becomes rows too."""
        for task in self.search.pending:
            if task.replication < CLEAN_UP and self.space.holds(x := np.array(task.x)):
                first = 0 if self._length else task.replication
                self._requests([x], range(first, first + (self._length or 1)))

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
        self._ranked, self._distrusted = 0, len(samples.search.distrusted)
        self.recommend_best(again=True)

    @classmethod
    def first(cls, search: Search, space: Space, length: int, one_round: bool = False) -> "SamplePath":
        """That of the first replications."""
        return cls(Samples(search, space, length, one_round), range(length))

    @property
    def points_in_a_batch(self) -> int:
        return max(1, self.samples.search.batch // len(self.replications))

    def rank(self, row: int) -> tuple[float, float]:
        """Feasible first, then lowest."""
        values = self.samples.values[row]
        return self.samples.search.functions.violation(values), float(values[0])

    def rows_near(self, z: Array, radius: float, norm: int = 2) -> list[int]:
        distances = np.linalg.norm(self.samples.z - z, norm, axis=1)
        return np.flatnonzero((distances <= radius) & (self.samples.paths == self.replications[0])).tolist()

    def simulate(self, zs: Points, waiting: Waiting | None = None) -> Asking[Rows]:
        rows = yield from self.samples.simulate(zs, self.replications, waiting)
        self.recommend_best()
        return rows

    def filling(self, choose: Callable[[int], Points]) -> Waiting:
        return self.samples.filling(self.replications, choose)

    def gradients_prove_wrong(self, rng: np.random.Generator) -> Asking[bool]:
        """Whether any have since the last call.

        A descent stops where the gradients vanish, and only the values can tell whether they should.
        """
        samples, before = self.samples, self._distrusted
        if (
            samples.known_derivatives().any()
            and len(samples.search.distrusted) == before
            and self.best is not None
        ):
            samples.search.explain("it checks the simulator's gradients along a short line")
            used = samples.jacobians([self.best])[0, samples.search.functions.used]
            yield from self.simulate(samples.check.line(samples.z[self.best], used, rng))
            samples.check.judge()
        self._distrusted = len(samples.search.distrusted)
        return self._distrusted > before

    def recommend_best(self, again: bool = False) -> None:
        samples, before = self.samples, self.best
        new = self._ranked + np.flatnonzero(samples.paths[self._ranked :] == self.replications[0])
        rivals = [*([] if before is None else [before]), *new.tolist()]
        self.best, self._ranked = min(rivals, key=self.rank, default=None), len(samples)
        if self.best is not None and (again or self.best != before):
            samples.search.recommend(samples.x[self.best], samples.y[self.best])
