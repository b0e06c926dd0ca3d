"""Rescore an answer on fresh replications. A search's own best value is biased: it was chosen as low."""

import math
from collections.abc import Sequence

import numpy as np

from qso.core.arrays import Array
from qso.core.functions import ProblemFunctions
from qso.core.problem import Problem
from qso.core.result import ConstraintCheck, Validation
from qso.core.risk import Risk, summary
from qso.numerics.intervals import interval_with_risks, proportion_interval
from qso.solvers.search import Requests, Search
from qso.solvers.store import VALIDATION

CONFIDENCE = 0.95
LEAST_BUDGET = 20  # a smaller one is all needed for the search
_FEWEST, _MOST = 3, 500  # replications
_FOR_FAILURES = 1.2  # times the replications that a risk needs, so that a few may fail
_FRONT_SHARE = 0.25  # of the budget, since a front has many points to rescore
_POINTS_OVER_REPLICATIONS, _MOST_POINTS = 2, 50  # of a front: more points show its shape no better


def fewest(problem: Problem) -> int:
    """Replications, for an interval."""
    return max([_FEWEST, *(int(_FOR_FAILURES * risk.least_to_validate) for risk in problem.risks.values())])


def has_tails(problem: Problem) -> bool:
    """Whether the search's estimates rest on few extreme replications, so that only a validation counts."""
    return any(risk.kind != "expectation" for risk in problem.risks.values())


def replications_for(problem: Problem, budget: int, asked: int | None) -> int:
    """A tenth of the budget, unless a number is asked for or the budget is too small for an interval.

    For a front it is the number for each point.
    """
    share = (
        budget // 10
        if problem.objectives == 1
        else round(math.sqrt(_FRONT_SHARE * budget / _POINTS_OVER_REPLICATIONS))
    )
    return (
        (max(min(share, _MOST), fewest(problem)) if budget >= LEAST_BUDGET else 0) if asked is None else asked
    )


def cost(problem: Problem, budget: int, replications: int) -> int:
    """The start gets half as many as the answer: a paired difference needs fewer."""
    if problem.objectives > 1:
        points = int(_FRONT_SHARE * budget) // max(replications, 1)
        return replications * min(max(points, problem.objectives), _MOST_POINTS)
    return replications + _pairs(problem, replications)


def requests(problem: Problem, x: Array, start: Array, replications: int) -> Requests:
    own, pairs = _replications(problem, x, start, replications)
    return [(point, r) for r in own for point in ((x, start) if r in pairs else (x,))]


def validation(
    search: Search, x: Array, start: Array, replications: int, unbroken: bool = False
) -> tuple[Validation, Array] | None:
    """Returns the findings and the mean outputs, unless fewer than two replications could be had.

    With `unbroken`, none counts after the first that has not ended, or the quick ones would bias the mean.
    """
    own, pairs = _replications(search.problem, x, start, replications)
    here, there = search.store[x].outputs, search.store[start].outputs
    if unbroken:
        own = own[: next((i for i, r in enumerate(own) if r not in here), None)]
        pairs = pairs[: next((i for i, r in enumerate(pairs) if r not in there or r not in own), None)]
    rows = np.array([y for r in own if (y := here.get(r)) is not None])
    if len(rows) < 2:
        return None
    functions, risks = search.functions, search.store.risks
    y = summary(rows, risks)
    seen = [y for point in search.store.points.values() for y in point.outputs.values() if y is not None]
    values, ends = functions(x, y), function_intervals(functions, x, rows, np.array(seen), CONFIDENCE, risks)
    if not np.isfinite(ends).all():
        return None

    improvement = None
    paired = [
        np.r_[a, b] for r in pairs if (a := there.get(r)) is not None and (b := here.get(r)) is not None
    ]
    if len(paired) >= 2:

        def gain(both: Array) -> Array:
            return functions.modelled(start, both[: y.size])[:1] - functions.modelled(x, both[y.size :])[:1]

        columns = _by_column(risks, y.size) | _by_column(risks, 2 * y.size)
        found = interval_with_risks(gain, np.array(paired), columns, CONFIDENCE)[:, 0]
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
    functions: ProblemFunctions,
    x: Array,
    rows: Array,
    seen: Array,
    confidence: float,
    risks: Sequence[Risk] = (),
) -> Array:
    """The intervals of (f, c). An output with only two values in all that was `seen` may show one here."""
    mean = summary(rows, risks)
    ends = interval_with_risks(
        lambda y: functions.modelled(x, y), rows, _by_column(risks, mean.size), confidence
    )
    for j in np.flatnonzero(functions.note_use(x, mean)[: mean.size - len(risks)]):
        column = seen[:, j]
        low, high = column.min(), column.max()
        if low < high and np.isin(column, (low, high)).all() and np.ptp(rows[:, j]) == 0:
            for share in proportion_interval(int((rows[:, j] == high).sum()), len(rows), confidence):
                y = np.where(np.arange(mean.size) == j, low + share * (high - low), mean)
                values = functions.modelled(x, y)
                ends = np.array([np.fmin(ends[0], values), np.fmax(ends[1], values)])
    return ends


def _by_column(risks: Sequence[Risk], end: int) -> dict[int, Risk]:
    return dict(enumerate(risks, end - len(risks)))


def _replications(problem: Problem, x: Array, start: Array, count: int) -> tuple[range, range]:
    """Those of the answer, and those among them that the start gets too."""
    own = range(VALIDATION, VALIDATION + count)
    return own, own[: 0 if np.array_equal(x, start) else _pairs(problem, count)]


def _pairs(problem: Problem, replications: int) -> int:
    return min(max(replications // 2, fewest(problem)), replications)


def _pair(ends: Array) -> tuple[float, float]:
    return float(ends[0]), float(ends[1])
