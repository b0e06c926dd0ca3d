"""Simulate a fixed list of tasks, resumably. No solver is involved."""

from collections.abc import Callable, Sequence

from qso.errors import SimulationError
from qso.messages import Attempt, Failure, Outcome, Task
from qso.rundir import RunDirectory
from qso.session import News, Session


def farm(
    session: Session, tasks: Sequence[Task], kept: RunDirectory, watch: Callable[[int, int], None]
) -> list[Outcome]:
    """The outcomes in order. `watch` is told how many of how many distinct tasks are done."""
    wanted = dict.fromkeys(tasks)
    stored = (
        (Task(row.x, tasks[0].seed, row.replication), row.outcome) for row in kept.journal.simulations()
    )
    outcomes = {task: outcome for task, outcome in stored if task in wanted}
    session.known_good = next((task for task, y in outcomes.items() if not isinstance(y, Failure)), None)

    def listen(news: News) -> None:
        kept.record(1, news)
        outcomes.update(
            (task, item.outcome) for task, item in news if isinstance(item, Attempt) and item.final
        )
        watch(len(outcomes), len(wanted))

    missing = [task for task in wanted if task not in outcomes]
    try:
        session.run(missing, listen, kept.checkpoints.of(missing))
    except SimulationError:
        kept.journal.reopen_failures()
        raise
    return [outcomes[task] for task in tasks]
