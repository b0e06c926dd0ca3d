"""An optimisation, asked and told: replay the journal, search, and validate the answer."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from qso.core.errors import ProblemError
from qso.core.messages import Failure, Task
from qso.core.problem import Problem
from qso.core.result import Calibration, Result, Status
from qso.driver import validate
from qso.driver.asktell import AskTell
from qso.driver.conclusion import conclude
from qso.driver.leg import Callback, Leg, Watch, describe
from qso.driver.loop import Context, Run, open_run
from qso.driver.pace import TimeLimit
from qso.driver.planning import Settings, plan_for, review, space_for
from qso.driver.presentation import calibration_facts, presented
from qso.driver.verdict import ensure_answer, provisional, unanswered
from qso.execution import slurm
from qso.numerics.polytope import EmptyRegion
from qso.numerics.space import Space
from qso.simulators.function import Simulator
from qso.solvers.store import VALIDATION
from qso.storage.rundir import jsonable

log = logging.getLogger("qso")

_OUT_OF_TIME = "out of time"  # a fact: the validation was of an answer that will not stand
_MOST_IDLE = 0.25  # of the workers' time
_TRIVIAL = 0.005  # seconds: with quicker simulations it is qso's own work that keeps workers waiting


class Optimisation:
    """`optimise` adds a master to this, and `qso.Optimizer` hands its tasks to the user."""

    def __init__(
        self,
        run: AskTell,
        problem: Problem,
        settings: Settings,
        context: Context,
        callback: Callback | None,
        limit: TimeLimit | None,
        watch: Watch = lambda search, run: None,
    ) -> None:
        self._run, self._problem, self._settings, self._context = run, problem, settings, context
        self._callback, self._limit, self._watch = callback, limit, watch
        self._leg: Leg
        self._searching, self._noted, self.interrupted = True, False, False
        self._answer: Result | None = None
        self._error: Exception | None = None

    def open(self, simulator: Simulator, space: Space, workers: int) -> None:
        """Replay the journal. If the solver departs from it, begin a new leg."""
        run, journal, settings = self._run, self._run.journal, self._settings
        self.plan = plan = plan_for(settings, simulator, self._problem, space, journal, workers)
        if (units := _kept_units(self._problem, run)) is not None:
            self._problem = replace(self._problem, log=(False,) * units.size, units=units)
            space = Space(self._problem)
        if journal and journal.fact(_OUT_OF_TIME):
            journal.write_off(VALIDATION)
        stated = {"method": settings.method.name, "options": settings.options.model_dump(exclude_unset=True)}
        ended = (journal and journal.fact("result")) or {}
        facts = {"settings": asdict(plan) | stated, "result": None, "front": None, _OUT_OF_TIME: False}
        run.note(problem=describe(self._problem, space, self._context), **facts)

        def next_leg() -> Leg:
            self._leg = Leg(run, self._problem, plan, settings, self._context, self._callback, self._watch)
            return self._leg

        while not next_leg().retraces(space):
            assert journal
            run.load()
            if next_leg().reopens(space, settled=ended.get("status") == Status.CONVERGED):
                break
            log.warning("the search no longer retraces the journal; going on from its best simulation")
            journal.write_off(VALIDATION)
            journal.begin_leg(list(run.out))
            run.load()

    def ask(self, count: int) -> list[Task]:
        tasks: list[Task] = []
        with self._solving():
            while self._prepare(count - len(tasks)) and (more := self._run.ask(count - len(tasks))):
                tasks += more
        return tasks

    def is_done(self, free: int) -> bool:
        """If nothing is out, finding that out takes planning for so many workers."""
        with self._solving():
            self._prepare(0 if self._run.out else free)
        if (done := self._answer is not None and not self._run.out) and not self._noted:
            result, self._noted = self._result(), True
            fields = {
                name: getattr(result, name) for name in ("status", "message", "x", "fun", "outputs", "gap")
            }
            fields["validation"] = result.validation and asdict(result.validation)
            if isinstance(result, Calibration):
                fields["calibration"] = calibration_facts(result, self._problem)
            self._run.note(result=jsonable(fields | ({} if result.history else {"x": None})))
        return done

    def result(self) -> Any:
        return presented(self._result(), self._problem, self._leg.search)

    def _result(self, status: Status = Status.RUNNING, message: str = "the run is not done yet") -> Result:
        """The status and message are for a run that has no answer yet."""
        run, search = self._run, self._leg.search
        result = self._answer or provisional(search, list(run.arrived.items()), status, message)
        if self._answer and not result.history and run.stored:  # they came after the time limit
            result = provisional(
                search, list(run.stored.items()), Status.BUDGET, "the time limit was reached"
            )
        others = [*run.arrived.values(), *run.stored.values()]
        failures = search.failures + sum(isinstance(outcome, Failure) for outcome in others)
        return replace(result, nfev=search.nfev + len(others), failures=failures, rounds=run.rounds)

    def note_interrupt(self, interrupt: KeyboardInterrupt) -> None:
        if hasattr(self, "_leg") and (result := self._result(Status.INTERRUPTED, "interrupted")).history:
            result = presented(result, self._problem, self._leg.search)
            interrupt.add_note(f"The best point so far:\n{result}")
            interrupt.result = result  # type: ignore[attr-defined]

    @contextmanager
    def _solving(self) -> Iterator[None]:
        """A solver cannot go on after an exception, and must not seem to have ended well."""
        if self._error:
            raise self._error
        try:
            yield
        except Exception as error:
            self._error = error
            raise
        except BaseException:
            self.interrupted = True
            self._error = ProblemError("the search was interrupted; a new Optimizer with its run_dir goes on")
            raise

    def _prepare(self, free: int) -> bool:
        """Go from search to validation to answer, as far as these workers need. False once it is there."""
        while self._answer is None:
            if self._is_out_of_time():
                self._run.run_out_of_time()
            elif free:
                self._run.prepare(free)
            if not self._run.ended:
                return True
            self._next_stage()
        return False

    def _next_stage(self) -> None:
        run, leg, search = self._run, self._leg, self._leg.search
        if self._searching and search.out_of_time and not (search.history or search.nfev > search.failures):
            self._answer = unanswered(
                search.problem, Status.BUDGET, "the time ran out before a simulation succeeded"
            )
        elif self._searching and not leg.stopped:
            space, stop = leg.ending or run.value
            ensure_answer(search, space)
            leg.publish()
            if search.out_of_time:
                run.note(**{_OUT_OF_TIME: True})
            size, self._searching = self._validation(search.out_of_time), False
            if not leg.stopped:
                leg.close()
                run.begin(conclude(search, run, space, stop, *size), search.plan.asynchronous)
        elif leg.stopped:
            run.abandon()
            self._answer = provisional(search, [], Status.STOPPED, "stopped by the callback")
        else:
            self._answer = run.value
            leg.publish()

    def _validation(self, out_of_time: bool) -> tuple[int, int]:
        """Of the answer, and in all. Where the time limit ends the search, they go by what it simulated."""
        if not self.plan.stochastic:
            return 0, self.plan.reserve
        budget = (
            min(self.plan.budget, max(self._run.pace.count, validate.LEAST_BUDGET))
            if out_of_time
            else self.plan.budget
        )
        count = (
            validate.replications_for(self._problem, budget, self._settings.validate)
            if self.plan.reserve
            else 0
        )
        return count, validate.cost(self._problem, budget, count)

    def _is_out_of_time(self) -> bool:
        if not self._limit or self._run.ended:
            return False
        simulations, stages = self._validation(True)[1], 1 + bool(self._problem.constraints)
        needed = self._run.pace.to_conclude(simulations, stages) if self._searching else 0.0
        return self._limit.is_near(self._run.pace, needed)


def prepare(
    simulator: Simulator, problem: Problem, settings: Settings, context: Context
) -> tuple[Space, Context] | Result:
    """The space to search and the whole context; or the result, if no point is permitted."""
    try:
        space = space_for(problem, settings.method)
    except EmptyRegion:
        message = "infeasible: no point meets the bounds and linear constraints"
        return unanswered(problem, Status.INFEASIBLE, message)
    review(simulator, problem, space, names := context.variables or list(problem.variables or ()))
    return space, replace(
        context,
        variables=names or [f"x{i}" for i in range(problem.start.size)],
        seed=settings.seed,
        timeout=settings.timeout,
        same_simulator=context.same_simulator or settings.same_simulator,
        asynchronous=settings.asynchronous,
    )


def time_limit_for(settings: Settings, started: float) -> TimeLimit | None:
    """The one that was set, or else what a SLURM job has left."""
    if settings.time_limit:
        return TimeLimit(settings.time_limit, started)
    left = slurm.seconds_left()
    return None if left is None else TimeLimit(left, time.monotonic())


def optimise(
    simulator: Simulator,
    problem: Problem,
    settings: Settings,
    context: Context,
    callback: Callback | None = None,
    watch: Watch = lambda search, run: None,
    advise: Callable[[str], object] = log.warning,
) -> Any:
    """Returns a `Result`, or what `presented` makes of it."""
    if isinstance(prepared := prepare(simulator, problem, settings, context), Result):
        return presented(prepared, problem)
    space, context = prepared
    with open_run(simulator, context, table=False) as run:
        limit = context.time_limit and replace(context.time_limit, killable=not run.master._is_inline)
        optimisation = Optimisation(run, problem, settings, context, callback, limit, watch)
        try:
            optimisation.open(simulator, space, run.master.workers)
            run.serve(optimisation.ask, settings.batch)
        except KeyboardInterrupt as interrupt:
            optimisation.note_interrupt(interrupt)
            raise
        optimisation.is_done(0)
        if advice := _advice_on_idleness(run, settings, optimisation.plan.batch):
            advise(advice)
        return optimisation.result()


def _advice_on_idleness(run: Run, settings: Settings, batch: int) -> str | None:
    if settings.asynchronous or run.pace.mean < _TRIVIAL or (workers := run.master.workers) < 2:
        return None
    if (idle := run.pace.idle_share(workers)) <= _MOST_IDLE:
        return None
    needs = [f"a batch of {workers}"] * (batch < workers)
    needs += ["the default method"] * (not settings.method.asynchronous)
    advice = "set asynchronous to true" + f", with {' and '.join(needs)}" * bool(needs)
    return f"the {workers} workers were idle for {idle:.0%} of the time; to keep them busy, {advice}"


def _kept_units(problem: Problem, run: AskTell) -> Any:
    """A run whose scales were not qso's to choose keeps them, so that it replays. Format 1 began so."""
    journal = run.journal
    before = (journal and journal.has_outputs() and journal.fact("problem")) or {}
    same = all(before.get(key) == jsonable(getattr(problem, key)) for key in ("start", "lower", "upper"))
    return np.array(before["scale"]) if same and "log" not in before and not any(problem.log) else None
