"""What a search models of one simulation: its outputs, their values at any observations, and the risks."""

import math
from typing import Any

import numpy as np

from qso.core.arrays import Array
from qso.core.dependence import depends_on
from qso.core.errors import ProblemError
from qso.core.jacobian import Differentiated
from qso.core.observations import MATCHED
from qso.core.outputs import LARGEST, Layout, NamedList, Outputs, by_name, labelled
from qso.core.problem import Problem


def derived(problem: Problem, x: Array, outputs: Outputs) -> Outputs:
    """The journal keeps the outputs as they came, so a run can go on with other observations or risks."""
    observations, added = problem.observations, dict[str, Any]()
    if observations and observations.key:
        added[MATCHED] = observations.matched(outputs)
    if problem.risks:
        y = (layout := Layout.of(outputs)).vector(outputs)
        for name in sorted(problem.risks.keys() & set(layout.names or ())):
            raise ProblemError(f"risks: {name!r} is also an output; rename one of them")
        added |= {name: _observed(problem, name, x, layout, y) for name in problem.risks}
    if not added:
        return outputs
    if isinstance(outputs, dict) or MATCHED in added:
        return dict(outputs.items()) | added  # type: ignore[union-attr]
    every = labelled(outputs) | added
    return NamedList(every.values(), every)


def derived_jacobian(problem: Problem, layout: Layout, outcome: Differentiated) -> Array:
    """A row for each entry of the `layout`. Interpolation is linear, and a risk's derivatives unknown."""
    own, key = Layout.of(outcome.outputs), problem.observations and problem.observations.key
    if own == layout or not layout.names:
        return outcome.jacobian
    if not own.names:  # the risks gave them names
        return np.pad(outcome.jacobian, ((0, layout.size - own.size), (0, 0)), constant_values=np.nan)
    columns: list[Any] = [own.outputs(column) for column in outcome.jacobian.T]
    if problem.observations and key:
        keys, matched = {key: by_name(outcome.outputs)[key]}, problem.observations.matched
        columns = [column | {MATCHED: matched(column | keys)} for column in columns]
    return np.array([layout.vector(column) for column in columns]).T


def _observed(problem: Problem, name: str, x: Array, layout: Layout, y: Array) -> float:
    """NaN if it rests on an output that is missing. A comparison would only call that false."""

    def value(y: Array) -> Array:
        return np.array([problem.risks[name].observed(name, x.copy(), layout.indexed(y))])

    missing, found = np.flatnonzero(np.isnan(y)), float(value(y)[0])
    return (
        found if abs(found) < LARGEST and not (missing.size and depends_on(value, y, missing)) else math.nan
    )
