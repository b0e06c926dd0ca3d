"""Check an answer against the whole model, and leave it a success only if nothing is in doubt."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qso.bridge.algebraic.checks import as_simulated, improvements, obstacle, violations
from qso.bridge.algebraic.compiled import value_at
from qso.bridge.algebraic.inner import UNBOUNDED, Optimum
from qso.bridge.algebraic.reading import Source
from qso.bridge.algebraic.reduced import Reduced
from qso.bridge.algebraic.ridge import joint_gain
from qso.core.arrays import Array
from qso.core.errors import listed
from qso.core.outputs import Indexed
from qso.core.result import Result, Status
from qso.solvers.search import Search

_BEYOND_THE_GAP = 2.0  # times: a smaller gain only widens the gap, since the two come from different fits
_NEGLIGIBLE = 1e-4  # of the objective's range over the search, or of its value if that is less


class _Answer(NamedTuple):
    links: Array
    optimum: Optimum
    values: Array
    """Of all variables. The further ones are NaN if there is no optimum."""
    missed: list[str]


def judged(result: Result, source: Source, reduced: Reduced, search: Search) -> tuple[Result, Array]:
    """The result with the verdict on the whole model, and the values of all its variables."""
    seen = np.fmax.reduce([np.abs(source.ends.values(step.x, step.outputs)) for step in result.history])
    stated, last = as_simulated(source.model, seen), result.history[-1]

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
    result = _valued(result, source, answer.values)
    if answer.missed:
        advice = "; give the outputs initial values of their usual size" * result.success
        doubt = f"the values in the model violate {listed(answer.missed, 3)}{advice}"
        return _doubted(result, doubt), answer.values
    if not (result.success and reduced.inner):
        return result, answer.values

    model, own = as_simulated(reduced.model, seen), answer.optimum.further
    for better in improvements(model, reduced.inner, answer.links, own, result.gap or 0.0):
        if not violations(stated, values := reduced.stated(answer.links, better)):
            doubt = (
                "the further variables have better values than the search found for them, so the model is "
                "not convex or is badly scaled; it now holds those values, so solve it again"
            )
            return _doubted(replace(_valued(result, source, values), gap=None, interval=None), doubt), values
    if found := obstacle(reduced, answer.links, answer.optimum):
        return _doubted(replace(result, gap=None), found), answer.values
    return _with_gain(result, joint_gain(search, model, source.ends, own)), answer.values


def _valued(result: Result, source: Source, values: Array) -> Result:
    (fun,) = value_at(source.model.objective, source.model.variables.body, values)
    return replace(result, fun=float(fun))


def _with_gain(result: Result, gain: float) -> Result:
    """Of the inputs and the further variables together, which the search's own gap may have missed."""
    gap, progress = result.gap or 0.0, np.ptp([step.fun for step in result.history])
    if gain > _BEYOND_THE_GAP * gap + _NEGLIGIBLE * min(progress, abs(result.fun)):
        doubt = (
            f"the search stalled at a kink of the further variables' optimum, where about {gain:.2g} can "
            "still be gained; raise the budget, or try another start"
        )
        result = _doubted(result, doubt)
    return replace(result, gap=max(gain, gap))


def _doubted(result: Result, doubt: str) -> Result:
    if result.success:
        return replace(
            result, status=int(Status.UNCERTAIN), message=f"{doubt}; the search said: {result.message}"
        )
    return replace(result, message=f"{result.message}; {doubt}")
