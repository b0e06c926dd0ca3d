"""How long simulations and the solver take, and what follows for the workers and for a time limit."""

import math
import time
from collections import deque
from dataclasses import dataclass

from qso.core.messages import Attempt, Failure

_RECENT_SIMULATIONS, _RECENT_STEPS = 100, 30  # enough to have seen a slow one
_BURST = 2  # over the mean number of simulations that end during a step of the solver
_SAFETY = 1.25  # on the time that a validation is expected to take
_VERDICT_STEPS = 10  # bounding the gap takes about as long as so many slow steps of the solver
_OUTLIERS = 2  # slower steps still, such as those that import a library
_RELEASE = 3.0  # seconds, at most, until a worker is free of a simulation that was abandoned
_CLOSING_SHARE, _MOST_CLOSING = 0.04, 60.0  # of a time limit, and seconds: for ending workers and printing
_MOST_RESERVED = 0.5  # of a time limit, for all that follows the search


class Pace:
    def __init__(self) -> None:
        self.count = 0
        """Simulations that have ended, but for those from the journal."""
        self._durations = deque[float](maxlen=_RECENT_SIMULATIONS)
        self._steps = deque[float](maxlen=_RECENT_STEPS)
        self._busy, self._first, self._last = 0.0, math.inf, -math.inf

    def handed_out(self, count: int) -> None:
        if count:
            self._first = min(self._first, time.monotonic())

    def simulated(self, attempt: Attempt) -> None:
        if not (isinstance(attempt.outcome, Failure) and attempt.outcome.kind == "superseded"):
            self._last = time.monotonic()
            if not self._durations:  # the workers may have taken a while to start
                self._first = max(min(self._first, self._last), self._last - attempt.seconds)
            self._durations.append(attempt.seconds)
            self._busy, self.count = self._busy + attempt.seconds, self.count + attempt.final

    def solved(self, seconds: float) -> None:
        self._steps.append(seconds)

    @property
    def mean(self) -> float:
        """Of the recent simulations' seconds, as is `slowest`."""
        return sum(self._durations) / max(len(self._durations), 1)

    @property
    def slowest(self) -> float:
        return max(self._durations, default=0.0)

    def idle_share(self, workers: int) -> float:
        """Between the first simulation's start and the last one's end."""
        return 1 - self._busy / (workers * (self._last - self._first)) if self._last > self._first else 0.0

    def lead(self, workers: int) -> int:
        """How many tasks to keep queued, so that no worker waits while the solver computes."""
        share = _BURST * max(self._steps, default=0.0) / self.mean if self.mean else 0.0
        return round(workers * min(share, 1.0))

    def to_conclude(self, simulations: int, stages: int) -> float:
        """Seconds for a verdict and a validation, each of whose stages ends with its slowest simulation."""
        each = (self._last - self._first) / self.count if self.count else 0.0
        tails = stages * self.slowest + min(self.slowest, _RELEASE) if simulations else 0.0
        slow_step = min(sorted(self._steps)[-_OUTLIERS - 1 :], default=0.0)
        return _SAFETY * simulations * each + tails + _VERDICT_STEPS * slow_step


@dataclass(frozen=True)
class TimeLimit:
    seconds: float
    started: float
    """By `time.monotonic`."""
    killable: bool = True
    """Whether a simulation that has begun can be given up."""

    def is_near(self, pace: Pace, needed: float = 0.0) -> bool:
        """Whether no more is left than is `needed`."""
        closing = min(_CLOSING_SHARE * self.seconds, _MOST_CLOSING)
        reserved = min(needed, _MOST_RESERVED * self.seconds) + (0.0 if self.killable else pace.slowest)
        return time.monotonic() + reserved + closing >= self.started + self.seconds

    def left(self) -> float:
        return self.started + self.seconds - time.monotonic()
