"""All simulations so far, as rows for a regression."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from qso.core.arrays import Array
from qso.driver.evaluator import CLEAN_UP, EARLIER, Evaluator
from qso.numerics.space import Space


class Record:
    """A row is the mean of one point's outputs over one sample path, which is a set of replications."""

    def __init__(self, evaluator: Evaluator, space: Space) -> None:
        self.evaluator, self.space = evaluator, space
        self.x: list[Array] = []
        self.z = np.empty((0, space.dimension))
        self.y = np.empty((0, 0))
        self.values = np.empty((0, 0))
        """The objective and constraints."""
        self.paths = np.empty(0)
        """Each row's first replication, which names its path."""
        self.lengths = np.empty(0)
        self.failed = np.empty((0, space.dimension))
        self.unused_replication = 0
        self._rows: dict[tuple[bytes, int], int | None] = {}
        self._recall()

    def __len__(self) -> int:
        return len(self.x)

    def new_path(self, length: int) -> range:
        self.unused_replication += length
        return range(self.unused_replication - length, self.unused_replication)

    def simulate(self, zs: Sequence[Array] | Array, path: range) -> list[int | None]:
        """The row of each point, or None if it failed."""
        xs = [self.space.x(z) for z in zs]
        self.unused_replication = max(self.unused_replication, path.stop)
        fixed = self.evaluator.plan.replications is not None
        # If the budget ends here, whole points of a fixed path are of use, or else whole replications.
        requests = [(x, r) for x in xs for r in path] if fixed else [(x, r) for r in path for x in xs]
        try:
            self.evaluator.simulate(requests, in_slots=True)
        finally:
            points = [self.evaluator.point(x) for x in xs]
            done = path if fixed else [r for r in path if all(r in point.outputs for point in points)]
            self._add(
                [x for x, point in zip(xs, points, strict=True) if set(done) <= point.outputs.keys()], done
            )
        return [self._rows[x.tobytes(), path[0]] for x in xs]

    def _add(self, xs: list[Array], path: Sequence[int]) -> None:
        rows = []
        for x in xs if path else ():
            if (key := (x.tobytes(), path[0])) in self._rows:
                continue
            y = self.evaluator.point(x).mean(path)
            if y is not None and np.isfinite(values := self.evaluator.functions(x, y)).all():
                self.evaluator.functions.note_use(x, y)
                self._rows[key] = len(self.x)
                self.x.append(x)
                rows.append((self.space.z_of_stored(x), y, values, path[0], len(path)))
            else:
                self._rows[key] = None
                self.failed = np.vstack([self.failed, self.space.z(x)])
        if rows:
            old = (self.z, self.y, self.values, self.paths, self.lengths)
            columns = zip(old, map(np.array, zip(*rows, strict=True)), strict=True)
            self.z, self.y, self.values, self.paths, self.lengths = (
                np.concatenate([before, new]) if len(before) else new for before, new in columns
            )

    def _recall(self) -> None:
        """Take in what the gateway has stored. Replications that were run at the same points form a path."""
        points = [point for point in self.evaluator.points.values() if self.space.holds(point.x)]
        self._add([point.x for point in points if EARLIER in point.outputs], [EARLIER])
        if length := self.evaluator.plan.replications:
            self._add([p.x for p in points if set(range(length)) <= p.outputs.keys()], range(length))
            return
        sites: dict[int, list[int]] = defaultdict(list)
        for i, point in enumerate(points):
            for replication in (r for r in point.outputs if 0 <= r < CLEAN_UP):
                sites[replication].append(i)
        paths: dict[tuple[int, ...], list[int]] = defaultdict(list)
        for replication, where in sorted(sites.items()):
            paths[tuple(where)].append(replication)
        for members, path in paths.items():
            self._add([points[i].x for i in members], path)
        self.unused_replication = max(sites, default=-1) + 1
