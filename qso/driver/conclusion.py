"""After a search: judge its answer, validate it, and retreat from it if it proves infeasible."""

from qso.core.arrays import Array
from qso.core.result import Result, Status
from qso.driver import validate
from qso.driver.asktell import AskTell
from qso.driver.verdict import judged, retreated, validated
from qso.numerics.space import Space
from qso.solvers.protocol import Asking, Stop
from qso.solvers.search import Search, requests_for
from qso.solvers.trust.fallback import safest_point


def conclude(search: Search, run: AskTell, space: Space, stop: Stop, count: int) -> Asking[Result]:
    """With `count` replications of the answer. The result does not depend on the order in which they end."""
    result = judged(search, space, stop)
    search.pending.clear()  # the stragglers' results are stored, but play no further part
    search.out_of_time = False
    if not (search.plan.reserve and result.status in (Status.CONVERGED, Status.BUDGET, Status.UNCERTAIN)):
        return result

    def rescore(x: Array, start: Array, count: int, leave: int = 0) -> Asking[None]:
        """Other results, such as the validations of earlier answers, count as spent."""
        tasks = search.new_tasks(validate.requests(x, start, count))
        search.release_reserve(less=len({*run.stored, *run.out} - {*tasks, *search.pending}))
        yield from search.submit(requests_for(sorted(tasks, key=lambda task: task not in run.stored)))
        yield from search.drain(leave)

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
                validate.cost(count) - count,
            )
    yield from rescore(x, start, count)
    return validated(result, search, validate.validation(search, x, start, count, unbroken=True))
