"""Searches within a search. Each has a gateway of its own, which draws on that of the whole run."""

import queue
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from qso.core.arrays import Array
from qso.core.messages import Attempt, Failure, Outcome, Task
from qso.core.problem import Problem
from qso.driver.evaluator import Evaluator, Halt, Point
from qso.execution.session import News


class Branch(Evaluator):
    """Begins at `start`, knowing all that its parent knows. `relay` has the parent simulate a batch."""

    def __init__(
        self,
        parent: Evaluator,
        start: Array | None,
        budget: int,
        problem: Problem | None = None,
        relay: Callable[[Sequence[Task]], None] | None = None,
        batch: int | None = None,
        follow: bool = False,
    ) -> None:
        """With `follow`, the parent recommends whatever this does."""
        self._parent, self._follow = parent, follow
        source = _Parent(parent, relay or (lambda tasks: simulate_tasks(parent, tasks)))
        plan = replace(
            parent.plan, budget=min(budget, parent.remaining), reserve=0, batch=batch or parent.plan.batch
        )
        super().__init__(replace(problem or parent.problem, warm_start=()), plan, source)
        self.start, self.layout, self._warned = start, parent.layout, True
        self.points = {key: Point(point.x, dict(point.outputs)) for key, point in parent.points.items()}
        parent.branches += 1
        self.leg = 1_000_003 * (parent.leg + 1) + parent.branches  # which keys the solver's random numbers

    def recommend(self, x: Array, y: Array) -> None:
        super().recommend(x, y)
        self.best = (x, y)
        if self._follow:
            self._parent.recommend(x, y)

    def note_fit(self, radius: float, statistics: Callable[[], Sequence[float | None]]) -> None:
        self._parent.note_fit(radius, statistics)


def simulate_tasks(evaluator: Evaluator, tasks: Sequence[Task]) -> None:
    evaluator.simulate(((np.array(task.x), task.replication) for task in tasks), in_slots=True)


class _Parent:
    known_good: Task | None = None

    def __init__(self, parent: Evaluator, relay: Callable[[Sequence[Task]], None]) -> None:
        self._parent, self._relay = parent, relay

    def run(
        self,
        tasks: Sequence[Task],
        listen: Callable[[News], None],
        checkpoints: Mapping[Task, bytes] | None = None,
    ) -> None:
        self._relay(tasks)
        listen([(task, Attempt(0, self._outcome(task), True, "", "", 0.0, 0.0)) for task in tasks])

    def _outcome(self, task: Task) -> Outcome:
        y, layout = self._parent.points[task.x].outputs[task.replication], self._parent.layout
        if y is None or layout is None:
            return Failure("output", "it failed")
        return layout.outputs(y)


class Lane:
    """Runs a search as a coroutine: it has a thread for its stack, but runs only while waited for."""

    def __init__(self) -> None:
        self._asked: queue.SimpleQueue[Sequence[Task] | BaseException | None] = queue.SimpleQueue()
        self._answered: queue.SimpleQueue[bool] = queue.SimpleQueue()

    def relay(self, tasks: Sequence[Task]) -> None:
        self._asked.put(tasks)
        if not self._answered.get():
            raise Halt

    def begin(self, search: Callable[[], None]) -> Sequence[Task] | None:
        """Returns the first batch that the search asks for, or None if it has ended."""

        def run() -> None:
            try:
                with np.errstate(all="ignore"):
                    search()
                self._asked.put(None)
            except BaseException as error:
                self._asked.put(error)

        threading.Thread(target=run, name="qso-start", daemon=True).start()
        return self._next()

    def resume(self) -> Sequence[Task] | None:
        self._answered.put(True)
        return self._next()

    def abandon(self) -> None:
        self._answered.put(False)

    def _next(self) -> Sequence[Task] | None:
        if isinstance(asked := self._asked.get(), BaseException):
            raise asked
        return asked
