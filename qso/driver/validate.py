"""Rescore an answer on fresh replications. A search's own best value is biased: it was chosen as low."""

import numpy as np

from qso.core.arrays import Array
from qso.core.functions import ProblemFunctions
from qso.core.result import ConstraintCheck, Validation
from qso.numerics.intervals import interval, proportion_interval
from qso.solvers.search import Requests, Search
from qso.solvers.store import VALIDATION

CONFIDENCE = 0.95
LEAST_BUDGET = 20  # a smaller one is all needed for the search


def replications_for(budget: int, asked: int | None) -> int:
    """A tenth of the budget, unless a number is asked for or the budget is too small for an interval."""
    return (min(max(budget // 10, 3), 500) if budget >= LEAST_BUDGET else 0) if asked is None else asked


def cost(replications: int) -> int:
    """The start gets half as many as the answer: a paired difference needs fewer."""
    return replications + _pairs(replications)


def requests(x: Array, start: Array, replications: int) -> Requests:
    own, pairs = _replications(x, start, replications)
    return [(point, r) for r in own for point in ((x, start) if r in pairs else (x,))]


def validation(
    search: Search, x: Array, start: Array, replications: int, unbroken: bool = False
) -> tuple[Validation, Array] | None:
    """Returns the findings and the mean outputs, unless fewer than two replications could be had.

    With `unbroken`, none counts after the first that has not ended, or the quick ones would bias the mean.
    """
    own, pairs = _replications(x, start, replications)
    here, there = search.store[x].outputs, search.store[start].outputs
    if unbroken:
        own = own[: next((i for i, r in enumerate(own) if r not in here), None)]
        pairs = pairs[: next((i for i, r in enumerate(pairs) if r not in there or r not in own), None)]
    rows = np.array([y for r in own if (y := here.get(r)) is not None])
    if len(rows) < 2:
        return None
    functions, y = search.functions, rows.mean(axis=0)
    seen = [y for point in search.store.points.values() for y in point.outputs.values() if y is not None]
    values, ends = functions(x, y), function_intervals(functions, x, rows, np.array(seen), CONFIDENCE)
    if not np.isfinite(ends).all():
        return None

    improvement = None
    paired = [
        np.r_[a, b] for r in pairs if (a := there.get(r)) is not None and (b := here.get(r)) is not None
    ]
    if len(paired) >= 2:

        def gain(both: Array) -> Array:
            return functions.modelled(start, both[: y.size])[:1] - functions.modelled(x, both[y.size :])[:1]

        found = interval(gain, np.array(paired), CONFIDENCE)[:, 0]
        improvement = _pair(found) if np.isfinite(found).all() else None
    established = functions.met(ends[0]) & functions.met(ends[1])
    checks = [
        ConstraintCheck(
            name,
            float(values[i + 1]),
            _pair(ends[:, i + 1]),
            float(functions.lower[i]),
            float(functions.upper[i]),
            bool(established[i]),
        )
        for i, name in enumerate(functions.names)
    ]
    feasible = bool(established.all())
    return Validation(len(rows), CONFIDENCE, _pair(ends[:, 0]), improvement, checks, feasible), y


def refuted(found: Validation) -> list[str]:
    """The constraints whose intervals lie wholly outside their limits."""
    doubtful = (c for c in found.constraints if not c.established)
    return [c.name for c in doubtful if c.interval[0] > c.upper or c.interval[1] < c.lower]


def function_intervals(
    functions: ProblemFunctions, x: Array, rows: Array, seen: Array, confidence: float
) -> Array:
    """The intervals of (f, c). An output with only two values in all that was `seen` may show one here."""
    mean = rows.mean(axis=0)
    ends = interval(lambda y: functions.modelled(x, y), rows, confidence)
    for j in np.flatnonzero(functions.note_use(x, mean)):
        column = seen[:, j]
        low, high = column.min(), column.max()
        if low < high and np.isin(column, (low, high)).all() and np.ptp(rows[:, j]) == 0:
            for share in proportion_interval(int((rows[:, j] == high).sum()), len(rows), confidence):
                y = np.where(np.arange(mean.size) == j, low + share * (high - low), mean)
                values = functions.modelled(x, y)
                ends = np.array([np.fmin(ends[0], values), np.fmax(ends[1], values)])
    return ends


def _replications(x: Array, start: Array, count: int) -> tuple[range, range]:
    """Those of the answer, and those among them that the start gets too."""
    own = range(VALIDATION, VALIDATION + count)
    return own, own[: 0 if np.array_equal(x, start) else _pairs(count)]


def _pairs(replications: int) -> int:
    return min(max(replications // 2, 3), replications)


def _pair(ends: Array) -> tuple[float, float]:
    return float(ends[0]), float(ends[1])
