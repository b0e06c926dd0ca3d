"""`qso.Optimizer`: the search without the workers."""

import os
import threading
import time
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from numbers import Integral
from pathlib import Path
from typing import Any, Literal, NamedTuple, NoReturn, Self

import numpy as np
from numpy.typing import ArrayLike

from qso import worker
from qso.core.derived import derived
from qso.core.errors import JournalError, ProblemError, listed, whole
from qso.core.functions import ProblemFunctions
from qso.core.jacobian import outputs_of
from qso.core.messages import Attempt, Failure, Outcome, PlainOutcome, Task
from qso.core.outputs import Layout, UnusableOutputs
from qso.core.problem import Function, Problem
from qso.core.result import Result, Step
from qso.core.returned import NotNumbers
from qso.core.risk import Risk
from qso.core.streams import Run
from qso.driver.api import stated_problem
from qso.driver.asktell import AskTell
from qso.driver.loop import Context, open_directory
from qso.driver.optimisation import Optimisation, prepare
from qso.driver.pace import TimeLimit
from qso.driver.planning import Settings
from qso.driver.presentation import presented, presented_point
from qso.numerics.space import Space
from qso.simulators.function import Simulator
from qso.solvers.methods import choose

MOST_TRIALS = 100_000
"""In one `ask`."""

_open: weakref.WeakValueDictionary[Path, "Optimizer"] = weakref.WeakValueDictionary()


@dataclass(frozen=True, eq=False)
class Trial:
    """One simulation to run, as `simulate(trial.x, trial.run)`. It can be pickled."""

    number: int
    """Counts from 0, and stays the same over a restart. It may stand for the trial in `tell` and `fail`."""
    x: Any
    """An array, or name → value if the variables have names."""
    run: Run
    _task: Task = field(repr=False)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Trial) and (self.number, self._task) == (other.number, other._task)

    def __hash__(self) -> int:
        return self.number


class _Out(NamedTuple):
    task: Task
    since: float


class Optimizer:
    """Ask it for trials, simulate them in any way, and tell it the results in any order.

    It takes the keywords of `qso.minimize` but for `workers` and `timeout`, and:

    Args:
        stochastic: Whether the simulator uses `trial.run`, and so has replications.
        asynchronous: By default True, if the method can be. False gives the trials of `minimize`'s default,
            and no new batch until all of the last one is told.
    """

    def __init__(
        self,
        x0: ArrayLike | Mapping[str, Any],
        *,
        stochastic: bool = False,
        bounds: Any = None,
        objective: Function | None = None,
        constraints: Any = (),
        integers: Sequence[bool] | None = None,
        budget: int | None = None,
        method: str = "auto",
        replications: int | Literal["auto"] = "auto",
        seed: int = 0,
        batch: int | None = None,
        validate: int | Literal["auto"] = "auto",
        run_dir: str | os.PathLike[str] | None = None,
        callback: Callable[[Step], object] | None = None,
        options: Mapping[str, Any] | None = None,
        warm_start: tuple[ArrayLike, Any] | None = None,
        starts: int = 1,
        log: bool | Sequence[bool | None] | None = None,
        failure_value: float | None = None,
        asynchronous: bool | None = None,
        time_limit: float | str | None = None,
        risks: Mapping[str, Risk] | None = None,
        jac: bool = False,
    ) -> None:
        if callable(x0):
            raise ProblemError("x0: an Optimizer takes no simulator, so its first argument is the start")
        settings = Settings.stated(
            budget=budget,
            method=method,
            replications=replications,
            seed=seed,
            batch=batch,
            validate=validate,
            starts=starts,
            options=options,
            asynchronous=choose(method).asynchronous if asynchronous is None else asynchronous,
            time_limit=time_limit,
        )
        limit = TimeLimit(settings.time_limit, time.monotonic()) if settings.time_limit else None
        simulator = Simulator(_elsewhere, bool(stochastic), bool(stochastic), {"the caller": "ask and tell"})
        problem = Problem.stated(x0, bounds, objective, constraints, integers, log, risks)
        simulator, problem = stated_problem(simulator, problem, x0, warm_start, failure_value, jac)
        where = None if run_dir is None else Path(run_dir).resolve()
        if where and (earlier := _open.get(where)):  # as when a notebook's cell is run again
            earlier.close()

        self._simulator, self._lock, self._wanted = simulator, threading.RLock(), settings.batch or 1
        self._out: dict[int, _Out] = {}
        self._unclaimed: list[int] = []  # they were out before a restart, and may have been lost
        self._doubled: set[int] = set()  # so they were handed out again
        self._problem, self._count = problem, 0
        self._optimisation: Optimisation | Result
        with ExitStack() as stack:
            prepared = prepare(simulator, problem, settings, Context(run_dir=where, retries_failures=False))
            if isinstance(prepared, Result):
                self._run, self._optimisation = AskTell(None, settings.seed), presented(prepared, problem)
            else:
                space, context = prepared
                directory = stack.enter_context(open_directory(simulator, context, table=False))
                self._run = AskTell(directory, settings.seed)
                self._recall(settings, space)
                self._optimisation = Optimisation(self._run, problem, settings, context, callback, limit)
                self._optimisation.open(simulator, space, workers=1)
            self._finalizer = weakref.finalize(self, stack.pop_all().close)
        if where:
            _open[where] = self

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Let go of the run directory, as a run that is done does itself. Nothing is lost without this."""
        self._finalizer()

    @property
    def done(self) -> bool:
        """No trial is out, and no more are wanted."""
        with self._lock:
            if isinstance(self._optimisation, Result):
                return True
            with self._searching() as optimisation:
                if done := optimisation.is_done(self._wanted) and not self._out:
                    self._optimisation = optimisation.result()
            if done:
                self.close()
            return done

    def ask(self, count: int = 1) -> list[Trial]:
        """Up to `count` trials. There are none only if the run is done, or needs those that are out."""
        if (count := whole("count", count, 0)) > MOST_TRIALS:
            raise ProblemError(f"count: must be at most {MOST_TRIALS}")
        with self._lock:
            if isinstance(self._optimisation, Result) or not count:
                return []
            with self._searching() as optimisation:
                again, self._unclaimed = self._unclaimed[:count], self._unclaimed[count:]
                self._doubled.update(again)
                self._wanted, first = count, self._count
                for task in optimisation.ask(count - len(again)):
                    self._out[self._count], self._count = _Out(task, time.time()), self._count + 1
                if self._count > first:
                    out = [(n, task.x, task.replication, since) for n, (task, since) in self._out.items()]
                    self._run.note(trials={"count": self._count, "out": out})
                return [self._trial(number) for number in [*again, *range(first, self._count)]]

    def reclaim(self) -> list[Trial]:
        """All the trials that are out. After a restart, `ask` hands them out again unless this is called."""
        with self._lock:
            self._unclaimed = []
            return [self._trial(number) for number in self._out]

    def tell(self, trial: Trial | int, outputs: Any) -> None:
        """`outputs` are in any form that a simulator may return: with `jac`, a pair. NaN is a failure."""
        outcome: Outcome
        try:
            outcome = self._simulator.read(outputs)
        except NotNumbers as error:
            raise ProblemError(f"outputs: {error}; the trial is still out") from None
        except UnusableOutputs as error:
            outcome = Failure("output", str(error))
        self._record(trial, outcome)

    def fail(self, trial: Trial | int, reason: object = "it failed") -> None:
        """The trial crashed, or will never come back. It counts against the budget."""
        self._record(trial, Failure("error", str(reason) or "it failed"))

    def result(self) -> Result:
        """The answer, or until the run is done the best point so far."""
        with self._lock:
            if isinstance(own := self._optimisation, Result):
                return own
            if self._count and self._finalizer.alive and not own.interrupted:
                self.done  # noqa: B018 (with no trial out, the search takes in what it has been told)
            return own.result()

    @contextmanager
    def _searching(self) -> Iterator[Optimisation]:
        if not self._finalizer.alive or isinstance(self._optimisation, Result):
            raise ProblemError("this Optimizer is closed; make another with the same run_dir to go on")
        yield self._optimisation
        if self._run.journal:
            self._run.journal.flush()

    def _trial(self, number: int) -> Trial:
        task = self._out[number].task
        return Trial(
            number, presented_point(np.array(task.x), self._problem), Run(task.seed, task.replication), task
        )

    def _record(self, trial: Trial | int, outcome: Outcome) -> None:
        if not isinstance(trial, Trial | Integral) or isinstance(trial, bool):
            raise ProblemError(f"trial: must be one that ask gave, or its number, not {trial!r}")
        with self._lock:
            number = trial.number if isinstance(trial, Trial) else int(trial)
            out = self._out.get(number)
            if not out and number in self._doubled:  # both came back, and the first counts
                self._doubled.remove(number)
                return
            if not 0 <= number < self._count or (
                out and isinstance(trial, Trial) and trial._task != out.task
            ):
                raise ProblemError(f"trial {number} is not one of this run's")
            if not out:
                raise ProblemError(f"trial {number} has had its result already")
            with self._searching():
                self._try_objective(out.task, outputs_of(outcome))
                _, name, platform = worker.hello()
                attempt = Attempt(number, outcome, True, name, platform, out.since, time.time() - out.since)
                self._run.tell([(out.task, attempt)])
            del self._out[number]
            self._unclaimed = [other for other in self._unclaimed if other != number]

    def _try_objective(self, task: Task, outcome: PlainOutcome) -> None:
        """A mistyped name can be told again now, but would stay in the journal for good."""
        if not isinstance(outcome, Failure) and not np.isnan(Layout.of(outcome).vector(outcome)).any():
            try:
                layout = Layout.of(outputs := derived(self._problem, x := np.array(task.x), outcome))
                ProblemFunctions(self._problem, layout, x, y := layout.vector(outputs))(x, y)
            except ProblemError as error:
                raise ProblemError(f"outputs: {error}; the trial is still out") from None

    def _recall(self, settings: Settings, space: Space) -> None:
        before = (self._run.journal and self._run.journal.fact("trials")) or {"count": 0, "out": []}
        for number, x, replication, since in before["out"]:
            if (task := Task(tuple(x), settings.seed, replication)) not in self._run.stored:
                self._out[number], self._run.out[task] = _Out(task, since), None
        self._count, self._unclaimed = before["count"], list(self._out)
        first = "tell or fail them with the earlier settings first"
        if outside := [str(n) for n, (task, _) in self._out.items() if not space.holds(np.array(task.x))]:
            raise JournalError(
                f"trials are out that this problem does not permit ({listed(outside)}); {first}"
            )
        if self._out and (spent := len(self._run.stored) + len(self._out)) > (settings.budget or spent):
            raise JournalError(
                f"with the trials that are out, {spent} simulations exceed the budget; {first}"
            )


def _elsewhere(*_: object) -> NoReturn:
    raise AssertionError("an Optimizer's caller does the simulating")
