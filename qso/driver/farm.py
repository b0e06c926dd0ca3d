"""Simulate lists of tasks, resumably. No solver is involved, so there is nothing to replay."""

from collections.abc import Callable, Sequence

from qso.core.errors import SimulationError
from qso.core.messages import Attempt, Failure, Outcome, Task
from qso.execution.session import News, Session
from qso.storage.rundir import RunDirectory


class Farm:
    def __init__(
        self, session: Session, kept: RunDirectory | None, seed: int, retry_failures: bool = False
    ) -> None:
        self._session, self._kept, self._rounds = session, kept, 0
        rows = kept.journal.simulations() if kept else ()
        self._outcomes = {
            Task(row.x, seed, row.replication): row.outcome
            for row in rows
            if not (retry_failures and isinstance(row.outcome, Failure))
        }
        session.known_good = next(
            (task for task, y in self._outcomes.items() if not isinstance(y, Failure)), None
        )

    def run(self, tasks: Sequence[Task], watch: Callable[[int, int], None] | None = None) -> list[Outcome]:
        """The outcomes in order. `watch` is told how many of how many distinct tasks are done."""
        kept, outcomes, wanted = self._kept, self._outcomes, dict.fromkeys(tasks)
        missing = [task for task in wanted if task not in outcomes]
        others = len(outcomes) - (len(wanted) - len(missing))
        self._rounds += 1

        def listen(news: News) -> None:
            if kept:
                kept.record(self._rounds, news)
            outcomes.update(
                (task, item.outcome) for task, item in news if isinstance(item, Attempt) and item.final
            )
            if watch:
                watch(len(outcomes) - others, len(wanted))

        try:
            self._session.run(missing, listen, kept.checkpoints.of(missing) if kept else None)
        except SimulationError:
            if kept:
                kept.journal.reopen_failures()
            raise
        return [outcomes[task] for task in tasks]
