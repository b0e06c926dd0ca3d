"""Arithmetic in studies and input decks. It is parsed against a whitelist, and never run as code."""

import ast
import keyword
import math
import operator
import re
import unicodedata
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import numpy as np

from qso.core.errors import ProblemError, suggest
from qso.core.risk import Risk
from qso.formats.arithmetic import (
    FUNCTION_NAMES,
    OPERATORS,
    Comparison,
    Expression,
    Values,
    call,
    chain,
    compare,
    constant,
)

MAX_LENGTH = 10_000
MAX_NESTING = 50

_CONSTANTS = {"pi": math.pi, "e": math.e}


_RELATIONS: dict[type[ast.cmpop], Callable[..., Any]] = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
_RISKS: dict[str, Any] = {
    "quantile": "quantile(wait, 0.95)",
    "probability": "probability(wait > 20)",
    "std": "std(wait)",
    "expectation": "expectation(max(wait))",
}
_NAMES = [*FUNCTION_NAMES, *_RISKS]
_QUOTED = re.compile(r"""(?<!\d)("[^"]*"|'[^']*')""")
_NUMBER_FORMAT = "write decimals with a point, and no thousands separator"
_HINTS = {
    r"=<|=>": "write <= or >=",
    r"(?<![<>=])=(?![<>=])": "write == for equality",
    r"\d,0\d|\d[ '’]\d{3}": _NUMBER_FORMAT,
    r"\d ?%": "write a percentage as a fraction",
    r"(?<![\w.])[\d.]+ ?(?![eE][+-]?\d)[^\W\d]": "write * between a number and a name, and no units",
}
_WORD = re.compile(r"(?<![\w.])[^\W\d]\w*")
_SYNTAX = {"and", "or", "not", "if", "else", "for", "in", "is", "lambda", "True", "False", "None"}
_TYPESET = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">="})
_MARK = "__keyword"  # follows a name such as yield while Python's parser sees it


def normal(name: str) -> str:
    """A name as Python's parser reads it, to which the micro sign and Greek mu are one letter."""
    return unicodedata.normalize("NFKC", name)


def words_in(text: str) -> set[str]:
    """The names in an expression, apart from those of the functions that it calls."""
    text = normal(_QUOTED.sub("", text))
    return {word[0] for word in _WORD.finditer(text) if not text[word.end() :].lstrip().startswith("(")}


def doubtful_commas(text: str) -> Iterator[str]:
    """Warnings for each comma, as in max(0, rate - 1,5), that separates arguments but looks like decimals."""
    spaced = re.search(r",\s", text)
    for found in re.finditer(r"(?<![\w.])\d+,\d+(?![\w.])", text):
        after_comma = text[: found.start()].rstrip().endswith(",")
        if (
            spaced
            or after_comma
            or text[found.end() :].lstrip().startswith(",")
            or re.search(r",\d{3}$", found[0])
        ):
            yield (
                f"{text.strip()!r} has {found[0]}, which is read as two arguments; if it is one number, "
                "write decimals with a point and no thousands separator"
            )


class Parser:
    """`names` may vary, and `constants` may not. If `open_ended`, any other name is taken to vary too.

    Only a problem's expressions hold series and risks. It gives `texts`, the choices that are no numbers.
    """

    def __init__(
        self,
        names: Collection[str],
        constants: Values,
        open_ended: bool = False,
        texts: Mapping[str, Collection[Any]] | None = None,
    ) -> None:
        self.risks: dict[str, Risk] = {}
        """Those met so far, by the text that stands for each as a name. Each is of an `Expression`."""
        self._texts, self._in_risk = texts, False
        self._names = {normal(name): name for name in names}
        self._constants = _CONSTANTS | {normal(name): value for name, value in constants.items()}
        self._open_ended = open_ended

    def expression(self, text: str) -> Expression:
        return self._build(self._parse(text), 0)

    def comparisons(self, text: str) -> list[Comparison]:
        """One for each link of a chain such as 0 <= x <= 1. A strict comparison is read as a weak one."""
        tree = self._parse(text)
        if isinstance(tree, ast.Tuple):
            raise ProblemError(_refusal(tree))
        if not isinstance(tree, ast.Compare):
            raise ProblemError(f"{text!r} is no comparison; write for instance 'lost <= 0.05'")
        sides = [self._build(side, 0) for side in (tree.left, *tree.comparators)]
        return list(map(compare, sides, tree.ops, sides[1:]))

    def _parse(self, text: str) -> ast.expr:
        def marked(word: re.Match[str]) -> str:
            is_name = word[0] in self._names or word[0] in self._constants or word[0] not in _SYNTAX
            return word[0] + _MARK * (keyword.iskeyword(word[0]) and is_name)

        if len(text) > MAX_LENGTH:
            raise ProblemError(f"is longer than the limit of {MAX_LENGTH} characters")
        if "#" in _QUOTED.sub("", text):
            raise ProblemError("holds a '#'; put comments outside the quotes")
        parts = _QUOTED.split(text)
        parts[::2] = (re.sub(r"\s+", " ", _WORD.sub(marked, part).translate(_TYPESET)) for part in parts[::2])
        return _parse("".join(parts).strip())

    def _build(self, node: ast.expr, depth: int) -> Expression:
        if depth > MAX_NESTING:
            raise ProblemError(f"is nested more than {MAX_NESTING} deep; simplify it")
        match node:
            case ast.Constant(int() | float() as value) if not isinstance(value, bool):
                built = Expression(lambda _: float(value))
            case ast.Name(name):
                built = self._name(name.removesuffix(_MARK))
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                factor = constant(-1.0 if isinstance(sign, ast.USub) else 1.0)
                built = chain(factor, [(ast.Mult, self._build(operand, depth + 1))])
            case ast.BinOp(op=op) if type(op) in OPERATORS:
                links: list[tuple[type[ast.operator], Expression]] = []
                first: ast.expr = node
                while isinstance(first, ast.BinOp) and type(first.op) in OPERATORS:  # a long sum is not deep
                    links.append((type(first.op), self._build(first.right, depth + 1)))
                    first = first.left
                built = chain(self._build(first, depth + 1), links[::-1])
            case ast.Subscript(series, index) if self._texts is not None and not isinstance(index, ast.Tuple):
                built = self._entries(self._build(series, depth + 1), index, _quote(node), depth)
            case ast.Compare(ast.Name(name), [ast.Eq() | ast.NotEq() as sign], [ast.Constant(str() as text)]):
                built = self._is_chosen(name.removesuffix(_MARK), text, isinstance(sign, ast.Eq))
            case ast.Call(ast.Name(name), arguments, []) if name in _RISKS and self._texts is not None:
                built = self._risk(name, arguments, node, depth)
            case ast.Call(ast.Name(name), arguments, []):
                given = [self._build(each, depth + 1) for each in arguments]
                if (name := name.removesuffix(_MARK)) not in FUNCTION_NAMES:
                    others = (other for other in _NAMES if other != name)
                    raise ProblemError(f"there is no function {name!r}; {suggest(name, others)}")
                built = call(name, given, of_series=self._texts is not None)
            case _:
                raise ProblemError(_refusal(node))
        if built.names:
            return built
        if not math.isfinite(number := built({})):
            raise ProblemError(f"{_quote(node)} is not a finite number")
        return constant(number)

    def _name(self, name: str) -> Expression:
        if name in self._constants and name not in self._names:
            return constant(self._constants[name])
        if name not in self._names and not self._open_ended:
            known = [*self._names.values(), *(self._constants.keys() - _CONSTANTS.keys())]
            raise ProblemError(f"{name!r} is no variable, output or parameter; {suggest(name, known)}")
        if choices := (self._texts or {}).get(key := self._names.get(name, name)):
            example = f'2 * ({key} == "{next(iter(choices))}")'
            raise ProblemError(f"{key} is a choice, and no number; compare it, as in {example}")
        return Expression(operator.itemgetter(key), frozenset({key}), {key: 1.0})

    def _is_chosen(self, name: str, text: str, equal: bool) -> Expression:
        """1 or 0."""
        if (choices := (self._texts or {}).get(key := self._names.get(name, name))) is None:
            raise ProblemError(f"{name} is compared with a text, but is no variable with such choices")
        if text not in choices:
            raise ProblemError(f"{name} has no choice {text!r}; {suggest(text, map(str, choices))}")
        return Expression(lambda values: float((values[key] == text) == equal), frozenset({key}), None)

    def _entries(self, series: Expression, index: ast.expr, quoted: str, depth: int) -> Expression:
        """Counted from 0, and from the end if negative. A slice leaves out its upper end."""

        def position(node: ast.expr | None) -> int | None:
            if node is not None and ((built := self._build(node, depth + 1)).names or built({}) % 1):
                raise ProblemError(f"{quoted} needs a whole number as its index")
            return None if node is None else int(built({}))

        ends = (index.lower, index.upper, index.step) if isinstance(index, ast.Slice) else (index,)
        positions = list(map(position, ends))
        which: Any = slice(*positions) if isinstance(index, ast.Slice) else positions[0]
        least = max(abs(p or 0) for p in positions[:2]) + (len(ends) == 1 and which >= 0)
        if positions[2:] == [0]:
            raise ProblemError(f"{quoted} has a step of 0")

        def compute(values: Values) -> Any:
            entries = np.atleast_1d(series.compute(values))
            if entries.size < least:
                raise ProblemError(
                    f"{quoted} is not among the series' {entries.size} entries, which count from 0"
                )
            return entries[which] if len(ends) > 1 else float(entries[which])

        return Expression(compute, series.names, None)

    def _risk(self, kind: Any, arguments: list[ast.expr], node: ast.expr, depth: int) -> Expression:
        if self._in_risk:
            raise ProblemError(
                f"{_quote(node)} is across replications, so it cannot stand inside another such"
            )
        if len(arguments) != 1 + (kind == "quantile"):
            raise ProblemError(f"{_quote(node)} has the wrong arguments; write for instance {_RISKS[kind]}")
        self._in_risk = True
        try:
            of = (self._event if kind == "probability" else self._build)(arguments[0], depth + 1)
            levels = [self._build(level, depth + 1) for level in arguments[1:]]
        finally:
            self._in_risk = False
        if not of.names or any(level.names for level in levels):
            raise ProblemError(f"{_quote(node)} has the wrong arguments; write for instance {_RISKS[kind]}")
        name = ast.unparse(node).replace(_MARK, "")
        self.risks[name] = Risk(kind, of, *(level({}) for level in levels))  # type: ignore[arg-type]
        return Expression(operator.itemgetter(name), frozenset({name}), None)

    def _event(self, node: ast.expr, depth: int) -> Expression:
        """1 or 0, and NaN where a side is not defined."""
        parts: list[Expression]
        holds: Callable[[list[Any]], Any]
        match node:
            case ast.BoolOp(op, events) if depth <= MAX_NESTING:
                parts, holds = (
                    [self._event(each, depth + 1) for each in events],
                    all if isinstance(op, ast.And) else any,
                )
            case ast.Compare(ast.Name(), _, [ast.Constant(str())]):
                return self._build(node, depth)
            case ast.Compare(left, signs, others) if all(type(sign) in _RELATIONS for sign in signs):
                parts, relations = (
                    [self._build(side, depth + 1) for side in (left, *others)],
                    [_RELATIONS[type(s)] for s in signs],
                )
                holds = lambda sides: all(map(operator.call, relations, sides, sides[1:]))  # noqa: E731
            case _:
                raise ProblemError(
                    f"{_quote(node)} is no comparison; write for instance {_RISKS['probability']}"
                )

        def compute(values: Values) -> float:
            sides = [part.compute(values) for part in parts]
            if any(np.size(side) > 1 for side in sides):
                raise ProblemError(
                    f"{_quote(node)} compares a whole series; take its max, its min or one entry"
                )
            return math.nan if np.isnan(sides).any() else float(holds(sides))

        return Expression(compute, frozenset().union(*(part.names for part in parts)), None)


def _parse(line: str) -> ast.expr:
    try:
        return ast.parse(line, mode="eval").body
    except (RecursionError, MemoryError):
        raise ProblemError("has too many terms, or is nested too deep; simplify it") from None
    except (SyntaxError, ValueError) as error:
        line, cause = line.replace(_MARK, ""), getattr(error, "msg", str(error)).partition(";")[0]
        fix = next((fix for pattern, fix in _HINTS.items() if re.search(pattern, line)), None)
        raise ProblemError(
            f"cannot read {line[:60]!r}: {fix or cause + '; check brackets and operators'}"
        ) from None


def _refusal(node: ast.expr) -> str:
    match node:
        case ast.BinOp(op=ast.BitXor()):
            fix = "write ** for a power"
        case ast.Tuple():
            fix = _NUMBER_FORMAT
        case ast.Compare() | ast.BoolOp():
            fix = "give each comparison its own entry in subject_to"
        case _:
            fix = f"use numbers, names, + - * / ** and {', '.join(_NAMES)}"
    return f"{_quote(node)} is not allowed; {fix}"


def _quote(node: ast.expr) -> str:
    try:
        return repr(ast.unparse(node).replace(_MARK, "")[:60])
    except (RecursionError, ValueError):
        return "this"
