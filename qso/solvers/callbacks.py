"""Let a solver that calls its functions, as SciPy's do, ask for simulations instead.

Such a solver cannot be paused. But it is deterministic, so it is broken off when it needs a
simulation, and later run again with the answers that it had, which brings it to the same place.
"""

import copy
import itertools
from collections.abc import Callable, Generator
from typing import Any

from qso.solvers.protocol import Ask, Asking

Answer = Callable[[Callable[[], Any]], Any]
"""Takes a function that gives a value, or an `Asking` for one. None for the value ends the solver."""


class _BreakOff(Exception):
    """The only way out of SciPy's loop."""


def replayed(solve: Callable[[Answer], object]) -> Asking[None]:
    """`solve` must get all that may change through its argument."""
    answers: list[Any] = []
    while waiting := _run(solve, answers):
        asking, ask = waiting
        try:
            while True:
                ask = asking.send((yield ask))
        except StopIteration as end:
            answers.append(end.value)


def _run(solve: Callable[[Answer], object], answers: list[Any]) -> tuple[Asking[Any], Ask] | None:
    calls = itertools.count()

    def answer(question: Callable[[], Any]) -> Any:
        if (call := next(calls)) == len(answers):
            if isinstance(value := question(), Generator):
                try:
                    raise _BreakOff((value, next(value)))
                except StopIteration as end:
                    value = end.value
            answers.append(value)
        if answers[call] is None:
            raise _BreakOff(None)
        return copy.copy(answers[call])

    try:
        solve(answer)
    except _BreakOff as pause:
        return pause.args[0]
    return None
