"""An algebraic model as plain data: minimise an objective, with bounds on variables and on constraints."""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

import casadi
import numpy as np
from numpy.typing import NDArray

from qso.bridge.algebraic.compiled import Expression, entries
from qso.core.arrays import Array, Mask


class Infeasible(Exception):
    """The model has no solution, whatever the simulator gives. The text says why."""


@dataclass(frozen=True)
class Rows:
    """lower ≤ body ≤ upper, entry by entry."""

    body: Expression
    lower: Array
    upper: Array
    size: Array
    """A typical size of each body's terms."""
    names: NDArray[np.object_]

    def __len__(self) -> int:
        return self.lower.size

    def at(self, which: Any) -> Self:
        """Those at some positions, or under a mask."""
        _, *others = (getattr(self, field.name) for field in fields(self))
        return type(self)(entries(self.body, which), *(values[which] for values in others))

    def joined(self, other: "Rows") -> Self:
        """`other` needs at least the fields that this has."""
        _, *pairs = ((getattr(self, field.name), getattr(other, field.name)) for field in fields(self))
        return type(self)(casadi.vertcat(self.body, other.body), *map(np.concatenate, pairs))

    @property
    def equalities(self) -> Mask:
        return self.lower == self.upper

    @property
    def limited(self) -> Mask:
        return np.isfinite(self.lower) | np.isfinite(self.upper)

    @property
    def unit(self) -> Array:
        """What a miss is measured against where a limit is 0. As in `minimize` it is 1, or else smaller."""
        return np.minimum(self.size, 1.0)


@dataclass(frozen=True)
class Variables(Rows):
    """Each body is a symbol."""

    start: Array
    given: Mask
    """Whether the start is the user's, and not a guess."""

    @property
    def bounds(self) -> Rows:
        return Rows(self.body, self.lower, self.upper, self.size, self.names)


@dataclass(frozen=True)
class Model:
    links: Variables
    """The inputs, and then the outputs."""
    inputs: int
    further: Variables
    objective: Expression
    rows: Rows
    stated: Expression
    """All variables of the model as it was read, in terms of those that are left."""
    kinks: Rows
    """The arguments of the functions that are not smooth. They have no limits."""

    @property
    def variables(self) -> Variables:
        return self.links.joined(self.further)

    @property
    def inner(self) -> Mask:
        """Which rows hold a further variable."""
        return depend_on(self.rows.body, self.further.body)

    def without(self, which: Any, values: Expression) -> "Model":
        """With expressions in place of some further variables, whose bounds become constraints."""
        gone, kept = self.further.at(which), np.ones(len(self.further), bool)
        kept[which] = False
        rows = self.rows.joined(gone.at(gone.limited))
        objective, body, stated, kinks = casadi.substitute(
            [self.objective, rows.body, self.stated, self.kinks.body], [gone.body], [values]
        )
        return replace(
            self,
            further=self.further.at(kept),
            objective=objective,
            rows=replace(rows, body=body),
            stated=stated,
            kinks=replace(self.kinks, body=kinks),
        )


def depend_on(expression: Expression, symbols: Expression) -> Mask:
    """Which entries hold any of the symbols."""
    if not (expression.numel() and symbols.numel()):
        return np.zeros(expression.numel(), bool)
    return np.array(casadi.which_depends(expression, symbols, 1, True), bool)


def occurring(symbols: Expression, expression: Expression) -> Mask:
    """Which of the symbols it holds."""
    if not (expression.numel() and symbols.numel()):
        return np.zeros(symbols.numel(), bool)
    return np.array(casadi.which_depends(expression, symbols, 1, False), bool)


def texts(names: Any) -> NDArray[np.object_]:
    return np.array(list(names), dtype=object)
