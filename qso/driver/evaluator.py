"""The gateway. Every simulation passes here, and so do the bounds, the budget, the cache and the journal."""

import copy
import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from qso.core.arrays import Array
from qso.core.errors import ProblemError, SimulationError
from qso.core.functions import ProblemFunctions
from qso.core.messages import Attempt, Failure, Outcome, Task
from qso.core.outputs import Layout, Outputs, UnusableOutputs, why_unusable
from qso.core.problem import Problem
from qso.core.result import Step
from qso.execution.session import News
from qso.storage.journal import Recommendation
from qso.storage.rundir import RunDirectory

log = logging.getLogger("qso")

EARLIER = -1
"""The replication of a stochastic simulator's warm start, whose random numbers are not known."""
CLEAN_UP, VALIDATION = 2**29, 2**30
"""The first replications of those that are reserved: for choosing among answers, and for rescoring one."""
IDLE_REQUESTS = 1000
"""A solver that asks this often in a row for nothing new is going round in circles."""


class Halt(Exception):
    """Ends a solver's loop, from wherever it is."""


class BudgetSpent(Halt):
    pass


class Stalled(Halt):
    pass


class StoppedByCallback(Halt):
    pass


class Diverged(Halt):
    """The solver has left the path that the journal holds."""


@dataclass(slots=True)
class Point:
    """All that is known of one x. A replication that failed has None for its outputs."""

    x: Array
    outputs: dict[int, Array | None] = field(default_factory=dict)

    def mean(self, replications: Iterable[int]) -> Array | None:
        """None if any of them failed: a mean of the survivors would not compare with other points'."""
        rows = [self.outputs[replication] for replication in replications]
        return None if any(row is None for row in rows) else np.mean(np.array(rows), axis=0)


@dataclass(frozen=True)
class Plan:
    """The settings that decide what a search does."""

    budget: int
    batch: int
    seed: int
    replications: int | None  # None: the solver's choice
    stochastic: bool = False
    reserve: int = 0  # of the budget, for validation


class Source(Protocol):
    """Where simulations come from: a session with a master, or another gateway."""

    known_good: Task | None

    def run(
        self,
        tasks: Sequence[Task],
        listen: Callable[[News], None],
        checkpoints: Mapping[Task, bytes] | None = None,
    ) -> None: ...


class Evaluator:
    def __init__(
        self,
        problem: Problem,
        plan: Plan,
        session: Source,
        run_directory: RunDirectory | None = None,
        callback: Callable[[Step], object] | None = None,
        watch: Callable[["Evaluator"], None] | None = None,
    ) -> None:
        self.problem, self.plan = problem, plan
        self.points: dict[tuple[float, ...], Point] = {}
        self.history: list[Step] = []
        self.nfev = self.failures = self.rounds = self.replayed = self.leg = self.branches = 0
        self.start: Array | None = None
        """Where a solver is to begin, if not at the best stored point."""
        self.limit = plan.budget - plan.reserve
        self.settled = False
        """Set by a solver that has an answer, and spends the rest of the budget on making sure of it."""
        self.layout: Layout | None = None
        self.first_failure: Failure | None = None
        self._session, self._run_directory = session, run_directory
        self._callback, self._watch = callback, watch
        self._functions: ProblemFunctions | None = None
        self._replay: dict[Task, Outcome] = {}
        self._rescored: dict[Task, Outcome] = {}  # stored validations, which are no part of a replay
        self._numpy_errors = np.geterr()  # solvers ignore overflows, but a simulator may want to hear of them
        self._idle = 0
        self._warned = False
        self._confirmed = False  # the layout is the simulator's, not only the warm start's
        for x, outputs in problem.warm_start:
            self._file(
                Task(tuple(x.tolist()), plan.seed, EARLIER if plan.stochastic else 0),
                outputs,
                simulated=False,
            )
        if run_directory:
            self._load(run_directory)

    @property
    def remaining(self) -> int:
        return max(self.limit - self.nfev, 0)

    @property
    def unreplayed(self) -> int:
        """How many of the journal's simulations the solver has not asked for."""
        return len(self._replay)

    @property
    def functions(self) -> ProblemFunctions:
        """Known once a simulation has succeeded."""
        if self._functions is None:
            assert self.layout
            x, y = next((p.x, y) for p in self.points.values() for y in p.outputs.values() if y is not None)
            self._functions = ProblemFunctions(self.problem, self.layout, x, y)
        return self._functions

    def point(self, x: Array) -> Point:
        """What is known of x, which may be nothing."""
        return self.points.get(tuple(x.tolist())) or Point(x)

    def simulate(self, requests: Iterable[tuple[Array, int]], in_slots: bool = False) -> None:
        """Run those (x, replication) that are not yet known, as one batch, and file them under `points`.

        If the budget does not reach, the first ones are run, and BudgetSpent is raised. A solver
        that plans `in_slots` of the batch size is charged a round for each set of them, though
        no worker waits between the sets.
        """
        new = list(dict.fromkeys(self._new_tasks(requests)))
        self._idle = 0 if new else self._idle + 1
        if self._idle > IDLE_REQUESTS:
            raise Stalled
        affordable = new[: self.remaining]
        if affordable:
            self._run(affordable, -(-len(affordable) // self.plan.batch) if in_slots else 1)
        if len(affordable) < len(new):
            raise BudgetSpent

    def rescore(self, requests: list[tuple[Array, int]]) -> None:
        """End the search, and spend the reserve on these. Validations of earlier answers count as spent."""
        wanted, self.limit, self._replay = set(self._new_tasks(requests)), self.plan.budget, {}
        self._idle = 0
        for task, outcome in self._rescored.items():
            if task in wanted:
                self._replay[task] = outcome
            else:
                self._count([outcome])
        with suppress(BudgetSpent):
            stored_first = sorted(
                requests, key=lambda r: next(iter(self._new_tasks([r])), None) not in self._replay
            )
            self.simulate(stored_first, in_slots=True)

    def recommend(self, x: Array, y: Array) -> None:
        """Name the point that the solver would now answer with, and its best estimate of the outputs."""
        values = self.functions(x, y)
        outputs = self.functions.layout.shown(y)
        moved = not self.history or not np.array_equal(x, self.history[-1].x)
        nfev = self.nfev if moved else self.history.pop().nfev
        step = Step(nfev, x.copy(), float(values[0]), outputs, self.functions.violation(values))
        self.history.append(step)
        if self._run_directory:
            entry = Recommendation(
                nfev, x.tolist(), step.fun, self.functions.layout.outputs(y), step.violation
            )
            self._run_directory.journal.recommend(len(self.history) - 1, entry)
        if self._watch:
            self._watch(self)
        if moved and self._callback:
            try:
                stop = self._callback(copy.deepcopy(step))
            except StopIteration:
                stop = True
            if stop is True or stop is np.True_:
                raise StoppedByCallback

    def note_fit(self, radius: float, statistics: Callable[[], Sequence[float | None]]) -> None:
        """Keep the radius for the report, with R², W² and skewness, which are worked out only then."""
        if self._run_directory:
            self._run_directory.journal.note_fit(self.nfev, radius, statistics())

    def _new_tasks(self, requests: Iterable[tuple[Array, int]]) -> Iterable[Task]:
        for x, replication in requests:
            if not ((self.problem.lower <= x) & (x <= self.problem.upper) & np.isfinite(x)).all():
                raise AssertionError(f"a solver asked for {x}, which is outside the bounds")
            key = tuple(x.tolist())
            if key not in self.points or replication not in self.points[key].outputs:
                yield Task(key, self.plan.seed, replication)

    def _run(self, tasks: list[Task], rounds: int) -> None:
        outcomes = {task: self._replay[task] for task in tasks if task in self._replay}
        missing = [task for task in tasks if task not in outcomes]
        if missing and len(outcomes) < len(self._replay):
            raise Diverged
        for task in outcomes:
            del self._replay[task]
        self.rounds += rounds
        self.replayed += len(outcomes)
        self._count(outcomes.values())
        saved = self._run_directory.checkpoints.of(missing) if self._run_directory else None
        try:
            with np.errstate(**self._numpy_errors):
                self._session.run(missing, lambda news: self._listen(news, outcomes), saved)
        except SimulationError:
            if self._run_directory:
                self._run_directory.journal.reopen_failures()
            raise
        finally:
            # Filed in the order asked for, so that no solver can tell in which order they ended.
            for task in tasks:
                if task in outcomes:
                    self._file(task, outcomes[task])

    def _listen(self, news: News, outcomes: dict[Task, Outcome]) -> None:
        news = [
            (
                task,
                item._replace(outcome=self._judged(task, item.outcome))
                if isinstance(item, Attempt)
                else item,
            )
            for task, item in news
        ]
        if self._run_directory:
            self._run_directory.record(self.rounds, news)
        results = {task: item.outcome for task, item in news if isinstance(item, Attempt) and item.final}
        outcomes |= results
        self._count(results.values())
        for task, outcome in results.items():
            if isinstance(outcome, Failure):
                self._warn(task, outcome)
        if self._watch:
            self._watch(self)

    def _count(self, outcomes: Iterable[Outcome]) -> None:
        for outcome in outcomes:
            self.nfev += 1
            self.failures += isinstance(outcome, Failure)

    def _judged(self, task: Task, outcome: Outcome) -> Outcome:
        """A simulation has failed if the objective or a constraint depends on an output that it lacks."""
        if isinstance(outcome, Failure):
            return outcome
        layout, x = self.layout or Layout.of(outcome), np.array(task.x)
        own = Layout.of(outcome)
        if own.names and layout.names and own != layout and (new := set(own.names) - set(layout.names)):
            with suppress(ProblemError):  # it lacks an output too, which is named below
                for i in ProblemFunctions(self.problem, own, x, y := own.vector(outcome)).depend_on(
                    x, y, new
                ):
                    return Failure(
                        "output", f"{own.label(int(i))} counts, but the first simulation gave none"
                    )
        with suppress(UnusableOutputs):  # another layout is dealt with on filing, in the order asked for
            if np.isnan(y := layout.vector(outcome)).any():
                for i in (self._functions or ProblemFunctions(self.problem, layout, x, y)).missing(x, y):
                    return Failure("output", why_unusable(layout.label(int(i)), np.nan))
        return outcome

    def _file(self, task: Task, outcome: Outcome, simulated: bool = True) -> None:
        y, failed = None, isinstance(outcome, Failure)
        if not isinstance(outcome := self._judged(task, outcome), Failure):
            self.layout = self.layout or Layout.of(outcome)
            try:
                y = self.layout.vector(outcome)
                if simulated and not self._confirmed:
                    self._check_positions(np.array(task.x), outcome, y)
                if simulated:
                    self._confirmed = True
                    self._session.known_good = self._session.known_good or task
            except UnusableOutputs as error:
                if not self._confirmed:
                    raise ProblemError(f"warm_start does not match the simulator: {error}") from None
                outcome = Failure("output", str(error))
        if isinstance(outcome, Failure) and not failed:
            if not simulated:
                log.warning("warm_start: the row at x = %s is left out: %s", list(task.x), outcome.message)
                return
            self.failures += 1
            self._warn(task, outcome)
        if isinstance(outcome, Failure):
            self.first_failure = self.first_failure or outcome
        if task.x not in self.points:
            self.points[task.x] = Point(np.array(task.x))
        self.points[task.x].outputs[task.replication] = y

    def _check_positions(self, x: Array, outputs: Outputs, y: Array) -> None:
        """A warm start may have the simulator's names in another order, unless positions are used."""
        own = Layout.of(outputs)
        if own.sequence and self.layout and self.layout.names and own.names != self.layout.names:
            first, second = (
                ProblemFunctions(self.problem, k, x, v)(x, v)
                for k, v in ((own, own.vector(outputs)), (self.layout, y))
            )
            if not np.allclose(first, second, equal_nan=True):
                raise UnusableOutputs(
                    f"its outputs are in another order ({self.layout}) than the simulator's ({own})"
                )

    def _warn(self, task: Task, failure: Failure) -> None:
        """The first failure is told at once: it may be a bug, and the next simulations may take hours."""
        level = logging.INFO if self._warned else logging.WARNING
        x = ", ".join(f"{value:.6g}" for value in task.x)
        log.log(level, "the simulation at x = [%s] failed: %s", x, failure.headline)
        self._warned = True

    def _load(self, run_directory: RunDirectory) -> None:
        """What the last leg began with is known at once. The rest is handed out as the solver asks for it."""
        self.leg, inherits = run_directory.journal.leg()
        for id_, round_, x, replication, outcome in run_directory.journal.simulations():
            task = Task(x, self.plan.seed, replication)
            if replication >= VALIDATION:
                self._rescored[task] = outcome
            elif id_ > inherits:
                self._replay[task] = outcome
            else:
                self.rounds = max(self.rounds, round_)
                self._count([outcome])
                self._file(task, outcome)
        self.replayed = self.nfev
        written_off = run_directory.journal.fact("written off") or 0
        self.limit = max(self.limit - written_off, self.nfev + len(self._replay))
