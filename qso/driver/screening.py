"""Tell which candidates meet constraints on the means of their outputs, before any is ranked."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from qso.core.arrays import Array
from qso.core.functions import ProblemFunctions
from qso.core.messages import Failure, PlainOutcome
from qso.core.outputs import Layout
from qso.core.problem import Problem
from qso.driver.validate import function_intervals
from qso.solvers.protocol import Asking
from qso.solvers.store import VALIDATION

LOOKS = (20, 40, 80, 160, 320)
"""The replications after which a candidate is judged, for as long as it is in doubt."""

Simulate = Callable[[list[tuple[int, int]]], Asking[list[PlainOutcome]]]
Cases = Mapping[int, tuple[Problem, Array]]
"""By candidate: the problem that holds its constraints, and its point."""


@dataclass(frozen=True)
class Finding:
    broken: tuple[str, ...] = ()
    """The constraints that the candidate misses."""
    established: bool = True
    """If not, only its means say so, or say that it misses none."""


def screen_exactly(simulate: Simulate, cases: Cases) -> Asking[dict[int, Finding]]:
    """For a deterministic simulator. A candidate that fails has no finding."""
    findings = {}
    for i, outcome in zip(cases, (yield from simulate([(i, 0) for i in cases])), strict=True):
        if not isinstance(outcome, Failure):
            (problem, x), layout = cases[i], Layout.of(outcome)
            functions = ProblemFunctions(problem, layout, x, y := layout.vector(outcome))
            findings[i] = Finding(_missed(functions, functions(x, y)))
    return findings


def screen(simulate: Simulate, cases: Cases, risk: float, budget: float) -> Asking[dict[int, Finding]]:
    """`risk` is the chance that any established finding is wrong. A candidate that fails has none.

    It is shared out among the looks, candidates and constraints (Bonferroni). The replications
    are not those of the ranking, whose guarantee thus holds whichever candidates pass.
    """
    rows: dict[int, list[Array]] = {i: [] for i in cases}
    findings: dict[int, Finding] = {}
    doubtful, length, layout = list(cases), 0, None
    for look in LOOKS:
        if not doubtful or (more := int(min(look - length, budget / len(doubtful)))) < 1:
            break
        wanted = [(i, VALIDATION + r) for i in doubtful for r in range(length, length + more)]
        length, budget = length + more, budget - len(wanted)
        for (i, _), outcome in zip(wanted, (yield from simulate(wanted)), strict=True):
            if not isinstance(outcome, Failure):
                layout = layout or Layout.of(outcome)
                rows[i].append(layout.vector(outcome))
        seen = np.array([y for own in rows.values() for y in own])
        for i in doubtful:
            if layout and len(rows[i]) == length:
                share = risk / len(LOOKS) / len(cases)
                findings[i] = _judge(*cases[i], layout, np.array(rows[i]), seen, share)
            else:
                findings.pop(i, None)
        doubtful = [i for i in doubtful if i in findings and not findings[i].established]
    return findings


def _judge(problem: Problem, x: Array, layout: Layout, rows: Array, seen: Array, risk: float) -> Finding:
    functions = ProblemFunctions(problem, layout, x, mean := rows.mean(axis=0))
    low, high = function_intervals(functions, x, rows, seen, 1 - risk / len(functions.names))
    inside = functions.met(low) & functions.met(high)
    outside = ~inside & ((low[1:] > functions.upper) | (high[1:] < functions.lower))
    return Finding(_missed(functions, functions(x, mean)), bool(inside.all() or outside.any()))


def _missed(functions: ProblemFunctions, values: Array) -> tuple[str, ...]:
    pairs = zip(functions.names, functions.met(values), strict=True)
    return tuple(dict.fromkeys(name for name, met in pairs if not met))
