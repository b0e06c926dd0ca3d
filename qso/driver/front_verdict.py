"""Judge how the search for a front ended, and say so."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qso.core.arrays import Array
from qso.core.result import Result, Status, Validation
from qso.driver import validate
from qso.driver.verdict import last_recommended
from qso.numerics.pareto import nondominated
from qso.solvers.protocol import Stop
from qso.solvers.search import FrontPoint, Search


def judged_front(search: Search, stop: Stop) -> Result:
    spent = (
        "the time limit was reached"
        if search.out_of_time
        else f"the budget of {search.plan.budget} simulations is used"
    )
    going_on = (
        "with its run directory, the same command goes on" if search.out_of_time else "raise it to go on"
    )
    if not search.front and search.history[-1].violation:
        status, message = Status.INFEASIBLE, "infeasible: no point was found that meets the constraints"
    elif search.failures > 0.9 * search.nfev:
        status, message = Status.FAILING, "nearly all simulations failed, so the search could not move"
    elif not search.front:
        status, message = Status.FAILING, "too few simulations ended to estimate a front"
    elif stop.reason:
        status, message = Status.CONVERGED, f"converged: {stop.reason}"
    elif stop.settled:
        status, message = Status.CONVERGED, f"{spent}, and the front has all but stopped growing"
    else:
        status, message = Status.BUDGET, f"{spent}, but the front may still be growing; {going_on}"
    if len(search.front) == 1:
        message += "; one point is best in all objectives, so they may not conflict"
    if not search.plan.reserve and not (search.path_length and not search.plan.stochastic):
        message += "; the values are the search's own estimates, which noise makes optimistic"
    return last_recommended(search, status, message)


def validated_front(
    result: Result, search: Search, found: Sequence[tuple[Array, tuple[Validation, Array] | None]]
) -> Result:
    """The front becomes those of these points that fresh replications leave feasible and undominated."""
    k, points = search.problem.objectives, []
    if not (rescored := [(x, *own) for x, own in found if own]):
        return replace(
            result, message=f"{result.message}; too few fresh replications could be had for intervals"
        )
    for x, validation, y in rescored:
        intervals = np.array([validation.interval, *(c.interval for c in validation.constraints[: k - 1])])
        if not validate.refuted(validation):
            points.append(
                FrontPoint(
                    x, y, search.functions(x, y)[:k], intervals, validation.feasible, validation.replications
                )
            )
    search.front = [points[i] for i in nondominated(np.array([point.fun for point in points]).reshape(-1, k))]
    if not points:
        return replace(
            result,
            status=int(Status.INFEASIBLE),
            message="on fresh replications all its points are infeasible",
        )
    counts = {
        "proved infeasible, and are left out": len(rescored) - len(points),
        "could not be rescored, and are left out": len(found) - len(rescored),
        "are not established as feasible": sum(not point.established for point in search.front),
    }
    doubts = [f"{count} of {len(found)} points {what}" for what, count in counts.items() if count]
    status = result.status if 2 * len(points) > len(found) else int(Status.UNCERTAIN)
    return replace(result, status=status, message="; ".join([result.message, *doubts]))
