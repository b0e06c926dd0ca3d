"""Solve a Pyomo model in which a simulator gives some variables as functions of others."""

import time
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint

from qso.bridge.algebraic.inner import UNBOUNDED
from qso.bridge.algebraic.model import Infeasible
from qso.bridge.algebraic.presentation import ROWS, named, note_verdict, signed, statement
from qso.bridge.algebraic.presolve import presolved
from qso.bridge.algebraic.reading import Source, read
from qso.bridge.algebraic.reduced import Reduced
from qso.bridge.algebraic.verdict import judged
from qso.core.arrays import Array
from qso.core.errors import ProblemError, suggest
from qso.core.problem import Constraint, Problem
from qso.core.result import Result, Status, Step
from qso.driver.api import minimize, stated_problem
from qso.driver.loop import Context
from qso.driver.optimisation import optimise, time_limit_for
from qso.driver.planning import Settings
from qso.driver.threads import solver_arithmetic
from qso.simulators.function import Simulator
from qso.solvers.search import Search

_THE_MODELS = ("x0", "bounds", "objective", "constraints", "integers")
_WHOLE = 1e-9  # an implied bound so near a whole number is that number


def solve_pyomo(
    model: Any, simulate: Callable[..., Any], inputs: Any, outputs: Any, **keywords: Any
) -> Result:
    """Optimise a Pyomo model in which `outputs` are the mean of the simulator's outputs at `inputs`.

    The answer is loaded into the model's variables. In the result, `x` holds the inputs, and the
    objective has the model's own sign. The model's further variables cost no simulations.

    Args:
        model: A concrete model with one objective. Only the inputs may be integer.
        simulate: As for `qso.minimize`. Its x is an array of the inputs' values.
        inputs: A variable, or a list of them. An indexed one stands for all its entries, in order.
        outputs: The same, in the order of the simulator's outputs. Or a dict from their names to variables.
        keywords: Those of `qso.minimize`, but for `bounds`, `objective`, `constraints` and `integers`.
    """
    started, given = time.monotonic(), _with_defaults(keywords)
    settings = Settings.stated(**{name: given[name] for name in Settings.stated.__kwdefaults__ or ()})
    simulator = Simulator.of(simulate)
    with solver_arithmetic():
        source = read(model, inputs, outputs)
        if simulator.inputs:
            source.ends.check(simulator.inputs.variables, None if given["risks"] else simulator.outputs)
        try:
            reduced = Reduced(presolved(source.model))
            problem = _problem(source, reduced, given["log"], given["risks"])
        except Infeasible as reason:
            start = source.model.links.start[: source.model.inputs]
            return Result(start, np.nan, {}, int(Status.INFEASIBLE), f"infeasible: {reason}", nfev=0)
    simulator, problem = stated_problem(
        simulator, problem, problem.start, given["warm_start"], given["failure_value"], given["jac"]
    )
    names = tuple(variable.name for variable in source.ends.inputs)
    if simulator.jac and not simulator.inputs:  # a program has its own names for them
        simulator = replace(simulator, jac=names)
    context = Context(
        given["workers"],
        None if given["run_dir"] is None else Path(given["run_dir"]).absolute(),
        variables=list(names),
        statement=statement(source),
        time_limit=time_limit_for(settings, started),
    )
    searches, callback = deque[Search](maxlen=1), _watching(given["callback"], source.sign)
    try:
        result = optimise(
            simulator, problem, settings, context, callback, lambda search, run: searches.append(search)
        )
    except KeyboardInterrupt as interrupt:
        if hasattr(interrupt, "result"):
            interrupt.result = signed(named(interrupt.result, reduced.rows), source.sign)
            interrupt.__notes__ = [f"The best point so far:\n{interrupt.result}"]
        raise
    except ProblemError as error:
        if not reduced.never_solved:
            raise
        raise ProblemError(
            "the model could not be solved for its further variables at any simulated point; give them "
            "bounds and initial values at which its functions and their slopes are finite"
        ) from error
    if result.history:
        with solver_arithmetic():
            result, values = judged(named(result, reduced.rows), source, reduced, searches[0])
        source.load(values)
        if context.run_dir:
            note_verdict(context.run_dir, result)
    return signed(result, source.sign)


def _with_defaults(keywords: dict[str, Any]) -> dict[str, Any]:
    known = {
        name: value for name, value in (minimize.__kwdefaults__ or {}).items() if name not in _THE_MODELS
    }
    for name in (name for name in keywords if name not in known):
        fix = "state that in the model" if name in _THE_MODELS else suggest(name, known)
        raise TypeError(f"solve_pyomo() takes no keyword {name!r}; {fix}")
    return known | keywords


def _problem(source: Source, reduced: Reduced, log: Any, risks: Any) -> Problem:
    ends, rows, linear = source.ends, reduced.rows, reduced.linear
    inputs = reduced.model.links.at(slice(len(ends.inputs)))
    whole = np.array([variable.is_integer() and not variable.fixed for variable in ends.inputs])
    lower = np.where(whole, np.ceil(inputs.lower - _WHOLE), inputs.lower)
    upper = np.where(whole, np.floor(inputs.upper + _WHOLE), inputs.upper)
    for name in inputs.names[lower > upper]:
        raise Infeasible(f"the model permits no whole value of {name}")

    def objective(x: Array, y: Any) -> Any:
        return reduced.values(ends.values(x, y))[0]

    def limited(x: Array, y: Any) -> Array:
        return reduced.values(ends.values(x, y))[1:]

    constraints: list[Any] = []
    if len(linear.matrix):
        constraints.append(LinearConstraint(linear.matrix, linear.lower, linear.upper))
    if len(rows):
        constraints.append(Constraint(limited, rows.lower / rows.unit, rows.upper / rows.unit, ROWS))
    start = np.clip(reduced.start, lower, upper)
    return Problem.stated(start, Bounds(lower, upper), objective, constraints, whole.tolist(), log, risks)


def _watching(callback: Callable[[Step], object] | None, sign: int) -> Callable[[Step], object]:
    """It also ends the search at a feasible point where the inner problem is unbounded."""

    def watch(step: Step) -> object:
        unbounded = bool(step.fun == UNBOUNDED and not step.violation)
        return unbounded or (callback and callback(replace(step, fun=sign * step.fun)))

    return watch
