"""Say where in a study a mistake is."""

from collections.abc import Iterator
from contextlib import contextmanager

from qso.errors import ProblemError


@contextmanager
def at(key: object, joint: str = ": ") -> Iterator[None]:
    """Put a file or a key in front of any mistake that is found inside."""
    try:
        yield
    except ProblemError as error:
        raise ProblemError(f"{key}{joint}{error}") from error.__cause__
