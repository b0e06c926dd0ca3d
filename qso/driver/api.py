"""The functions that users call."""

import copy
import itertools
import logging
import os
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from qso.core.errors import ProblemError, SimulationError, suggest, whole
from qso.core.functions import ProblemFunctions
from qso.core.observations import Observations
from qso.core.outputs import Layout
from qso.core.problem import Constraint, Function, Problem, point
from qso.core.result import Calibration, Front, Gradient, Result, Step
from qso.core.returned import fields_of
from qso.core.risk import Risk
from qso.core.settings import read_table
from qso.core.warmstart import read_evaluations
from qso.driver.loop import Context, open_run
from qso.driver.optimisation import optimise, time_limit_for
from qso.driver.planning import Settings, space_for
from qso.master import Master
from qso.simulators.function import Simulator
from qso.solvers.estimator import Estimate, Estimator, EstimatorOptions
from qso.solvers.methods import METHODS
from qso.solvers.protocol import Asking
from qso.solvers.samples import Sample, SamplePath
from qso.solvers.search import Plan, Search


def minimize(
    simulate: Callable[..., Any],
    x0: ArrayLike | Mapping[str, Any],
    *,
    bounds: Any = None,
    objective: Function | None = None,
    constraints: Any = (),
    integers: Sequence[bool] | None = None,
    budget: int | None = None,
    method: str = "auto",
    replications: int | Literal["auto"] = "auto",
    seed: int = 0,
    workers: int | Master = 0,
    batch: int | None = None,
    timeout: float | None = None,
    validate: int | Literal["auto"] = "auto",
    run_dir: str | os.PathLike[str] | None = None,
    callback: Callable[[Step], object] | None = None,
    options: Mapping[str, Any] | None = None,
    warm_start: tuple[ArrayLike, Any] | None = None,
    starts: int = 1,
    log: bool | Sequence[bool | None] | None = None,
    failure_value: float | None = None,
    asynchronous: bool = False,
    time_limit: float | str | None = None,
    risks: Mapping[str, Risk] | None = None,
    jac: bool = False,
) -> Result:
    """Minimise objective(x, y), where y is the mean of the simulator's outputs at x.

    Args:
        simulate: `simulate(x)` is deterministic; `simulate(x, run)` runs one replication. It
            returns a number, a sequence, or numbers with names, such as a dict or a dataclass.
        x0: The start. It is moved inside the bounds and linear constraints if it lies outside.
            Or name → `qso.Real`, `qso.Integer` or `qso.Choice`; every x is then name → value.
        bounds: (lower, upper) pairs with None or ±inf for no limit, or SciPy's `Bounds`.
        objective: f(x, y); by default the simulator's only output.
        constraints: `qso.Constraint` on (x, y), or SciPy's `LinearConstraint` or `NonlinearConstraint`.
        integers: One bool for each variable. The simulator sees only whole numbers there.
        budget: The most simulations to run; by default it grows with the dimension.
        method: "trust-region", "gradient", "compass", "spsa", "random", or "auto" for the first.
        replications: How many to average at each point, or "auto".
        seed: Fixes all random numbers, the simulator's and the solver's.
        workers: 0 to simulate in this process, a number of processes, -1 for all cores, or a `Master`.
        batch: Simulations that the solver plans to have in flight; by default the worker count.
        timeout: Seconds after which a simulation is killed.
        validate: Fresh replications on which to rescore the answer, inside the budget; 0 for none.
        run_dir: Where to keep a journal. Calling again with the same one resumes.
        callback: Called with each new recommended point. Returning True stops the search.
        options: The method's own settings; see docs/reference.md.
        warm_start: Earlier evaluations as (points, outputs). They cost nothing, and the best is the start.
        starts: Searches from spread-out starts, which share the workers and the budget.
        log: Whether to search each variable on a log scale; by default, if its bounds span decades.
        failure_value: An output that stands for a failure, such as 1e20.
        asynchronous: Give each free worker a new simulation at once. The answer then depends on their order.
        time_limit: Seconds, or a text such as "8h", validation included. On SLURM, what the job has left.
        risks: Further outputs, by name: `qso.quantile`, `qso.probability`, `qso.std` or `qso.expectation`.
        jac: Whether the simulator returns (outputs, their Jacobian), with NaN for an entry that is unknown.
    """
    return _solve(
        simulate,
        x0,
        Problem.stated(x0, bounds, objective, constraints, integers, log, risks),
        workers=workers,
        run_dir=run_dir,
        callback=callback,
        warm_start=warm_start,
        failure_value=failure_value,
        jac=jac,
        budget=budget,
        method=method,
        replications=replications,
        seed=seed,
        batch=batch,
        timeout=timeout,
        validate=validate,
        starts=starts,
        options=options,
        asynchronous=asynchronous,
        time_limit=time_limit,
    )


def calibrate(
    simulate: Callable[..., Any],
    x0: ArrayLike | Mapping[str, Any],
    observed: Any,
    sigma: Any = None,
    *,
    weights: Any = None,
    key: str | None = None,
    **keywords: Any,
) -> Calibration:
    """Fit the mean of the simulator's outputs to observations by least squares, with standard errors.

    Args:
        observed: A value for each output, or name → values, as in a dict or a data frame. NaN is a gap.
        sigma: The observations' standard deviations: one, one for each series, or one for each observation.
            By default the residuals show them.
        weights: Of the squared residuals, in the same forms.
        key: The name of a series, such as "minute", that both the outputs and `observed` have.
            The others are then interpolated at the observed keys. By default they are matched in order.
        keywords: Those of `minimize`, but for `objective`.
    """
    _check_keywords("calibrate", keywords, "objective")
    observations = Observations.stated(observed, sigma, weights, key)
    problem = replace(
        _stated(x0, None, keywords), objective=observations.sum_of_squares, observations=observations
    )
    return _solve(simulate, x0, problem, **keywords)


def tradeoff(
    simulate: Callable[..., Any],
    x0: ArrayLike | Mapping[str, Any],
    objectives: Sequence[Function],
    **keywords: Any,
) -> Front:
    """Find the Pareto front of two or three objectives f(x, y), which are all minimised.

    It takes the keywords of `minimize`, but for `objective` and `callback`.
    """
    _check_keywords("tradeoff", keywords, "objective", "callback")
    if not (isinstance(objectives, list | tuple) and objectives and all(map(callable, objectives))):
        raise ProblemError(f"objectives: list two or three functions f(x, y), not {objectives!r}")
    problem = _stated(x0, objectives[0], keywords)
    others = [problem.variables.typed(f) if problem.variables else f for f in objectives[1:]]
    return _solve(simulate, x0, problem.with_objectives(list(map(Constraint, others))), **keywords)


def _check_keywords(function: str, keywords: Mapping[str, Any], *but: str) -> None:
    known = [name for name in minimize.__kwdefaults__ or () if name not in but]
    for name in (name for name in keywords if name not in known):
        raise TypeError(f"{function}() takes no keyword {name!r}; {suggest(name, known)}")


def _stated(x0: Any, objective: Function | None, keywords: dict[str, Any]) -> Problem:
    """It takes the problem's own keywords out of them."""
    own = {
        name: keywords.pop(name)
        for name in ("bounds", "constraints", "integers", "log", "risks")
        if name in keywords
    }
    return Problem.stated(x0, objective=objective, **own)


def _solve(
    simulate: Callable[..., Any],
    x0: Any,
    problem: Problem,
    workers: int | Master = 0,
    run_dir: str | os.PathLike[str] | None = None,
    callback: Callable[[Step], object] | None = None,
    warm_start: Any = None,
    failure_value: float | None = None,
    jac: bool = False,
    **others: Any,
) -> Any:
    started, settings = time.monotonic(), Settings.stated(**others)
    simulator, problem = stated_problem(Simulator.of(simulate), problem, x0, warm_start, failure_value, jac)
    where = None if run_dir is None else Path(run_dir).absolute()
    context = Context(workers, where, time_limit=time_limit_for(settings, started))
    return optimise(simulator, problem, settings, context, callback)


def stated_problem(
    simulator: Simulator, problem: Problem, x0: Any, warm_start: Any, failure_value: float | None, jac: Any
) -> tuple[Simulator, Problem]:
    """Each with what it has to know of the other."""
    if not isinstance(jac, bool | np.bool_ | None):
        raise ProblemError(
            f"jac: must be True or False, not {jac!r}; with True the simulator returns (outputs, Jacobian)"
        )
    simulator = simulator.with_failure_value(failure_value)
    names = (
        problem.variables or (simulator.inputs and simulator.inputs.variables) or tuple(fields_of(x0) or ())
    )
    earlier = read_evaluations(warm_start, problem.start.size, names, simulator.failure_value)
    needed = _needed(problem, simulator)
    simulator, problem = simulator.for_problem(replace(problem, warm_start=earlier), needed)
    for warning in simulator.inputs.warnings(problem.start.size) if simulator.inputs else ():
        logging.getLogger("qso").warning("%s", warning)
    return simulator.with_jacobian(problem) if jac else simulator, problem


def _needed(problem: Problem, simulator: Simulator) -> frozenset[str] | None:
    """The outputs that are known to count before any is simulated. The others are judged as they come."""
    if problem.objective is None:
        return None
    if not (names := simulator.outputs) or problem.risks or problem.observations:
        return frozenset()
    x, y = np.clip(problem.start, problem.lower, problem.upper), np.ones(len(names))
    try:
        used = ProblemFunctions(problem, Layout(y.size, names), x, y).note_use(x, y)
    except Exception:  # made-up outputs may not suit the objective, and real ones will show any mistake
        return None
    return frozenset(itertools.compress(names, used))


@dataclass(frozen=True)
class _Memory:
    """What one call of `gradient` leaves for the next."""

    simulator: Simulator
    search: Search
    estimator: Estimator


def gradient(
    simulate: Callable[..., Any],
    x: ArrayLike,
    *,
    bounds: Any = None,
    radius: float | None = None,
    replications: int = 1,
    seed: int = 0,
    workers: int | Master = 0,
    timeout: float | None = None,
    previous: Gradient | None = None,
    options: Mapping[str, Any] | None = None,
) -> Gradient:
    """Estimate the Jacobian of the simulator's outputs at x from a tested quadratic fit.

    Args:
        radius: Of the first fit, relative to the size of each variable.
        previous: An earlier estimate for the same simulator and seed. Its simulations are reused,
            the radius goes on from its radius, and a poor fit at the same x is taken further.
        options: The estimator's settings; see docs/reference.md. The rest are as for `minimize`.
    """
    problem, simulator = (
        Problem.stated(point("x", x), bounds, lambda x, y: 0.0, log=False),
        Simulator.of(simulate),
    )
    if previous is not None:
        _check_previous(previous, simulator)
    if ((problem.start < problem.lower) | (problem.start > problem.upper)).any():
        raise ProblemError(f"x = {problem.start} lies outside the bounds")
    space = space_for(problem, METHODS["gradient"])
    if space.dimension == 0:
        raise ProblemError("the bounds fix every variable, so there is no gradient to estimate")
    replications = whole("replications", replications, 1) if simulator.stochastic else 1
    plan = Plan(sys.maxsize, 1, whole("seed", seed, 0), replications)
    settings = read_table(
        EstimatorOptions, {**(options or {}), **({} if radius is None else {"radius": radius})}, "options"
    )
    estimator = Estimator(settings, settings.generator(plan.seed))

    search = Search(problem, plan)
    if previous:
        _recall(previous._memory, search, estimator, keep_radius=radius is None)
    with open_run(simulator, Context(workers, timeout=timeout)) as run:
        centre, estimate = run.finish(_estimate(SamplePath.first(search, space, replications), estimator))

    fit, to_z = estimate.fit, space.inverse
    return Gradient(
        centre.x,
        search.functions.layout.indexed(centre.y),
        fit.model.jacobian @ to_z,
        to_z.T @ fit.model.hessian @ to_z,
        estimate.radius,
        space.scale,
        estimate.accepted,
        fit.r_squared,
        fit.adjusted_r_squared,
        fit.w_squared,
        fit.skewness,
        len(fit.residuals),
        search.nfev,
        _Memory(simulator, search, estimator),
    )


def _estimate(path: SamplePath, estimator: Estimator) -> Asking[tuple[Sample, Estimate]]:
    samples, x = path.samples, path.samples.space.origin
    (row,) = yield from estimator.sample(path, [np.zeros(samples.space.dimension)])
    if row is None:
        failure = samples.search.store.first_failure
        raise SimulationError(
            f"the simulator failed at x = {x}: {failure.message if failure else 'as it did before'}"
        )
    estimate = yield from estimator.estimate(path, samples[row], np.ones(samples.y.shape[1], bool))
    if estimate is None:
        raise SimulationError(f"too many simulations fail near x = {x} to estimate a gradient")
    return samples[row], estimate


def _check_previous(previous: Gradient, simulator: Simulator) -> None:
    if not isinstance(previous, Gradient):
        raise ProblemError(f"previous: must be what qso.gradient returned, not {previous!r}")
    before = previous._memory.simulator
    if before.function is not simulator.function and before.identify() != simulator.identify():
        raise ProblemError("previous: that estimate was made with another simulator or other parameters")


def _recall(memory: _Memory, search: Search, estimator: Estimator, keep_radius: bool) -> None:
    before = memory.search
    if (before.plan.seed, before.problem.start.size) != (search.plan.seed, search.problem.start.size):
        raise ProblemError("previous: that estimate was made with another seed or other variables")
    search.store = before.store.copy()
    estimator.rng, estimator.poor = copy.deepcopy((memory.estimator.rng, memory.estimator.poor))
    if keep_radius:
        estimator.radius = memory.estimator.radius
