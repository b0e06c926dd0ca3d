"""After a search: judge its answer, validate it, and retreat from it if it proves infeasible."""

from functools import partial

import numpy as np

from qso.core.arrays import Array
from qso.core.result import Result, Status
from qso.driver import validate
from qso.driver.asktell import AskTell
from qso.driver.calibration import calibrated
from qso.driver.front_verdict import judged_front, validated_front
from qso.driver.verdict import judged, retreated, validated
from qso.numerics.pareto import spread_out
from qso.numerics.space import Space
from qso.solvers.protocol import Asking, Stop
from qso.solvers.search import Requests, Search, requests_for
from qso.solvers.store import VALIDATION
from qso.solvers.trust.fallback import safest_point


def conclude(
    search: Search, run: AskTell, space: Space, stop: Stop, count: int, total: int
) -> Asking[Result]:
    """With `count` replications of the answer, and `total` in all. Their order plays no part."""
    problem = search.problem
    result = judged_front(search, stop) if problem.objectives > 1 else judged(search, space, stop)
    search.pending.clear()  # the stragglers' results are stored, but play no further part
    search.out_of_time = False
    checkable = search.plan.reserve and result.status in (Status.CONVERGED, Status.BUDGET, Status.UNCERTAIN)
    if checkable and search.plan.stochastic:
        rescored = _rescored_front if problem.objectives > 1 else _rescored_answer
        result = yield from rescored(search, run, space, result, count, total)
    if problem.observations:
        simulate = partial(_simulate, search, run) if checkable and not search.plan.stochastic else None
        result = yield from calibrated(result, search, space, simulate)
    return result


def _simulate(search: Search, run: AskTell, requests: Requests, leave: int = 0) -> Asking[None]:
    """Other results, such as the validations of earlier answers, count as spent."""
    tasks = search.new_tasks(requests)
    search.release_reserve(less=len({*run.stored, *run.out} - {*tasks, *search.pending}))
    yield from search.submit(requests_for(sorted(tasks, key=lambda task: task not in run.stored)))
    yield from search.drain(leave)


def _rescored_front(
    search: Search, run: AskTell, space: Space, result: Result, count: int, total: int
) -> Asking[Result]:
    """Some points along it. They share their replications, which sharpens their differences."""
    xs = [
        search.front[i].x for i in spread_out(np.array([point.fun for point in search.front]), total // count)
    ]
    yield from _simulate(search, run, [(x, VALIDATION + r) for r in range(count) for x in xs])
    return validated_front(result, search, [(x, validate.validation(search, x, x, count, True)) for x in xs])


def _rescored_answer(
    search: Search, run: AskTell, space: Space, result: Result, count: int, total: int
) -> Asking[Result]:
    def rescore(x: Array, start: Array, count: int, leave: int = 0) -> Asking[None]:
        return _simulate(search, run, validate.requests(search.problem, x, start, count), leave)

    def refuted() -> list[str]:
        found = validate.validation(search, x, x, count)
        return validate.refuted(found[0]) if found else []

    x, start = result.x, space.origin
    if search.problem.constraints:  # the answer goes first: if it fails, a safer point gets the start's share
        yield from rescore(x, x, count, leave=count // 2)
        if not refuted():
            yield from rescore(x, start, count)
        yield from search.drain(0)
        if (broken := refuted()) and (safer := safest_point(search, space, x)):
            search.recommend(*safer)
            result, x, start, count = (
                retreated(search, broken),
                safer[0],
                safer[0],
                total - count,
            )
    yield from rescore(x, start, count)
    return validated(result, search, validate.validation(search, x, start, count, unbroken=True))
