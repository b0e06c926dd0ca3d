"""Ranking and selection: find the lowest mean among a few candidates.

`observe` takes a batch of (candidate, replication) and returns their values, with NaN for a
failure, which rules the candidate out. Equal replications may share their random numbers.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from qso.core.arrays import Array
from qso.core.errors import ProblemError, positive, whole
from qso.solvers.protocol import Asking

Observe = Callable[[list[tuple[int, int]]], Asking[list[float]]]

FIRST_STAGE = 10


@dataclass(frozen=True)
class Rule:
    delta: float | None
    confidence: float
    budget: int | None

    @classmethod
    def stated(cls, delta: Any, confidence: Any, budget: Any) -> "Rule":
        if delta is None and budget is None:
            raise ProblemError("give delta, the least difference that matters, or a budget to spend")
        if not 0.5 <= positive("confidence", confidence) < 1:
            raise ProblemError(f"confidence: must be at least 0.5 and below 1, not {confidence}")
        return cls(
            None if delta is None else positive("delta", delta),
            float(confidence),
            None if budget is None else whole("budget", budget, 1),
        )


class Observations:
    """The values so far: for each candidate, those of its first replications."""

    def __init__(self, observe: Observe, count: int, budget: float) -> None:
        self._observe, self._budget = observe, budget
        self.values: list[list[float]] = [[] for _ in range(count)]
        self.spent = 0
        self.failed: set[int] = set()

    @property
    def left(self) -> float:
        return self._budget - self.spent

    def sound(self) -> list[int]:
        return [i for i in range(len(self.values)) if i not in self.failed]

    def extend(self, lengths: dict[int, int]) -> Asking[bool]:
        """Bring candidates up to these lengths in one batch, if the budget reaches."""
        wanted = [(i, r) for i, length in lengths.items() for r in range(len(self.values[i]), length)]
        if len(wanted) > self.left:
            return False
        self.spent += len(wanted)
        values = (yield from self._observe(wanted)) if wanted else []
        for (i, _), value in zip(wanted, values, strict=True):
            self.values[i].append(value)
            if not math.isfinite(value):
                self.failed.add(i)
        return True

    def differences(self, i: int, other: int) -> Array:
        """Paired, on the replications that both have."""
        length = min(len(self.values[i]), len(self.values[other]))
        return np.subtract(self.values[i][:length], self.values[other][:length])


def kim_nelson(
    seen: Observations, delta: float, confidence: float, batch: int
) -> Asking[tuple[int | None, bool]]:
    """Kim and Nelson's (2001) fully sequential procedure. Returns the best, and whether the budget reached.

    If the values are normal and the best leads by `delta`, it is found with probability `confidence`.
    A candidate is out once its summed excess over another leaves a triangle that closes at rate δ/2.
    """
    count = len(seen.values)
    yield from seen.extend(dict.fromkeys(range(count), FIRST_STAGE))
    alive = np.array(seen.sound(), dtype=int)
    eta = ((2 * (1 - confidence) / max(count - 1, 1)) ** (-2 / (FIRST_STAGE - 1)) - 1) / 2
    first = np.nan_to_num(seen.values, posinf=0, neginf=0)
    variances = np.array([np.var(first - row, axis=1, ddof=1) for row in first])
    heights, sums, stage = eta * (FIRST_STAGE - 1) * variances / delta, first.sum(axis=1), FIRST_STAGE
    while True:
        room = np.maximum(heights[np.ix_(alive, alive)] - delta * stage / 2, 0.0)
        alive = alive[(sums[alive, None] - sums[alive] <= room).all(axis=1)]
        if alive.size <= 1 or not room.any():  # with no room left, the survivors are exactly tied
            return (int(alive[0]) if alive.size else None), True
        if len(seen.values[alive[0]]) == stage:  # spare workers run stages ahead, which changes no decision
            ahead = int(max(1, min(batch, seen.left) // alive.size))
            if not (yield from seen.extend(dict.fromkeys(alive.tolist(), stage + ahead))):
                return int(alive[sums[alive].argmin()]), False
        sums[alive] += [seen.values[i][stage] for i in alive]
        alive, stage = alive[np.isfinite(sums[alive])], stage + 1


def ocba(seen: Observations, batch: int) -> Asking[int | None]:
    """Spend the whole budget where it most raises the chance of a right choice (Chen and others, 2000).

    A rival's share is (deviation / gap)² of its difference from the leader. That is taken in
    pairs, to keep the benefit of common random numbers, so the leader has as many as any rival.
    """
    count = len(seen.values)
    first = int(min(max(seen.left // (4 * count), 2), FIRST_STAGE))
    yield from seen.extend(dict.fromkeys(range(count), first))
    leader = None
    while sound := seen.sound():
        reference = max(sound, key=lambda i: (len(seen.values[i]), i == leader))
        leader = min(sound, key=lambda i: seen.differences(i, reference).mean())
        pairs = {i: seen.differences(i, leader) for i in sound if i != leader}
        variances = {i: d.var(ddof=1) for i, d in pairs.items()}
        shares = {
            i: v / max(pairs[i].mean() ** 2, v / pairs[i].size / 4, 1e-300) for i, v in variances.items()
        }
        if not any(shares.values()):
            return leader
        shares[leader] = max(shares.values())
        lengths = {i: len(seen.values[i]) for i in sound}
        if not (step := int(min(max(batch, seen.spent // 10, 2), seen.left))):
            return leader
        for _ in range(step):
            lengths[max(sound, key=lambda i: (shares[i] / lengths[i], i == leader))] += 1
        yield from seen.extend(lengths)
    return None
