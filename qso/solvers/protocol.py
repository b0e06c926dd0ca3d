"""How a solver and the driver talk.

A solver is a generator. It yields an `Ask` for new simulations, and is sent results: any of those
that are still out, in any order. It may ask for nothing, to wait for more. It ends by returning.
"""

from collections.abc import Generator, Sequence
from typing import NamedTuple, TypeVar

from qso.core.messages import Outcome, Task

T = TypeVar("T")


class Ask(NamedTuple):
    tasks: Sequence[Task] = ()
    rounds: int = 0
    """How many batches in sequence these count as."""


Results = Sequence[tuple[Task, Outcome]]
Asking = Generator[Ask, Results, T]
"""A step of a solver that needs simulations, and then gives a T. Call it with `yield from`."""


class Stop(NamedTuple):
    """What a solver returns. Its answer is the last point that it recommended."""

    reason: str | None
    """Why it stopped of its own accord; None if it could not go on."""
    settled: bool = False
    """Whether it had an answer by then, and was only making sure of it."""


def gather(tasks: Sequence[Task], rounds: int = 1) -> Asking[list[Outcome]]:
    """Wait for a whole batch. The outcomes are in its order, so that no solver can tell which ended first."""
    distinct = list(dict.fromkeys(tasks))
    outcomes = dict((yield Ask(distinct, rounds)))
    while len(outcomes) < len(distinct):
        outcomes.update((yield Ask()))
    return [outcomes[task] for task in tasks]
