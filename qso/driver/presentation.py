"""A result in the user's terms: variables by name, and the kind of result that suits the problem."""

from dataclasses import replace
from typing import Any

import numpy as np

from qso.core.arrays import Array
from qso.core.observations import MATCHED
from qso.core.outputs import by_name, is_series
from qso.core.problem import Problem
from qso.core.result import Calibration, Front, Result, Step
from qso.solvers.search import Search


def presented(result: Result, problem: Problem, search: Search | None = None) -> Any:
    if problem.objectives > 1:
        return _front(result, problem, search)
    if problem.observations:
        result = _calibration(result, problem)
    history = [presented_step(step, problem) for step in result.history]
    return replace(
        result, x=presented_point(result.x, problem), outputs=own_outputs(result.outputs), history=history
    )


def presented_step(step: Step, problem: Problem) -> Step:
    return replace(step, x=presented_point(step.x, problem), outputs=own_outputs(step.outputs))


def presented_point(x: Array, problem: Problem) -> Any:
    return problem.variables.named(x) if problem.by_name and problem.variables else x


def own_outputs(outputs: Any) -> Any:
    """Without qso's own series, and those that the search lacks as their length has changed."""
    if not isinstance(outputs, dict):
        return outputs
    known = (name for name, y in outputs.items() if not (is_series(y) and np.isnan(np.array(y, float)).all()))
    return {name: outputs[name] for name in known if name != MATCHED}


def calibration_facts(result: Calibration, problem: Problem) -> dict[str, Any]:
    """As the journal has them, with variables by position."""
    facts = {name: getattr(result, name) for name in ("correlation", "undetermined", "at_bounds", "warnings")}
    return facts | {"errors": _errors(result, problem)}


def front_facts(search: Search) -> list[dict[str, Any]]:
    """Without any series, which would swell each of many points."""
    facts = []
    for point in search.front:
        outputs = {
            name: y
            for name, y in by_name(search.functions.layout.outputs(point.y)).items()
            if not is_series(y)
        }
        facts.append(
            {name: value for name, value in point._asdict().items() if name != "y"} | {"outputs": outputs}
        )
    return facts


def _errors(result: Calibration, problem: Problem) -> Array:
    """In the variables' own units, where x counts their steps."""
    if not problem.variables:
        return result.errors
    pairs = zip(problem.variables.values(), result.x.tolist(), strict=True)
    ordered = (
        (v.relaxed(code + 0.5) - v.relaxed(code - 0.5)) if v.is_coded and v.ordered and v.is_numeric else 1
        for v, code in pairs
    )
    return result.errors * np.fromiter(ordered, float)


def _calibration(result: Result, problem: Problem) -> Calibration:
    observations, variables = problem.observations, problem.variables
    assert observations
    result = result if isinstance(result, Calibration) else Calibration(**vars(result))
    if result.history:
        pairs = zip(observations.series, observations.split(observations.fitted(result.outputs)), strict=True)
        fitted = {series.name: values if values.size > 1 else values.item() for series, values in pairs}
        result = replace(result, fitted=np.atleast_1d(fitted[None]) if None in fitted else fitted)
    if result.errors is not None:
        result = replace(result, errors=_errors(result, problem))
    if not (problem.by_name and variables and result.errors is not None):
        return result
    names = list(variables)
    return replace(
        result,
        errors=dict(zip(names, result.errors.tolist(), strict=True)),
        undetermined=[names[i] for i in result.undetermined],
        at_bounds=[names[i] for i in result.at_bounds],
    )


def _front(result: Result, problem: Problem, search: Search | None) -> Front:
    points, k = search.front if search else [], problem.objectives
    xs = [presented_point(point.x.copy(), problem) for point in points]
    front = Front(
        xs if problem.by_name else np.reshape(xs, (len(points), problem.start.size)),
        np.reshape([point.fun for point in points], (len(points), k)),
        [search.functions.layout.shown(point.y) for point in points] if search else [],
        *(getattr(result, name) for name in ("status", "message", "nfev", "failures", "rounds")),
    )
    if not any(point.replications for point in points):
        return front
    return replace(
        front,
        intervals=np.array([point.intervals for point in points]),
        established=[point.established for point in points],
        replications=min(point.replications for point in points),
    )
