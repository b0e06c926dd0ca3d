"""Check an answer against the whole model, and leave it a success only if nothing is in doubt."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qso.bridge.algebraic.compiled import jacobian_at, value_at
from qso.bridge.algebraic.inner import UNBOUNDED, Optimum
from qso.bridge.algebraic.model import Model
from qso.bridge.algebraic.reading import Source
from qso.bridge.algebraic.reduced import Reduced
from qso.core.arrays import Array
from qso.core.errors import listed
from qso.core.functions import FEASIBILITY_TOLERANCE
from qso.core.outputs import Indexed
from qso.core.result import Result, Status

_ROUNDING = 1.001  # of the tolerance, which the search may have used up
_PROBE = 1e-3  # of a link: further than a search ends from an obstacle, and near enough to stay on a branch
_WORSE = 1e-6  # of the objective's terms: more than two solves of the same optimum differ by


class _Answer(NamedTuple):
    links: Array
    optimum: Optimum
    values: Array
    """Of all variables. The further ones are NaN if there is no optimum."""
    missed: list[str]


def judged(result: Result, source: Source, reduced: Reduced) -> tuple[Result, Array]:
    """The result with the verdict on the whole model, and the values of all its variables."""
    stated, last = source.model, result.history[-1]

    def answer_for(outputs: Indexed) -> _Answer:
        optimum = reduced.answer(links := source.ends.values(result.x, outputs))
        values = reduced.stated(links, optimum.further * (1.0 if optimum.value > UNBOUNDED else np.nan))
        return _Answer(links, optimum, values, violations(stated, values))

    answer = answer_for(result.outputs)
    if answer.optimum.value == UNBOUNDED and not last.violation:
        further = reduced.model.further
        runaway = further.names[np.argmax(np.abs(answer.optimum.further) / further.size)]
        message = f"unbounded: the objective improves without limit along {runaway}; are bounds missing?"
        return replace(
            result, status=int(Status.UNBOUNDED), message=message, fun=-np.inf, gap=None
        ), answer.values
    if not answer.optimum.value > UNBOUNDED:
        return _doubted(
            replace(result, fun=np.nan), "the model could not be solved at the answer"
        ), answer.values

    # At a limit that binds, fresh means may lie on either side. Had they refuted it, the status would say so.
    noisy = answer.missed and result.validation and result.status != Status.INFEASIBLE
    if noisy and not (estimated := answer_for(last.outputs)).missed:
        message = (
            f"{result.message}; the means of the fresh replications violate {listed(answer.missed, 2)}, "
            "which noise can explain, so the outputs are the search's estimates"
        )
        result, answer = replace(result, outputs=last.outputs, message=message), estimated
    result = replace(result, fun=float(value_at(stated.objective, stated.variables.body, answer.values)[0]))
    if answer.missed:
        result = _doubted(result, f"the values in the model violate {listed(answer.missed, 3)}")
    elif result.success and (obstacle := _obstacle(reduced, answer.links, answer.optimum)):
        result = _doubted(replace(result, gap=None), obstacle)
    return result, answer.values


def violations(model: Model, values: Array) -> list[str]:
    """Of bounds and constraints, the worst first. A miss is relative to the limit or to the largest term."""
    variables = model.variables
    rows = variables.bounds.joined(model.rows)
    rows = rows.at(rows.limited)
    found = value_at(rows.body, variables.body, values)
    nearest = np.clip(found, rows.lower, rows.upper)
    terms = abs(jacobian_at(rows.body, variables.body, values)) * np.nan_to_num(np.abs(values))
    sizes = (
        np.max([np.abs(nearest), rows.unit, terms.max(axis=1).toarray().ravel()], axis=0) if len(rows) else 1
    )
    misses = np.abs(found - nearest)
    relative = np.nan_to_num(misses / sizes, nan=np.inf)
    worst = np.argsort(-relative, kind="stable")[: (relative > _ROUNDING * FEASIBILITY_TOLERANCE).sum()]
    return [f"{rows.names[i]} by {misses[i]:.2g}" for i in worst]


def _obstacle(reduced: Reduced, links: Array, optimum: Optimum) -> str | None:
    """Whether the search may have been stopped by the inner solves, and not by the model.

    Beside the answer, what the search saw is compared with what the answer's own further variables lead to.
    """
    if not (inner := reduced.inner):
        return None
    model, variables = reduced.model, reduced.model.variables
    point = np.nan_to_num(np.r_[links, optimum.further])
    slopes = abs(jacobian_at(model.objective, variables.body, point))
    allowed = _WORSE * (abs(optimum.value) + (slopes @ np.maximum(np.abs(point), variables.size))[0])
    steps = _PROBE * np.minimum(
        np.maximum(np.abs(links), model.links.size), model.links.upper - model.links.lower
    )
    moves = np.diag(steps)[reduced.used]
    for near in np.clip(
        np.nan_to_num(links) + np.vstack([moves, -moves]), model.links.lower, model.links.upper
    ):
        seen = reduced.optimum(near)
        if seen.value == UNBOUNDED:
            return "beside the answer the model is unbounded"
        if np.isnan(seen.value):
            return "beside the answer the model could not be solved, so a better point may lie there"
        continued, excluded = inner.continued(near, optimum.further), (seen.gauges > 1 + _PROBE**2).any()
        if continued.solved and (excluded or continued.value < reduced.answer(near).value - allowed):
            return (
                "the model is not convex, and the search missed solutions beside the answer; try other "
                "initial values, or list the variables that make it so among the inputs"
            )
    return None


def _doubted(result: Result, doubt: str) -> Result:
    if result.success:
        return replace(
            result, status=int(Status.UNCERTAIN), message=f"{doubt}; the search said: {result.message}"
        )
    return replace(result, message=f"{result.message}; {doubt}")
