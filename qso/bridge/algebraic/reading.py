"""Read a Pyomo model, and refuse what qso cannot solve."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyomo.core import Block, Constraint, Objective, Suffix, Var
from pyomo.core import Expression as NamedExpression
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent

from qso.bridge.algebraic.compiled import Expression, column
from qso.bridge.algebraic.ends import Ends
from qso.bridge.algebraic.expressions import Translator, number
from qso.bridge.algebraic.model import Model, Rows, Variables, texts
from qso.bridge.algebraic.scaling import scaled
from qso.core.arrays import Array
from qso.core.errors import ProblemError, listed
from qso.core.functions import FEASIBILITY_TOLERANCE

_NO_LIMIT = 1e19  # from here on, as for Ipopt


@dataclass(frozen=True)
class Source:
    """A Pyomo model, and its translation."""

    model: Model
    ends: Ends
    variables: list[Any]
    """Pyomo's, in the model's order. After them the model has its own, for long sums."""
    objective: str
    """Its name."""
    sign: int
    """−1 if the user's objective is maximised, so that the model has its negative."""

    def load(self, values: Array) -> None:
        """NaN leaves a variable without a value."""
        for variable, found in zip(self.variables, values.tolist(), strict=False):
            if not variable.fixed:
                known = round(found) if variable.is_integer() else None if math.isnan(found) else found
                variable.set_value(known, skip_validation=True)


def read(block: Any, inputs: Any, outputs: Any) -> Source:
    _check_components(block)
    _check_fixed(block)
    ends, objective = Ends.stated(block, inputs, outputs), _objective(block)
    translator, sign = Translator(ends.links), 1 if objective.is_minimizing() else -1
    cost = sign * translator.translated(objective.expr, objective.name)
    rows = _constraints(block, translator)
    stated, symbols = map(list, zip(*translator.variables.values(), strict=True))
    _check_domains(stated, len(ends.inputs))
    variables = _variables(stated, column(symbols))
    for name, symbol, total in translator.sums:
        free = _rows([name], [symbol], [(-math.inf, math.inf)])
        variables = variables.joined(
            Variables(**vars(free), start=np.full(1, np.nan), given=np.zeros(1, bool))
        )
        rows = rows.joined(_rows([name], [symbol - total], [(0.0, 0.0)]))
    names, arguments = ([kink[i] for kink in translator.kinks] for i in range(2))
    kinks, count = _rows(names, arguments, [(-math.inf, math.inf)] * len(names)), len(ends.links)
    links, further = variables.at(slice(count)), variables.at(slice(count, None))
    model = Model(links, len(ends.inputs), further, cost, rows, variables.body, kinks)
    return Source(scaled(model), ends, stated, objective.name, sign)


def _check_components(block: Any) -> None:
    if not isinstance(block, BlockData):
        raise ProblemError(f"the model must be a ConcreteModel of pyomo.environ, not {block!r}")
    if not block.parent_component().is_constructed():
        raise ProblemError("the model is abstract; pass what its create_instance() returns")
    for component in block.component_objects(active=True):
        known = component.ctype in (Block, Constraint, Objective, Suffix)
        active = isinstance(component, ActiveComponent) and any(c.active for c in component.values())
        # A derivative or an integral becomes a plain variable or expression once it is discretised.
        calculus = isinstance(component, Var | NamedExpression) and component.ctype not in (
            Var,
            NamedExpression,
        )
        if calculus or (active and not known):
            raise ProblemError(
                f"{component.name} is a {component.ctype.__name__}, but qso takes only algebraic "
                "constraints; transform the model, or remove that part"
            )


def _check_fixed(block: Any) -> None:
    for variable in block.component_data_objects(Var, active=True):
        if variable.fixed and variable.value is not None:
            nearest = np.clip(variable.value, *_limits(variable.lower, variable.upper, variable.name))
            if abs(variable.value - nearest) > FEASIBILITY_TOLERANCE * (abs(nearest) or 1.0):
                raise ProblemError(f"{variable.name} is fixed at {variable.value}, outside its bounds")


def _objective(block: Any) -> Any:
    objectives = list(block.component_data_objects(Objective, active=True))
    if not objectives:
        raise ProblemError("the model has no active objective; add one")
    if len(objectives) > 1:
        names = listed([objective.name for objective in objectives], 5)
        raise ProblemError(f"the model has several active objectives ({names}); deactivate all but one")
    return objectives[0]


def _constraints(block: Any, translator: Translator) -> Rows:
    names, bodies, limits = [], [], []
    for constraint in block.component_data_objects(Constraint, active=True):
        try:
            lower, body, upper = constraint.to_bounded_expression()
        except ValueError as error:
            raise ProblemError(str(error)) from None
        names.append(name := constraint.name)
        for limit in (
            limit for limit in (lower, upper) if hasattr(limit, "is_fixed") and not limit.is_fixed()
        ):
            raise ProblemError(f"{name} is a range with the variable limit {limit}; write two constraints")
        bodies.append(translator.translated(body, name))
        limits.append(_limits(lower, upper, name))
    return _rows(names, bodies, limits)


def _limits(lower: Any, upper: Any, name: str) -> tuple[float, float]:
    low, high = (
        -math.inf if lower is None else number(lower, name),
        math.inf if upper is None else number(upper, name),
    )
    return -math.inf if low <= -_NO_LIMIT else low, math.inf if high >= _NO_LIMIT else high


def _rows(names: Sequence[str], bodies: Any, limits: Sequence[tuple[float, float]]) -> Rows:
    lower, upper = np.array(limits, float).reshape(-1, 2).T
    return Rows(column(bodies), lower, upper, np.ones(len(names)), texts(names))


def _check_domains(variables: list[Any], inputs: int) -> None:
    discrete = [(i, v) for i, v in enumerate(variables) if not (v.fixed or v.is_continuous())]
    if others := [variable.name for i, variable in discrete if i >= inputs]:
        raise ProblemError(
            f"only the simulator's inputs may be integer or discrete, but so is {listed(others, 5)}; "
            "fix each of them, make it continuous, or list it among the inputs"
        )
    for variable in (variable for _, variable in discrete if not variable.is_integer()):
        raise ProblemError(f"the domain of {variable.name} must be a range of real numbers or of integers")


def _variables(variables: list[Any], symbols: Expression) -> Variables:
    names = [variable.name for variable in variables]
    limits = [
        (number(v, "the model"),) * 2 if v.fixed else _limits(v.lower, v.upper, name)
        for v, name in zip(variables, names, strict=True)
    ]
    rows = replace(_rows(names, [], limits), body=symbols)
    values = np.array([variable.value for variable in variables], float)
    return Variables(**vars(rows), start=values, given=np.isfinite(values))
