"""The state of one search: its samples, its budget, and the points that it has recommended."""

import itertools
import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qso.core.arrays import Array
from qso.core.functions import ProblemFunctions
from qso.core.messages import Task
from qso.core.problem import Problem
from qso.core.streams import solver_generator
from qso.solvers.protocol import Asking, Results, Stop, gather
from qso.solvers.store import SampleStore

_IDLE_REQUESTS = 1000  # a solver that asks this often in a row for nothing new is going round in circles
_BRANCHES_IN_A_LEG = 1_000_003  # keeps the random numbers of all branches apart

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


class Incumbent(NamedTuple):
    """A recommended point, with the best estimate of its outputs, and the simulations spent until then."""

    nfev: int
    x: Array
    y: Array
    fun: float
    violation: float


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
        self.fits: list[FitNote] = []
        self.nfev = self.failures = 0
        self.limit = plan.budget - plan.reserve
        self.start: Array | None = None
        """Where a solver is to begin, if not at the best stored point."""
        self.exhausted = False
        """The budget did not reach for a request."""
        self._idle = self._branches = 0
        self._parent: Search | None = None
        self._leads = False

    @property
    def functions(self) -> ProblemFunctions:
        return self.store.functions

    @property
    def path_length(self) -> int | None:
        """The replications of every point. None if the solver chooses them, as under undeclared noise."""
        return self.plan.replications if self.plan.stochastic or self.store.repeatable() else None

    @property
    def remaining(self) -> int:
        return max(self.limit - self.nfev, 0)

    @property
    def stalled(self) -> bool:
        return self._idle > _IDLE_REQUESTS

    @property
    def halted(self) -> bool:
        """Nothing more will be simulated, so the solver must return."""
        return self.exhausted or self.stalled

    def generator(self) -> np.random.Generator:
        """The solver's own random numbers."""
        return solver_generator(self.plan.seed, self.leg)

    def simulate(self, requests: Requests, one_round: bool = False) -> Asking[bool]:
        """Have those that are not yet in the store run, as one batch. Returns whether all of them now are.

        If the budget does not reach, the first ones are run. They count as a round for each
        `plan.batch` of them, though no worker waits in between, or else as `one_round`.
        """
        if self.halted:
            return False
        new = self.new_tasks(requests)
        self._idle = 0 if new else self._idle + 1
        if tasks := new[: self.remaining]:
            outcomes = yield from gather(tasks, 1 if one_round else -(-len(tasks) // self.plan.batch))
            self.take_in(list(zip(tasks, outcomes, strict=True)))
        self.exhausted = len(tasks) < len(new)
        return not self.halted

    def simulate_tasks(self, tasks: Iterable[Task]) -> Asking[bool]:
        return self.simulate((np.array(task.x), task.replication) for task in tasks)

    def repeats(self, x: Array) -> Asking[bool]:
        """Whether a simulator that declared no noise gives the same again at x. True for any other."""
        if not self.plan.stochastic:
            yield from self.simulate([(x, 1)])
        return self.plan.stochastic or self.store.repeatable()

    def new_tasks(self, requests: Requests) -> list[Task]:
        tasks: dict[Task, None] = {}
        for x, replication in requests:
            if not ((self.problem.lower <= x) & (x <= self.problem.upper) & np.isfinite(x)).all():
                raise AssertionError(f"a solver asked for {x}, which is outside the bounds")
            if replication not in self.store[x].outputs:
                tasks[Task(tuple(x.tolist()), self.plan.seed, replication)] = None
        return list(tasks)

    def take_in(self, results: Results) -> None:
        for task, outcome in results:
            self.nfev += 1
            self.failures += not self.store.add(task.x, task.replication, outcome)

    def release_reserve(self, less: int = 0) -> None:
        """The solver has ended, and what was kept for validation may be spent."""
        self.limit, self.exhausted, self._idle = self.plan.budget - less, False, 0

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

    def branch(self, start: Array | None, budget: int, batch: int = 0, leads: bool = False) -> "Search":
        """A search within this one, with a copy of its store. If it `leads`, this recommends what it does."""
        self._branches += 1
        budget, batch = min(budget, self.remaining), batch or self.plan.batch
        plan = replace(self.plan, budget=budget, reserve=0, batch=batch)
        leg = _BRANCHES_IN_A_LEG * (self.leg + 1) + self._branches
        branch = Search(self.problem, plan, leg, self.store.copy())
        branch.start, branch._parent, branch._leads = start, self, leads
        return branch

    def run_branches(
        self, solvers: Sequence[Asking[Stop]], after_round: Callable[[], None] = lambda: None
    ) -> Asking[list[Stop]]:
        """Run the solvers of branches side by side. Their batches are simulated together."""
        stops = [Stop(None)] * len(solvers)

        def resumed(results: Mapping[int, Results | None]) -> dict[int, Sequence[Task]]:
            asked = {}
            for i, told in results.items():
                try:
                    asked[i] = (next(solvers[i]) if told is None else solvers[i].send(told)).tasks
                except StopIteration as end:
                    stops[i] = end.value
            return asked

        asked = resumed(dict.fromkeys(range(len(solvers))))
        while asked and (yield from self.simulate_tasks(itertools.chain(*asked.values()))):
            asked = resumed({i: [(t, self.store.outcome(t)) for t in tasks] for i, tasks in asked.items()})
            after_round()
        return stops
