"""Translate Pyomo's expressions into CasADi's. Parameters and fixed variables become numbers."""

import math
import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import casadi
from pyomo.core import expr as nodes
from pyomo.core.expr.numvalue import native_types, value

from qso.bridge.algebraic.compiled import Expression
from qso.core.errors import ProblemError

_LONG_SUM = 12  # variables: inside a nonlinear function, a longer sum would make the Hessian dense
_SMOOTH = {
    name: getattr(casadi, name)
    for stem in ("sin", "cos", "tan")
    for name in (stem, f"a{stem}", f"{stem}h", f"a{stem}h")
} | {"exp": casadi.exp, "log": casadi.log, "log10": casadi.log10, "sqrt": casadi.sqrt}
_NOT_SMOOTH: dict[str, Callable[..., Expression]] = {
    "abs": casadi.fabs,
    "ceil": casadi.ceil,
    "floor": casadi.floor,
    "max": lambda *arguments: reduce(casadi.fmax, arguments),
    "min": lambda *arguments: reduce(casadi.fmin, arguments),
}


class Translator(nodes.StreamBasedExpressionVisitor):  # type: ignore[misc]
    """It gathers the variables that it meets, after those that it is given."""

    def __init__(self, variables: Sequence[Any]) -> None:
        super().__init__()
        self.variables: dict[int, tuple[Any, Expression]] = {}
        """By id, each of Pyomo's variables with its symbol."""
        self.sums: list[tuple[str, Expression, Expression]] = []
        """For each long sum: where it is, the new variable that stands for it, and the sum."""
        self.kinks: list[tuple[str, Expression]] = []
        """Each argument of a function that is not smooth, with where it is."""
        self._named: dict[int, Expression] = {}
        self._where = ""
        for variable in variables:
            self._symbol(variable)

    def translated(self, expression: Any, where: str) -> Expression:
        self._where = where
        return casadi.SX(self.walk_expression(expression))

    def initializeWalker(self, expression: Any) -> tuple[bool, Any]:
        return self.beforeChild(None, expression, 0)

    def beforeChild(self, node: Any, child: Any, position: int) -> tuple[bool, Any]:
        """Whether to descend into the child, and if not, its translation."""
        if type(child) in native_types or not child.is_potentially_variable():
            return False, number(child, self._where)
        if child.is_expression_type():
            return id(child) not in self._named, self._named.get(id(child))
        if not child.is_variable_type():
            raise ProblemError(f"{self._where} holds {child}, which is neither a number nor a Var")
        return False, number(child, self._where) if child.fixed else self._symbol(child)

    def exitNode(self, node: Any, children: list[Any]) -> Expression:
        arguments: list[Expression] = [casadi.SX(child) for child in children]
        if node.is_named_expression_type():
            return self._named.setdefault(id(node), arguments[0])
        if isinstance(node, nodes.SumExpression):
            return casadi.sum1(casadi.vertcat(0, *arguments))
        if isinstance(node, nodes.NegationExpression):
            return -arguments[0]
        if isinstance(node, nodes.ProductExpression):
            linear = any(argument.is_constant() for argument in arguments)
            return operator.mul(*(arguments if linear else map(self._short, arguments)))
        if isinstance(node, nodes.DivisionExpression):
            return operator.truediv(
                *(arguments if arguments[1].is_constant() else map(self._short, arguments))
            )
        if isinstance(node, nodes.PowExpression):
            return operator.pow(*map(self._short, arguments))
        if isinstance(node, nodes.InequalityExpression):
            return self._not_smooth(
                "a comparison", _below(arguments[0], arguments[1], node.strict), arguments
            )
        if isinstance(node, nodes.RangedExpression):
            low, middle, high = arguments
            both = _below(low, middle, node.strict[0]) * _below(middle, high, node.strict[1])
            return self._not_smooth("a comparison", both, arguments)
        if isinstance(node, nodes.EqualityExpression):
            return self._not_smooth("a comparison", casadi.eq(*arguments), arguments)
        if isinstance(node, nodes.Expr_ifExpression):
            return self._not_smooth("Expr_if", casadi.if_else(*arguments), arguments[:1])
        if isinstance(node, nodes.ExternalFunctionExpression):
            raise ProblemError(
                f"{self._where} calls the external function {node.getname()}, which qso cannot "
                "differentiate; have the simulator return its value as an output"
            )
        if (name := node.getname()) in _SMOOTH:
            return _SMOOTH[name](self._short(arguments[0]))
        if name in _NOT_SMOOTH:
            return self._not_smooth(name, _NOT_SMOOTH[name](*arguments), arguments)
        raise ProblemError(f"{self._where} holds {name}, which qso cannot evaluate")

    def _symbol(self, variable: Any) -> Expression:
        if id(variable) not in self.variables:
            self.variables[id(variable)] = variable, casadi.SX.sym("v")
        return self.variables[id(variable)][1]

    def _short(self, argument: Expression) -> Expression:
        symbols = casadi.symvar(argument)
        if len(symbols) <= _LONG_SUM or not casadi.is_linear(argument, casadi.vcat(symbols)):
            return argument
        self.sums.append((f"a sum in {self._where}", symbol := casadi.SX.sym("sum"), argument))
        return symbol

    def _not_smooth(self, name: str, result: Expression, arguments: Sequence[Expression]) -> Expression:
        """An argument that is NaN gives NaN. That also keeps a step's derivative from seeming constant."""
        for argument in (argument for argument in arguments if not argument.is_constant()):
            self.kinks.append((f"{name} in {self._where}", argument))
            result = casadi.if_else(casadi.fabs(argument) < math.inf, result, argument)
        return result


def number(constant: Any, where: str) -> float:
    """The value of a number, a parameter, a fixed variable or an expression of those."""
    try:
        found = float(value(constant, exception=False))
    except (ArithmeticError, TypeError, ValueError):
        found = math.nan
    if math.isnan(found):
        for part in getattr(constant, "args", ()):  # blame the innermost
            number(part, where)
        raise ProblemError(f"{where} needs {constant}, which has no value; give it one")
    return found


def _below(left: Expression, right: Expression, strict: bool) -> Expression:
    return left < right if strict else left <= right
