"""How a solver and the driver talk.

A solver is a generator. It yields an `Ask` for new simulations, and is `Told` results: any of those
that are still out, in any order. It may ask for nothing, to wait for more. It ends by returning.
"""

from collections.abc import Generator, Sequence
from typing import NamedTuple, TypeVar

from qso.core.jacobian import outputs_of
from qso.core.messages import Outcome, PlainOutcome, Task

T = TypeVar("T")


class Ask(NamedTuple):
    tasks: Sequence[Task] = ()
    rounds: int = 0
    """How many batches in sequence these count as."""


Results = Sequence[tuple[Task, Outcome]]


class Told(NamedTuple):
    results: Results = ()
    free: int = 0
    """In an asynchronous run, how many workers wait for a simulation."""
    out_of_time: bool = False
    """What is still out will never come, and nothing more will be run."""


Asking = Generator[Ask, Told, T]
"""A step of a solver that needs simulations, and then gives a T. Call it with `yield from`."""


class Stop(NamedTuple):
    """What a solver returns. Its answer is the last point that it recommended."""

    reason: str | None
    """Why it stopped of its own accord; None if it could not go on."""
    settled: bool = False
    """Whether it had an answer by then, and was only making sure of it."""


def gather(tasks: Sequence[Task], rounds: int = 1) -> Asking[list[PlainOutcome]]:
    """Wait for a whole batch, in a run that has no time limit and no use for Jacobians."""
    outcomes = dict((yield from whole_batch(list(dict.fromkeys(tasks)), rounds)).results)
    return [outputs_of(outcomes[task]) for task in tasks]


def whole_batch(tasks: Sequence[Task], rounds: int) -> Asking[Told]:
    """The results are in the batch's order, so that no solver can tell which ended first."""
    told = yield Ask(tasks, rounds)
    outcomes = dict(told.results)
    while len(outcomes) < len(tasks) and not told.out_of_time:
        outcomes.update((told := (yield Ask())).results)
    return told._replace(results=[(task, outcomes[task]) for task in tasks if task in outcomes])
