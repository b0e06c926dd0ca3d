"""An optimisation: replay the journal, drive a solver, publish its answers, and validate the last."""

import logging
import math
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

from qso.core.messages import Attempt, Failure, Task
from qso.core.problem import Problem
from qso.core.result import Result, Status, Step
from qso.driver.conclusion import conclude
from qso.driver.loop import Context, Run, open_run
from qso.driver.planning import Settings, plan_for, review, space_for, tell_log_scales
from qso.driver.threads import solver_arithmetic
from qso.driver.verdict import ensure_answer, result_so_far, step_of
from qso.numerics.polytope import EmptyRegion
from qso.numerics.space import Space
from qso.simulators.function import Simulator
from qso.solvers import multistart, scaling
from qso.solvers.protocol import Ask, Asking, Stop
from qso.solvers.search import Incumbent, Plan, Search
from qso.solvers.start import best_stored
from qso.solvers.store import VALIDATION
from qso.storage.journal import Recommendation
from qso.storage.rundir import jsonable

log = logging.getLogger("qso")

Callback = Callable[[Step], object]
Watch = Callable[[Search, Run], None]


def optimise(
    simulator: Simulator,
    problem: Problem,
    settings: Settings,
    context: Context,
    callback: Callback | None = None,
    watch: Watch = lambda search, run: None,
) -> Result:
    try:
        space = space_for(problem, settings.method)
    except EmptyRegion:
        message = "infeasible: no point meets the bounds and linear constraints"
        start = np.clip(problem.start, problem.lower, problem.upper)
        return Result(start, np.nan, {}, int(Status.INFEASIBLE), message, nfev=0)

    review(simulator, problem, space, context.variables)
    names = context.variables or [f"x{i}" for i in range(problem.start.size)]
    same = context.same_simulator or settings.same_simulator
    named = replace(
        context, variables=names, seed=settings.seed, timeout=settings.timeout, same_simulator=same
    )
    with open_run(simulator, named, table=False) as run:
        plan = plan_for(settings, simulator, space, run)
        if (units := _kept_units(problem, run)) is not None:
            space = Space(problem := replace(problem, log=(False,) * units.size, units=units))
        stated = {"method": settings.method.name, "options": settings.options.model_dump(exclude_unset=True)}
        ended = (run.journal and run.journal.fact("result")) or {}
        run.note(problem=_describe(problem, space, context), settings=asdict(plan) | stated, result=None)
        leg = partial(_Leg, run, problem, plan, settings, context, callback, watch)
        while (result := leg().run(space)) is None:
            assert run.journal
            run.load()
            if result := leg().reopen(space, settled=ended.get("status") == Status.CONVERGED):
                break
            log.warning("the search no longer retraces the journal; going on from its best simulation")
            run.journal.write_off(VALIDATION)
            run.journal.begin_leg()
            run.load()
        fields = {name: getattr(result, name) for name in ("status", "message", "x", "fun", "outputs", "gap")}
        run.note(result=jsonable(fields | {"validation": result.validation and asdict(result.validation)}))
        return result


class _Leg:
    """A search from its beginning. What the journal held then is known at once, and the rest is replayed."""

    def __init__(
        self,
        run: Run,
        problem: Problem,
        plan: Plan,
        settings: Settings,
        context: Context,
        callback: Callback | None,
        watch: Watch,
    ) -> None:
        self._run, self._settings, self._context, self._callback = run, settings, context, callback
        journal = run.journal
        leg, inherits = journal.leg() if journal else (0, 0)
        self._search = search = Search(problem, plan, leg)
        run.rounds = 0
        self._inherit(inherits)
        self._unreplayed = sum(task.replication < VALIDATION for task in run.stored)
        written_off = (journal and journal.fact("written off")) or 0
        search.limit = max(search.limit - written_off, search.nfev + self._unreplayed)
        self._last: object = None  # the entry that was written last
        self._written, self._published, self._stopped, self._warned = 0, 0, False, False
        run.replayed, run.may_run, run.inspect = search.nfev, self._may_run, self._inspect
        run.watch = lambda done, total: watch(search, run)

    def run(self, space: Space) -> Result | None:
        """None if the solver leaves the path that the journal holds."""
        search, run = self._search, self._run
        try:
            ended = run.drive(self._solve(space))
            if ended and not self._unreplayed:
                ensure_answer(search, ended[0])
                self._publish()
            if self._stopped:
                return result_so_far(search, run.rounds, Status.STOPPED, "stopped by the callback")
            return self._conclude(*ended) if ended and not self._unreplayed else None
        except KeyboardInterrupt as interrupt:
            search.take_in(list(run.arrived.items()))
            if (search.plan.replications or not search.history) and (best := best_stored(search, space)):
                search.recommend(best.x, best.y)
            if search.history:
                result = result_so_far(search, run.rounds, Status.INTERRUPTED, "interrupted")
                interrupt.add_note(f"The best point so far:\n{result}")
                interrupt.result = result  # type: ignore[attr-defined]
            raise

    def reopen(self, space: Space, settled: bool) -> Result | None:
        """Judge the journal's own answer, if it is a noisy one and no budget is left to check another."""
        search, run, plan = self._search, self._run, self._search.plan
        assert run.journal
        steps = run.journal.recommendations()
        if not (plan.stochastic and steps) or plan.budget - run.journal.count() > plan.reserve:
            return None
        self._inherit(math.inf)
        self._unreplayed, run.replayed = 0, search.nfev
        for step in steps:
            x, y = np.array(step.x), search.functions.layout.vector(step.outputs)
            values = search.functions(x, y)
            now = Incumbent(step.nfev, x, y, float(values[0]), search.functions.violation(values))
            if not np.allclose([now.fun, now.violation], [step.fun, step.violation], rtol=1e-9, atol=0):
                return None  # it answers another problem
            search.history.append(now)
        return self._conclude(space, Stop(None, settled)) if space.holds(now.x) else None

    def _inherit(self, last: float) -> None:
        """Know the search's simulations up to this row of the journal at once."""
        run, search = self._run, self._search
        for row in run.journal.simulations(up_to=last) if run.journal else ():
            if (
                task := Task(row.x, search.plan.seed, row.replication)
            ) in run.stored and row.replication < VALIDATION:
                search.take_in([(task, run.stored.pop(task))])
                run.rounds = max(run.rounds, row.round)

    def _solve(self, stated: Space) -> Asking[tuple[Space, Stop]]:
        search, settings = self._search, self._settings
        space = yield from scaling.measured(search, stated)
        tell_log_scales(search.problem, space, self._context.variables)
        if space is not stated:
            self._run.note(problem=_describe(search.problem, space, self._context))

        def method(own: Search) -> Asking[Stop]:
            return settings.method.solve(own, space, settings.options)

        several = settings.starts > 1 and space.dimension
        solver = multistart.solve(search, space, method, settings.starts) if several else method(search)
        return space, (yield from solver)

    def _conclude(self, space: Space, stop: Stop) -> Result:
        result = conclude(self._search, self._run, space, stop, self._settings.validate)
        self._publish()
        return result

    def _may_run(self, ask: Ask) -> bool:
        self._publish()
        stored = sum(task in self._run.stored and task.replication < VALIDATION for task in ask.tasks)
        if self._stopped or stored < min(len(ask.tasks), self._unreplayed):
            return False
        self._unreplayed -= stored
        return True

    def _publish(self) -> None:
        """Hand new answers to the journal and the callback. The last one may have been revised."""
        search, journal = self._search, self._run.journal
        for entry in search.history[self._published :]:
            self._published += 1
            if self._callback and _asks_to_stop(self._callback, step_of(search, entry)):
                self._stopped, search.history = True, search.history[: self._published]
                break
        if journal and not self._unreplayed:  # a replay that goes astray must not overwrite the answers
            for position in range(max(self._written - 1, 0), len(search.history)):
                nfev, x, y, fun, violation = entry = search.history[position]
                if entry is not self._last:
                    outputs = search.functions.layout.outputs(y)
                    journal.recommend(position, Recommendation(nfev, x.tolist(), fun, outputs, violation))
                self._last, self._written = entry, position + 1
        for fit in search.fits:
            if journal:
                with solver_arithmetic():
                    journal.note_fit(fit.nfev, fit.radius, fit.statistics())
        search.fits.clear()
        self._run.watch(0, 0)

    def _inspect(self, task: Task, attempt: Attempt) -> Attempt:
        """The first failure is told at once: it may be a bug, and the next simulations may take hours."""
        outcome = self._search.store.judged(np.array(task.x), attempt.outcome)
        if attempt.final and isinstance(outcome, Failure):
            level = logging.INFO if self._warned else logging.WARNING
            x = ", ".join(f"{value:.6g}" for value in task.x)
            log.log(level, "the simulation at x = [%s] failed: %s", x, outcome.headline)
            self._warned = True
        return attempt._replace(outcome=outcome)


def _asks_to_stop(callback: Callback, step: Step) -> bool:
    try:
        answer = callback(step)
    except StopIteration:
        return True
    return answer is True or answer is np.True_


def _kept_units(problem: Problem, run: Run) -> Any:
    """A run whose scales were not qso's to choose keeps them, so that it replays. Format 1 began so."""
    journal = run.journal
    before = (journal and journal.has_outputs() and journal.fact("problem")) or {}
    same = all(before.get(key) == jsonable(getattr(problem, key)) for key in ("start", "lower", "upper"))
    return np.array(before["scale"]) if same and "log" not in before and not any(problem.log) else None


def _describe(problem: Problem, space: Space, context: Context) -> Any:
    facts = {
        "start": problem.start,
        "lower": problem.lower,
        "upper": problem.upper,
        "scale": space.scale,
        "integers": [i in problem.integers for i in range(problem.start.size)],
        "linear": asdict(problem.linear),
    }
    if problem.units is None:
        facts |= {"log": space.log.tolist(), "units": space.units}
    return jsonable(
        facts | {"name": context.name, "nonlinear": len(problem.constraints), **context.statement}
    )
