"""From a start to the nearest KKT point, or to the reason why none is reached.

A *descent* sets the conditions up at a point and follows Newton's iterates. If they stall, the next
descent is scaled afresh where they did.
"""

from dataclasses import dataclass
from itertools import islice

import numpy as np

from qso.core.arrays import Array
from qso.nlp import newton
from qso.nlp.kkt import Conditions, Point
from qso.nlp.outcome import Options, Solution, Status
from qso.nlp.program import Program, Values

_FRUITLESS = 3  # descents in a row
_POLISHES = 4  # steps from `tol` towards the aim
_FAR_OUT = 1e15  # times the start. From here on, rounding can stall a divergence.
_DIVERGED = 1e20


@dataclass(frozen=True)
class Found:
    solution: Solution
    way_down: Array | None
    """From a saddle."""
    lowest: Values | None
    """Of the feasible points on the way."""


class Descents:
    """Counts the iterations of all descents against one limit."""

    def __init__(self, options: Options) -> None:
        self._options = options
        self._lowest: Values | None = None
        self.iterations = 0

    def converge(self, program: Program, start: Values, appetite: float = 1.0) -> Found:
        """Descend again and again while that helps."""
        self._lowest = None
        self._note(program, start)
        ends: list[Point] = []
        status, record, fruitless = None, None, 0
        while not status:
            conditions = Conditions(program, ends[-1].values if ends else start, appetite)
            end, settled = self._descend(program, conditions)
            ends.append(end)
            fruitless += 1
            if not record or self._gained(program, record, end.values):
                record, fruitless = end.values, 0
            status = (
                Status.SOLVED if settled else self._verdict(program, start, ends, fruitless >= _FRUITLESS)
            )
        if status in (Status.LIMIT, Status.STALLED):
            end = min(ends, key=lambda point: self._rank(program, point.values))
        if status is Status.SOLVED and program.violation(end.values) > self._options.tol:
            status = Status.ROUNDED
        way_down = conditions.way_down(end) if status is Status.SOLVED else None
        return Found(Solution(status, end.values, end.multipliers), way_down, self._lowest)

    def _descend(self, program: Program, conditions: Conditions) -> tuple[Point, bool]:
        """The best iterate that has settled within `tol`, or else the last one; and which it is."""
        options, last = self._options, conditions.start
        best, least, polished = None, options.tol, 0
        iterates = newton.iterate(conditions.system, last, options.gamma)
        for point in islice(iterates, options.maxiter - self.iterations):
            self.iterations += 1
            self._note(program, point.values)
            step = (np.abs(point.values.x - last.values.x) / np.maximum(np.abs(last.values.x), 1.0)).max()
            gain, last = last.values.objective - point.values.objective, point
            if step > 1e-4 and gain > options.aim / 100 * abs(point.values.objective):
                # A gentle slope, such as that of log x, is within `tol` and can go on for a long way.
                best, least, polished = None, options.tol, 0
            elif (error := _error(program, conditions, point, at_rest=step < 1e-9)) <= least:
                best, least = point, error
            polished += best is not None
            if least <= options.aim or polished > _POLISHES or far_out(program, point.values, _DIVERGED):
                break
        return best or last, best is not None

    def _verdict(self, program: Program, start: Values, ends: list[Point], stalled: bool) -> Status | None:
        """On a descent that did not settle. None means that another is worth its while."""
        values, multipliers, tol = ends[-1].values, ends[-1].multipliers, self._options.tol
        if not (diverged := far_out(program, values, _DIVERGED)):
            if self.iterations >= self._options.maxiter:
                return Status.LIMIT
            if not stalled:
                return None
        fallen = (end.values for end in ends if end.values.objective < start.objective)
        if any(far_out(program, end) and self._nearly_met(program, end) for end in fallen):
            return Status.UNBOUNDED
        solved = not diverged and program.error(values, multipliers, rounded=True) <= tol
        return Status.SOLVED if solved else Status.STALLED

    def _nearly_met(self, program: Program, values: Values) -> bool:
        """Whether each constraint holds to `tol` of its terms, which is all that can be asked far out."""
        terms = 1 + abs(values.jacobian) @ np.abs(values.x)
        return bool((np.abs(program.excess(values)) <= self._options.tol * terms).all())

    def _rank(self, program: Program, values: Values) -> tuple[float, float]:
        return max(program.violation(values), self._options.tol), values.objective

    def _gained(self, program: Program, old: Values, new: Values) -> bool:
        """Half the violation, or a lower objective within the constraints."""
        (was, before), (violation, after) = self._rank(program, old), self._rank(program, new)
        lower = after < before - self._options.tol * abs(before)
        return violation < was / 2 or (lower and self._nearly_met(program, new))

    def _note(self, program: Program, values: Values) -> None:
        lower = not self._lowest or values.objective < self._lowest.objective
        if lower and program.violation(values) <= self._options.tol:
            self._lowest = values


def _error(program: Program, conditions: Conditions, point: Point, at_rest: bool) -> float:
    """The scaled error counts too, or a small enough objective would be solved anywhere."""
    scaled = conditions.system.error(point) / 100
    return max(program.error(point.values, point.multipliers, rounded=at_rest), scaled)


def far_out(program: Program, values: Values, factor: float = _FAR_OUT) -> bool:
    """Whether a variable with no bound ahead has outgrown the start by this factor."""
    far = np.abs(values.x) > factor * max(1.0, np.abs(program.start).max())
    return bool((far & np.isinf(np.where(values.x > 0, program.upper, program.lower))).any())
