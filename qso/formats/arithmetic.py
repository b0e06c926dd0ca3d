"""Expressions as functions of named numbers and series, and the ways to combine them."""

import ast
import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np

from qso.core.errors import ProblemError

MAX_POWER = 1000

Values = Mapping[str, Any]
"""Numbers, arrays for series, and texts for choices."""


def _elementwise(of_numbers: Callable[..., Any], of_series: Callable[..., Any]) -> Callable[..., Any]:
    def function(*arguments: Any) -> Any:
        if np.ndarray not in map(type, arguments):
            return of_numbers(*arguments)
        if len(sizes := sorted({a.size for a in arguments if type(a) is np.ndarray})) > 1:
            raise ProblemError(f"it combines series of {sizes[0]} and {sizes[-1]} entries")
        return of_series(*arguments)

    return function


def _of_several(of_numbers: Callable[..., Any], of_two: Callable[..., Any]) -> Callable[..., Any]:
    return _elementwise(of_numbers, lambda *arguments: reduce(of_two, arguments))


OPERATORS: dict[type[ast.operator], Callable[..., Any]] = {
    ast.Add: _elementwise(operator.add, np.add),
    ast.Sub: _elementwise(operator.sub, np.subtract),
    ast.Mult: _elementwise(operator.mul, np.multiply),
    ast.Div: _elementwise(operator.truediv, np.divide),
    ast.Pow: _elementwise(math.pow, np.power),
}
_OF_ONE = ("sqrt", "exp", "log", "log10", "log2", "sin", "cos", "tan", "tanh", "floor", "ceil")
_FUNCTIONS = {name: _elementwise(getattr(math, name), getattr(np, name)) for name in _OF_ONE} | {"abs": abs}
_OF_MANY = {
    "min": _of_several(min, np.minimum),
    "max": _of_several(max, np.maximum),
    "hypot": _of_several(math.hypot, np.hypot),
}
_OF_A_SERIES: dict[str, Callable[..., Any]] = {"sum": np.sum, "mean": np.mean, "min": np.min, "max": np.max}
FUNCTION_NAMES = list(_FUNCTIONS | _OF_MANY | _OF_A_SERIES)


@dataclass(frozen=True)
class Expression:
    compute: Callable[[Values], Any]
    names: frozenset[str] = frozenset()
    slopes: Mapping[str, float] | None = field(default_factory=dict)
    """Its coefficients, if it is linear in its names."""

    def __call__(self, values: Values) -> Any:
        """A number, or an array if it is a series. NaN where it is not defined."""
        try:
            with np.errstate(all="ignore"):
                result = self.compute(values)
            return result if type(result) is np.ndarray else float(result)
        except ProblemError:
            raise
        except (ArithmeticError, ValueError):
            return math.nan


@dataclass(frozen=True)
class Comparison:
    """lower ≤ expression ≤ upper."""

    expression: Expression
    lower: float
    upper: float


def constant(number: float) -> Expression:
    return Expression(lambda _: number)


def chain(first: Expression, links: list[tuple[type[ast.operator], Expression]]) -> Expression:
    """((first op₁ a) op₂ b) …, with its slopes for as long as it stays linear."""
    steps = [(OPERATORS[op], right.compute) for op, right in links]

    def compute(values: Values, count: int = len(steps)) -> Any:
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
            slopes = {**slopes, **{n: OPERATORS[op](slopes.get(n, 0.0), s) for n, s in right.slopes.items()}}
        elif op in (ast.Mult, ast.Div) and not right.names:
            slopes = {name: OPERATORS[op](slope, right({})) for name, slope in slopes.items()}
        elif op is ast.Mult and not names:
            factor = Expression(lambda values, done=done: compute(values, done))({})  # type: ignore[misc]
            slopes = {name: factor * slope for name, slope in right.slopes.items()}
        elif names or right.names:
            slopes = None
        names |= right.names
    return Expression(compute, names, slopes)


def call(name: str, arguments: list[Expression], of_series: bool) -> Expression:
    function = (
        _OF_MANY if len(arguments) > 1 else _FUNCTIONS | _OF_A_SERIES if of_series else _FUNCTIONS
    ).get(name)
    if function is None or not arguments:
        raise ProblemError(f"{name} takes {'two or more arguments' if name in _OF_MANY else 'one argument'}")

    def compute(values: Values) -> Any:
        result = function(*(argument.compute(values) for argument in arguments))
        return result if type(result) is np.ndarray else float(result)

    return Expression(compute, frozenset().union(*(argument.names for argument in arguments)), None)


def compare(left: Expression, sign: ast.cmpop, right: Expression) -> Comparison:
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
        left, right = chain(left, [(ast.Sub, right)]), constant(0.0)
    return Comparison(left, right({}) if equal else -math.inf, right({}))
