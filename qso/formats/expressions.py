"""Arithmetic in studies and input decks. It is parsed against a whitelist, and never run as code."""

import ast
import keyword
import math
import operator
import re
import unicodedata
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field

from qso.core.errors import ProblemError, suggest

MAX_LENGTH = 10_000
MAX_NESTING = 50
MAX_POWER = 1000

Values = Mapping[str, float]

_CONSTANTS = {"pi": math.pi, "e": math.e}
_OPERATORS: dict[type[ast.operator], Callable[[float, float], float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
}
_OF_ONE = ("sqrt", "exp", "log", "log10", "log2", "sin", "cos", "tan", "tanh", "floor", "ceil")
_FUNCTIONS: dict[str, Callable[..., float]] = {name: getattr(math, name) for name in _OF_ONE}
_FUNCTIONS |= {"abs": abs, "min": min, "max": max, "hypot": math.hypot}
_OF_MANY = ("min", "max", "hypot")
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
_MARK = "__keyword"  # follows a name such as yield while Python's parser sees it


@dataclass(frozen=True)
class Expression:
    compute: Callable[[Values], float]
    names: frozenset[str] = frozenset()
    slopes: Mapping[str, float] | None = field(default_factory=dict)
    """Its coefficients, if it is linear in its names."""

    def __call__(self, values: Values) -> float:
        """NaN where it is not defined."""
        try:
            return float(self.compute(values))
        except (ArithmeticError, ValueError):
            return math.nan


@dataclass(frozen=True)
class Comparison:
    """lower ≤ expression ≤ upper."""

    expression: Expression
    lower: float
    upper: float


def normal(name: str) -> str:
    """A name as Python's parser reads it, to which the micro sign and Greek mu are one letter."""
    return unicodedata.normalize("NFKC", name)


def words_in(text: str) -> set[str]:
    """The names in an expression, apart from those of the functions that it calls."""
    text = normal(text)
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
    """`names` may vary, and `constants` may not. If `open_ended`, any other name is taken to vary too."""

    def __init__(self, names: Collection[str], constants: Values, open_ended: bool = False) -> None:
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
        return list(map(_compare, sides, tree.ops, sides[1:]))

    def _parse(self, text: str) -> ast.expr:
        def marked(word: re.Match[str]) -> str:
            is_name = word[0] in self._names or word[0] in self._constants or word[0] not in _SYNTAX
            return word[0] + _MARK * (keyword.iskeyword(word[0]) and is_name)

        if len(text) > MAX_LENGTH:
            raise ProblemError(f"is longer than the limit of {MAX_LENGTH} characters")
        return _parse(_WORD.sub(marked, text))

    def _build(self, node: ast.expr, depth: int) -> Expression:
        if depth > MAX_NESTING:
            raise ProblemError(f"is nested more than {MAX_NESTING} deep; simplify it")
        match node:
            case ast.Constant(int() | float() as value) if not isinstance(value, bool):
                built = Expression(lambda _: float(value))
            case ast.Name(name):
                built = self._name(name.removesuffix(_MARK))
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                factor = _constant(-1.0 if isinstance(sign, ast.USub) else 1.0)
                built = _chain(factor, [(ast.Mult, self._build(operand, depth + 1))])
            case ast.BinOp(op=op) if type(op) in _OPERATORS:
                links: list[tuple[type[ast.operator], Expression]] = []
                first: ast.expr = node
                while isinstance(first, ast.BinOp) and type(first.op) in _OPERATORS:  # a long sum is not deep
                    links.append((type(first.op), self._build(first.right, depth + 1)))
                    first = first.left
                built = _chain(self._build(first, depth + 1), links[::-1])
            case ast.Call(ast.Name(name), arguments, []):
                built = _call(name.removesuffix(_MARK), [self._build(each, depth + 1) for each in arguments])
            case _:
                raise ProblemError(_refusal(node))
        if built.names:
            return built
        if not math.isfinite(number := built({})):
            raise ProblemError(f"{_quote(node)} is not a finite number")
        return _constant(number)

    def _name(self, name: str) -> Expression:
        if name in self._constants and name not in self._names:
            return _constant(self._constants[name])
        if name not in self._names and not self._open_ended:
            known = [*self._names.values(), *(self._constants.keys() - _CONSTANTS.keys())]
            raise ProblemError(f"{name!r} is no variable, output or parameter; {suggest(name, known)}")
        key = self._names.get(name, name)
        return Expression(operator.itemgetter(key), frozenset({key}), {key: 1.0})


def _parse(text: str) -> ast.expr:
    if "#" in text:
        raise ProblemError("holds a '#'; put comments outside the quotes")
    typeset = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">="})
    line = " ".join(text.translate(typeset).split())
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
            fix = f"use numbers, names, + - * / ** and {', '.join(_FUNCTIONS)}"
    return f"{_quote(node)} is not allowed; {fix}"


def _quote(node: ast.expr) -> str:
    try:
        return repr(ast.unparse(node).replace(_MARK, "")[:60])
    except (RecursionError, ValueError):
        return "this"


def _constant(number: float) -> Expression:
    return Expression(lambda _: number)


def _chain(first: Expression, links: list[tuple[type[ast.operator], Expression]]) -> Expression:
    """((first op₁ a) op₂ b) …, with its slopes for as long as it stays linear."""
    steps = [(_OPERATORS[op], right.compute) for op, right in links]

    def compute(values: Values, count: int = len(steps)) -> float:
        result = first.compute(values)
        for apply, right in steps[:count]:
            result = apply(result, right(values))
        return result

    names, slopes = first.names, first.slopes
    for done, (op, right) in enumerate(links):
        if op is ast.Pow and not right.names and abs(right({})) > MAX_POWER:
            raise ProblemError(f"has a power above the limit of {MAX_POWER}")
        if op is ast.Div and not right.names and right({}) == 0:
            raise ProblemError("divides by zero")
        if slopes is None or right.slopes is None:
            slopes = None
        elif op in (ast.Add, ast.Sub):
            slopes = {**slopes, **{n: _OPERATORS[op](slopes.get(n, 0.0), s) for n, s in right.slopes.items()}}
        elif op in (ast.Mult, ast.Div) and not right.names:
            slopes = {name: _OPERATORS[op](slope, right({})) for name, slope in slopes.items()}
        elif op is ast.Mult and not names:
            factor = Expression(lambda values, done=done: compute(values, done))({})  # type: ignore[misc]
            slopes = {name: factor * slope for name, slope in right.slopes.items()}
        elif names or right.names:
            slopes = None
        names |= right.names
    return Expression(compute, names, slopes)


def _call(name: str, arguments: list[Expression]) -> Expression:
    if name not in _FUNCTIONS:
        raise ProblemError(f"there is no function {name!r}; {suggest(name, _FUNCTIONS)}")
    if len(arguments) < 2 if name in _OF_MANY else len(arguments) != 1:
        raise ProblemError(f"{name} takes {'two or more arguments' if name in _OF_MANY else 'one argument'}")
    function, names = _FUNCTIONS[name], frozenset().union(*(argument.names for argument in arguments))
    return Expression(lambda values: float(function(*(a.compute(values) for a in arguments))), names, None)


def _compare(left: Expression, sign: ast.cmpop, right: Expression) -> Comparison:
    if isinstance(sign, ast.Gt | ast.GtE):
        left, right = right, left
    elif not isinstance(sign, ast.Lt | ast.LtE | ast.Eq):
        raise ProblemError("compare with <=, >= or ==")
    equal = isinstance(sign, ast.Eq)
    if not left.names and not right.names:
        raise ProblemError("compares two constants; name a variable or an output")
    if not left.names:
        return Comparison(right, left({}), left({}) if equal else math.inf)
    if right.names:
        left, right = _chain(left, [(ast.Sub, right)]), _constant(0.0)
    return Comparison(left, right({}) if equal else -math.inf, right({}))
