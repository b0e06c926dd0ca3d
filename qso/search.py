"""Assemble one run: check the settings, open the run directory, drive a solver, and judge how it ended."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from qso.errors import ProblemError, SimulationError, positive, whole
from qso.evaluator import BudgetSpent, Diverged, Evaluator, Plan, Stalled, StoppedByCallback
from qso.master import Master
from qso.problem import Problem
from qso.result import Result, Status, Step
from qso.rundir import RunDirectory, jsonable
from qso.simulators.function import Simulator
from qso.solvers.methods import Method, choose
from qso.solvers.start import NoFoothold
from qso.space import EmptyRegion, Space
from qso.validation import Table, read_table

log = logging.getLogger("qso")

MAX_SEED = 2**50 - 1  # mrg32k3a has 2⁵⁰ streams
MAX_VARIABLES = 1000
RUNAWAY = 1e8  # in units of each variable's scale
LEVELLED_OFF = 0.01
"""A budget is spent well if its last quarter brought at most this share of the improvement."""


@dataclass(frozen=True)
class Settings:
    """The keyword arguments of `minimize` that are plain data, checked."""

    method: Method
    options: Table
    budget: int | None
    replications: int | None
    seed: int
    batch: int | None
    timeout: float | None
    same_simulator: bool

    @classmethod
    def stated(
        cls,
        *,
        budget: Any = None,
        method: str = "auto",
        replications: Any = "auto",
        seed: Any = 0,
        batch: Any = None,
        timeout: Any = None,
        validate: Any = "auto",
        options: Mapping[str, Any] | None = None,
    ) -> "Settings":
        if validate not in ("auto", 0):
            raise ProblemError("validate: this version cannot rescore an answer; leave it out")
        if whole("seed", seed, 0) > MAX_SEED:
            raise ProblemError(f"seed: must be at most {MAX_SEED}")
        chosen, options = choose(method), dict(options or {})
        same_simulator = bool(options.pop("same_simulator", False))
        settings = cls(
            chosen,
            read_table(chosen.options, options, "options"),
            None if budget is None else whole("budget", budget, 1),
            None if replications == "auto" else whole("replications", replications, 1),
            int(seed),
            None if batch is None else whole("batch", batch, 1),
            None if timeout is None else positive("timeout", timeout),
            same_simulator,
        )
        if settings.budget and settings.budget < (settings.replications or 1):
            raise ProblemError(
                f"budget: {budget} cannot pay for the {replications} replications of one point"
            )
        return settings


@dataclass(frozen=True)
class Context:
    """Who is asking, and where the run is kept."""

    run_dir: Path | None = None
    callback: Callable[[Step], object] | None = None
    watch: Callable[[Evaluator], None] | None = None
    name: str = ""
    variables: Sequence[str] = ()
    statement: Mapping[str, Any] = field(default_factory=dict)
    """The problem in words, for those who read the journal."""


@contextmanager
def master_for(workers: int | Master, simulator: Simulator, timeout: float | None) -> Iterator[Master]:
    if isinstance(workers, Master):
        yield workers
    else:  # only a process of its own can be killed, with all that it started
        with Master(1 if workers == 0 and (timeout or simulator.external) else workers) as master:
            yield master


def space_for(problem: Problem, method: Method) -> Space:
    if problem.start.size > MAX_VARIABLES:
        raise ProblemError(f"there are {problem.start.size} variables, but qso takes at most {MAX_VARIABLES}")
    space = Space(problem)
    if space.dimension > method.max_dimension:
        raise ProblemError(
            f"there are {space.dimension} free variables, but method {method.name!r} takes at most "
            f"{method.max_dimension}: the cost of its fits grows with the fourth power and more"
        )
    return space


def search(
    simulator: Simulator, problem: Problem, settings: Settings, workers: int | Master, context: Context
) -> Result:
    try:
        space = space_for(problem, settings.method)
    except EmptyRegion:
        message = "infeasible: no point meets the bounds and linear constraints"
        start = np.clip(problem.start, problem.lower, problem.upper)
        return Result(start, np.nan, {}, int(Status.INFEASIBLE), message, nfev=0)

    with ExitStack() as stack:
        run_directory = None
        variables = context.variables or [f"x{i}" for i in range(problem.start.size)]
        if context.run_dir:
            run_directory = stack.enter_context(
                RunDirectory(context.run_dir, simulator, variables, settings.seed, settings.same_simulator)
            )
        master = stack.enter_context(master_for(workers, simulator, settings.timeout))
        session = stack.enter_context(closing(master._session(simulator, settings.timeout, context.name)))
        plan = plan_for(settings, simulator, space, master, run_directory)
        if run_directory:
            run_directory.journal.state(problem=_describe(problem, context), settings=_record(settings, plan))

        while True:
            evaluator = Evaluator(problem, plan, session, run_directory, context.callback, context.watch)
            try:
                result = _solve(evaluator, space, settings)
                break
            except Diverged:
                assert run_directory
                log.warning("the search no longer retraces the journal; going on from its best simulation")
                run_directory.journal.begin_leg()
            except KeyboardInterrupt as interrupt:
                if evaluator.history:
                    result = _result(evaluator, Status.INTERRUPTED, "interrupted")
                    interrupt.add_note(f"The best point so far:\n{result}")
                    interrupt.result = result  # type: ignore[attr-defined]
                raise
        if run_directory:
            run_directory.journal.state(result={"status": result.status, "message": result.message})
        return result


def plan_for(
    settings: Settings, simulator: Simulator, space: Space, master: Master, kept: RunDirectory | None = None
) -> Plan:
    """A resumed run keeps the batch and budget that it had, unless others are asked for."""
    before = (kept and kept.journal.has_outputs() and kept.journal.fact("settings")) or {}
    replications = settings.replications if simulator.stochastic else 1
    budget = settings.method.default_budget(space.dimension) * (replications or 5)
    if not (settings.batch or before or master.workers):
        log.warning("the cluster has no workers yet, so simulations will run one at a time; set `batch`")
    return Plan(
        settings.budget or max(budget, before.get("budget", 0)),
        settings.batch or before.get("batch") or max(master.workers, 1),
        settings.seed,
        replications,
        simulator.stochastic,
    )


def _solve(evaluator: Evaluator, space: Space, settings: Settings) -> Result:
    status, budget = Status.CONVERGED, evaluator.plan.budget
    try:
        message = "converged: " + settings.method.solve(evaluator, space, settings.options)
    except Stalled:
        message = "converged: the search returns only to points that it knows"
    except StoppedByCallback:
        return _result(evaluator, Status.STOPPED, "stopped by the callback")
    except NoFoothold:
        message = ""
    except BudgetSpent:
        message = f"the budget of {budget} simulations is spent, and progress had levelled off"
        if not evaluator.settled and not _levelled_off(evaluator.history, evaluator.nfev, space.dimension):
            status = Status.BUDGET
            message = (
                f"the budget of {budget} simulations ran out before the search settled; raise it to go on"
            )
    if evaluator.unreplayed:
        raise Diverged
    if not evaluator.history:
        if evaluator.first_failure is None:
            raise ProblemError(
                "the objective or a constraint is NaN or infinite at every point that was tried"
            )
        raise SimulationError(
            f"the simulator failed at every point that was tried: {evaluator.first_failure.message}"
        )
    if violation := evaluator.history[-1].violation:
        cause = "the budget ran out before a point met" if status else "no point was found that meets"
        status = Status.INFEASIBLE
        message = (
            f"infeasible: {cause} the constraints; the nearest misses them by {violation:.3g} (relative)"
        )
    elif np.abs(space.z(evaluator.history[-1].x)).max(initial=0.0) > RUNAWAY:
        status, message = Status.UNBOUNDED, "the search ran away from the start; are bounds missing?"
    return _result(evaluator, status, message)


def _levelled_off(history: list[Step], nfev: int, dimension: int) -> bool:
    feasible = [step for step in history if not step.violation]
    earlier = [step for step in feasible if step.nfev <= 0.75 * nfev]
    if not earlier or nfev < 10 * (dimension + 1):
        return False
    first, then, now = feasible[0].fun, earlier[-1].fun, feasible[-1].fun
    return then - now <= LEVELLED_OFF * abs(first - now)


def _result(evaluator: Evaluator, status: Status, message: str) -> Result:
    best = evaluator.history[-1]
    counts = (evaluator.nfev, evaluator.failures, evaluator.rounds)
    return Result(
        best.x.copy(), best.fun, best.outputs, int(status), message, *counts, history=evaluator.history
    )


def _describe(problem: Problem, context: Context) -> Any:
    facts = {
        "start": problem.start,
        "lower": problem.lower,
        "upper": problem.upper,
        "linear": asdict(problem.linear),
    }
    return jsonable(
        facts | {"name": context.name, "nonlinear": len(problem.constraints), **context.statement}
    )


def _record(settings: Settings, plan: Plan) -> dict[str, Any]:
    return asdict(plan) | {
        "method": settings.method.name,
        "options": settings.options.model_dump(exclude_unset=True),
    }
