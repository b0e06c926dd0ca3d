"""Solve a Pyomo model in which a simulator gives some variables as functions of others."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint

from qso.bridge.algebraic.inner import UNBOUNDED
from qso.bridge.algebraic.model import Infeasible, Rows
from qso.bridge.algebraic.presolve import presolved
from qso.bridge.algebraic.reading import Source, read
from qso.bridge.algebraic.reduced import Reduced
from qso.bridge.algebraic.verdict import judged
from qso.core.errors import ProblemError, suggest
from qso.core.problem import Constraint
from qso.core.result import Result, Status, Step
from qso.driver.api import minimize
from qso.driver.threads import solver_arithmetic

_THE_MODELS = ("x0", "bounds", "objective", "constraints", "integers")
_ROWS = "the model's constraints"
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
    _check_keywords(keywords)
    with solver_arithmetic():
        source = read(model, inputs, outputs)
        try:
            reduced = Reduced(presolved(source.model))
        except Infeasible as reason:
            start = source.model.links.start[: source.model.inputs]
            return Result(start, np.nan, {}, int(Status.INFEASIBLE), f"infeasible: {reason}", nfev=0)
    try:
        result = _searched(source, reduced, simulate, keywords)
    except KeyboardInterrupt as interrupt:
        if hasattr(interrupt, "result"):
            interrupt.result = _presented(interrupt.result, source.sign, reduced.rows)
        raise
    if result.history:
        with solver_arithmetic():
            result, values = judged(result, source, reduced)
        source.load(values)
    return _presented(result, source.sign, reduced.rows)


def _check_keywords(keywords: dict[str, Any]) -> None:
    known = [name for name in minimize.__kwdefaults__ or () if name not in _THE_MODELS]
    for name in (name for name in keywords if name not in known):
        fix = "state that in the model" if name in _THE_MODELS else suggest(name, known)
        raise TypeError(f"solve_pyomo() takes no keyword {name!r}; {fix}")


def _searched(
    source: Source, reduced: Reduced, simulate: Callable[..., Any], keywords: dict[str, Any]
) -> Result:
    ends, rows, linear, callback = source.ends, reduced.rows, reduced.linear, keywords.get("callback")
    inputs = reduced.model.links.at(slice(len(ends.inputs)))
    whole = np.array([variable.is_integer() and not variable.fixed for variable in ends.inputs])
    lower = np.where(whole, np.ceil(inputs.lower - _WHOLE), inputs.lower)
    upper = np.where(whole, np.floor(inputs.upper + _WHOLE), inputs.upper)
    for name in inputs.names[lower > upper]:
        message = f"infeasible: the model permits no whole value of {name}"
        return Result(reduced.start, np.nan, {}, int(Status.INFEASIBLE), message, nfev=0)

    unsolved = set[bool]()

    def objective(x: Any, y: Any) -> Any:
        unsolved.add(bool(np.isnan(value := reduced.values(ends.values(x, y))[0])))
        return value

    def limited(x: Any, y: Any) -> Any:
        return reduced.values(ends.values(x, y))[1:]

    def watch(step: Step) -> object:
        unbounded = step.fun == UNBOUNDED and not step.violation
        return unbounded or (callback and callback(replace(step, fun=source.sign * step.fun)))

    constraints: list[Any] = []
    if len(linear.matrix):
        constraints.append(LinearConstraint(linear.matrix, linear.lower, linear.upper))
    if len(rows):
        constraints.append(Constraint(limited, rows.lower / rows.unit, rows.upper / rows.unit, _ROWS))
    problem = {"bounds": Bounds(lower, upper), "objective": objective, "constraints": constraints}
    problem |= {"integers": whole.tolist(), "callback": watch}
    try:
        return minimize(simulate, np.clip(reduced.start, lower, upper), **keywords | problem)
    except ProblemError as error:
        if unsolved != {True} or not reduced.inner:
            raise
        raise ProblemError(
            "the model could not be solved for its further variables at any simulated point; give them "
            "bounds and initial values at which its functions are defined and finite"
        ) from error


def _presented(result: Result, sign: int, rows: Rows) -> Result:
    """With the objective's own sign, and the constraints' own names and units."""

    def times(factor: float, ends: tuple[float, float]) -> tuple[float, float]:
        low, high = sorted(float(factor * end) for end in ends)
        return low, high

    if validation := result.validation:
        checks = [
            replace(
                c,
                name=name,
                value=unit * c.value,
                interval=times(unit, c.interval),
                lower=unit * c.lower,
                upper=unit * c.upper,
            )
            for c, name, unit in zip(validation.constraints, rows.names, rows.unit.tolist(), strict=True)
        ]
        validation = replace(validation, interval=times(sign, validation.interval), constraints=checks)
    return replace(
        result,
        fun=sign * result.fun,
        message=re.sub(
            rf"{_ROWS}(?:\[(\d+)\])?", lambda found: rows.names[int(found[1] or 0)], result.message
        ),
        interval=result.interval and times(sign, result.interval),
        history=[replace(step, fun=sign * step.fun) for step in result.history],
        validation=validation,
    )
