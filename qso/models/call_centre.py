"""A day in a call centre with shifts, impatient callers and a limited number of lines.

Calls are answered in order, so the fate of each is settled on arrival by those before it. One pass
over the calls therefore does the work of an event calendar. Times are minutes since opening.
"""

from heapq import heapify, heappop, heappush, heapreplace
from itertools import cycle
from math import inf, pi
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qso.models import checks

if TYPE_CHECKING:
    from qso import Run

HOURS = 16
SHIFTS = 17  # one starts every half hour

OUTPUTS: tuple[str, ...] = ("cost", *(f"surplus{hour}" for hour in range(1, HOURS + 1)))

_ARRIVALS, _HANDLING, _PATIENCE = range(3)  # sources of randomness
_CLOSING = 60.0 * HOURS
_WORK, _LUNCH = 480.0, 30.0
_LUNCH_AFTER = (180.0, 210.0, 240.0, 270.0)

_Agent = tuple[float, float, float, float]  # when it is next free, stops, comes back, and goes home
_NOBODY: _Agent = (inf, inf, inf, inf)


def simulate(
    x: ArrayLike,
    run: "Run",
    *,
    base_rate: float = 500.0,
    swing: float = 500.0,
    handling_mean: float = 6.0,
    handling_variance: float = 2.0,
    patience_mean: float = 2.0,
    patience_variance: float = 1.0,
    lines: int = 150,
    wage: float = 18.0,
    answer_seconds: float = 20.0,
    target: float = 0.8,
) -> dict[str, float]:
    """The day's wages if `x[j]` agents start j half hours after opening, and each hour's surplus.

    The surplus is the number of that hour's calls answered within `answer_seconds`, less `target`
    times the number made. At hour t, calls come at base_rate + swing · sin(π(3t - 16) / 32) an hour.
    """
    starting = np.asarray(x, dtype=float)
    if starting.shape != (SHIFTS,):
        raise ValueError(f"x must hold the agents on each of {SHIFTS} shifts, not {starting.tolist()}")
    checks.whole(0, x=starting)
    checks.whole(1, lines=lines)
    checks.positive(base_rate=base_rate, handling_mean=handling_mean, handling_variance=handling_variance)
    checks.positive(patience_mean=patience_mean, patience_variance=patience_variance)
    checks.not_negative(wage=wage, answer_seconds=answer_seconds)
    for name, value, most in ("swing", swing, base_rate), ("target", target, 1):
        if not 0 <= value <= most:
            raise ValueError(f"{name} must be from 0 to {most}, not {value}")

    times = _arrivals(run.numpy(_ARRIVALS), base_rate, swing)
    handling, patience = (
        run.numpy(source).gamma(mean**2 / variance, variance / mean, times.size).tolist()
        for source, mean, variance in (
            (_HANDLING, handling_mean, handling_variance),
            (_PATIENCE, patience_mean, patience_variance),
        )
    )
    waits = _waits(times.tolist(), handling, patience, _roster(starting), lines)
    prompt = np.less_equal(waits, answer_seconds / 60)
    surplus = np.bincount((times // 60).astype(int), prompt - float(target), HOURS)
    cost = wage * _WORK / 60 * starting.sum()
    return dict(zip(OUTPUTS, map(float, (cost, *surplus)), strict=True))


def _arrivals(rng: np.random.Generator, base_rate: float, swing: float) -> NDArray[np.float64]:
    """Calls at the peak rate, thinned."""
    peak = base_rate + swing
    hours = np.sort(rng.uniform(0, HOURS, rng.poisson(peak * HOURS)))
    rates = base_rate + swing * np.sin(pi * (3 * hours - 16) / 32)
    return 60 * hours[rng.uniform(0, peak, hours.size) < rates]


def _roster(starting: NDArray[np.float64]) -> list[_Agent]:
    """Each shift's agents take the four lunch times in turn. Those there at closing clear the queue."""
    agents = []
    for shift, count in enumerate(starting.astype(int).tolist()):
        start = 30.0 * shift
        end = start + _WORK + _LUNCH
        for _, after in zip(range(count), cycle(_LUNCH_AFTER)):
            agents.append((start, start + after, start + after + _LUNCH, end if end < _CLOSING else inf))
    return agents


def _waits(
    times: list[float], handling: list[float], patience: list[float], roster: list[_Agent], lines: int
) -> list[float]:
    """How long each caller is on hold before an answer. Infinite for one who is blocked or hangs up."""
    agents = [*roster, _NOBODY]
    heapify(agents)
    hang_ups = [inf]  # one for each line in use, and one to keep the heap from emptying
    waits = []
    for now, talk, limit in zip(times, handling, patience, strict=True):
        while hang_ups[0] <= now:
            heappop(hang_ups)
        if len(hang_ups) > lines:
            waits.append(inf)
            continue

        # An agent who stops before this call could begin is lost to all later calls too, until it is back.
        while True:
            free, stop, back, home = agents[0]
            answer = free if free > now else now
            if answer < stop or free == inf:
                break
            heapreplace(agents, (max(free, back), home, inf, inf))

        if answer - now <= limit:
            heapreplace(agents, (answer + talk, stop, back, home))
            heappush(hang_ups, answer + talk)
            waits.append(answer - now)
        else:
            heappush(hang_ups, now + limit)
            waits.append(inf)
    return waits
