"""The state of one search: its samples, its budget, and the points that it has recommended."""

import copy
import logging
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qso.core.arrays import Array
from qso.core.errors import listed
from qso.core.functions import ProblemFunctions
from qso.core.messages import Task
from qso.core.problem import Problem
from qso.core.streams import solver_generator
from qso.solvers.protocol import Ask, Asking, Results, Stop, Told, whole_batch
from qso.solvers.store import SampleStore

_IDLE_REQUESTS = 1000  # a solver that asks this often in a row for nothing new is going round in circles
_BRANCHES_IN_A_LEG = 1_000_003  # keeps the random numbers of all branches apart
_PATIENCE = 2  # batches of other results, after which a search goes on without the one that it waits for
_PRESUMED_LOST = 10  # batches of other results, after which a simulation no longer counts as a busy worker
_STRAGGLERS = 0.05  # of the simulations: at its end a search need not wait for so few, if other work follows

Requests = Iterable[tuple[Array, int]]
"""Points, each with a replication."""


@dataclass(frozen=True)
class Plan:
    """The settings that decide what a search does."""

    budget: int
    batch: int
    seed: int
    replications: int | None  # None: the solver's choice
    stochastic: bool = False
    reserve: int = 0  # of the budget, for validation
    asynchronous: bool = False
    shortest_path: int = 1  # the replications from which the risks can be estimated


class Waiting(NamedTuple):
    """What an asynchronous search does while it waits for a batch."""

    fill: Callable[[int], Requests]
    """Work for so many free workers."""
    first_only: bool = False
    """It waits only for the batch's first point."""
    enough: int | None = None
    """It waits for no more than so many results, of any simulations."""


def requests_for(tasks: Iterable[Task]) -> Requests:
    return [(np.array(task.x), task.replication) for task in tasks]


class Incumbent(NamedTuple):
    """A recommended point, with the best estimate of its outputs, and the simulations spent until then."""

    nfev: int
    x: Array
    y: Array
    fun: float
    violation: float


class FrontPoint(NamedTuple):
    x: Array
    y: Array
    fun: Array
    """The objectives."""
    intervals: Array | None = None
    established: bool = True
    replications: int = 0


class FitNote(NamedTuple):
    nfev: int
    radius: float
    statistics: Callable[[], Sequence[float | None]]
    """R², W² and skewness, which are worked out only if there is a journal."""


class Search:
    def __init__(self, problem: Problem, plan: Plan, leg: int = 0, store: SampleStore | None = None) -> None:
        self.problem, self.plan, self.leg = problem, plan, leg
        self.store = store or SampleStore(problem, plan.stochastic)
        self.history: list[Incumbent] = []
        self.front: list[FrontPoint] = []
        """The answer of a trade-off. Its `history` follows the first objective."""
        self.fits: list[FitNote] = []
        self.distrusted: set[int] = set()
        """The outputs whose own gradients disagree with their values. All branches share it."""
        self.nfev = self.failures = 0
        self.limit = plan.budget - plan.reserve
        self.start: Array | None = None
        """Where a solver is to begin, if not at the best stored point."""
        self.exhausted = False
        """The budget did not reach for a request."""
        self.out_of_time = False
        self.pending: dict[Task, int] = {}
        """What an asynchronous search has asked for and not been told, each with `nfev` at that time."""
        self.free = 0
        """How many workers wait for a simulation."""
        self.batch = plan.batch
        """The simulations in flight to plan for. In an asynchronous search it follows the workers."""
        self._idle = self._branches = 0
        self._rounds = 0.0
        self._parent: Search | None = None
        self._leads = self._validating = False

    @property
    def functions(self) -> ProblemFunctions:
        return self.store.functions

    @property
    def path_length(self) -> int | None:
        """The replications of every point. None if the solver chooses them, as under undeclared noise."""
        return self.plan.replications if self.plan.stochastic or self.store.repeatable() else None

    @property
    def spent(self) -> int:
        return self.nfev + len(self.pending)

    @property
    def remaining(self) -> int:
        return max(self.limit - self.spent, 0)

    @property
    def stalled(self) -> bool:
        return self._idle > _IDLE_REQUESTS

    @property
    def halted(self) -> bool:
        """Nothing more will be simulated, so the solver must return."""
        return self.exhausted or self.stalled or self.out_of_time

    @property
    def expects_results(self) -> bool:
        return len(self.pending) > (self._stragglers() if self.halted else 0)

    def whole_batches(self, points: int, length: int) -> int:
        """At least so many points, and as many more as keep the workers busy with paths of this length."""
        if self.plan.asynchronous:
            return max(points, math.ceil(self.free / length))
        return max(math.ceil(points * length / self.batch) * self.batch // length, 1)

    def generator(self) -> np.random.Generator:
        """The solver's own random numbers."""
        return solver_generator(self.plan.seed, self.leg)

    def simulate(
        self, requests: Requests, one_round: bool = False, waiting: Waiting | None = None
    ) -> Asking[bool]:
        """Have those that are not yet in the store run, as one batch. Returns False if that halts it.

        If the budget does not reach, the first ones are run. They count as a round for each
        `plan.batch` of them, though no worker waits in between, or else as `one_round`.
        With `waiting`, an asynchronous search may return without those that are slow.
        """
        requests, began = list(requests), self.nfev
        yield from self.submit(requests, one_round)
        awaited = self.pending.keys() & self._tasks(requests) if self.pending else set()
        if waiting and waiting.first_only and awaited:
            awaited = {task for task in awaited if task.x == tuple(requests[0][0].tolist())}
        patience = math.inf
        if waiting and awaited:  # the slowest of many takes longer, by about their logarithm
            patience = waiting.enough or _PATIENCE * self.batch * (1 + math.log(len(awaited)))
        while not self.halted and not awaited.isdisjoint(self.pending) and self.nfev - began < patience:
            yield from self._exchange(self._affordable(waiting.fill(self.free)) if waiting else [])
        if self.halted:
            yield from self.drain()
        return not self.halted

    def submit(self, requests: Requests, one_round: bool = False) -> Asking[None]:
        """Like `simulate`, but an asynchronous search returns as soon as a worker is free."""
        if self.halted:
            return
        tasks = self._affordable(requests)
        self._idle = 0 if tasks else self._idle + 1
        if tasks and self.plan.asynchronous:
            yield from self._exchange(tasks)
        elif tasks:
            self._hear((yield from whole_batch(tasks, 1 if one_round else -(-len(tasks) // self.batch))))

    def expect(self, tasks: Sequence[Task]) -> Asking[None]:
        """Begin an asynchronous search: take over tasks that are out, and learn how many workers are free."""
        return self._exchange(self.new_tasks(requests_for(tasks))[: self.remaining])

    def wait(self) -> Asking[None]:
        """For the next results of an asynchronous search."""
        return self._exchange([])

    def drain(self, leave: int | None = None) -> Asking[None]:
        """Wait until no more than so many are pending; by default, a few stragglers."""
        while len(self.pending) > (self._stragglers() if leave is None else leave):
            yield from self.wait()

    def repeats(self, x: Array, waiting: Waiting | None = None) -> Asking[bool]:
        """Whether a simulator that declared no noise gives the same again at x. True for any other."""
        if not self.plan.stochastic:
            yield from self.simulate([(x, 1)], waiting=waiting)
        return self.plan.stochastic or self.store.repeatable()

    def new_tasks(self, requests: Requests) -> list[Task]:
        unknown = []
        for x, replication in requests:
            if not ((self.problem.lower <= x) & (x <= self.problem.upper) & np.isfinite(x)).all():
                raise AssertionError(f"a solver asked for {x}, which is outside the bounds")
            if replication not in self.store[x].outputs:
                unknown.append((x, replication))
        return [task for task in self._tasks(unknown) if task not in self.pending]

    def take_in(self, results: Results) -> None:
        for task, outcome in results:
            self.nfev += 1
            self.pending.pop(task, None)
            self.failures += not self.store.add(task.x, task.replication, outcome)

    def release_reserve(self, less: int = 0) -> None:
        """The solver has ended, and what was kept for validation may be spent."""
        self.limit, self.exhausted, self._idle = self.plan.budget - less, False, 0
        self._validating = True

    def recommend(self, x: Array, y: Array) -> None:
        """Name the point that the solver would now answer with, and its best estimate of the outputs."""
        values = self.functions(x, y)
        moved = not self.history or not np.array_equal(x, self.history[-1].x)
        nfev = self.nfev if moved else self.history.pop().nfev
        self.history.append(Incumbent(nfev, x.copy(), y, float(values[0]), self.functions.violation(values)))
        if self._parent and self._leads:
            self._parent.recommend(x, y)

    def stop(self, reason: str | None, settled: bool = False) -> Stop:
        """The solver's `reason` counts only if nothing halted it."""
        return Stop(None if self.halted else reason, settled)

    def note_fit(self, radius: float, statistics: Callable[[], Sequence[float | None]]) -> None:
        """For the report."""
        if self._parent:
            self._parent.note_fit(radius, statistics)
        else:
            self.fits.append(FitNote(self.nfev, radius, statistics))

    def explain(self, decision: str, *values: object) -> None:
        """Say what the next round does and why, for `qso run --verbose`."""
        if self._parent:
            self._parent.explain(decision, *values)
        else:
            logging.getLogger("qso").debug(f"after %d simulations: {decision}", self.nfev, *values)

    def distrust(self, outputs: set[int]) -> None:
        self.distrusted |= outputs
        logging.getLogger("qso").warning("%s", self.disagreement(outputs))

    def disagreement(self, outputs: set[int]) -> str:
        layout = self.functions.layout
        names = dict.fromkeys(layout.name_at(i) if layout.names else f"output {i}" for i in sorted(outputs))
        of = f" of {listed(list(names), 5)}" * bool(layout.names or layout.size > 1)
        return f"the simulator's gradients{of} disagree with its values, so they are no longer trusted"

    def copy(self) -> "Search":
        twin = copy.copy(self)
        twin.store, twin.history, twin.pending = self.store.copy(), list(self.history), dict(self.pending)
        return twin

    def branch(self, start: Array | None, budget: int, batch: int = 0, leads: bool = False) -> "Search":
        """A search within this one, with a copy of its store. If it `leads`, this recommends what it does."""
        self._branches += 1
        budget, batch = min(budget, self.remaining), batch or self.batch
        plan = replace(self.plan, budget=budget, reserve=0, batch=batch)
        leg = _BRANCHES_IN_A_LEG * (self.leg + 1) + self._branches
        branch = Search(self.problem, plan, leg, self.store.copy())
        branch.start, branch._parent, branch._leads = start, self, leads
        branch.free, branch.distrusted = min(self.free, batch), self.distrusted
        return branch

    def _tasks(self, requests: Requests) -> dict[Task, None]:
        return {Task(tuple(x.tolist()), self.plan.seed, replication): None for x, replication in requests}

    def _affordable(self, requests: Requests) -> list[Task]:
        new = self.new_tasks(requests)
        self.exhausted = len(new) > self.remaining
        return new[: self.remaining]

    def _exchange(self, tasks: Sequence[Task]) -> Asking[None]:
        self.pending |= dict.fromkeys(tasks, self.nfev)
        before, self._rounds = self._rounds, self._rounds + len(tasks) / self.batch
        self._hear((yield Ask(tasks, math.ceil(self._rounds) - math.ceil(before))))
        if not self._validating:  # whose order is not journalled, and so must leave no trace
            since = self.nfev - _PRESUMED_LOST * self.batch
            self.batch = max(
                self.plan.batch, self.free + sum(nfev >= since for nfev in self.pending.values())
            )

    def _hear(self, told: Told) -> None:
        self.take_in(told.results)
        self._idle = 0 if told.results else self._idle
        self.free, self.out_of_time = told.free, told.out_of_time
        if told.out_of_time:
            self.pending.clear()

    def _stragglers(self) -> int:
        return int(_STRAGGLERS * self.nfev) if self.plan.reserve or self._parent else 0
