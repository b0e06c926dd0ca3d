"""The checks of an answer that need no simulation: its feasibility, and the inner solves at and beside it."""

from dataclasses import replace
from typing import Any

import casadi
import numpy as np

from qso.bridge.algebraic.compiled import Compiled, jacobian_at, value_at
from qso.bridge.algebraic.inner import UNBOUNDED, Inner, Optimum
from qso.bridge.algebraic.model import Model, Rows
from qso.bridge.algebraic.reduced import Reduced
from qso.bridge.algebraic.scaling import scaled
from qso.core.arrays import Array
from qso.core.functions import FEASIBILITY_TOLERANCE

_ROUNDING = 1.001  # of the tolerance, which the search may have used up
_PROBE = 1e-3  # of a link: further than a search ends from an obstacle, and near enough to stay on a branch
_WORSE = 1e-6  # of the objective's terms: more than two solves of the same optimum differ by
_BETTER = 1e-4  # of the objective's terms: more than can be gained by using up the constraints' tolerance
_ROUND_OFF = 1e-9  # of the objective's least term at its usual size: what solves leave where all terms vanish
_MISJUDGED = 128  # times: a size that was estimated before any simulation may be so much too large


def as_simulated(model: Model, seen: Array) -> Model:
    """If the outputs are far smaller than the model suggested, its tolerances would let anything pass."""
    links, known = model.links, (np.arange(seen.size) >= model.inputs) & (seen > 0)
    found = scaled(
        replace(
            model, links=replace(links, start=np.where(known, seen, links.start), given=links.given | known)
        )
    )

    def shrunk(rows: Any, estimate: Rows) -> Any:
        return replace(rows, size=np.minimum(rows.size, _MISJUDGED * estimate.size))

    return replace(
        model,
        links=shrunk(links, found.links),
        further=shrunk(model.further, found.further),
        rows=shrunk(model.rows, found.rows),
    )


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


def improvements(model: Model, inner: Inner, links: Array, own: Array, gap: float) -> list[Array]:
    """Values of the further variables that gain more than the gap over their `own`, the best first."""
    links = np.nan_to_num(links)
    actual, usual = _terms(model, np.r_[links, own], model.variables.size)
    allowed = gap + _BETTER * actual.sum() + _ROUND_OFF * min(usual[usual > 0], default=1.0)
    objective = Compiled.of([model.links.body, model.further.body], [model.objective])

    def gain(further: Array) -> float:
        return float((objective(links, own)[0] - objective(links, further)[0])[0])

    feasible = (found.z for found in inner.alternatives(links, own) if found.feasible)
    bounded = (np.clip(z, model.further.lower, model.further.upper) for z in feasible)
    return sorted((z for z in bounded if gain(z) > allowed), key=gain, reverse=True)


def obstacle(reduced: Reduced, links: Array, optimum: Optimum) -> str | None:
    """Whether the search may have been stopped by the inner solves, and not by the model.

    Beside the answer, what the search saw is compared with what the answer's own further variables lead to.
    """
    if not (inner := reduced.inner):
        return None
    model, point = reduced.model, np.nan_to_num(np.r_[links, optimum.further])
    _, usual = _terms(model, point, np.maximum(np.abs(point), model.variables.size))
    allowed = _WORSE * (abs(optimum.value) + usual.sum())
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


def _terms(model: Model, point: Array, sizes: Array) -> tuple[Array, Array]:
    """Each variable's part in the objective: at the point, and if it were to move by its size."""
    symbols = model.variables.body
    slopes = np.abs(jacobian_at(model.objective, symbols, point).toarray()[0])
    curvatures = np.abs(jacobian_at(casadi.gradient(model.objective, symbols), symbols, point).diagonal())
    return slopes * np.abs(point), (slopes + curvatures * sizes) * sizes
