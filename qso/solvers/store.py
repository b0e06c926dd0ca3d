"""The sample store: the outputs of every simulation that a search knows, by point and replication."""

import copy
import logging
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
from scipy.special import bdtrc

from qso.core.arrays import Array
from qso.core.errors import ProblemError
from qso.core.functions import ProblemFunctions
from qso.core.messages import Failure, Outcome, Task
from qso.core.outputs import Layout, Outputs, UnusableOutputs, why_unusable
from qso.core.problem import Problem

EARLIER = -1
"""The replication of a stochastic simulator's warm start, whose random numbers are not known."""
CLEAN_UP, VALIDATION = 2**29, 2**30
"""The first replications of those that are reserved: for choosing among answers, and for rescoring one."""
_BAD_LUCK, _TOO_UNLUCKY = 0.1, 0.01  # a failure rate that is always put down to chance, and the test's level


@dataclass(slots=True)
class Point:
    """All that is known of one x. A replication that failed has None for its outputs."""

    x: Array
    outputs: dict[int, Array | None] = field(default_factory=dict)

    def mean(self, replications: Iterable[int]) -> Array | None:
        """None if any of them is lacking: a mean of the survivors would not compare with other points'."""
        rows = [self.outputs.get(replication) for replication in replications]
        return None if any(row is None for row in rows) else np.mean(np.array(rows), axis=0)


class SampleStore:
    def __init__(self, problem: Problem, stochastic: bool) -> None:
        self._problem = problem
        self.points: dict[tuple[float, ...], Point] = {}
        self.layout: Layout | None = None
        self.first_failure: Failure | None = None
        self._functions: ProblemFunctions | None = None
        self._confirmed = False  # the layout is the simulator's, and not only the warm start's
        for x, outputs in problem.warm_start:
            if isinstance(outcome := self.judged(x, outputs), Failure):
                logging.getLogger("qso").warning(
                    "warm_start: the row at %s is left out: %s", x, outcome.message
                )
            else:
                self.layout = self.layout or Layout.of(outputs)
                self._put(tuple(x.tolist()), EARLIER if stochastic else 0, self.layout.vector(outputs))

    def __getitem__(self, x: Array) -> Point:
        """What is known of x, which may be nothing."""
        return self.points.get(tuple(x.tolist())) or Point(x)

    @property
    def functions(self) -> ProblemFunctions:
        """The objective and constraints, which are known once a simulation has succeeded."""
        if self._functions is None:
            assert self.layout
            x, y = next((p.x, y) for p in self.points.values() for y in p.outputs.values() if y is not None)
            self._functions = ProblemFunctions(self._problem, self.layout, x, y)
        return self._functions

    def estimate(self, x: Array, path: Sequence[int], scale: Array) -> Array | None:
        """The mean over a sample path. None if all of it failed at x, or more than chance explains.

        One that failed is filled in by how it stood to the others at the nearest point where it worked.
        A mean of the survivors would not compare with other points', and look good if the bad ones fail.
        """
        own = self[x].outputs
        good = [r for r in path if own[r] is not None]
        if len(good) == len(path) or not good:
            return self[x].mean(path)
        if bdtrc(len(path) - len(good) - 1, len(path), self._usual_failure_rate()) < _TOO_UNLUCKY:
            return None
        others = sorted(self.points.values(), key=lambda point: float(np.abs((point.x - x) / scale).sum()))
        rows = [own[r] for r in good]
        for r in (r for r in path if own[r] is None):
            for other in (point for point in others if point.outputs.get(r) is not None):
                if common := [s for s in good if other.outputs.get(s) is not None]:
                    rows.append(self[x].mean(common) + other.outputs[r] - other.mean(common))  # type: ignore[operator]
                    break
        return np.asarray(np.mean(np.array(rows), axis=0))

    def repeatable(self) -> bool:
        """Whether no point has given two different results."""
        known = ([y for y in point.outputs.values() if y is not None] for point in self.points.values())
        return all(np.array_equal(y, own[0], equal_nan=True) for own in known for y in own[1:])

    def _usual_failure_rate(self) -> float:
        """The median point's, among those that work at all."""
        shares = (np.mean([y is None for y in point.outputs.values()]) for point in self.points.values())
        return max(float(np.median([share for share in shares if share < 1])), _BAD_LUCK)

    def copy(self) -> "SampleStore":
        twin = copy.copy(self)
        twin.points = {key: Point(point.x, dict(point.outputs)) for key, point in self.points.items()}
        twin._functions = None
        return twin

    def add(self, x: tuple[float, ...], replication: int, outcome: Outcome) -> bool:
        """Returns whether the simulation succeeded."""
        if not (self._confirmed or isinstance(outcome, Failure)):
            self._confirm(np.array(x), outcome)
        if isinstance(outcome := self.judged(np.array(x), outcome), Failure):
            self.first_failure = self.first_failure or outcome
        self._put(x, replication, None if isinstance(outcome, Failure) else self._vector(outcome))
        return not isinstance(outcome, Failure)

    def outcome(self, task: Task) -> Outcome:
        y = self.points[task.x].outputs[task.replication]
        return Failure("output", "it failed") if y is None or not self.layout else self.layout.outputs(y)

    def judged(self, x: Array, outcome: Outcome) -> Outcome:
        """A simulation has failed if the objective or a constraint depends on an output that it lacks."""
        if isinstance(outcome, Failure):
            return outcome
        own = Layout.of(outcome)
        layout = self.layout or own
        try:
            y = layout.vector(outcome)
        except UnusableOutputs as error:
            return Failure("output", str(error)) if self._confirmed else outcome
        if np.isnan(y).any():
            for i in (self._functions or ProblemFunctions(self._problem, layout, x, y)).missing(x, y):
                return Failure("output", why_unusable(layout.label(int(i)), np.nan))
        if own != layout and layout.names and (new := set(own.names or ()) - set(layout.names)):
            with suppress(ProblemError):
                y = own.vector(outcome)
                for i in ProblemFunctions(self._problem, own, x, y).depend_on(x, y, new):
                    return Failure(
                        "output", f"{own.label(int(i))} counts, but the first simulation gave none"
                    )
        return outcome

    def _confirm(self, x: Array, outputs: Outputs) -> None:
        """A warm start may have the simulator's names in another order, unless positions are used."""
        own = Layout.of(outputs)
        self.layout, self._confirmed = self.layout or own, True
        try:
            y = self.layout.vector(outputs)
            if own.sequence and self.layout.names and own.names != self.layout.names:
                as_returned = ProblemFunctions(self._problem, own, x, z := own.vector(outputs))(x, z)
                if not np.allclose(as_returned, self.functions(x, y), equal_nan=True):
                    raise UnusableOutputs(f"its outputs ({self.layout}) are in another order than {own}")
        except UnusableOutputs as error:
            raise ProblemError(f"warm_start does not match the simulator: {error}") from None

    def _vector(self, outputs: Outputs) -> Array:
        assert self.layout
        return self.layout.vector(outputs)

    def _put(self, x: tuple[float, ...], replication: int, y: Array | None) -> None:
        if x not in self.points:
            self.points[x] = Point(np.array(x))
        self.points[x].outputs[replication] = y
