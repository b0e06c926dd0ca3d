"""The errors that users meet, and the wording that they share."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any


class QsoError(Exception):
    """Base of every error that qso raises on purpose."""


class ProblemError(QsoError, ValueError):
    """The problem, a setting or a study is stated wrongly."""


class SimulationError(QsoError, RuntimeError):
    """The simulator failed, and the work cannot go on without it."""

    outputs: list[Any] | None = None
    """From `Master.evaluate`: every point's outputs, with None where there are none."""


class JournalError(QsoError):
    """The run directory cannot be used: it is busy, full, damaged or another simulator's."""


def suggest(word: str, known: Iterable[str]) -> str:
    """The likely fix for a name that is not among the known ones."""
    names = {name.lower(): name for name in known}
    if close := get_close_matches(word.lower(), names, n=1):
        return f"did you mean {names[close[0]]!r}?"
    return f"choose from {listed(list(names.values()))}" if names else "remove it"


def listed(names: Sequence[str], most: int = 30) -> str:
    return ", ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)


def whole(name: str, value: object, least: int) -> int:
    """`value` as an integer of at least `least`. A whole float such as 1e3 counts."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ProblemError(f"{name}: must be a whole number of at least {least}, not {value!r}")
    return int(value)


def positive(name: str, value: object) -> float:
    """`value` as a finite float above zero."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < float("inf"):
        raise ProblemError(f"{name}: must be a number above zero, not {value!r}")
    return float(value)


@contextmanager
def at(key: object, joint: str = ": ") -> Iterator[None]:
    """Put a file or a key in front of any mistake that is found inside."""
    try:
        yield
    except ProblemError as error:
        raise ProblemError(f"{key}{joint}{error}") from error.__cause__
