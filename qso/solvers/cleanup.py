"""Choose among answers on replications of their own, so that the luckiest search does not win."""

from collections.abc import Sequence

import numpy as np

from qso.core.arrays import Array
from qso.driver.evaluator import CLEAN_UP, Evaluator
from qso.solvers.ranking import Samples, ocba


def clean_up(evaluator: Evaluator, points: Sequence[Array], budget: int) -> Array | None:
    """Recommends and returns the best point, unless none is feasible or the budget is too small to tell."""
    points = list({x.tobytes(): x for x in points}.values())
    budget = min(budget, evaluator.remaining)
    first = min(budget // max(3 * len(points), 1), 30)
    if len(points) < 2 or first < 1:
        return None
    # A first look settles what is feasible. The rest goes to OCBA, on each objective's linear part.
    first = max(first, 2) if evaluator.problem.constraints else 2
    evaluator.simulate(((x, CLEAN_UP + r) for r in range(first) for x in points), in_slots=True)
    functions = evaluator.functions
    means = [(x, evaluator.point(x).mean(range(CLEAN_UP, CLEAN_UP + first))) for x in points]
    rivals = [(x, y) for x, y in means if y is not None and not functions.violation(functions(x, y))]

    def observe(wanted: list[tuple[int, int]]) -> list[float]:
        evaluator.simulate(((rivals[i][0], CLEAN_UP + r) for i, r in wanted), in_slots=True)
        return [
            linearised(*rivals[i], evaluator.point(rivals[i][0]).outputs[CLEAN_UP + r]) for i, r in wanted
        ]

    def linearised(x: Array, around: Array, y: Array | None) -> float:
        here = functions(x, around)[0]
        return (
            np.nan
            if y is None
            else here + (functions.modelled(x, around + 1e-3 * (y - around))[0] - here) / 1e-3
        )

    samples = Samples(observe, len(rivals), budget - first * (len(points) - len(rivals)))
    if not rivals or (best := ocba(samples, evaluator.plan.batch)) is None:
        return None
    x, y = rivals[best]
    longer = evaluator.point(x).mean(range(CLEAN_UP, CLEAN_UP + len(samples.values[best])))
    evaluator.recommend(x, y if longer is None or functions.violation(functions(x, longer)) else longer)
    return x
