"""A priority queue whose entries may lapse."""

import heapq
import itertools
from collections.abc import Callable
from typing import Generic, TypeVar

T = TypeVar("T")


class PriorityQueue(Generic[T]):
    """Lowest key first, then first come. Entries that are no longer `live` are skipped and dropped."""

    def __init__(self, live: Callable[[T], bool]) -> None:
        self._live = live
        self._heap: list[tuple[float, int, T]] = []
        self._arrivals = itertools.count()
        self._sweep_at = 64

    def add(self, key: float, item: T) -> None:
        heapq.heappush(self._heap, (key, next(self._arrivals), item))
        if len(self._heap) > self._sweep_at:
            self._heap = sorted(entry for entry in self._heap if self._live(entry[2]))
            self._sweep_at = 2 * len(self._heap) + 64

    def first(self) -> tuple[float, T] | None:
        while self._heap:
            key, _, item = self._heap[0]
            if self._live(item):
                return key, item
            heapq.heappop(self._heap)
        return None

    def pop(self, accept: Callable[[T], bool] | None = None) -> T | None:
        """Remove and return the first item, or the first that is accepted."""
        refused, found = [], None
        while found is None and self.first():
            entry = heapq.heappop(self._heap)
            if accept is None or accept(entry[2]):
                found = entry[2]
            else:
                refused.append(entry)
        for entry in refused:
            heapq.heappush(self._heap, entry)
        return found
