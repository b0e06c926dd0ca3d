"""Run the solvers of several branches side by side, within one search."""

import itertools
from collections.abc import Callable, Sequence

from qso.core.messages import Task
from qso.solvers.protocol import Asking, Stop, Told
from qso.solvers.search import Search, requests_for


class _Branch:
    def __init__(self, solver: Asking[Stop]) -> None:
        self._solver = solver
        self.stop: Stop | None = None
        self.out: list[Task] = []
        self.blocked = False
        """It has no work for a free worker until it gets a result."""

    def resume(self, told: Told | None) -> Sequence[Task]:
        answered = dict(told.results if told else ())
        try:
            tasks = (next(self._solver) if told is None else self._solver.send(told)).tasks
        except StopIteration as end:
            self.stop, tasks = end.value, ()
        self.out, self.blocked = [*(task for task in self.out if task not in answered), *tasks], not tasks
        return tasks


def run_branches(
    search: Search, solvers: Sequence[Asking[Stop]], after_round: Callable[[], None] = lambda: None
) -> Asking[list[Stop]]:
    """Their batches are simulated together. In an asynchronous search none waits for another."""
    branches = [_Branch(solver) for solver in solvers]
    tasks = list(itertools.chain(*(branch.resume(None) for branch in branches)))

    def results(branch: _Branch) -> Told:
        return Told([(task, search.store.outcome(task)) for task in branch.out if task not in search.pending])

    while going := [branch for branch in branches if not branch.stop]:
        yield from search.submit(requests_for(tasks))
        if search.halted:
            break
        if not search.plan.asynchronous:
            tasks = list(itertools.chain(*(branch.resume(results(branch)) for branch in going)))
        elif ready := [(b, told) for b in going if (told := results(b)).results or not b.blocked]:
            branch, told = min(ready, key=lambda pair: len(pair[0].out) - len(pair[1].results))
            tasks = list(branch.resume(told._replace(free=-(-search.free // len(ready)))))
        else:
            tasks = []
            yield from search.wait()
        after_round()
    return [branch.stop or Stop(None) for branch in branches]
