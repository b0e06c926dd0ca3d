"""Judge how a search ended, and say so."""

from dataclasses import replace

import numpy as np

from qso.core.arrays import Array
from qso.core.errors import ProblemError, SimulationError
from qso.core.outputs import LARGEST
from qso.core.result import Result, Status, Step, Validation
from qso.numerics.space import Space
from qso.solvers.protocol import Stop
from qso.solvers.search import Incumbent, Search
from qso.solvers.start import best_stored

_NEAR_OVERFLOW = 1e-10 * LARGEST  # a search that ends here may have been stopped by the limit alone


def step_of(search: Search, entry: Incumbent) -> Step:
    """For the user, who may alter it."""
    outputs = search.functions.layout.shown(entry.y)
    return Step(entry.nfev, entry.x.copy(), entry.fun, outputs, entry.violation)


def result_so_far(search: Search, rounds: int, status: Status, message: str) -> Result:
    best, history = step_of(search, search.history[-1]), [step_of(search, entry) for entry in search.history]
    counts = (search.nfev, search.failures, rounds)
    return Result(best.x, best.fun, best.outputs, int(status), message, *counts, history=history)


def ensure_answer(search: Search, space: Space) -> None:
    """A solver that the budget cut short may have named no point, though there are good ones."""
    if search.history:
        return
    if best := best_stored(search, space):
        search.recommend(*best[:2])
    elif search.store.first_failure:
        raise SimulationError(
            f"the simulator failed at every point that was tried: {search.store.first_failure.message}"
        )
    elif any(space.holds(point.x) for point in search.store.points.values()):
        raise ProblemError(
            "the objective or a constraint is NaN or infinite at every point that was tried "
            f"({LARGEST:g} counts as infinite)"
        )
    else:
        raise ProblemError(
            f"budget: all {search.plan.budget} simulations are spent outside these bounds; raise it"
        )


def judged(search: Search, rounds: int, space: Space, stop: Stop, levels_off: bool) -> Result:
    reason = "the search returns only to points that it knows" if search.stalled else stop.reason
    best, budget = search.history[-1], f"the budget of {search.plan.budget} simulations"
    status, message = (
        Status.CONVERGED,
        f"converged: {reason}" if reason else f"{budget} is spent, and the search had settled",
    )
    if not (reason or stop.settled or (levels_off and _levelled_off(search, space.dimension))):
        status, message = Status.BUDGET, f"{budget} ran out before the search settled; raise it to go on"
    if best.violation:
        cause = "the budget ran out before a point met" if status else "no point was found that meets"
        status = Status.INFEASIBLE
        miss = f"the nearest misses them by {best.violation:.3g} (relative)"
        message = f"infeasible: {cause} the constraints; {miss}"
    elif space.is_far(best.x):
        status, message = Status.UNBOUNDED, "the search ran away from the start; are bounds missing?"
    elif (size := _size(search, best)) >= _NEAR_OVERFLOW:
        status = Status.UNBOUNDED
        message = f"the search ran into numbers as large as {size:.3g}; add bounds, or rescale them"
    elif search.failures > 0.9 * search.nfev:
        status, message = Status.FAILING, "nearly all simulations failed, so the search could not move"
    return result_so_far(search, rounds, status, message)


def validated(result: Result, search: Search, found: tuple[Validation, Array] | None) -> Result:
    """The result with the fresh estimates in place of the search's, and with what they leave in doubt."""
    if found is None:
        doubt = "too few fresh replications could be had for an interval"
        return replace(result, message=f"{result.message}; {doubt}")
    validation, y = found
    status, doubts = result.status, []
    doubtful = (c for c in validation.constraints if not c.established)
    if refuted := [c.name for c in doubtful if c.interval[0] > c.upper or c.interval[1] < c.lower]:
        status = int(Status.INFEASIBLE)
        doubts = [f"on fresh replications it is infeasible ({', '.join(refuted[:3])})"]
    elif not validation.feasible:
        doubts = ["feasibility is not established"]
    began_feasible = not result.history[0].violation  # else feasibility was the gain, and may have a price
    if began_feasible and (validation.improvement is None or validation.improvement[0] <= 0):
        doubts.append("an improvement over the start is not established")
    functions = search.functions
    return replace(
        result,
        fun=float(functions(result.x, y)[0]),
        outputs=functions.layout.shown(y),
        status=status,
        message="; ".join([result.message, *doubts]),
        interval=validation.interval,
        validation=validation,
    )


def _size(search: Search, step: Incumbent) -> float:
    """The largest among its objective, constraints and outputs."""
    y = step.y
    used = search.functions.note_use(step.x, y)
    return float(np.nanmax(np.abs([*y[used], *search.functions.modelled(step.x, y)])))


def _levelled_off(search: Search, dimension: int) -> bool:
    """Whether the last quarter of the budget brought next to nothing.

    That is measured against the gain since halfway, since a start may be as bad as one likes.
    """
    feasible, nfev = [step for step in search.history if not step.violation], search.nfev
    if not feasible or feasible[0].nfev > 0.75 * nfev or len(search.store.points) < 10 * (dimension + 1):
        return False
    early, late = (
        ([feasible[0]] + [s for s in feasible if s.nfev <= share * nfev])[-1].fun for share in (0.5, 0.75)
    )
    now = feasible[-1].fun
    return late - now <= max(1e-2 * (early - now), 1e-4 * abs(now))
