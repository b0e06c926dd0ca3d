"""Turn a study's [problem] table into functions."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from qso.core.arrays import Array
from qso.core.errors import ProblemError, at, suggest
from qso.core.problem import Constraint, Linear, Problem
from qso.core.variables import Coding, Variables
from qso.formats.arithmetic import Expression
from qso.formats.expressions import Parser
from qso.study.schema import Document


def parser_for(document: Document, others: Collection[str], open_ended: bool) -> Parser:
    """`others` are the names that vary, apart from the variables."""
    texts = {name: coding.choices for name, coding in document.codings.items() if not coding.is_numeric}
    return Parser([*document.variables, *others], document.numbers, open_ended, texts)


def stated_problem(document: Document, outputs: Sequence[str] | None) -> Problem:
    variables, parser, objectives = document.codings, parser_for(document, outputs or (), outputs is None), []
    for key, text in document.problem.objectives:
        with at(f"problem.{key}"):
            function = _Bound(
                parser.expression(text), variables, f"problem.{key}", 1 if key == "minimize" else -1
            )
        objectives.append(Constraint(function, name=_tidy(text)))
    if not (objectives or document.calibration) and outputs and len(outputs) > 1:
        raise ProblemError(f'problem.minimize: missing; add for instance minimize = "{outputs[0]}"')
    linear, nonlinear = _constraints(document, parser)
    risks = {name: replace(risk, of=_Bound(risk.of, variables, name)) for name, risk in parser.risks.items()}  # type: ignore[arg-type]
    problem = replace(
        Problem.over(variables, objectives[0].fun if objectives else None, linear, nonlinear), risks=risks
    )
    if risks and not (objectives or document.calibration):
        raise ProblemError("problem.minimize: missing; add it")
    with at("problem"):
        return problem.with_objectives(objectives[1:]) if objectives[1:] else problem


def _constraints(document: Document, parser: Parser) -> tuple[Linear, tuple[Constraint, ...]]:
    """Those that are linear in the variables are set apart, for they hold at every simulated point."""
    variables, rows, nonlinear = document.codings, [], []
    evenly_spaced = {name for name, coding in variables.items() if not coding.choices}
    for i, text in enumerate(document.problem.subject_to):
        with at(key := f"problem.subject_to[{i}]"):
            comparisons = parser.comparisons(text)
        for comparison in comparisons:
            expression, lower, upper = comparison.expression, comparison.lower, comparison.upper
            if expression.slopes is not None and expression.names <= evenly_spaced:
                shift = expression(dict.fromkeys(variables, 0.0))
                slopes = [expression.slopes.get(name, 0.0) for name in variables]
                rows.append([*slopes, lower - shift, upper - shift])
            else:
                nonlinear.append(Constraint(_Bound(expression, variables, key), lower, upper, _tidy(text)))
    table = np.array(rows).reshape(len(rows), len(variables) + 2)
    return Linear(table[:, :-2], table[:, -2], table[:, -1]), tuple(nonlinear)


def _tidy(text: str) -> str:
    return " ".join(text.split())


@dataclass(frozen=True)
class _Bound:
    """An expression as a function of (x, y). As an objective it has a `sign`."""

    expression: Expression
    variables: Variables
    key: str
    sign: int | None = None

    @cached_property
    def _own_variables(self) -> list[tuple[int, str, Coding]]:
        return [
            (i, *pair) for i, pair in enumerate(self.variables.items()) if pair[0] in self.expression.names
        ]

    def __call__(self, x: Array, y: Any) -> Any:
        known, names = y.keys() if hasattr(y, "keys") else (), self.expression.names
        values: dict[str, Any] = {}
        for name in names:
            if name in known:
                values[name] = own if isinstance(own := y[name], np.ndarray) else float(own)
        outputs = len(values)
        for i, name, coding in self._own_variables:
            values[name] = coding.relaxed(float(x[i]))
        if not len(names) == len(values) == outputs + len(self._own_variables):
            raise self._misnamed(known)  # unlisted outputs are known only now
        try:
            value = self.expression(values)
        except ProblemError as error:
            raise ProblemError(f"{self.key}: {error}") from None
        if self.sign and isinstance(value, np.ndarray) and value.size != 1:
            raise ProblemError(f"{self.key}: is a series of {value.size}; take its sum, mean, min or max")
        return self.sign * value if self.sign else value

    def _misnamed(self, outputs: Collection[str]) -> ProblemError:
        """For a name that is neither an output nor a variable, or else for one that is both."""
        if unknown := self.expression.names - {*outputs, *self.variables}:
            name, known = min(unknown), [*outputs, *self.variables]
            fix = suggest(name, known) if outputs else "name the outputs in simulator.outputs"
            return ProblemError(f"{self.key}: {name!r} is no variable, output or parameter; {fix}")
        name = min(self.expression.names.intersection(outputs, self.variables))
        return ProblemError(f"variables.{name}: {name!r} is also an output; rename one of them")
