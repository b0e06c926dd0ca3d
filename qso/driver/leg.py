"""One leg of an optimisation: replay it from the journal, and publish the answers that it finds."""

import logging
import math
import sys
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np

from qso.core.messages import Attempt, Failure, Task
from qso.core.problem import Problem
from qso.core.result import Step
from qso.driver.asktell import AskTell
from qso.driver.loop import Context
from qso.driver.planning import Settings, tell_log_scales
from qso.driver.presentation import front_facts, presented_step
from qso.driver.threads import solver_arithmetic
from qso.driver.verdict import step_of
from qso.numerics.space import Space
from qso.solvers import multistart, scaling
from qso.solvers.protocol import Ask, Asking, Stop
from qso.solvers.search import Incumbent, Plan, Search
from qso.solvers.start import best_stored
from qso.solvers.store import VALIDATION
from qso.storage.journal import Recommendation
from qso.storage.rundir import jsonable

log = logging.getLogger("qso")

Callback = Callable[[Step], object]
Watch = Callable[[Search, AskTell], None]


class Leg:
    """A search from its beginning. What the journal held then is known at once, and the rest is replayed."""

    def __init__(
        self,
        run: AskTell,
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
        self.search = search = Search(problem, plan, leg)
        run.rounds = 0
        self._inherit(inherits)
        self._unreplayed = sum(map(_is_searching, run.stored))
        written_off = (journal and journal.fact("written off")) or 0
        search.limit -= written_off
        self.ending: tuple[Space, Stop] | None = None
        """Of a search that was taken from the journal as it stood."""
        self._last: object = None  # the entry that was written last
        self._front = search.front
        self._written, self._published, self.stopped, self._warned = 0, 0, False, False
        run.replayed, run.may_run, run.inspect = search.nfev, self._may_run, self._inspect
        run.watch = lambda done, total: watch(search, run)

    def retraces(self, space: Space) -> bool:
        """Begin the search, and replay it. False if the solver leaves the path that the journal holds."""
        search, run = self.search, self._run
        out = run.journal.adopted() if run.journal else []
        usable = [
            t for t in out if search.plan.asynchronous and _is_searching(t) and space.holds(np.array(t.x))
        ]
        search.limit = max(search.limit - len(out) + len(usable), search.nfev + self._unreplayed)
        if not search.plan.asynchronous:
            run.begin(self._solve(space, usable))
            if self._unreplayed:
                run.prepare(sys.maxsize)
        elif run.retrace(self._solve(space, usable), _is_searching):
            self._unreplayed = 0
        return self.stopped or not self._unreplayed

    def close(self) -> None:
        """The search has ended, so that neither the journal nor the callback can refuse a batch."""
        self._run.may_run = lambda ask: True

    def reopens(self, space: Space, settled: bool) -> bool:
        """Take the journal's own answer, if it is a noisy one and no budget is left to check another."""
        search, run, plan = self.search, self._run, self.search.plan
        assert run.journal
        steps = run.journal.recommendations()
        if (
            not (plan.stochastic and steps and search.problem.objectives == 1)
            or plan.budget - run.journal.count() > plan.reserve
        ):
            return False
        self._inherit(math.inf)
        self._unreplayed, run.replayed = 0, search.nfev
        for step in steps:
            x, y = np.array(step.x), search.functions.layout.vector(step.outputs)
            values = search.functions(x, y)
            now = Incumbent(step.nfev, x, y, float(values[0]), search.functions.violation(values))
            if not np.allclose([now.fun, now.violation], [step.fun, step.violation], rtol=1e-9, atol=0):
                return False  # it answers another problem
            search.history.append(now)
        self.ending = space, Stop(None, settled)
        run.end()
        return space.holds(now.x)

    def _inherit(self, last: float) -> None:
        """Know the search's simulations up to this row of the journal at once."""
        run, search = self._run, self.search
        for row in run.journal.simulations(up_to=last) if run.journal else ():
            if (task := Task(row.x, search.plan.seed, row.replication)) in run.stored and _is_searching(task):
                search.take_in([(task, run.stored.pop(task))])
                run.rounds = max(run.rounds, row.round)

    def _solve(self, stated: Space, adopted: list[Task]) -> Asking[tuple[Space, Stop]]:
        search, settings = self.search, self._settings
        if search.plan.asynchronous:
            yield from search.expect(adopted)
        space = yield from scaling.measured(search, stated)
        tell_log_scales(search.problem, space, self._context.variables)
        if space is not stated:
            self._run.note(problem=describe(search.problem, space, self._context))

        def method(own: Search) -> Asking[Stop]:
            return settings.method.solve(own, space, settings.options)

        several = settings.starts > 1 and space.dimension
        solver = multistart.solve(search, space, method, settings.starts) if several else method(search)
        stop = yield from solver
        if search.plan.asynchronous:
            yield from search.drain()
            _recommend_late_results(search, space)
        return space, stop

    def _may_run(self, ask: Ask) -> bool:
        self.publish()
        if self.search.plan.asynchronous:  # its steps are checked instead
            return not self.stopped
        stored = sum(task in self._run.stored and _is_searching(task) for task in ask.tasks)
        if self.stopped or stored < min(len(ask.tasks), self._unreplayed):
            return False
        self._unreplayed -= stored
        return True

    def publish(self) -> None:
        """Hand new answers to the journal and the callback. The last one may have been revised."""
        search, journal = self.search, self._run.journal
        for entry in search.history[self._published :]:
            self._published += 1
            if self._callback and _asks_to_stop(
                self._callback, presented_step(step_of(search, entry), search.problem)
            ):
                self.stopped, search.history = True, search.history[: self._published]
                break
        if journal and not self._unreplayed:  # a replay that goes astray must not overwrite the answers
            for position in range(max(self._written - 1, 0), len(search.history)):
                nfev, x, y, fun, violation = entry = search.history[position]
                if entry is not self._last:
                    outputs = search.functions.layout.outputs(y)
                    journal.recommend(position, Recommendation(nfev, x.tolist(), fun, outputs, violation))
                self._last, self._written = entry, position + 1
            if search.front is not self._front:
                journal.state(front=jsonable(front_facts(search)) or None)
                self._front = search.front
        for fit in search.fits:
            if journal:
                with solver_arithmetic():
                    journal.note_fit(fit.nfev, fit.radius, fit.statistics())
        search.fits.clear()
        self._run.watch(0, 0)

    def _inspect(self, task: Task, attempt: Attempt) -> Attempt:
        """The first failure is told at once: it may be a bug, and the next simulations may take hours."""
        outcome = self.search.store.judged(np.array(task.x), attempt.outcome)
        if attempt.final and isinstance(outcome, Failure):
            level = logging.INFO if self._warned else logging.WARNING
            variables = self.search.problem.variables
            values = variables.named(task.x).values() if variables else task.x
            x = ", ".join(f"{value:.6g}" if isinstance(value, float) else repr(value) for value in values)
            log.log(level, "the simulation at x = [%s] failed: %s", x, outcome.headline)
            self._warned = True
        return attempt._replace(outcome=outcome)


def _is_searching(task: Task) -> bool:
    return task.replication < VALIDATION


def _recommend_late_results(search: Search, space: Space) -> None:
    """A slow point may be the best, though the solver had gone on without it."""
    if (
        search.history
        and search.problem.objectives == 1
        and not search.plan.stochastic
        and search.path_length
        and (best := best_stored(search, space))
    ):
        values, now = search.functions(best.x, best.y), search.history[-1]
        if (search.functions.violation(values), values[0]) < (now.violation, now.fun):
            search.recommend(best.x, best.y)


def _asks_to_stop(callback: Callback, step: Step) -> bool:
    try:
        answer = callback(step)
    except StopIteration:
        return True
    return answer is True or answer is np.True_


def describe(problem: Problem, space: Space, context: Context) -> Any:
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
    if problem.variables and (codes := problem.variables.meanings()):
        facts["codes"] = codes
    if problem.observations:
        facts["observations"] = asdict(problem.observations)
    if problem.objectives > 1:
        facts["objectives"] = [{"name": f"objective {i}", "sign": 1} for i in range(problem.objectives)]
    nonlinear = len(problem.constraints) + 1 - problem.objectives
    return jsonable(facts | {"name": context.name, "nonlinear": nonlinear, **context.statement})
