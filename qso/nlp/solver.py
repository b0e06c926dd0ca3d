"""Solve a program: Newton's method on its KKT conditions, and what to do where that alone falls short.

A KKT point is left for a lower one if there is a reason to doubt it. If the constraints stay unmet, the
same method minimises their violation, to go on from or to give up at.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from qso.core.arrays import Array
from qso.nlp.descent import Descents, Found, far_out
from qso.nlp.elastic import least_violation
from qso.nlp.outcome import Options, Solution, Status
from qso.nlp.program import Program, Values, starts

_APPETITES = (1.0, 1e-2, 1e-4)  # after each restoration: a greedy objective can drag x out again


def solve(program: Program, options: Options) -> Solution:
    solver = _Solver(options)
    with np.errstate(all="ignore"):
        solution = solver.solve(replace(program, hessian=None) if options.hessian == "bfgs" else program)
    return replace(solution, iterations=solver.descents.iterations)


class _Solver:
    def __init__(self, options: Options) -> None:
        self._options, self.descents = options, Descents(options)

    def solve(self, program: Program) -> Solution:
        x = program.inside(program.start)
        if (program.lower > program.upper).any() or (program.floor > program.ceiling).any():
            return _without_multipliers(Status.CROSSED, program.unknown(x))
        candidates = map(program.evaluate, starts(x, program.lower, program.upper))
        if not (first := next(filter(None, candidates), None)):
            return _without_multipliers(Status.UNDEFINED, program.unknown(x))
        solution = self._minimise(program, first)
        for appetite in _APPETITES:
            failed = solution.status in (Status.STALLED, Status.UNBOUNDED)
            if not failed or self._feasible(program, solution.values):
                break
            failure, values = self._restore(program, _origins(program, first, solution.values))
            if failure:
                return _without_multipliers(failure, values)
            if solution.status is Status.UNBOUNDED:
                break
            solution = self._minimise(program, values, appetite)
        return solution

    def _minimise(self, program: Program, start: Values, appetite: float = 1.0) -> Solution:
        """Descend to a KKT point, and on to a lower one for as long as a doubt about it proves right."""
        found = self.descents.converge(program, start, appetite)
        doubts = _doubts(program, start, found)
        while origin := next(doubts, None):
            other, level = self.descents.converge(program, origin), found.solution.values.objective
            sound = other.solution.status in (Status.SOLVED, Status.ROUNDED, Status.UNBOUNDED)
            if sound and other.solution.values.objective < level - self._options.aim * max(1, abs(level)):
                found, doubts = other, _doubts(program, origin, other)
        return found.solution

    def _restore(self, program: Program, origins: Iterator[Values]) -> tuple[Status | None, Values]:
        """A feasible point, or else why there is none and the least violation from any origin."""
        ends = []
        for values in origins:
            failure = None
            while not failure and not self._feasible(program, values):
                failure, values = self._relieve(program, values)
            if not failure or self._feasible(program, values):
                return None, values
            ends.append((failure, values))
        least = min(program.violation(values) for _, values in ends)
        near = [(failure, values) for failure, values in ends if program.violation(values) <= 1.01 * least]
        return min(near, key=lambda end: end[0].code)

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


def _doubts(program: Program, start: Values, found: Found) -> Iterator[Values]:
    """Points from which a KKT point might be bettered."""
    if found.solution.status is not Status.SOLVED:
        return
    x, level = found.solution.values.x, found.solution.values.objective
    if found.lowest and found.lowest.objective < level - 1e-3 * max(1, abs(level)):
        yield found.lowest  # Ψ is also small on a plateau, to which a step may have jumped
    direction: Array | None = found.way_down
    if direction is None and np.allclose(x, start.x, atol=1e-6):  # as at 0, where xyz has no curvature either
        direction = _inwards(program, x)
    if direction is not None:
        sides = (program.inside(x + step * direction) for step in (0.1, -0.1))
        yield from filter(None, map(program.evaluate, sides))


def _origins(program: Program, first: Values, last: Values) -> Iterator[Values]:
    """Where to look for a feasible point from. The violation may have several minima, and flat stretches."""
    if not far_out(program, last):  # there, rounding hides whether the constraints are met
        yield last
    yield first
    if distant := program.evaluate(program.inside(first.x + _inwards(program, first.x, 100))):
        yield distant


def _inwards(program: Program, x: Array, sizes: float = 1.0) -> Array:
    """A move away from the nearer bounds by about `sizes` times x, uneven so that it breaks symmetries."""
    room = np.minimum(program.upper - program.lower, sizes * np.maximum(np.abs(x), 1.0))
    uneven = np.random.default_rng(0).uniform(0.4, 0.9, x.size)
    return np.where(program.upper - x < x - program.lower, -room, room) * uneven


def _without_multipliers(status: Status, values: Values) -> Solution:
    return Solution(status, values, np.zeros_like(values.constraints))
