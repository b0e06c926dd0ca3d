"""Judge how a search ended, and say so."""

from dataclasses import replace

import numpy as np

from qso.core.arrays import Array
from qso.core.errors import ProblemError, SimulationError, listed
from qso.core.outputs import LARGEST, labelled
from qso.core.problem import Problem
from qso.core.result import Result, Status, Step, Validation
from qso.driver import validate
from qso.numerics.space import Space
from qso.solvers.protocol import Results, Stop
from qso.solvers.samples import Samples
from qso.solvers.search import Incumbent, Search
from qso.solvers.start import best_stored
from qso.solvers.trust import gap

_NEAR_OVERFLOW = 1e-10 * LARGEST  # a search that ends here may have been stopped by the limit alone
_SMALL_GAP = 0.1  # of the objective's range, once a search has settled: noise seldom allows a tighter bound
_NEGLIGIBLE_GAP = 1e-5  # before that: from a poor start, a larger share of the range can still be far off
_MANY_FAILURES = 0.2  # of the replications at an answer: the mean of the others may then be biased


def step_of(search: Search, entry: Incumbent) -> Step:
    """For the user, who may alter it."""
    outputs = search.functions.layout.shown(entry.y)
    return Step(entry.nfev, entry.x.copy(), entry.fun, outputs, entry.violation)


def last_recommended(search: Search, status: Status, message: str) -> Result:
    best, history = step_of(search, search.history[-1]), [step_of(search, entry) for entry in search.history]
    return Result(best.x, best.fun, best.outputs, int(status), message, search.nfev, history=history)


def unanswered(problem: Problem, status: Status, message: str) -> Result:
    return Result(
        np.clip(problem.start, problem.lower, problem.upper), np.nan, {}, int(status), message, nfev=0
    )


def provisional(search: Search, untold: Results, status: Status, message: str) -> Result:
    """Of a search that has not ended, which is left as it is."""
    if status is not Status.STOPPED and (search.plan.replications or not search.history):
        search = search.copy()
        search.take_in(untold)
        best = best_stored(search, Space(search.problem))
        if best and (best.replications == search.path_length or not search.history):
            search.recommend(best.x, best.y)
    return (
        last_recommended(search, status, message)
        if search.history
        else unanswered(search.problem, status, message)
    )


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


def judged(search: Search, space: Space, stop: Stop) -> Result:
    reason = "the search returns only to points that it knows" if search.stalled else stop.reason
    best, bound = search.history[-1], None
    if best.violation:
        spent = "time" if search.out_of_time else "budget"
        cause = "no point was found that meets" if reason else f"the {spent} ran out before a point met"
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
    else:
        samples = Samples(search, space, search.path_length)
        bound = gap.upper_bound(samples, best.x)
        status, message = _by_the_gap(search, gap.spread(samples), bound, reason, stop.settled)
    if untried := gap.untried_choices(search, space):
        message += f"; {untried} of the choices were never tried"
    if search.distrusted:
        message += f"; {search.disagreement(search.distrusted)}"
    elif _gave_no_derivative(search):
        message += "; jac is set, but the simulator gave no derivative of an output that counts"
    if not search.plan.stochastic:
        status, message = _by_its_own_values(search, status, message)
    if _never_changed(search):
        same = "every point gave the same outputs, so check that the variables reach the simulator"
        message = same if status in (Status.BUDGET, Status.UNCERTAIN) else f"{message}; {same}"
    return replace(last_recommended(search, status, message), gap=bound)


def _by_the_gap(
    search: Search, spread: float, bound: float | None, reason: str | None, settled: bool
) -> tuple[Status, str]:
    """Only differences of the objective count, so that its units and its zero do not."""
    budget = f"the budget of {search.plan.budget} simulations"
    gain = abs(search.history[0].fun - search.history[-1].fun)
    allowed = _SMALL_GAP * max(spread, gain) if settled or reason else _NEGLIGIBLE_GAP * spread
    if search.out_of_time:
        small = bound is not None and bound <= allowed
        state = (
            "the gap is small"
            if small
            else "the gap may be large"
            if settled
            else "the search had not settled"
        )
        message = f"the time limit was reached, and {state}; with its run directory, the same command goes on"
        return Status.CONVERGED if small else Status.BUDGET, message
    if bound is not None and bound <= allowed:
        message = f"converged: {reason}" if reason else f"{budget} is used, and the gap is small"
        return Status.CONVERGED, message
    doubt = (
        "too little is known near the answer to bound its gap" if bound is None else "its gap may be large"
    )
    if reason:
        return Status.UNCERTAIN, f"the search ended ({reason}), but {doubt}; try another start or method"
    if settled:
        return Status.BUDGET, f"{budget} ran out, and {doubt}; raise the budget to go on"
    return Status.BUDGET, f"{budget} ran out before the search settled; raise it to go on"


def _by_its_own_values(search: Search, status: Status, message: str) -> tuple[Status, str]:
    """A simulator that declared no noise may be repeatable, so what it gave at the answer counts."""
    best, functions = search.history[-1], search.functions
    real = search.store[best.x].mean([0])
    if real is not None and np.array_equal(real, best.y, equal_nan=True):
        return status, message
    message += "; the values shown are estimates, as the simulator seems noisy"
    if real is None:
        message += ", and the answer itself was not simulated"
    elif not search.problem.observations:
        outputs = [f"{name} = {value:.6g}" for name, value in labelled(functions.layout.shown(real)).items()]
        message += f", and at the answer it gave {listed(outputs, 6)}"
    confirmed = real is not None and not functions.violation(functions(best.x, real))
    if status is Status.CONVERGED and search.problem.constraints and not confirmed:
        return Status.UNCERTAIN, f"{message}, so feasibility is not established"
    return status, message


def _gave_no_derivative(search: Search) -> bool:
    given = (own for point in search.store.points.values() for own in point.jacobians.values())
    return search.store.has_jacobians and all(np.isnan(own[search.functions.used]).all() for own in given)


def _never_changed(search: Search) -> bool:
    known = ([y for y in point.outputs.values() if y is not None] for point in search.store.points.values())
    first, *others = filter(None, known)
    return bool(others) and all(np.array_equal(y, first[0], equal_nan=True) for own in others for y in own)


def retreated(search: Search, refuted: list[str]) -> Result:
    message = (
        f"the search's answer failed validation ({listed(refuted)}), so this is the best simulated point "
        "that is likely to be feasible; raise the budget, and any fixed number of replications, to do better"
    )
    return last_recommended(search, Status.UNCERTAIN, message)


def validated(result: Result, search: Search, found: tuple[Validation, Array] | None) -> Result:
    """The result with the fresh estimates in place of the search's, and with what they leave in doubt."""
    status, doubts = result.status, []
    failed = [y is None for y in search.store[result.x].outputs.values()]
    failures = f"{sum(failed)} of the {len(failed)} replications at the answer failed"
    if sum(failed) > max(1, len(failed) / 2):
        status, result = int(Status.FAILING), replace(result, message=failures)
    elif sum(failed) > max(1, _MANY_FAILURES * len(failed)):
        doubts.append(failures)
    if search.out_of_time:
        doubts.append("the time limit cut the validation short")
    if found is None:
        doubts.append("too few fresh replications could be had for an interval")
        if status == Status.CONVERGED and validate.has_tails(search.problem):
            status = int(Status.UNCERTAIN)
        return replace(result, status=status, message="; ".join([result.message, *doubts]))
    validation, y = found
    if refuted := validate.refuted(validation):
        status = int(Status.INFEASIBLE)
        doubts.append(f"on fresh replications it is infeasible ({', '.join(refuted[:3])})")
    elif not validation.feasible:
        doubts.append("feasibility is not established")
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
        gap=None if refuted else result.gap,
    )


def _size(search: Search, step: Incumbent) -> float:
    """The largest among its objective, constraints and outputs."""
    y = step.y
    used = search.functions.note_use(step.x, y)
    return float(np.nanmax(np.abs([*y[used], *search.functions.modelled(step.x, y)])))
