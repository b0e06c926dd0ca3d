"""After a search: judge its answer, validate it, and retreat from it if it proves infeasible."""

from dataclasses import replace

from qso.core.arrays import Array
from qso.core.messages import Failure
from qso.core.result import Result, Status, Validation
from qso.driver import validate
from qso.driver.loop import Run
from qso.driver.threads import solver_arithmetic
from qso.driver.verdict import judged, retreated, validated
from qso.numerics.space import Space
from qso.solvers.protocol import Stop
from qso.solvers.search import Search
from qso.solvers.trust.fallback import safest_point


def conclude(search: Search, run: Run, space: Space, stop: Stop, asked: int | None) -> Result:
    """`asked` is the setting `validate`. Validations of earlier answers count as spent."""
    with solver_arithmetic():
        result = judged(search, run.rounds, space, stop)
    if search.plan.reserve and result.status in (Status.CONVERGED, Status.BUDGET, Status.UNCERTAIN):
        result = _validated(result, search, run, space, validate.replications_for(search.plan.budget, asked))
    failures = search.failures + sum(isinstance(outcome, Failure) for outcome in run.stored.values())
    return replace(result, nfev=search.nfev + len(run.stored), failures=failures, rounds=run.rounds)


def _validated(result: Result, search: Search, run: Run, space: Space, count: int) -> Result:
    """With constraints the answer goes first. If it fails, the start's share goes to a safer point."""
    x = result.x
    if search.problem.constraints and (alone := _rescored(search, run, x, x, count)):
        with solver_arithmetic():
            refuted = validate.refuted(alone[0])
            safer = safest_point(search, space, x) if refuted else None
        if safer:
            search.recommend(*safer)
            result = retreated(search, run.rounds, refuted)
            return validated(
                result, search, _rescored(search, run, result.x, result.x, validate.cost(count) - count)
            )
    return validated(result, search, _rescored(search, run, x, space.origin, count))


def _rescored(
    search: Search, run: Run, x: Array, start: Array, count: int
) -> tuple[Validation, Array] | None:
    tasks = search.new_tasks(validate.requests(x, start, count))
    search.release_reserve(less=len(run.stored.keys() - set(tasks)))
    run.drive(search.simulate_tasks(sorted(tasks, key=lambda task: task not in run.stored)))
    with solver_arithmetic():
        return validate.validation(search, x, start, count)
