"""What a search models of one simulation: its outputs, their values at any observations, and the risks."""

import math
from typing import Any

import numpy as np

from qso.core.arrays import Array
from qso.core.dependence import depends_on
from qso.core.errors import ProblemError
from qso.core.observations import MATCHED
from qso.core.outputs import LARGEST, Layout, NamedList, Outputs, labelled
from qso.core.problem import Problem


def derived(problem: Problem, x: Array, outputs: Outputs) -> Outputs:
    """The journal keeps the outputs as they came, so a run can go on with other observations or risks."""
    observations, added = problem.observations, dict[str, Any]()
    if observations and observations.key:
        added[MATCHED] = observations.matched(outputs)
    if problem.risks:
        layout = Layout.of(outputs)
        for name in sorted(problem.risks.keys() & set(layout.names or ())):
            raise ProblemError(f"risks: {name!r} is also an output; rename one of them")
        added |= {name: _observed(problem, name, x, layout, layout.vector(outputs)) for name in problem.risks}
    if not added:
        return outputs
    if isinstance(outputs, dict) or MATCHED in added:
        return dict(outputs.items()) | added  # type: ignore[union-attr]
    every = labelled(outputs) | added
    return NamedList(every.values(), every)


def _observed(problem: Problem, name: str, x: Array, layout: Layout, y: Array) -> float:
    """NaN if it rests on an output that is missing. A comparison would only call that false."""

    def value(y: Array) -> Array:
        return np.array([problem.risks[name].observed(name, x.copy(), layout.indexed(y))])

    missing, found = np.flatnonzero(np.isnan(y)), float(value(y)[0])
    return (
        found if abs(found) < LARGEST and not (missing.size and depends_on(value, y, missing)) else math.nan
    )
