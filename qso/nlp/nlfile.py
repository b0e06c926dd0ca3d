"""Check an AMPL .nl file, and write its expressions out again in the plain form that CasADi reads correctly.

CasADi's reader trusts its input: it accepts a truncated file, can hang on a cut one, sums several
objectives, and stops at suffixes and comments. So it only ever sees text that was rebuilt here. The
linear terms are kept from it, as it takes a minute to differentiate a dense 200 × 1000 block of them.
"""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import sparse

from qso.core.arrays import Array
from qso.core.errors import ProblemError, at
from qso.core.outputs import LARGEST
from qso.formats.text import read_bytes
from qso.nlp.nlheader import CUT, Header, located, read_header
from qso.nlp.tokens import Tokens

MAX_BYTES = 256 * 2**20
MAX_DEPTH = 1000  # CasADi reads an expression by recursion, and a deep one overflows the stack

_SUM = 54
_OPERANDS = dict.fromkeys([13, 14, 15, 16, 34, *range(37, 47), 49, 51, 53], 1) | dict.fromkeys(
    [0, 1, 2, 3, 5, *range(20, 25), 28, 29, 30, 48], 2
)
_UNREADABLE = {
    4: "mod",
    6: "less",
    11: "min",
    12: "max",
    35: "if-then-else",
    47: "atanh",
    50: "asinh",
    52: "acosh",
    55: "div",
    56: "precision",
    57: "round",
    58: "trunc",
    64: "a piecewise-linear term",
}
_CONSTANTS = {"n": "d", "s": "h", "l": "l"}  # the type of the field after each key
_REAL_SUFFIX = 4  # a bit of a suffix's kind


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
    header: Header


def read_nl(file: Path, objno: int = 1) -> NlFile:
    """`objno` counts objectives from 1, and 0 asks only for a feasible point."""
    with at(file):
        header, tokens = read_header(read_bytes(file, MAX_BYTES))
        if objno > max(header.objectives, 1):
            raise ProblemError(f"objno is {objno}, but there are {header.objectives} objectives")
        if (
            max(header.variables, header.constraints, header.objectives, header.defined_variables)
            > tokens.size
        ):
            raise ProblemError(f"is too small for the sizes in its header, {CUT}")
        return _Parser(header, tokens, objno).read()


class _Parser:
    def __init__(self, header: Header, tokens: Tokens, objno: int) -> None:
        self._header, self._tokens, self._objective = header, tokens, objno - 1
        self._clean: list[str] = []
        self._seen: set[str] = set()
        self._terms = {"J": 0, "G": 0}
        self._linear: list[tuple[int, int, float]] = []
        self._start: dict[int, float] = {}
        self._sides: dict[str, list[tuple[float, float]]] = {"b": [], "r": []}
        self._maximise = False

    def read(self) -> NlFile:
        with located(self._tokens):
            while key := self._tokens.key():
                self._segment(key)
        self._check_whole()
        return self._assembled()

    def _segment(self, key: str) -> None:
        header, fields = self._header, self._tokens.fields
        match key:
            case "C":
                (row,) = fields("i")
                self._clean += [self._once(key, _index(row, header.constraints)), *self._expression()]
            case "O":
                row, sense = fields("ii")
                self._once(key, _index(row, header.objectives))
                maximise, expression = bool(_index(sense, 2)), self._expression()
                if row == self._objective:
                    self._clean += ["O0 0", *expression]
                    self._maximise = maximise
            case "V":
                variable, terms, _ = fields("iii")
                _index(variable - header.variables, header.defined_variables)
                body = [f"{j} {value}" for j, value in self._pairs(terms, defined=True)] + self._expression()
                self._clean += [f"{self._once(key, variable)} {terms} 0", *body]
            case "J" | "G":
                row, terms = fields("ii")
                self._once(key, _index(row, header.constraints if key == "J" else header.objectives))
                pairs = self._pairs(terms)
                self._terms[key] += terms
                if key == "J" or row == self._objective:
                    place = row + 1 if key == "J" else 0
                    self._linear += [(place, j, value) for j, value in pairs]
            case "x":
                self._start.update(self._pairs(*fields("i")))
            case "b" | "r":
                fields("")
                count = header.variables if key == "b" else header.constraints
                self._sides[self._once(key)] = [self._limits() for _ in range(count)]
            case "S":
                kind, count, name = fields("iis")
                if name in ("sos", "sosno", "sosref"):
                    raise ProblemError("qso-nlp does not take special ordered sets")
                self._skip(count, "id" if kind & _REAL_SUFFIX else "il")
            case "d":  # initial duals
                self._skip(fields("i")[0], "id")
            case "k" | "K":  # the lengths of the Jacobian's columns
                self._skip(fields("i")[0], "i")
            case "F":
                raise ProblemError(f"qso-nlp does not take external functions, such as {fields('iiis')[-1]}")
            case "L":
                raise ProblemError("qso-nlp does not take logical constraints")
            case _:
                raise ValueError

    def _skip(self, count: int, types: str) -> None:
        """Hints, which do not change the problem."""
        for _ in range(_count(count)):
            self._tokens.fields(types)

    def _once(self, key: str, index: int | str = "") -> str:
        if (name := f"{key}{index}") in self._seen:
            raise ProblemError(f"segment {name} is given twice")
        self._seen.add(name)
        return name

    def _key(self) -> str:
        """Within a segment, where the file must not end."""
        if not (key := self._tokens.key()):
            raise EOFError
        return key

    def _expression(self) -> list[str]:
        """In prefix form. `pending` holds how many operands each open operator still needs."""
        fields = self._tokens.fields
        clean, pending = [], [1]
        while pending:
            key = self._key()
            pending[-1] -= 1
            if key == "v":
                clean.append(f"v{self._variable(fields('i')[0], defined=True)}")
            elif key in _CONSTANTS:
                clean.append(f"n{_finite(*fields(_CONSTANTS[key]))}")
            elif key != "o":
                raise ValueError
            elif (code := fields("o")[0]) == _SUM:
                pending.append(_count(*fields("i")))
                clean.append(f"o{code}\n{pending[-1]}")
            elif code in _OPERANDS:
                pending.append(_OPERANDS[code])
                clean.append(f"o{code}")
            else:
                raise ProblemError(f"CasADi cannot read {_UNREADABLE.get(code, f'the operator o{code}')}")
            if len(pending) > MAX_DEPTH:
                raise ProblemError(f"an expression is nested deeper than the limit of {MAX_DEPTH}")
            while pending and not pending[-1]:
                pending.pop()
        return clean

    def _pairs(self, count: int, defined: bool = False) -> list[tuple[int, float]]:
        records = (self._tokens.fields("id") for _ in range(_count(count)))
        return [(self._variable(j, defined), _finite(value)) for j, value in records]

    def _variable(self, j: int, defined: bool) -> int:
        """`defined` also admits the variables that have been defined so far, as common expressions."""
        return j if defined and f"V{j}" in self._seen else _index(j, self._header.variables)

    def _limits(self) -> tuple[float, float]:
        fields = self._tokens.fields
        lower, upper = -math.inf, math.inf
        match self._key():
            case "0":
                lower, upper = fields("dd")
            case "1":
                (upper,) = fields("d")
            case "2":
                (lower,) = fields("d")
            case "3":
                fields("")
            case "4":
                lower = upper = fields("d")[0]
            case "5":
                raise ProblemError("qso-nlp does not take complementarity constraints")
            case _:
                raise ValueError
        if not (lower < math.inf and upper > -math.inf):
            raise ValueError
        return lower if lower > -LARGEST else -math.inf, upper if upper < LARGEST else math.inf

    def _check_whole(self) -> None:
        header = self._header
        needed = [
            *(f"C{row}" for row in range(header.constraints)),
            *(f"O{row}" for row in range(header.objectives)),
            *(f"V{header.variables + i}" for i in range(header.defined_variables)),
            *"b" + "r" * bool(header.constraints),
        ]
        for name in needed:
            if name not in self._seen:
                raise ProblemError(f"has no segment {name}, {CUT}")
        for key, promised in ("J", header.jacobian_terms), ("G", header.gradient_terms):
            if (found := self._terms[key]) != promised:
                raise ProblemError(f"has {found} terms in {key} segments and promises {promised}, {CUT}")

    def _assembled(self) -> NlFile:
        n, m = self._header.variables, self._header.constraints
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
            self._header,
        )


def _index(index: int, size: int) -> int:
    if not 0 <= index < size:
        raise ValueError
    return index


def _count(count: int) -> int:
    return _index(count, 2**31)


def _finite(number: float) -> float:
    if not math.isfinite(number):
        raise ProblemError(f"{number} is not a finite number")
    return float(number)
