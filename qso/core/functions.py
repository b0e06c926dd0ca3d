"""The cheap, known part of a problem: objective and constraints, given the outputs as a vector."""

import copy
from collections.abc import Callable, Collection
from functools import partial

import numpy as np

from qso.core.arrays import Array, Indices, Mask
from qso.core.dependence import dependencies
from qso.core.errors import ProblemError, suggest
from qso.core.outputs import Indexed, Layout, Subset, overflowed
from qso.core.problem import Function, Problem, limits

FEASIBILITY_TOLERANCE = 1e-6
"""By how much a constraint may be missed, relative to its limit (or to 1, if the limit is 0)."""


class ProblemFunctions:
    """Evaluates (f, c₁, c₂, …). One simulated point tells it how many constraints there are."""

    def __init__(self, problem: Problem, layout: Layout, x: Array, y: Array) -> None:
        if problem.objective is None and layout.size > 1:
            raise ProblemError(
                f"the simulator has several outputs ({layout}), so say what to minimise: objective=f(x, y)"
            )
        self.layout = layout
        self._indexed: Callable[[Array], Indexed] = layout.indexed
        self.used = np.zeros(layout.size, dtype=bool)
        """The outputs that f or c have been seen to depend on. The others need no model."""
        self.is_output = problem.objective is None and not problem.constraints
        """Whether there is nothing to it but the simulator's one output."""
        self._objective = problem.objective
        self._constraints = problem.constraints
        others = problem.objectives - 1
        self._labels = [f"objective {1 + i}" for i in range(others)]
        self._labels += [f"constraint {i}" for i in range(len(problem.constraints) - others)]
        sides: list[tuple[Array, Array]] = [(np.empty(0), np.empty(0))]
        self.names: list[str] = []
        for i, constraint in enumerate(problem.constraints):
            with np.errstate(all="ignore"):
                size = self._call(constraint.fun, self._labels[i], x, y).size
            if size != 1 and i < problem.objectives - 1:
                raise ProblemError(f"{self._labels[i]} must return one number, but returned {size}")
            name = constraint.name or self._labels[i]
            entry = ", entry {}" if problem.variables and not set(name).isdisjoint("<=>≤≥") else "[{}]"
            self.names += [name + entry.format(k) * (size > 1) for k in range(size)]
            sides.append(limits(self._labels[i], constraint.lower, constraint.upper, size))
        self.lower, self.upper = map(np.concatenate, zip(*sides, strict=True))
        sizes = np.abs(np.nan_to_num([self.lower, self.upper], posinf=0, neginf=0))
        self._units = np.where(sizes > 0, sizes, 1.0)

    def __call__(self, x: Array, y: Array) -> Array:
        """The values at a simulated point. An error here is a mistake in f or c, and is raised."""
        return overflowed(y[:1].astype(float) if self.is_output else self._stated(x, y))

    def modelled(self, x: Array, y: Array) -> Array:
        """The values for a model's y. That may lie outside the domain of f or c, which gives NaN."""
        try:
            return self(x, y)
        except (ArithmeticError, ValueError):
            return np.full(1 + self.lower.size, np.nan)

    def slack(self, values: Array) -> Array:
        """How far each constraint lies inside its nearer limit, in its own units."""
        return np.asarray(np.minimum(values[..., 1:] - self.lower, self.upper - values[..., 1:]))

    def excess(self, values: Array) -> Array:
        return np.asarray(np.maximum(-self.slack(values), 0.0))

    def violation(self, values: Array) -> float:
        """0 if feasible, else the sum of the relative excesses."""
        relative = self._relative_excess(values)
        return float(relative.sum()) if (relative > FEASIBILITY_TOLERANCE).any() else 0.0

    def met(self, values: Array) -> Mask:
        return self._relative_excess(values) <= FEASIBILITY_TOLERANCE

    def _relative_excess(self, values: Array) -> Array:
        return self.excess(values) / np.where(values[..., 1:] < self.lower, *self._units)

    def note_use(self, x: Array, y: Array) -> Mask:
        """Bring `used` up to date with a simulated point. An output may count only in part of the space."""
        self.used[self._dependencies(x, y, ~self.used)] = True
        return self.used

    def missing(self, x: Array, y: Array) -> Indices:
        """The outputs that are NaN, although f or c depend on them here."""
        return self._dependencies(x, y, np.isnan(y))

    def depend_on(self, x: Array, y: Array, names: Collection[str]) -> Indices:
        """Those of the named outputs on which f or c depend here."""
        among = np.zeros(y.size, bool)
        for name in self.layout.slots.keys() & names:
            among[self.layout.slots[name]] = True
        return self._dependencies(x, y, among)

    def restricted(self, positions: Indices, y: Array) -> "ProblemFunctions":
        """The same functions of these outputs alone, with the others held at y."""
        if positions.size == self.layout.size:
            return self
        narrowed = copy.copy(self)
        narrowed._indexed = Subset(self.layout, positions, y).indexed
        return narrowed

    def _dependencies(self, x: Array, y: Array, among: Mask) -> Indices:
        if self._objective is None:
            return np.flatnonzero(among)
        return dependencies(partial(self.modelled, x), y, np.flatnonzero(among))

    @np.errstate(all="ignore")
    def _stated(self, x: Array, y: Array) -> Array:
        f = y[:1] if self._objective is None else self._call(self._objective, "the objective", x, y)
        if f.size != 1:
            raise ProblemError(f"the objective must return one number, but returned {f.size}")
        parts = [f]
        for label, constraint in zip(self._labels, self._constraints, strict=True):
            parts.append(self._call(constraint.fun, label, x, y))
        return np.concatenate(parts)

    def _call(self, fun: Function, name: str, x: Array, y: Array) -> Array:
        try:
            returned = fun(x.copy(), self._indexed(y))
        except ArithmeticError:  # as NumPy's numbers would have it
            if fun is not self._objective:
                raise
            return np.full(1, np.nan)
        except KeyError as error:
            if self.layout.names is None or not error.args:
                raise
            fix = suggest(str(error.args[0]), self.layout.names)
            raise ProblemError(f"{name} asks for {error}, which is no output; {fix}") from error
        if isinstance(returned, float):
            return np.array([returned])
        if returned is None:
            raise ProblemError(f"{name} returned None; is a return statement missing?")
        if (values := np.asarray(returned)).dtype == bool and values.size:
            raise ProblemError(
                f"{name} returned True or False; return a number, and state any limit apart from it, "
                "as in qso.Constraint(lambda x, y: y[0], upper=1)"
            )
        return np.asarray(values, dtype=float).ravel()
