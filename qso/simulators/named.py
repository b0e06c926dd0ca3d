"""Give a Python simulator's outputs the names that a study lists."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from qso.core.errors import listed, suggest
from qso.core.jacobian import as_pair, rows_of
from qso.core.outputs import UnusableOutputs
from qso.core.returned import fields_of, is_data_frame, plain
from qso.formats.labels import Labels
from qso.simulators.function import asked_for_jacobian


@dataclass(frozen=True)
class Named:
    function: Callable[..., Any]
    names: tuple[str, ...]
    needed: frozenset[str] | None = None
    """Those that it must return; None for all."""

    def __call__(self, *arguments: Any, **parameters: Any) -> Any:
        return self._outputs(self.function(*arguments, **parameters))

    def _with_jacobian(self) -> "Named":
        return _NamedWithJacobian(asked_for_jacobian(self.function), self.names, self.needed)

    def _outputs(self, returned: Any) -> dict[str, Any]:
        """By name if they have names, though a named tuple with wholly other ones goes by position."""
        if (fields := fields_of(returned)) is not None:
            labels = Labels(fields) if any(name not in fields for name in self.names) else None
            if labels is None:
                return {name: fields[name] for name in self.names}
            if not isinstance(returned, tuple) or any(labels.find(name) for name in self.names):
                return self._matched(fields, labels)
        if isinstance(returned, list | tuple) and len(returned) == len(self.names):  # some may be series
            return dict(zip(self.names, returned, strict=True))
        numbers = plain(returned)
        values = list(numbers) if isinstance(numbers, list) else [numbers]
        if len(self.names) == 1 and len(values) > 1:
            return {self.names[0]: values}
        if len(values) != len(self.names):
            raise UnusableOutputs(
                f"expected the outputs {listed(self.names)}, but found {len(values)} numbers"
            )
        return dict(zip(self.names, values, strict=True))

    def _matched(self, fields: dict[str, Any], labels: Labels) -> dict[str, Any]:
        values, outputs = list(fields.values()), {}
        for name in self.names:
            found = labels.find(name)
            if len(found) != 1 and (self.needed is None or name in self.needed):
                raise UnusableOutputs(f"the simulator returned no {name!r}; {suggest(name, fields)}")
            outputs[name] = values[found[0]] if len(found) == 1 else math.nan
        return outputs


class _NamedWithJacobian(Named):
    def __call__(self, *arguments: Any, **parameters: Any) -> Any:
        """The Jacobian's rows are picked as the outputs are."""
        returned, jacobian = as_pair(self.function(*arguments, **parameters))
        outputs, fields, rows = self._outputs(returned), list(fields_of(returned) or ()), rows_of(jacobian)
        if rows is None and len(fields) > 1 and len(in_order := _in_order(jacobian)) == len(fields):
            rows = dict(zip(fields, in_order, strict=True))
        if not (rows and rows.keys() <= set(fields)):
            return outputs, jacobian
        labels = Labels(fields)
        picked = {name: rows.get(fields[found[0]]) for name in self.names if (found := labels.find(name))}
        return outputs, picked or [rows.get(field) for field in fields]


def _in_order(matrix: Any) -> list[Any]:
    if is_data_frame(matrix):
        return [row for _, row in matrix.iterrows()]
    return list(matrix) if isinstance(matrix, Iterable) else []
