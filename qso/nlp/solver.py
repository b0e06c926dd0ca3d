"""Solve a program: Newton's method on its KKT conditions, and what to do where that alone falls short.

A *descent* sets the conditions up at a point and follows Newton's iterates. If they stall, the next
descent is scaled afresh where they did. A saddle or maximum is left along its negative curvature. If
the constraints stay unmet, the same method minimises their violation, to go on from or to give up at.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum
from itertools import islice
from typing import Literal

import numpy as np
from pydantic import Field

from qso.arrays import Array
from qso.nlp import newton
from qso.nlp.elastic import least_violation
from qso.nlp.kkt import Conditions, Point
from qso.nlp.program import Program, Values, largest_in_rows
from qso.settings import Table

_FRUITLESS = 3  # descents in a row
_RESTORATIONS = 3
_POLISHES = 4  # steps from `tol` towards the aim
_ROUNDING = 1e-14
_DIVERGED = 1e20
_LOST = 1e15  # from here on, rounding can stall a divergence


class Stopping(Table):
    tol: float = Field(default=1e-6, gt=0, lt=1)
    maxiter: int = Field(default=3000, ge=0)

    @property
    def aim(self) -> float:
        """The last digits cost a step or two, and leave room for those who check in another way."""
        return self.tol / 100


class Options(Stopping):
    gamma: float = Field(default=0.3, ge=0, lt=1)
    hessian: Literal["exact", "bfgs"] = "exact"


class Status(Enum):
    """With AMPL's result codes."""

    SOLVED = 0, "solved"
    ROUNDED = 100, "solved as nearly as rounding allows, which is not within tol"
    INFEASIBLE = 200, "the constraints cannot be met: their violation has a local minimum here"
    CROSSED = 210, "the constraints cannot be met: a lower limit is above its upper one"
    UNBOUNDED = 300, "the objective improves without limit"
    LIMIT = 400, "reached the iteration limit"
    STALLED = 500, "stalled short of a solution"
    UNDEFINED = 510, "the functions or their derivatives are not finite at the start, or near it"

    def __init__(self, code: int, message: str) -> None:
        self.code, self.message = code, message


@dataclass(frozen=True)
class Solution:
    status: Status
    values: Values
    multipliers: Array
    iterations: int = 0


def solve(program: Program, options: Options) -> Solution:
    solver = _Solver(options)
    with np.errstate(all="ignore"):
        solution = solver.solve(replace(program, hessian=None) if options.hessian == "bfgs" else program)
    return replace(solution, iterations=solver.iterations)


class _Solver:
    def __init__(self, options: Options) -> None:
        self._options = options
        self.iterations = 0

    def solve(self, program: Program) -> Solution:
        x = np.clip(program.start, program.lower, program.upper)
        if (program.lower > program.upper).any() or (program.floor > program.ceiling).any():
            return _without_multipliers(Status.CROSSED, program.unknown(x))
        if not (first := next(filter(None, map(program.evaluate, _starts(program, x))), None)):
            return _without_multipliers(Status.UNDEFINED, program.unknown(x))
        solution = self._minimise(program, first)
        for _ in range(_RESTORATIONS):
            if solution.status not in (Status.STALLED, Status.UNBOUNDED) or self._feasible(
                program, solution.values
            ):
                break
            # Far out, rounding hides whether the constraints can be met. And the violation may have
            # several local minima. So the start is tried too.
            origins = [solution.values] * (not _diverged(program, solution.values, _LOST)) + [first]
            restored = self._restore(program, origins)
            if restored.status is not Status.SOLVED:
                return restored
            if solution.status is Status.UNBOUNDED:
                break
            solution = self._minimise(program, restored.values)
        return solution

    def _minimise(self, program: Program, start: Values) -> Solution:
        """Descend to a KKT point, and on to a lower one for as long as it is no minimum."""
        solution, way_down = self._converge(program, start)
        while way_down is not None:
            x, level = solution.values.x, solution.values.objective
            sides = (np.clip(x + step * way_down, program.lower, program.upper) for step in (0.1, -0.1))
            for values in filter(None, map(program.evaluate, sides)):
                found, onward = self._converge(program, values)
                sound = found.status in (Status.SOLVED, Status.ROUNDED, Status.UNBOUNDED)
                if sound and found.values.objective < level - self._options.aim * max(1, abs(level)):
                    solution, way_down = found, onward
                    break
            else:
                break
        return solution

    def _converge(self, program: Program, start: Values) -> tuple[Solution, Array | None]:
        """Descend again and again while that helps. Also returns the way down from a saddle."""
        tol, least_objective, least_violation = self._options.tol, np.inf, np.inf
        ends: list[Point] = []
        fruitless, status = 0, None
        while not status:
            conditions = Conditions(program, ends[-1].values if ends else start)
            ends.append(end := self._descend(program, conditions))
            objective, violation = end.values.objective, program.violation(end.values)
            lower = objective < least_objective and violation <= max(least_violation, tol)
            fruitless += 1
            if lower or least_violation > max(tol, 2 * violation):
                fruitless, least_objective, least_violation = 0, objective - tol * abs(objective), violation
            status = self._verdict(program, start, ends, fruitless >= _FRUITLESS)
        if status in (Status.LIMIT, Status.STALLED):
            end = min(ends, key=lambda point: program.error(point.values, point.multipliers))
        way_down = conditions.way_down(end) if status is Status.SOLVED else None
        return Solution(status, end.values, end.multipliers), way_down

    def _descend(self, program: Program, conditions: Conditions) -> Point:
        """The first iterate that meets the aim, or else the best that meets `tol`, or else the last."""
        options, point = self._options, conditions.start
        best, least, polished = None, options.tol, 0
        iterates = newton.iterate(conditions.system, point, options.gamma)
        for point in islice(iterates, options.maxiter - self.iterations):
            self.iterations += 1
            error = program.error(point.values, point.multipliers)
            if error <= options.tol:
                # The scaled error counts too, or a small enough objective would be solved anywhere.
                error = max(error, np.abs(conditions.system.error(point)).max() / 100)
                if error <= least:
                    best, least = point, error
            polished += best is not None
            if least <= options.aim or polished > _POLISHES or _diverged(program, point.values):
                break
        return best or point

    def _verdict(self, program: Program, start: Values, ends: list[Point], stalled: bool) -> Status | None:
        """None means that another descent is worth its while."""
        values, multipliers, tol = ends[-1].values, ends[-1].multipliers, self._options.tol
        if not (diverged := _diverged(program, values)) and program.error(values, multipliers) <= tol:
            return Status.SOLVED
        if not diverged and self.iterations >= self._options.maxiter:
            return Status.LIMIT
        if not (diverged or stalled):
            return None
        if any(
            _on_a_ray(program, end.values, tol) and end.values.objective < start.objective for end in ends
        ):
            return Status.UNBOUNDED
        rounded = not diverged and program.error(values, multipliers, _ROUNDING) <= tol
        return Status.ROUNDED if rounded else Status.STALLED

    def _restore(self, program: Program, origins: list[Values]) -> Solution:
        """A feasible point, which counts as solved, or else the least violation from any origin."""
        ends = []
        for values in origins:
            status = None
            while not status and not self._feasible(program, values):
                status, values = self._relieve(program, values)
            if self._feasible(program, values):
                return _without_multipliers(Status.SOLVED, values)
            ends.append(_without_multipliers(status or Status.STALLED, values))
        least = min(program.violation(end.values) for end in ends)
        near = [end for end in ends if program.violation(end.values) <= 1.01 * least]
        return min(near, key=lambda end: end.status.code)

    def _relieve(self, program: Program, values: Values) -> tuple[Status | None, Values]:
        """Minimise the violation relative to its present size. No status means that it is worth repeating."""
        elastic = least_violation(program, values)
        if not (start := elastic.evaluate(elastic.start)):
            return Status.STALLED, values
        found = self._minimise(elastic, start)
        values = program.evaluate(found.values.x[: values.x.size]) or values
        if found.status is not Status.SOLVED:
            return Status.LIMIT if found.status is Status.LIMIT else Status.STALLED, values
        return Status.INFEASIBLE if found.values.objective > 0.9 * start.objective else None, values

    def _feasible(self, program: Program, values: Values) -> bool:
        return program.violation(values) <= self._options.tol


def _starts(program: Program, x: Array) -> Iterator[Array]:
    """x, and then points further inside: modelling tools start at 0, where log x and 1/x fail."""
    yield x
    for step in (0.01, 1.0):
        margin = np.minimum(step, (program.upper - program.lower) / 4)
        yield np.clip(x + step * (x == 0), program.lower + margin, program.upper - margin)


def _diverged(program: Program, values: Values, factor: float = _DIVERGED) -> bool:
    """Whether f, or a variable with no bound ahead, has outgrown the start by this factor."""
    x, far = values.x, factor * max(1.0, np.abs(program.start).max())
    escaped = (np.abs(x) > far) & np.isinf(np.where(x > 0, program.upper, program.lower))
    return bool(escaped.any() or values.objective < -(far**3))


def _on_a_ray(program: Program, values: Values, tol: float) -> bool:
    """Whether the point is far out, and meets the constraints as well as can be told at that distance."""
    reach = 1 + largest_in_rows(values.jacobian) * np.abs(values.x).max()
    return _diverged(program, values, _LOST) and bool((np.abs(program.excess(values)) <= tol * reach).all())


def _without_multipliers(status: Status, values: Values) -> Solution:
    return Solution(status, values, np.zeros_like(values.constraints))
