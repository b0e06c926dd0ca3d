"""Hold given points against a study's `subject_to`."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from qso.core.errors import ProblemError, suggest
from qso.core.functions import FEASIBILITY_TOLERANCE
from qso.formats.arithmetic import Comparison
from qso.study.schema import Document
from qso.study.statement import parser_for


class Conditions:
    def __init__(self, document: Document, varied: Collection[str] = ()) -> None:
        """The `varied` parameters come with each point, and the others are the study's."""
        parser = parser_for(document, [*varied, *(document.simulator.outputs or ())], open_ended=True)
        self._comparisons = [
            (" ".join(text.split()), comparison)
            for text in document.problem.subject_to
            for comparison in parser.comparisons(text)
        ]
        used = {name for _, comparison in self._comparisons for name in comparison.expression.names}
        self.outputs = used - {*document.variables, *varied, *parser.risks}
        """The names that only a simulation can give."""
        self.risks = parser.risks

    def broken(self, values: Mapping[str, Any]) -> tuple[str, ...]:
        """Of the conditions for which there are values, those that are missed or not defined."""
        known = ((text, each) for text, each in self._comparisons if each.expression.names <= values.keys())
        return tuple(dict.fromkeys(text for text, comparison in known if not _holds(comparison, values)))

    def check_outputs(self, names: Collection[str]) -> None:
        for name in sorted(self.outputs.difference(names)):
            raise ProblemError(
                f"problem.subject_to: {name!r} is no variable, output or parameter; {suggest(name, names)}"
            )


def _holds(comparison: Comparison, values: Mapping[str, Any]) -> bool:
    lower, upper = comparison.lower, comparison.upper
    below, above = (FEASIBILITY_TOLERANCE * (abs(limit) or 1.0) for limit in (lower, upper))
    value = comparison.expression(values)
    return bool(np.all((lower - below <= value) & (value <= upper + above)))
