"""A call centre: unequal operators, a limited queue, and callers who may try again when it is full.

Every random number comes from one stream, in the order of the events. When a change in x swaps two
events, all later numbers go to other uses, so the sample path is rough. That is the model's purpose.
"""

from collections import deque
from collections.abc import Iterator
from heapq import heappop, heappush, heapreplace
from itertools import chain, count
from math import inf, log1p
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from qso import Run

OUTPUTS: tuple[str, ...] = ("lost", "wait")


def simulate(
    x: ArrayLike,
    run: "Run",
    *,
    calls: int = 100_000,
    queue_size: int = 100,
    arrival_rate: float = 3.0,
    callback_probability: float = 0.1,
    callback_delay: float = 0.4,
) -> dict[str, float]:
    """The fraction of callers lost, and the mean time on hold of the rest, at service rates `x`.

    The centre starts empty, and runs until each of `calls` new callers is answered or lost.
    """
    rates = np.asarray(x, dtype=float)
    if rates.ndim != 1 or rates.size == 0:
        raise ValueError(f"x must hold one service rate for each operator, not {rates.tolist()}")
    for name, value in (
        ("service rates", rates),
        ("arrival_rate", arrival_rate),
        ("callback_delay", callback_delay),
    ):
        if not np.all(np.isfinite(value) & np.greater(value, 0)):
            raise ValueError(f"{name} must be positive and finite, not {value}")
    for name, number, least in ("calls", calls, 1), ("queue_size", queue_size, 0):
        if not (number >= least and number % 1 == 0):
            raise ValueError(f"{name} must be a whole number, at least {least}, not {number}")
    if not 0 <= callback_probability < 1:
        raise ValueError(f"callback_probability must be at least 0 and below 1, not {callback_probability}")

    draws = _exponentials(run.numpy(0))
    mean_service: list[float] = (1 / rates).tolist()
    mean_gap = 1 / arrival_rate
    callback_below = -log1p(-callback_probability)  # an exponential is below -log(1 - p) with chance p

    # The calendar is the next new caller and two heaps. An entry at infinity keeps each from emptying.
    arrival = next(draws) * mean_gap
    callbacks = [inf]
    hang_ups = [(inf, -1)]  # (time, operator)

    operators = len(mean_service)
    idle = [True] * operators
    turn = 0  # the operator who is offered the next call first
    on_hold: deque[float] = deque()  # when each waiting caller rang
    to_come, lost, waited = int(calls), 0, 0.0

    while True:
        now = arrival if arrival < callbacks[0] else callbacks[0]

        while hang_ups[0][0] < now:
            time, operator = hang_ups[0]
            if on_hold:
                waited += time - on_hold.popleft()
                heapreplace(hang_ups, (time + next(draws) * mean_service[operator], operator))
            else:
                heappop(hang_ups)
                idle[operator] = True

        if now == inf:
            return {"lost": lost / calls, "wait": waited / (calls - lost)}
        if now == arrival:
            to_come -= 1
            arrival = now + next(draws) * mean_gap if to_come else inf
        else:
            heappop(callbacks)

        if len(hang_ups) <= operators:  # someone is idle
            while not idle[turn]:
                turn = (turn + 1) % operators
            idle[turn] = False
            heappush(hang_ups, (now + next(draws) * mean_service[turn], turn))
            turn = (turn + 1) % operators
        elif len(on_hold) < queue_size:
            on_hold.append(now)
        elif next(draws) < callback_below:
            heappush(callbacks, now + next(draws) * callback_delay)
        else:
            lost += 1


def _exponentials(rng: np.random.Generator) -> Iterator[float]:
    """Standard exponentials without end, drawn in blocks because a call to NumPy costs several events."""
    return chain.from_iterable(rng.standard_exponential(4096).tolist() for _ in count())
