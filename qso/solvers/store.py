"""The sample store: the outputs of every simulation that a search knows, by point and replication."""

import copy
import logging
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.special import bdtrc

from qso.core.arrays import Array
from qso.core.derived import derived, derived_jacobian
from qso.core.errors import ProblemError
from qso.core.functions import ProblemFunctions
from qso.core.jacobian import Differentiated, outputs_of
from qso.core.messages import Failure, Outcome, Task
from qso.core.outputs import Layout, Outputs, UnusableOutputs, why_unusable
from qso.core.problem import Problem
from qso.core.risk import Risk, summary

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
    risks: tuple[Risk, ...] = ()
    """Those of the last outputs, whose own statistics take the place of a mean."""
    jacobians: dict[int, Array] = field(default_factory=dict)
    """The simulator's own, by replication."""

    def mean_jacobian(self, replications: Iterable[int]) -> Array | None:
        """Of those that have one, if any."""
        own = [self.jacobians[r] for r in replications if r in self.jacobians]
        return np.mean(own, axis=0) if own else None

    def mean(self, replications: Iterable[int]) -> Array | None:
        """None if any of them is lacking: a mean of the survivors would not compare with other points'."""
        rows = [self.outputs.get(replication) for replication in replications]
        return None if any(row is None for row in rows) else summary(np.array(rows), self.risks)


class _Known(NamedTuple):
    """A result that passes from one store to that of a branch."""

    layout: Layout
    y: Array
    jacobian: Array | None


class SampleStore:
    def __init__(self, problem: Problem, stochastic: bool) -> None:
        self._problem, self.risks = problem, tuple(problem.risks.values())
        self.points: dict[tuple[float, ...], Point] = {}
        self.layout: Layout | None = None
        self.first_failure: Failure | None = None
        self.has_jacobians = False
        self._functions: ProblemFunctions | None = None
        self._confirmed = False  # the layout is the simulator's, and not only the warm start's
        for x, outputs in problem.warm_start:
            if isinstance(outcome := self.judged(x, outputs), Failure):
                logging.getLogger("qso").warning(
                    "warm_start: the row at %s is left out: %s", x, outcome.message
                )
            else:
                self.layout = self.layout or Layout.of(self._derived(x, outputs))
                self._put(tuple(x.tolist()), EARLIER if stochastic else 0, self._vector(x, outputs))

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
        filled = np.asarray(np.mean(np.array(rows), axis=0))
        if count := len(self.risks):  # which no such shift would keep true
            filled[-count:] = summary(np.array(rows[: len(good)]), self.risks)[-count:]
        return filled

    def repeatable(self) -> bool:
        """Whether no point has given two different results."""
        known = ([y for y in point.outputs.values() if y is not None] for point in self.points.values())
        return all(np.array_equal(y, own[0], equal_nan=True) for own in known for y in own[1:])

    def fails_by_chance(self) -> bool:
        """Whether some point has both failed and succeeded."""
        return any(len({y is None for y in point.outputs.values()}) > 1 for point in self.points.values())

    def _usual_failure_rate(self) -> float:
        """The median point's, among those that work at all."""
        shares = (np.mean([y is None for y in point.outputs.values()]) for point in self.points.values())
        return max(float(np.median([share for share in shares if share < 1])), _BAD_LUCK)

    def copy(self) -> "SampleStore":
        twin = copy.copy(self)
        twin.points = {
            key: Point(point.x, dict(point.outputs), self.risks, dict(point.jacobians))
            for key, point in self.points.items()
        }
        twin._functions = None
        return twin

    def add(self, x: tuple[float, ...], replication: int, outcome: Outcome) -> bool:
        """Returns whether the simulation succeeded."""
        if isinstance(outcome, _Known):
            self.layout, self._confirmed = outcome.layout, True
            self._put(x, replication, outcome.y, outcome.jacobian)
            return True
        if not (self._confirmed or isinstance(outcome, Failure)):
            self._confirm(np.array(x), self._derived(np.array(x), outputs_of(outcome)))
        if isinstance(outcome := self.judged(np.array(x), outcome), Failure):
            self.first_failure = self.first_failure or outcome
            self._put(x, replication, None)
            return False
        y, jacobian = self._vector(np.array(x), outputs_of(outcome)), None
        if isinstance(outcome, Differentiated) and self.layout:
            jacobian = derived_jacobian(self._problem, self.layout, outcome)
        self._put(x, replication, y, jacobian)
        return True

    def outcome(self, task: Task) -> Any:
        """For the `add` of a copy."""
        point = self.points[task.x]
        if (y := point.outputs[task.replication]) is None or not self.layout:
            return Failure("output", "it failed")
        return _Known(self.layout, y, point.jacobians.get(task.replication))

    def judged(self, x: Array, outcome: Outcome) -> Outcome:
        """A simulation has failed if the objective or a constraint depends on an output that it lacks."""
        if isinstance(outcome, Failure):
            return outcome
        try:
            own = Layout.of(outputs := derived(self._problem, x, outputs_of(outcome)))
            y = (layout := self.layout or own).vector(outputs)
        except (UnusableOutputs, ProblemError) as error:  # at first `add` raises it, once it is journalled
            return Failure("output", str(error)) if self._confirmed else outcome
        if np.isnan(y).any():
            for i in (self._functions or ProblemFunctions(self._problem, layout, x, y)).missing(x, y):
                return Failure("output", _why_missing(layout, own, int(i)))
        if own != layout and layout.names and (new := set(own.names or ()) - set(layout.names)):
            with suppress(ProblemError):
                y = own.vector(outputs)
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

    def _derived(self, x: Array, outputs: Outputs) -> Outputs:
        """Of the first results. If they do not suit the problem, then the problem is more likely at fault."""
        try:
            return derived(self._problem, x, outputs)
        except UnusableOutputs as error:
            raise ProblemError(str(error)) from None

    def _vector(self, x: Array, outputs: Outputs) -> Array:
        assert self.layout
        return self.layout.vector(self._derived(x, outputs))

    def _put(
        self, x: tuple[float, ...], replication: int, y: Array | None, jacobian: Array | None = None
    ) -> None:
        if x not in self.points:
            self.points[x] = Point(np.array(x), risks=self.risks)
        self.points[x].outputs[replication] = y
        if jacobian is not None:
            self.points[x].jacobians[replication], self.has_jacobians = jacobian, True


def _why_missing(layout: Layout, own: Layout, position: int) -> str:
    name = layout.name_at(position) if layout.names else ""
    if (length := own.length_of(name)) and length != layout.length_of(name):
        return (
            f"output {name!r} has {length} entries, but had {layout.length_of(name)} at first; keep its "
            f"length the same, or sum it up in each simulation, as in expectation(max({name}))"
        )
    return why_unusable(layout.label(position), np.nan)
