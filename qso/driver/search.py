"""Assemble one run: check the settings, open the run directory, drive a solver, and judge how it ended."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from qso.core.errors import JournalError, ProblemError, listed, positive, whole
from qso.core.problem import Problem
from qso.core.result import Result, Status, Step
from qso.core.settings import Table, read_table
from qso.driver.evaluator import (
    VALIDATION,
    BudgetSpent,
    Diverged,
    Evaluator,
    Plan,
    Stalled,
    StoppedByCallback,
)
from qso.driver.validate import cost, replications_for, validate
from qso.driver.verdict import ensure_answer, judged, result_so_far, validated
from qso.master import Master
from qso.numerics.region import EmptyRegion
from qso.numerics.space import Space
from qso.simulators.function import Simulator
from qso.solvers import multistart, scaling
from qso.solvers.methods import Method, choose
from qso.solvers.start import NoFoothold
from qso.storage.rundir import RunDirectory, jsonable

log = logging.getLogger("qso")

MAX_SEED = 2**50 - 1  # mrg32k3a has 2⁵⁰ streams
MAX_VARIABLES = 1000
MAX_STARTS = 1000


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
    validate: int | None
    starts: int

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
        starts: Any = 1,
        options: Mapping[str, Any] | None = None,
    ) -> "Settings":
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
            None if validate == "auto" else whole("validate", validate, 0),
            whole("starts", starts, 1),
        )
        if settings.validate == 1:
            raise ProblemError("validate: an interval needs at least 2 replications")
        if settings.starts > min(MAX_STARTS, settings.budget or MAX_STARTS):
            raise ProblemError(f"starts: must be at most the budget, and at most {MAX_STARTS}")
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
    if space.integers and not method.integers:
        raise ProblemError(f"method {method.name!r} takes no integer variables; use 'auto' or 'compass'")
    if problem.constraints and not method.constraints:
        raise ProblemError(f"method {method.name!r} takes bounds and linear constraints only; use 'auto'")
    return space


def review(simulator: Simulator, problem: Problem, space: Space, names: Sequence[str]) -> None:
    """Refuse what a program could not be handed, and say where qso departs from what was stated."""
    if simulator.inputs:
        simulator.inputs.check_bounds(problem, simulator.stochastic)
    names = names or [f"variable {i}" for i in range(problem.start.size)]
    for i in np.flatnonzero((problem.start < problem.lower) | (problem.start > problem.upper))[:1]:
        log.warning(
            "the start is moved inside the bounds: %s is %g, but must be from %g to %g",
            names[i],
            *(side[i] for side in (problem.start, problem.lower, problem.upper)),
        )
    if tied := [
        names[i] for i, flag in enumerate(problem.log) if flag and not space.log[i] and space.basis[i].any()
    ]:
        log.warning("an equality constraint keeps %s on a linear scale, although log is set", listed(tied))
    if outside := sum(not space.holds(x) for x, _ in problem.warm_start):
        log.warning(
            "warm_start: %d of its points are not permitted in this problem, and are not used", outside
        )


def tell_log_scales(problem: Problem, space: Space, names: Sequence[str]) -> None:
    chosen = [int(i) for i in np.flatnonzero(space.log) if not (problem.log and problem.log[i])]
    if chosen:
        shown = listed([names[i] if names else f"variable {i}" for i in chosen])
        off = "log = false" if names else "log=False"
        log.warning("searching on a log scale, as the bounds span decades: %s; %s turns that off", shown, off)


def search(
    simulator: Simulator, problem: Problem, settings: Settings, workers: int | Master, context: Context
) -> Result:
    try:
        space = space_for(problem, settings.method)
    except EmptyRegion:
        message = "infeasible: no point meets the bounds and linear constraints"
        start = np.clip(problem.start, problem.lower, problem.upper)
        return Result(start, np.nan, {}, int(Status.INFEASIBLE), message, nfev=0)

    review(simulator, problem, space, context.variables)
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
            if (kept := _with_kept_scales(problem, run_directory)) is not problem:
                problem, space = kept, Space(kept)
            run_directory.begin(_describe(problem, space, context), _record(settings, plan))

        def announce(measured: Space) -> None:
            tell_log_scales(problem, measured, context.variables)
            if run_directory and measured is not space:
                run_directory.journal.state(problem=_describe(problem, measured, context))

        while True:
            evaluator = Evaluator(problem, plan, session, run_directory, context.callback, context.watch)
            try:
                result = _solve(evaluator, space, settings, announce)
                break
            except Diverged:
                assert run_directory
                log.warning("the search no longer retraces the journal; going on from its best simulation")
                run_directory.journal.write_off(VALIDATION)
                run_directory.journal.begin_leg()
            except KeyboardInterrupt as interrupt:
                if evaluator.history:
                    result = result_so_far(evaluator, Status.INTERRUPTED, "interrupted")
                    interrupt.add_note(f"The best point so far:\n{result}")
                    interrupt.result = result  # type: ignore[attr-defined]
                raise
        if run_directory:
            run_directory.journal.state(result=_summary(result))
        return result


def plan_for(
    settings: Settings, simulator: Simulator, space: Space, master: Master, kept: RunDirectory | None = None
) -> Plan:
    """A resumed run keeps the batch and budget that it had, unless others are asked for."""
    before = (kept and kept.journal.has_outputs() and kept.journal.fact("settings")) or {}
    replications = settings.replications if simulator.stochastic else 1
    default = settings.method.default_budget(space.dimension) * (replications or 5) * settings.starts
    budget = settings.budget or max(default, before.get("budget", 0))
    reserve = cost(replications_for(budget, settings.validate)) if simulator.stochastic else 0
    if budget - reserve < (replications or 1):
        if settings.validate:
            raise ProblemError(
                f"validate: it takes {reserve} simulations with the start's, which leaves none to search"
            )
        reserve = 0
    if kept and (stored := kept.journal.count()) > budget:
        raise JournalError(
            f"{kept.journal.directory} holds {stored} simulations, more than the budget of {budget}; "
            "raise the budget, or use another run directory"
        )
    if kept and before.get("budget", budget) < budget:
        kept.journal.write_off(VALIDATION)
    if not (settings.batch or before or master.workers):
        log.warning("the cluster has no workers yet, so simulations will run one at a time; set `batch`")
    batch = settings.batch or before.get("batch") or max(master.workers, 1)
    return Plan(budget, batch, settings.seed, replications, simulator.stochastic, reserve)


def _with_kept_scales(problem: Problem, kept: RunDirectory) -> Problem:
    """A run whose scales were not qso's to choose keeps them, so that it replays. Format 1 began so."""
    before = kept.journal.fact("problem") or {}
    same = all(before.get(key) == jsonable(getattr(problem, key)) for key in ("start", "lower", "upper"))
    if "log" in before or not same or any(problem.log) or not kept.journal.has_outputs():
        return problem
    return replace(problem, log=(False,) * problem.start.size, units=np.array(before["scale"]))


def _solve(
    evaluator: Evaluator, space: Space, settings: Settings, announce: Callable[[Space], None]
) -> Result:
    def solve(gateway: Evaluator) -> str:
        return settings.method.solve(gateway, space, settings.options)

    reason = None
    try:
        with suppress(BudgetSpent, NoFoothold), np.errstate(all="ignore"):
            try:
                announce(space := scaling.measured(evaluator, space))
                several = settings.starts > 1 and space.dimension
                reason = (
                    multistart.solve(evaluator, space, solve, settings.starts)
                    if several
                    else solve(evaluator)
                )
            except Stalled:
                reason = "the search returns only to points that it knows"
        if evaluator.unreplayed:
            raise Diverged
        ensure_answer(evaluator, space)
    except StoppedByCallback:
        return result_so_far(evaluator, Status.STOPPED, "stopped by the callback")
    result = judged(evaluator, space, reason, settings.method.levels_off)
    if not evaluator.plan.reserve or result.status not in (Status.CONVERGED, Status.BUDGET):
        evaluator.rescore([])
        return replace(result, nfev=evaluator.nfev)
    replications = replications_for(evaluator.plan.budget, settings.validate)
    return validated(result, evaluator, validate(evaluator, result.x, space.origin, replications))


def _summary(result: Result) -> Any:
    fields = {name: getattr(result, name) for name in ("status", "message", "x", "fun", "outputs")}
    return jsonable(fields | {"validation": result.validation and asdict(result.validation)})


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


def _record(settings: Settings, plan: Plan) -> dict[str, Any]:
    return asdict(plan) | {
        "method": settings.method.name,
        "options": settings.options.model_dump(exclude_unset=True),
    }
