"""Between a solver and whoever simulates: hand out its tasks, journal the results, and tell it them."""

import itertools
import time
import zlib
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

from qso.core.messages import Attempt, Outcome, Task
from qso.driver.pace import Pace
from qso.driver.threads import solver_arithmetic
from qso.execution.session import Updates
from qso.solvers.protocol import Ask, Asking, Told
from qso.storage.journal import SolverStep
from qso.storage.rundir import RunDirectory


class AskTell:
    """A solver runs only when work is asked for. Unless it is asynchronous, it is told whole batches."""

    def __init__(self, directory: RunDirectory | None, seed: int) -> None:
        self._directory, self._seed = directory, seed
        self.journal = directory.journal if directory else None
        self.stored: dict[Task, Outcome] = {}
        """The results that the solver has not asked for, in the order in which they came."""
        self.arrived: dict[Task, Outcome] = {}
        """Those that it has asked for, and has yet to be told."""
        self.out: dict[Task, None] = {}
        """The tasks that have been handed out, and have no result yet."""
        self.rounds = self.replayed = 0
        self.pace = Pace()
        self.value: Any = None
        """What the solver returned."""
        self.may_run: Callable[[Ask], bool] = lambda ask: True
        """If it refuses, the solver ends without a value. The hooks may be replaced."""
        self.inspect: Callable[[Task, Attempt], Attempt] = lambda task, attempt: attempt
        """Sees each attempt before the journal does."""
        self.watch: Callable[[int, int], None] = lambda done, total: None
        self._solver: Asking[Any] | None = None
        self._awaited: set[Task] = set()
        self._queue: deque[Task] = deque()
        self._asynchronous = self._blocked = self._replaying = self._notes_steps = False
        self.load()

    @property
    def ended(self) -> bool:
        return self._solver is None

    def load(self) -> None:
        rows = self.journal.simulations() if self.journal else ()
        self.stored = {Task(row.x, self._seed, row.replication): row.outcome for row in rows}

    def note(self, **facts: Any) -> None:
        if self.journal:
            self.journal.state(**facts)

    def begin(self, solver: Asking[Any], asynchronous: bool = False) -> None:
        self.end()
        self._solver, self._asynchronous, self.value, self._notes_steps = solver, asynchronous, None, False
        self._resume(None)
        self._blocked = False  # it has yet to hear of any worker

    def retrace(self, solver: Asking[Any], searching: Callable[[Task], bool]) -> bool:
        """Begin an asynchronous search, and tell it the journal's results in the journal's steps.

        Its further steps are journalled. False if it leaves stored results of the search behind.
        """
        self._replaying = True
        self.begin(solver, asynchronous=True)
        steps, position, last = self.journal.steps() if self.journal else [], 0, None
        for position, step in enumerate(steps):
            tasks = list(itertools.islice(filter(self._awaited.__contains__, self.stored), step.results))
            if self.ended or len(tasks) < step.results:  # failures may have been reopened since
                break
            self._answer(tasks)
            if (last := self._step(step.free)) != step:
                break
            position, last = position + 1, None
        self._replaying, self._notes_steps = False, True
        whole = position == len(steps) and self.ended
        if not whole and any(searching(task) and task not in self._awaited for task in self.stored):
            return False
        if self.journal:
            self.journal.keep_steps(position)
        if self.journal and last:
            self.journal.note_step(last)
        self._answer(list(filter(self._awaited.__contains__, self.stored)))
        self._queue = deque(task for task in self._queue if task in self._awaited)
        return True

    def prepare(self, free: int) -> None:
        """Let the solver run until it has tasks for some of these workers, or needs results, or ends."""
        while self._solver and not self._queue:
            if (self._blocked and not self.arrived) if self._asynchronous else self._awaited:
                return
            step = self._step(free)
            if self.journal and self._notes_steps:
                self.journal.note_step(step)

    def ask(self, count: int) -> list[Task]:
        tasks: list[Task] = []
        while len(tasks) < count:
            self.prepare(count - len(tasks))
            if not self._queue:
                break
            tasks.append(self._queue.popleft())
        self.out |= dict.fromkeys(tasks)
        self.pace.handed_out(len(tasks))
        return tasks

    def tell(self, updates: Updates) -> None:
        updates = [(t, self.inspect(t, item) if isinstance(item, Attempt) else item) for t, item in updates]
        if self._directory:
            self._directory.record(self.rounds, updates)
        for task, item in updates:
            if isinstance(item, Attempt):
                self.pace.simulated(item)
            if isinstance(item, Attempt) and item.final:
                self.out.pop(task, None)
                (self.arrived if task in self._awaited else self.stored)[task] = item.outcome
                self._awaited.discard(task)
        self.watch(len(self.arrived), len(self.arrived) + len(self._awaited))

    def end(self) -> None:
        """Drop the solver. The results of its tasks that are out will be stored."""
        self._solver, self.arrived, self._awaited, self._queue = None, {}, set(), deque()

    def abandon(self) -> None:
        """Wait no longer for the tasks that are out."""
        self.out, self._awaited, self._queue = {}, set(), deque()

    def run_out_of_time(self) -> None:
        """This step is not journalled, so a later run goes on from the one before."""
        self.abandon()
        if self._solver:
            results, self.arrived, self._notes_steps = list(self.arrived.items()), {}, False
            self._resume(Told(results, out_of_time=True))

    def _step(self, free: int) -> SolverStep:
        results, self.arrived = list(self.arrived.items()), {}
        tasks = self._resume(Told(results, free if self._asynchronous else 0))
        checksum = zlib.crc32(repr([tuple(task) for task in tasks]).encode()) if self._asynchronous else 0
        return SolverStep(len(results), free, checksum)

    def _resume(self, told: Told | None) -> Sequence[Task]:
        assert self._solver
        started = time.monotonic()
        try:
            with solver_arithmetic():
                ask = self._solver.send(told)  # type: ignore[arg-type]
        except StopIteration as end:
            self.value, ask = end.value, None
        except BaseException:
            self._solver = None
            raise
        self.pace.solved(time.monotonic() - started)
        if ask is None or not self.may_run(ask):
            self.end()
            return ()
        self.rounds, self._blocked = self.rounds + ask.rounds, not ask.tasks
        self._awaited.update(ask.tasks)
        if not self._replaying:
            self._answer([task for task in ask.tasks if task in self.stored])
        self._queue += (task for task in ask.tasks if task in self._awaited and task not in self.out)
        return ask.tasks

    def _answer(self, tasks: list[Task]) -> None:
        self.arrived |= {task: self.stored.pop(task) for task in tasks}
        self._awaited.difference_update(tasks)
        self.replayed += len(tasks)
