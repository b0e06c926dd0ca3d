"""Ambulances in a square city with a grid of streets. Each goes back to its own base when it is free.

Calls are answered in order, so one pass over them is the whole simulation. Positions are fractions
of the city's side, and times are minutes.
"""

from math import copysign
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from qso.models import checks

if TYPE_CHECKING:
    from qso import Run

OUTPUTS: tuple[str, ...] = ("response",)

_ARRIVALS, _PLACES, _SCENES = range(3)  # sources of randomness
_HOT_SPOT = 0.8  # calls are densest where both coordinates have this value

_Place = tuple[float, float]


def simulate(
    x: ArrayLike,
    run: "Run",
    *,
    arrival_rate: float = 1.0,
    scene_mean: float = 45.0,
    scene_sd: float = 15.0,
    fast_speed: float = 60.0,
    slow_speed: float = 40.0,
    side: float = 30.0,
    calls: int = 1000,
) -> dict[str, float]:
    """The mean minutes from a call until an ambulance is there, leaving out the first 1% of calls.

    `x` holds two coordinates for each ambulance's base. `arrival_rate` is per hour, the scene times
    are in minutes, the speeds in km/h and `side` in km. Every ambulance starts at its base.
    """
    coordinates = np.asarray(x, dtype=float)
    if coordinates.ndim != 1 or coordinates.size == 0 or coordinates.size % 2:
        raise ValueError(f"x must hold two coordinates for each base, not {coordinates.tolist()}")
    if not np.all((coordinates >= 0) & (coordinates <= 1)):
        raise ValueError(f"coordinates must be from 0 to 1, not {coordinates.tolist()}")
    checks.positive(arrival_rate=arrival_rate, scene_mean=scene_mean, scene_sd=scene_sd)
    checks.positive(fast_speed=fast_speed, slow_speed=slow_speed, side=side)
    checks.whole(1, calls=calls)
    calls = int(calls)

    times = run.numpy(_ARRIVALS).exponential(60 / arrival_rate, calls).cumsum()
    places = _places(run.numpy(_PLACES), calls)
    scenes = run.numpy(_SCENES).gamma((scene_mean / scene_sd) ** 2, scene_sd**2 / scene_mean, calls)
    fast, slow = fast_speed / side / 60, slow_speed / side / 60  # sides per minute

    bases: list[_Place] = [(east, north) for east, north in coordinates.reshape(-1, 2).tolist()]
    last_scene = bases.copy()
    free_at = [0.0] * len(bases)
    responses = []
    for time, place, scene in zip(times.tolist(), places, scenes.tolist(), strict=True):
        # If all are busy, the call waits for the first to finish, which sets out from its scene.
        start = max(time, min(free_at))
        distance, sent = min(
            (_distance(_on_the_way(last_scene[i], bases[i], (start - free) * slow), place), i)
            for i, free in enumerate(free_at)
            if free <= start
        )
        there = start + distance / fast
        responses.append(there - time)
        last_scene[sent], free_at[sent] = place, there + scene
    return {"response": float(np.mean(responses[calls // 100 :]))}


def _places(rng: np.random.Generator, count: int) -> list[_Place]:
    """By rejection, from a density that falls linearly with street distance, to 0 at the origin."""
    places: list[_Place] = []
    while len(places) < count:
        draws = rng.random((1024, 3))
        kept = np.abs(draws[:, :2] - _HOT_SPOT).sum(axis=1) < 2 * _HOT_SPOT * draws[:, 2]
        places += [(east, north) for east, north, _ in draws[kept].tolist()]
    return places[:count]


def _distance(a: _Place, b: _Place) -> float:
    return abs(a[0] - b[0]) + abs(a[1] - b[1])


def _on_the_way(origin: _Place, goal: _Place, driven: float) -> _Place:
    """Where a vehicle has got to, if it drives north or south first and stops at its goal."""
    across, up = goal[0] - origin[0], goal[1] - origin[1]
    if driven < abs(up):
        return origin[0], origin[1] + copysign(driven, up)
    if driven < abs(up) + abs(across):
        return origin[0] + copysign(driven - abs(up), across), goal[1]
    return goal
