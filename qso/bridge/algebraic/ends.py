"""The simulator's two ends in a model: the variables that the user names as its inputs and outputs."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.base.var import Var, VarData

from qso.core.arrays import Array
from qso.core.errors import ProblemError, listed, suggest
from qso.core.outputs import names_of


@dataclass(frozen=True)
class Ends:
    inputs: list[Any]
    outputs: list[Any]
    named: dict[str, int] | None
    """The simulator's name for each run of the outputs, with its length, if such names are known."""
    by_position: bool
    """Whether the simulator may also return them without names."""

    @classmethod
    def stated(cls, model: Any, inputs: Any, outputs: Any) -> "Ends":
        if isinstance(outputs, Mapping):
            runs = {name: _flat(f"outputs[{name!r}]", given) for name, given in outputs.items()}
            flat = _flat("outputs", list(runs.values()))
            for name in (name for name in runs if not isinstance(name, str)):
                raise ProblemError(f"outputs: a key must be the simulator's name for an output, not {name!r}")
            ends = cls(_flat("inputs", inputs), flat, {name: len(run) for name, run in runs.items()}, False)
        else:
            flat = _flat("outputs", outputs)
            ends = cls(_flat("inputs", inputs), flat, _own_names(flat), True)
        counts = Counter(map(id, ends.links))
        for variable in ends.links:
            if variable.model() is not model.model():
                raise ProblemError(f"{variable.name} is a variable of another model")
            if counts[id(variable)] > 1:
                raise ProblemError(f"{variable.name} is named twice among the inputs and outputs")
        return ends

    @property
    def links(self) -> list[Any]:
        return [*self.inputs, *self.outputs]

    def check(self, inputs: Sequence[str] | None, outputs: Sequence[str] | None) -> None:
        """Against the names that a program declares, which are known before it has run."""
        own = [variable.local_name for variable in self.inputs]
        if inputs and sorted(inputs) == sorted(own) and list(inputs) != own:
            raise ProblemError(f"inputs: list them in the order of the command's variables, {listed(inputs)}")
        if outputs:
            self._runs(outputs)

    def values(self, x: Array, y: Any) -> Array:
        """Of the links, given the simulator's outputs as an objective gets them."""
        names = names_of(y) or ()
        all_named = self.named and self.named.keys() <= set(names)
        if self.by_position and not (isinstance(y, dict) or all_named):
            return np.concatenate([x, _counted(y, len(self.outputs), "the simulator returns")])
        runs = self._runs(names).items()
        return np.concatenate([x, *(_counted(y[name], size, f"{name!r} has") for name, size in runs)])

    def _runs(self, names: Sequence[str]) -> dict[str, int]:
        """`named`, if the simulator has all those names."""
        if not names:
            raise ProblemError("outputs: the simulator returns no names, so list the variables in its order")
        if self.named is None:
            raise ProblemError(f"outputs: the simulator returns names, so give a dict from {listed(names)}")
        for name in (name for name in self.named if name not in names):
            fix = f"give a dict, as in {{{names[0]!r}: …}}" if self.by_position else suggest(name, names)
            raise ProblemError(f"outputs: the simulator returns no {name!r}; {fix}")
        return self.named


def _flat(where: str, given: Any) -> list[Any]:
    """An indexed variable stands for all its entries, in the order of its index."""
    if isinstance(given, VarData):
        return [given]
    if isinstance(given, Var):
        given = list(given.values())
    elif hasattr(given, "is_component_type") and not hasattr(given, "wildcard_items"):  # unless a slice
        raise ProblemError(
            f"{where}: {given} is not a Var; add a Var, and a constraint that makes the two equal"
        )
    elif isinstance(given, str | Mapping | Set) or not isinstance(given, Iterable):
        raise ProblemError(f"{where}: give a Var of the model or a list of them, not {given!r}")
    if not (variables := [variable for each in given for variable in _flat(where, each)]):
        raise ProblemError(f"{where}: there are no variables")
    return variables


def _own_names(variables: list[Any]) -> dict[str, int] | None:
    """Those of their components, if that tells them apart."""
    owners = [variable.parent_component() for variable in variables]
    components = {owner.local_name: owner for owner in owners}
    in_order = [id(variable) for owner in components.values() for variable in owner.values()]
    return {name: len(c) for name, c in components.items()} if in_order == list(map(id, variables)) else None


def _counted(values: Any, size: int, subject: str) -> Array:
    if (vector := np.asarray(values, float).ravel()).size != size:
        raise ProblemError(f"outputs: {subject} {vector.size} number(s) for {size} variable(s)")
    return vector
