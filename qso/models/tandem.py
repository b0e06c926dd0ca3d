"""A continuous-flow production line: unreliable machines in series, with a buffer between each pair.

Machines fail by volume, so the volumes at which they fail do not depend on the flow rates. The
simulation therefore advances in volume rather than time. T[i](v), the time at which machine i has
processed volume v, is the earliest that these three rules allow:

    T[i](v) ≥ T[i](u) + (v - u) / rate[i] + repairs of i between u and v     it works at its own rate
    T[i](v) ≥ T[i-1](v)                                                      it can be starved
    T[i](v) ≥ T[i+1](v - buffer[i])                                          it can be blocked

So T is the length of a longest path. Between one failure and the next on that path, length is linear
in the volume spent on each machine, so one machine takes it all. That leaves a single sweep over a
list known in advance. It gives the same sample path as following the buffers through time, but has
no buffer level to compare with empty or full, and so nothing for round-off to upset.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:
    from qso import Run

OUTPUTS: tuple[str, ...] = ("time_per_unit",)

MVTF = (100.0, 90.0, 100.0, 90.0, 90.0)
MTTR = (10.0, 4.5, 6.0, 4.5, 4.5)
BUFFERS = (10.0, 10.0, 10.0, 10.0)

_Stop = tuple[float, int, float]  # volume, machine, duration


def simulate(
    x: ArrayLike,
    run: "Run",
    *,
    mvtf: Sequence[float] = MVTF,
    mttr: Sequence[float] = MTTR,
    buffers: Sequence[float] = BUFFERS,
    units: float = 49_500,
    warm_up: float = 500,
) -> dict[str, float]:
    """The time per unit at flow rates `x`, over the `units` that leave the line after `warm_up`.

    `mvtf` is each machine's mean volume to failure and `mttr` its mean time to repair. The line
    starts with its buffers empty and its machines working.
    """
    rates = np.asarray(x, dtype=float)
    if np.ndim(mvtf) != 1 or len(mvtf) == 0:
        raise ValueError(f"mvtf must list one volume for each machine, not {mvtf}")
    machines = len(mvtf)
    for name, shape, size in (
        ("x", rates.shape, machines),
        ("mttr", np.shape(mttr), machines),
        ("buffers", np.shape(buffers), machines - 1),
    ):
        if shape != (size,):
            raise ValueError(f"{name} must have length {size} to go with mvtf, but has shape {shape}")
    for name, values in ("flow rates", rates), ("mvtf", mvtf), ("units", units):
        if not np.all(np.isfinite(values) & np.greater(values, 0)):
            raise ValueError(f"{name} must be positive and finite, not {values}")
    for name, values in ("mttr", mttr), ("buffers", buffers), ("warm_up", warm_up):
        if not np.all(np.isfinite(values) & np.greater_equal(values, 0)):
            raise ValueError(f"{name} must be finite and not negative, not {values}")

    total = warm_up + units
    failures = [
        (volume, machine, repair)
        for machine in range(machines)
        for volume, repair in _failures(run.numpy(machine), mvtf[machine], mttr[machine], total)
    ]
    # The clock is read by stopping the last machine for no time.
    first, last = (warm_up, machines - 1, 0.0), (total, machines - 1, 0.0)
    stops = sorted([first, *failures, last])
    times = _stop_times(stops, rates, buffers)
    return {"time_per_unit": (times[stops.index(last)] - times[stops.index(first)]) / units}


def _failures(rng: np.random.Generator, mvtf: float, mttr: float, total: float) -> list[tuple[float, float]]:
    """The volume at which each failure of one machine comes, up to `total`, and its repair time."""
    failures: list[tuple[float, float]] = []
    volume = 0.0
    while True:
        for life, repair in rng.exponential((mvtf, mttr), size=(256, 2)).tolist():
            volume += life
            if volume >= total:
                return failures
            failures.append((volume, repair))


def _stop_times(stops: list[_Stop], rates: NDArray[np.float64], buffers: Sequence[float]) -> list[float]:
    """The time at which each stop begins. The stops are in order of volume."""
    volumes, stopped, durations = zip(*stops, strict=True)
    machines = range(len(rates))
    # lead[i, j]: how far machine i can get ahead of machine j. Zero unless i is upstream.
    lead = np.array([[sum(buffers[i:j]) for j in machines] for i in machines], dtype=float)

    # A stop of machine j at volume v meets each machine i twice. It cannot begin until i has reached
    # v - lead[j, i], and i cannot pass v + lead[i, j] until it is over.
    offsets = np.stack([-lead, lead.T], axis=1)  # indexed by (j, whether the stop is over, i)
    meetings = np.reshape(volumes, (-1, 1, 1)) + offsets[list(stopped)]
    order = np.argsort(meetings, axis=None, kind="stable")  # in a tie, a stop begins before it ends
    indices = (index.tolist() for index in np.unravel_index(order, meetings.shape))
    flow_times = (meetings / rates).ravel()[order].tolist()  # to get there if never held up

    begins = [0.0] * len(stops)
    delays = [0.0] * len(rates)  # how far the stops so far have put each machine behind its flow time
    for stop, over, machine, flow_time in zip(*indices, flow_times, strict=True):
        if over:
            delays[machine] = max(delays[machine], begins[stop] + durations[stop] - flow_time)
        else:
            begins[stop] = max(begins[stop], flow_time + delays[machine])
    return begins
