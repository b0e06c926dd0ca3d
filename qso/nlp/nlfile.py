"""Check an AMPL .nl file, and write its expressions out again in the plain form that CasADi reads correctly.

CasADi's reader trusts its input: it accepts a truncated file, can hang on a cut one, sums several
objectives, and stops at suffixes and comments. So it only ever sees text that was rebuilt here. The
linear terms are kept from it, as it takes a minute to differentiate a dense 200 × 1000 block of them.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import sparse

from qso.core.arrays import Array
from qso.core.errors import ProblemError, at
from qso.core.outputs import LARGEST
from qso.formats.text import decode_leniently, read_bytes

MAX_BYTES = 256 * 2**20
MAX_DEPTH = 1000  # CasADi reads an expression by recursion, and a deep one overflows the stack

_SUM = 54
_OPERANDS = dict.fromkeys([13, 14, 15, 16, 34, *range(37, 47), 49, 51, 53], 1) | dict.fromkeys(
    [0, 1, 2, 3, 5, *range(20, 25), 28, 29, 30, 48], 2
)
_UNREADABLE = {4: "mod", 11: "min", 12: "max", 35: "if-then-else", 47: "atanh", 50: "asinh", 52: "acosh"}
_HEADER_FIELDS = (5, 2, 2, 3, 2, 2, 2, 2, 5)  # the fewest on lines 2 to 10
_CUT = "so it seems to be cut short; write it again"


@dataclass(frozen=True)
class NlFile:
    expressions: str
    """An .nl file of the nonlinear parts, with one objective, marked as minimised whatever its sense."""
    linear: sparse.coo_array
    """The linear parts: a row for the objective, then one for each constraint."""
    start: Array
    bounds: Array
    limits: Array
    """Like `bounds`, a row of lower and a row of upper values."""
    maximise: bool
    objectives: int
    options: list[int]
    """From the first line. The solution has to repeat them."""


def read_nl(file: Path, objno: int = 1) -> NlFile:
    """`objno` counts objectives from 1, and 0 asks only for a feasible point."""
    with at(file):
        data = read_bytes(file, MAX_BYTES)
        if data[:1] == b"b":
            raise ProblemError("is a binary .nl file; write it as text, in AMPL with `write gSTUB;`")
        return _Reader(decode_leniently(data), objno).read()


class _Reader:
    def __init__(self, text: str, objno: int) -> None:
        self._text, self._objective = text, objno - 1
        self._lines = self._split()
        self._line = 0
        self._clean: list[str] = []
        self._seen: set[str] = set()
        self._terms = {"J": 0, "G": 0}
        self._linear: list[tuple[int, int, float]] = []
        self._start: dict[int, float] = {}
        self._sides: dict[str, list[tuple[float, float]]] = {"b": [], "r": []}
        self._maximise = False

    def read(self) -> NlFile:
        if not self._text.lstrip().startswith("g"):
            raise ProblemError("is not an .nl file, whose first line is like `g3 1 1 0`")
        if not self._text.rstrip(" \t").endswith("\n"):
            raise ProblemError(
                "may be cut short, as its last line has no end; if it is whole, add a line break"
            )
        try:
            options = self._header()
            for first, *rest in self._lines:
                self._segment(first[0], [first[1:], *rest] if first[1:] else rest)
        except StopIteration:
            raise ProblemError(f"ends too early, at line {self._line}, {_CUT}") from None
        except ProblemError as error:
            raise ProblemError(f"line {self._line}: {error}") from None
        except (ValueError, LookupError):
            found = self._text.split("\n")[self._line - 1].strip()[:60]
            raise ProblemError(f"line {self._line}: {found!r} does not belong here in an .nl file") from None
        self._check_whole()
        return self._assembled(options)

    def _split(self) -> Iterator[list[str]]:
        for number, line in enumerate(self._text.split("\n"), 1):
            if words := line.partition("#")[0].split():
                self._line = number
                yield words

    def _header(self) -> list[int]:
        count, *words = " ".join(next(self._lines))[1:].split() or ["0"]
        options = [int(word) for word in words[: int(count)]]
        rows = []
        for fields in _HEADER_FIELDS:
            rows.append([_index(word, 2**31) for word in next(self._lines)])
            if len(rows[-1]) < fields:
                raise ValueError
        sizes, _, _, _, _, discrete, (in_jacobian, in_gradients, *_), _, shared = rows
        variables, constraints, objectives = sizes[:3]
        if any(discrete):
            raise ProblemError(
                f"{sum(discrete)} variables are integer, and qso-nlp takes only continuous ones"
            )
        if self._objective >= max(objectives, 1):
            raise ProblemError(f"objno is {self._objective + 1}, but there are {objectives} objectives")
        if not variables:
            raise ProblemError("the problem has no variables")
        if max(variables, constraints, objectives, sum(shared)) > len(self._text):
            raise StopIteration
        self._count = {"x": variables, "C": constraints, "O": objectives, "V": sum(shared)}
        self._promised = {"J": in_jacobian, "G": in_gradients}
        return options

    def _segment(self, key: str, words: list[str]) -> None:
        count = self._count
        match key, words:
            case "C", [row]:
                self._clean += [self._once(key, _index(row, count["C"])), *self._expression()]
            case "O", [row, "0" | "1" as sense]:
                self._once(key, _index(row, count["O"]))
                expression = self._expression()
                if int(row) == self._objective:
                    self._clean += ["O0 0", *expression]
                    self._maximise = sense == "1"
            case "V", [variable, terms, _]:
                _index(int(variable) - count["x"], count["V"])
                body = [f"{j} {value}" for j, value in self._pairs(terms, shared=True)] + self._expression()
                self._clean += [f"{self._once(key, int(variable))} {int(terms)} 0", *body]
            case "J" | "G", [row, terms]:
                self._once(key, _index(row, count["C" if key == "J" else "O"]))
                pairs = self._pairs(terms)
                self._terms[key] += len(pairs)
                if key == "J" or int(row) == self._objective:
                    place = int(row) + 1 if key == "J" else 0
                    self._linear += [(place, j, value) for j, value in pairs]
            case "x", [terms]:
                self._start.update(self._pairs(terms))
            case "b" | "r", []:
                self._sides[self._once(key)] = [
                    self._limits() for _ in range(count["x" if key == "b" else "C"])
                ]
            case "S", [_, _, "sos" | "sosno" | "sosref"]:
                raise ProblemError("qso-nlp does not take special ordered sets")
            case ("S", [_, lines, _]) | ("d" | "k", [lines]):  # hints, which do not change the problem
                for _ in range(int(lines)):
                    float(next(self._lines)[0])
            case "F", _:
                raise ProblemError(f"qso-nlp does not take external functions, such as {words[-1]}")
            case "L", _:
                raise ProblemError("qso-nlp does not take logical constraints")
            case _:
                raise ValueError

    def _once(self, key: str, index: int | str = "") -> str:
        if (name := f"{key}{index}") in self._seen:
            raise ProblemError(f"segment {name} is given twice")
        self._seen.add(name)
        return name

    def _expression(self) -> list[str]:
        """In prefix form. `pending` holds how many operands each open operator still needs."""
        clean, pending = [], [1]
        while pending:
            (word,) = next(self._lines)
            kind, value = word[0], word[1:]
            pending[-1] -= 1
            if kind == "v":
                clean.append(f"v{self._variable(value, shared=True)}")
            elif kind in "nsl":
                clean.append(f"n{_finite(value)}")
            elif kind != "o":
                raise ValueError
            elif (code := int(value)) == _SUM:
                (terms,) = next(self._lines)
                pending.append(_index(terms, 2**31))
                clean.append(f"o{code}\n{pending[-1]}")
            elif code in _OPERANDS:
                pending.append(_OPERANDS[code])
                clean.append(f"o{code}")
            else:
                raise ProblemError(f"CasADi cannot read {_UNREADABLE.get(code, f'the operator {word}')}")
            if len(pending) > MAX_DEPTH:
                raise ProblemError(f"an expression is nested deeper than the limit of {MAX_DEPTH}")
            while pending and not pending[-1]:
                pending.pop()
        return clean

    def _pairs(self, count: str, shared: bool = False) -> list[tuple[int, float]]:
        return [self._pair(shared) for _ in range(_index(count, 2**31))]

    def _pair(self, shared: bool) -> tuple[int, float]:
        variable, value = next(self._lines)
        return self._variable(variable, shared), _finite(value)

    def _variable(self, word: str, shared: bool) -> int:
        """`shared` also admits the common expressions that have been defined so far."""
        return int(word) if shared and f"V{int(word)}" in self._seen else _index(word, self._count["x"])

    def _limits(self) -> tuple[float, float]:
        kind, *words = next(self._lines)
        match kind, [float(word) for word in words]:
            case "0", [lower, upper]:
                pass
            case "1", [upper]:
                lower = -math.inf
            case "2", [lower]:
                upper = math.inf
            case "3", []:
                lower, upper = -math.inf, math.inf
            case "4", [lower]:
                upper = lower
            case "5", _:
                raise ProblemError("qso-nlp does not take complementarity constraints")
            case _:
                raise ValueError
        if not (lower < math.inf and upper > -math.inf):
            raise ValueError
        return lower if lower > -LARGEST else -math.inf, upper if upper < LARGEST else math.inf

    def _check_whole(self) -> None:
        count = self._count
        needed = [
            *(f"{key}{row}" for key in "CO" for row in range(count[key])),
            *(f"V{count['x'] + i}" for i in range(count["V"])),
            *"b" + "r" * bool(count["C"]),
        ]
        for name in needed:
            if name not in self._seen:
                raise ProblemError(f"has no segment {name}, {_CUT}")
        for key, promised in self._promised.items():
            if (found := self._terms[key]) != promised:
                raise ProblemError(f"has {found} terms in {key} segments and promises {promised}, {_CUT}")

    def _assembled(self, options: list[int]) -> NlFile:
        n, m = self._count["x"], self._count["C"]
        header = ["g3 1 1 0", f"{n} {m} 1 0 0", *["0 0 0 0 0"] * 8]
        no_objective = ["O0 0", "n0"] * (f"O{self._objective}" not in self._seen)
        rows, columns, values = np.reshape(self._linear, (-1, 3)).T
        return NlFile(
            "\n".join([*header, *no_objective, *self._clean, ""]),
            sparse.coo_array((values, (rows.astype(int), columns.astype(int))), (1 + m, n)),
            np.array([self._start.get(j, 0.0) for j in range(n)]),
            np.reshape(self._sides["b"], (n, 2)).T,
            np.reshape(self._sides["r"], (m, 2)).T,
            self._maximise,
            self._count["O"],
            options,
        )


def _index(word: str | int, size: int) -> int:
    if not 0 <= (index := int(word)) < size:
        raise ValueError
    return index


def _finite(word: str) -> float:
    if not math.isfinite(number := float(word)):
        raise ProblemError(f"{word} is not a finite number")
    return number
