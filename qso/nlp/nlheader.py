"""The ten lines that begin an .nl file. They are text in its binary form too, and say which form follows."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from qso.core.errors import ProblemError
from qso.formats.text import decode_leniently, printable
from qso.nlp.tokens import BinaryTokens, TextTokens, Tokens

CUT = "so it seems to be cut short; write it again"

_COUNT = r"[ \t]*(?:[0-9#\r\n]|$)"  # of the options. It follows the letter that names the form
_TEXT = re.compile(rf"\s*g{_COUNT}", re.IGNORECASE)
_BINARY = re.compile(f"[bzh]{_COUNT}".encode(), re.IGNORECASE)  # z has short operators, and h 64-bit sizes
_FEWEST_FIELDS = (3, 2, 2, 2, 2, 2, 2, 2, 5)  # on lines 2 to 10: later versions of AMPL added the others
_MOST_OPTIONS = 9
_HAS_VBTOL = 3  # as the second option
_BYTE_ORDERS = {0: "=", 1: "<", 2: ">"}  # by the third number on line 6, where 0 is the reader's own


@dataclass(frozen=True)
class Header:
    options: list[int]
    """From the first line. The solution has to repeat them."""
    vbtol: float | None
    """AMPL's tolerance for the variables' bounds. If there is one, the solution has to repeat it too."""
    variables: int
    constraints: int
    objectives: int
    defined_variables: int
    jacobian_terms: int
    gradient_terms: int
    arithmetic: int


def read_header(data: bytes) -> tuple[Header, Tokens]:
    """Also returns the records that follow it."""
    if not _BINARY.match(data):
        text = _whole_text(data)
        return _parsed(text), text
    if (form := data[:1].lower()) == b"h":
        raise ProblemError("is a binary .nl file with 64-bit sizes; write it in AMPL with `write bSTUB;`")
    if not (lines := re.match(rb"(?:[^\n]*\n){%d}" % (1 + len(_FEWEST_FIELDS)), data)):
        raise ProblemError(f"ends within its header, {CUT}")
    header = _parsed(TextTokens(lines[0].decode("latin-1")))
    if not (order := _BYTE_ORDERS.get(header.arithmetic)):
        raise ProblemError(
            f"has binary numbers of kind {header.arithmetic}, which are not IEEE's; "
            "write it as text, in AMPL with `write gSTUB;`"
        )
    return header, BinaryTokens(data, lines.end(), order, short_operators=form == b"z")


@contextmanager
def located(tokens: Tokens) -> Iterator[None]:
    """Say where in the file any mistake is that is found inside."""
    try:
        yield
    except EOFError:
        raise ProblemError(f"ends too early, at {tokens.place()}, {CUT}") from None
    except ProblemError as error:
        raise ProblemError(f"{tokens.place()}: {printable(str(error))}") from None
    except ValueError:
        raise ProblemError(f"{tokens.place()}: {tokens.misfit()}") from None


def _whole_text(data: bytes) -> TextTokens:
    text = decode_leniently(data)
    if not _TEXT.match(text):
        raise ProblemError("is not an .nl file, whose first line is like `g3 1 1 0` or `b3 1 1 0`")
    if not text.rstrip(" \t").endswith("\n"):
        raise ProblemError("may be cut short, as its last line has no end; if it is whole, add a line break")
    return TextTokens(text)


def _parsed(lines: TextTokens) -> Header:
    with located(lines):
        options, vbtol = _options(" ".join(lines.words())[1:].split())
        sizes, _, _, _, kinds, discrete, terms, _, defined = (_row(lines, n) for n in _FEWEST_FIELDS)
    if min(*sizes[:3], *discrete, *terms, *defined) < 0:  # elsewhere, −1 stands for unknown
        raise ProblemError("has a negative size in its header")
    if any(discrete):
        raise ProblemError(f"{sum(discrete)} variables are integer, and qso-nlp takes only continuous ones")
    if not sizes[0]:
        raise ProblemError("the problem has no variables")
    return Header(
        options,
        vbtol,
        variables=sizes[0],
        constraints=sizes[1],
        objectives=sizes[2],
        defined_variables=sum(defined),
        jacobian_terms=terms[0],
        gradient_terms=terms[1],
        arithmetic=kinds[2] if kinds[2:] else 0,
    )


def _options(words: list[str]) -> tuple[list[int], float | None]:
    """A count, that many options, and perhaps vbtol. What is missing is 0."""
    count, *values = words + ["0"] * (_MOST_OPTIONS + 2)
    if not 0 <= int(count) <= _MOST_OPTIONS:
        raise ValueError
    options = [int(value) for value in values[: int(count)]]
    return options, float(values[len(options)]) if options[1:2] == [_HAS_VBTOL] else None


def _row(lines: TextTokens, fewest: int) -> list[int]:
    if len(words := lines.words()) < fewest:
        raise ValueError
    return [int(word) for word in words]
