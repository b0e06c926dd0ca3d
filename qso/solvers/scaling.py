"""Measure the scales that the start and the bounds leave in doubt.

A start of 0 between bounds of ±10⁶ may belong to a variable of size 1 or of size 10⁵, and a start
of 10⁻⁹ may be a capacitance or stand for 0. Only simulations can tell. So each such variable is
moved alone, by ever shorter steps, and its scale is the step that does best.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from qso.core.arrays import Array
from qso.core.problem import Problem
from qso.numerics.scales import DOUBT_RATIO, implied_bounds, plausible_sizes
from qso.numerics.space import Space
from qso.solvers.protocol import Asking
from qso.solvers.search import Search, Waiting
from qso.solvers.start import at_random

_RATIO = 30.0  # at most, between one step and the next: a search soon makes up for its square root
_MOST_STEPS = 6
_SHARE = 0.25  # of the budget, at most
_SPARE_RADIUS = 0.5  # stated scales, for the points that keep workers busy meanwhile
_NEGLIGIBLE = 0.01  # relative change of the objective and the constraints
_DECADE = 10.0
_TINY = 1e-3  # under an upper bound of 1 or more, a start this small may stand for 0
_PLATEAU = 0.25  # of the best gain: a step that gains less has not left the start's level

Rank = tuple[float, float]  # violation, then objective
_FAILED = (math.inf, math.inf)


@dataclass
class _Line:
    """The search along one variable."""

    variable: int
    steps: list[float]  # from the longest down; the last is the least plausible size, and is not tried
    start: Rank
    ranks: list[Rank] = field(default_factory=list)  # one for each step that was tried
    point: Array | None = None  # the best, if it beats the start
    chosen: int | None = None  # among the steps
    done: bool = False
    flat: bool = False  # a step of many times the start changes next to nothing

    @property
    def best_gain(self) -> float:
        return self._gain(min([self.start, *self.ranks]))

    def take_in(self, rank: Rank, x: Array, negligible: bool) -> None:
        """Go on down while that improves, or until a step is so short that it changes next to nothing."""
        if rank < min([self.start, *self.ranks]):
            self.point, self.chosen = x, len(self.ranks)
        elif self.point is not None or negligible:
            self.done = True
            self.chosen = len(self.ranks) if self.point is None else self.chosen
            on_plateau = self.point is None or abs(self._gain(rank)) < _PLATEAU * self.best_gain
            self.flat = on_plateau and self._is_long(len(self.ranks))
        self.ranks.append(rank)
        self.done |= len(self.ranks) == len(self.steps) - 1

    def compare(self, gain: float) -> None:
        """Beside the `gain` of another variable, small changes are negligible too. They may be noise."""
        level = [i for i, rank in enumerate(self.ranks) if abs(self._gain(rank)) < gain]
        if level and self.best_gain < gain / 2:
            self.chosen, self.flat = level[0], self._is_long(level[0])

    def scale(self) -> float:
        """Of the sizes that remain, 1 is the likeliest. It errs upwards, as noise hides a step too short."""
        if self.chosen is None:  # nothing helped, or the budget ended the search
            return min(max(1.0, self.steps[-1]), self.steps[len(self.ranks)])
        step, longer = self.steps[self.chosen], self.steps[max(self.chosen - 1, 0)]
        return min(max(1.0, math.sqrt(step * longer)), longer)

    def _gain(self, rank: Rank) -> float:
        """The violation counts until there is none."""
        if self.start[0]:
            return self.start[0] - rank[0]
        return -math.inf if rank[0] else self.start[1] - rank[1]

    def _is_long(self, step: int) -> bool:
        return self.steps[step] > _DECADE * self.steps[-1]


def measured(search: Search, space: Space) -> Asking[Space]:
    """The space with measured scales. The simulations are stored, so a search begins at the best."""
    problem, start = search.problem, space.origin
    doubtful = _doubtful(search, space)
    path, allowance = range(spent := search.plan.shortest_path), _SHARE * search.limit
    if not doubtful or problem.units is not None:
        return space
    spare = at_random(space, space.z(start), _SPARE_RADIUS, search.generator())
    waiting = Waiting(lambda free: spare.fill(free) if search.spent < allowance else [])
    if not (yield from search.simulate([(start, r) for r in path], waiting=waiting)):
        return space
    rank, values = _outcome(search, start)
    if rank < _FAILED and (y := search.store[start].mean(path)) is not None:
        search.recommend(start, y)
    lines = [_Line(i, _steps(*sizes), rank) for i, sizes in doubtful.items()]

    while going := [line for line in lines if not line.done]:
        trials = [_moves(space, line.variable, line.steps[len(line.ranks)]) for line in going]
        if (spent := spent + len(path) * sum(map(len, trials))) > allowance:
            break
        search.explain("the scales of %d variables are in doubt, so it moves each alone", len(going))
        yield from search.simulate(
            [(x, r) for points in trials for x in points for r in path], waiting=waiting
        )
        for line, points in zip(going, trials, strict=True):
            x = min(points, key=lambda x: _outcome(search, x)[0], default=start)
            rank, there = _outcome(search, x) if points else (_FAILED, np.full(1, np.nan))
            line.take_in(rank, x, np.allclose(there, values, rtol=_NEGLIGIBLE, atol=0))
    for line in lines:
        line.compare(max(other.best_gain for other in lines))

    moved = [line.point - start for line in lines if line.point is not None]
    if len(moved) > 1:
        yield from search.simulate([(space.x(space.z(start + sum(moved))), r) for r in path], waiting=waiting)
    return _rescaled(problem, space, lines)


def _doubtful(search: Search, space: Space) -> dict[int, tuple[float, float]]:
    """The variables whose size is in doubt, each with the least and the greatest that it may have."""
    lower, upper = implied_bounds(search.problem)
    least, most = plausible_sizes(space.origin, lower, upper)
    near_zero = (space.origin <= _DECADE * lower) | ((space.origin <= _TINY) & (upper >= 1))
    known = space.log & ~near_zero
    return {int(i): (least[i], most[i]) for i in np.flatnonzero((most > DOUBT_RATIO * least) & ~known)}


def _steps(least: float, most: float) -> list[float]:
    count = min(math.ceil(math.log(most / least, _RATIO)), _MOST_STEPS)
    return np.geomspace(most, least, count + 1).tolist()


def _moves(space: Space, variable: int, step: float) -> list[Array]:
    """The permitted points a step to either side. One that a bound stops short is of no use."""
    targets = [space.origin + sign * step * np.eye(space.origin.size)[variable] for sign in (1, -1)]
    points = [space.x(space.z(target)) for target in targets]
    return [x for x in points if abs(x[variable] - space.origin[variable]) > step / 4]


def _outcome(search: Search, x: Array) -> tuple[Rank, Array]:
    y = search.store[x].mean(range(search.plan.shortest_path))
    if y is None or not np.isfinite(values := search.functions(x, y)).all():
        return _FAILED, np.full(1, np.nan)
    return (search.functions.violation(values), float(values[0])), values


def _rescaled(problem: Problem, space: Space, lines: list[_Line]) -> Space:
    """Where a log scale would put the start on a plateau, it gives way to a linear one unless it was set."""
    units, log = space.units.copy(), space.log.copy()
    for line in lines:
        i = line.variable
        near_zero = space.origin[i] <= min(_TINY * problem.upper[i], _TINY, _DECADE * problem.lower[i])
        unproven = near_zero and not line.done
        log[i] &= not (line.flat or unproven) or bool(problem.log and problem.log[i])
        units[i] = units[i] if log[i] else line.scale()
    return Space(replace(problem, start=space.origin, log=tuple(log.tolist()), units=units))
