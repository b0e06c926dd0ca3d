"""Before a search: check its settings, choose its space, and plan its budget."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np

from qso.core.errors import JournalError, ProblemError, listed, positive, whole
from qso.core.problem import Problem
from qso.core.settings import Table, read_table
from qso.core.variables import Coding
from qso.driver.threads import solver_arithmetic
from qso.driver.validate import LEAST_BUDGET, cost, fewest, replications_for
from qso.formats.durations import seconds
from qso.numerics.space import Space
from qso.simulators.function import Simulator
from qso.solvers.methods import Method, choose
from qso.solvers.search import Plan
from qso.solvers.store import VALIDATION
from qso.storage.journal import Journal

log = logging.getLogger("qso")

MAX_SEED = 2**50 - 1  # mrg32k3a has 2⁵⁰ streams
MAX_VARIABLES = 1000
MAX_STARTS = 1000
MOST_WITH_CHOICES = 300
_DIFFERENCES_BUDGET = 6  # times n + 1: a calibration with less needs it all for its search
_RISK_ROWS = 8  # times n + 1: where the budget pays for so many, rows have twice the fewest replications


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
    asynchronous: bool = False
    time_limit: float | None = None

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
        asynchronous: Any = False,
        time_limit: Any = None,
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
            bool(asynchronous),
            None if time_limit is None else _duration("time_limit", time_limit),
        )
        if not isinstance(asynchronous, bool | np.bool_):
            raise ProblemError(f"asynchronous: must be true or false, not {asynchronous!r}")
        if asynchronous and not chosen.asynchronous:
            raise ProblemError(
                f"asynchronous: method {chosen.name!r} cannot be, as it needs all of a batch to go on; "
                "use the default method"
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


def _duration(name: str, given: Any) -> float:
    try:
        return positive(name, given.total_seconds() if isinstance(given, timedelta) else seconds(given))
    except ProblemError:
        raise
    except ValueError as error:
        raise ProblemError(f"{name}: {error}") from None


def space_for(problem: Problem, method: Method) -> Space:
    if problem.start.size > MAX_VARIABLES:
        raise ProblemError(f"there are {problem.start.size} variables, but qso takes at most {MAX_VARIABLES}")
    with solver_arithmetic():
        space = Space(problem)
    if space.dimension > method.max_dimension:
        raise ProblemError(
            f"there are {space.dimension} free variables, but method {method.name!r} takes at most "
            f"{method.max_dimension}: the cost of its fits grows with the fourth power and more"
        )
    if problem.objectives > 1 and method is not choose("auto"):
        raise ProblemError(f"method {method.name!r} finds no front; use 'auto'")
    if space.dimension + sum(space.choices.values()) > MOST_WITH_CHOICES and space.choices:
        raise ProblemError(
            f"the variables and their choices number more than the limit of {MOST_WITH_CHOICES}"
        )
    if space.integers and not method.integers:
        raise ProblemError(
            f"method {method.name!r} takes no integer variables, steps or choices; use 'auto' or 'compass'"
        )
    if problem.constraints and not method.constraints:
        raise ProblemError(f"method {method.name!r} takes bounds and linear constraints only; use 'auto'")
    return space


def review(simulator: Simulator, problem: Problem, space: Space, names: Sequence[str]) -> None:
    """Refuse what a program could not be handed, and say where qso departs from what was stated."""
    across = [name for name, risk in problem.risks.items() if risk.kind != "expectation"]
    if across and not simulator.stochastic:
        raise ProblemError(
            f"{across[0]} is taken across replications, but the simulator is not stochastic; "
            "have it take (x, run), or set stochastic = true"
        )
    if across and problem.warm_start:
        raise ProblemError(f"warm_start: it holds no replications, which {across[0]} needs; remove it")
    if simulator.inputs:
        simulator.inputs.check_bounds(problem, simulator.stochastic)
    names = names or [f"variable {i}" for i in range(problem.start.size)]
    for i in np.flatnonzero((problem.start < problem.lower) | (problem.start > problem.upper))[:1]:
        coding = list(problem.variables.values())[i] if problem.variables else Coding()
        values = map(coding.relaxed, (problem.start[i], problem.lower[i], problem.upper[i]))
        log.warning(
            "the start is moved inside the bounds: %s is %g, but must be from %g to %g", names[i], *values
        )
    linear = ~space.log & space.basis.any(axis=1)
    if tied := [names[i] for i, flag in enumerate(problem.log) if flag and linear[i]]:
        log.warning("an equality constraint keeps %s on a linear scale, although log is set", listed(tied))
    if outside := sum(not space.holds(x) for x, _ in problem.warm_start):
        log.warning("warm_start: %d points are not permitted in this problem, and are not used", outside)


def tell_log_scales(problem: Problem, space: Space, names: Sequence[str]) -> None:
    chosen = [int(i) for i in np.flatnonzero(space.log) if not (problem.log and problem.log[i])]
    if chosen:
        shown = listed([names[i] if names else f"variable {i}" for i in chosen])
        off = "log = false" if names else "log=False"
        log.warning("searching on a log scale, as the bounds span decades: %s; %s turns that off", shown, off)


def plan_for(
    settings: Settings,
    simulator: Simulator,
    problem: Problem,
    space: Space,
    journal: Journal | None,
    workers: int,
) -> Plan:
    """A resumed run keeps the batch and budget that it had, unless others are asked for."""
    before = (journal and journal.has_outputs() and journal.fact("settings")) or {}
    replications = settings.replications if simulator.stochastic else 1
    if problem.objectives > 1 and settings.starts > 1:
        raise ProblemError("starts: a trade-off searches the whole box, and so takes only one")
    shortest = max([1, *(risk.least_to_estimate for risk in problem.risks.values())])
    if shortest > 1 and settings.method is not choose("auto"):  # whose paths would begin too short
        replications = replications or 2 * shortest
    default = (
        settings.method.default_budget(space.dimension) * (replications or max(shortest, 5)) * settings.starts
    )
    budget = settings.budget or max(default, before.get("budget", 0))
    reserve = (
        cost(problem, budget, replications_for(problem, budget, settings.validate))
        if simulator.stochastic
        else 0
    )
    if problem.observations and not simulator.stochastic and settings.validate != 0:
        reserve = 2 * space.dimension * (budget >= _DIFFERENCES_BUDGET * (space.dimension + 1))
    if shortest > 1:
        _check_risks(
            problem, settings, budget - reserve - (space.dimension + 2) * (replications or shortest), budget
        )
        shortest *= 1 + (
            not replications and budget - reserve >= _RISK_ROWS * (space.dimension + 1) * 2 * shortest
        )
    if budget - reserve < (replications or 1):
        if settings.validate:
            raise ProblemError(
                f"validate: it takes {reserve} simulations with the start's, which leaves none to search"
            )
        reserve = 0
    if journal and (stored := journal.count()) > budget:
        raise JournalError(
            f"{journal.directory} holds {stored} simulations, more than the budget of {budget}; "
            "raise the budget, or use another run directory"
        )
    if journal and before.get("budget", budget) < budget:
        journal.write_off(VALIDATION)
    if not (settings.batch or before or workers or settings.asynchronous):
        log.warning("the cluster has no workers yet, so simulations will run one at a time; set `batch`")
    batch = settings.batch or (not before.get("asynchronous") and before.get("batch")) or max(workers, 1)
    if settings.asynchronous:  # the search follows the workers that there are
        batch = settings.batch or 1
    return Plan(
        budget,
        batch,
        settings.seed,
        replications,
        simulator.stochastic,
        reserve,
        settings.asynchronous,
        shortest,
    )


def _check_risks(problem: Problem, settings: Settings, spare: int, budget: int) -> None:
    """`spare` is what the budget leaves after a validation and a first model."""
    for name, risk in problem.risks.items():
        if settings.replications and settings.replications < risk.least_to_estimate:
            raise ProblemError(f"replications: {name} needs at least {risk.least_to_estimate}")
        if settings.validate and settings.validate < risk.least_to_validate:
            raise ProblemError(f"validate: an interval for {name} needs at least {risk.least_to_validate}")
    if spare < 0:
        name = max(problem.risks, key=lambda name: problem.risks[name].least_to_validate)
        least = budget - spare + 2 * fewest(problem) * (budget < LEAST_BUDGET)
        raise ProblemError(
            f"budget: {name} takes many replications at each point, so give at least {least}; "
            "ten times that gives a far better answer"
        )
