"""When the workers were busy. Pure functions."""

import heapq
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from qso.core.arrays import Array, Indices

if TYPE_CHECKING:
    from qso.report.record import Attempt

PAUSE = 60.0
"""Longer than this without any simulation running, a run is taken to have been stopped."""


@dataclass(frozen=True)
class Usage:
    """Times are seconds since the first simulation began, without the pauses."""

    start: Array  # of each attempt
    end: Array
    lane: Indices
    lanes: list[str]
    pauses: Array  # when each was

    @property
    def span(self) -> float:
        return max(float(self.end.max()), 1e-6)

    @property
    def busy_share(self) -> float:
        return min(float((self.end - self.start).sum()) / (self.span * len(self.lanes)), 1.0)

    def busy(self, edges: Array) -> Array:
        """For each lane, the share of the time between successive edges that it spent simulating."""
        order = np.argsort(self.lane, kind="stable")
        lanes = np.split(order, np.cumsum(np.bincount(self.lane))[:-1])
        worked = [_elapsed(self.start[own], edges) - _elapsed(self.end[own], edges) for own in lanes]
        return np.clip(np.diff(worked) / np.diff(edges), 0.0, 1.0)


def usage_of(attempts: Sequence["Attempt"]) -> Usage:
    start = np.array([attempt.started for attempt in attempts])
    end = start + np.maximum([attempt.seconds for attempt in attempts], 0.0)
    order = np.argsort(start)
    starts, reached = start[order], np.maximum.accumulate(end[order])
    before = np.flatnonzero(starts[1:] - reached[:-1] > PAUSE)
    begins, ends = np.r_[starts[0], starts[before + 1]], np.r_[reached[before], reached[-1]]
    total = np.r_[0.0, np.cumsum(ends - begins)]
    knots = (np.c_[begins, ends].ravel(), np.c_[total[:-1], total[1:]].ravel())
    lane, lanes = _lanes(attempts)
    return Usage(np.interp(start, *knots), np.interp(end, *knots), lane, lanes, total[1:-1])


def time_unit(seconds: float) -> tuple[str, float]:
    """The unit in which to show this much time, and its length."""
    for name, length in (("days", 86400.0), ("h", 3600.0), ("min", 60.0)):
        if seconds >= 3 * length:
            return name, length
    return ("s", 1.0) if seconds >= 0.1 else ("ms", 1e-3)


def _lanes(attempts: Sequence["Attempt"]) -> tuple[Indices, list[str]]:
    """A worker takes over the lane of one on its host that is not seen again, as after a crash."""
    lives: dict[str, tuple[float, float]] = {}
    for attempt in attempts:
        first, last = lives.get(attempt.worker, (np.inf, -np.inf))
        lives[attempt.worker] = min(first, attempt.started), max(last, attempt.started + attempt.seconds)
    free: dict[str, list[tuple[float, int]]] = defaultdict(list)
    places = {}
    for worker, (first, last) in sorted(lives.items(), key=lambda item: item[1]):
        host = worker.rpartition(":")[0] or worker
        heap = free[host]
        number = heapq.heappop(heap)[1] if heap and heap[0][0] <= first else len(heap) + 1
        heapq.heappush(heap, (last, number))
        places[worker] = host, number
    index = {place: i for i, place in enumerate(sorted(set(places.values())))}
    lane = np.array([index[places[attempt.worker]] for attempt in attempts])
    return lane, [f"{_without_domain(host)} #{number}" for host, number in index]


def _without_domain(host: str) -> str:
    return host if host[-1:].isdigit() else host.partition(".")[0]


def _elapsed(times: Array, edges: Array) -> Array:
    """Σ max(edge − time, 0) at each edge."""
    times = np.sort(times)
    passed = np.searchsorted(times, edges)
    return passed * edges - np.r_[0.0, np.cumsum(times)][passed]
