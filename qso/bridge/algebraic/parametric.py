"""Solve one program for many values of its parameters, quickly and with a check of every solution.

Each solve begins afresh, so its bits depend on the parameters alone, and not on what was solved before.
A resumed run evaluates other points than the first one did, and still has to retrace it.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any

import casadi
import numpy as np

from qso.bridge.algebraic.barrier import Barrier, TooDense
from qso.bridge.algebraic.compiled import Compiled, Expression, are_linear, coefficients, column
from qso.bridge.algebraic.model import Rows
from qso.core.arrays import Array

_AIM, _ACCEPTABLE = 1e-9, 1e-6  # errors in the KKT conditions, relative to their terms
_STRICTER = 10  # for the constraints, whose misses show in the answer
_LEAST_COST = 1e-3  # of the objective's slope at the start: the size of its terms where they all vanish
_FAR = 1e8  # sizes: a feasible point so far out, which is no solution, shows the program to be unbounded
_CONVEX = -1e-12  # the least eigenvalue of a convex Hessian, over its largest entry
_PIQP: dict[str, Any] = {
    "eps_abs": 1e-11,
    "eps_rel": 1e-12,
    "eps_duality_gap_abs": 1e-12,
    "eps_duality_gap_rel": 1e-11,
    "max_iter": 60,
}
_QUIET: dict[str, Any] = dict.fromkeys(
    ("print_time", "show_eval_warnings", "calc_lam_p", "inputs_check"), False
)
_IPOPT: dict[str, Any] = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",  # an ipopt.opt in the folder is meant for the user's own solves
    "tol": 1e-10,
    "max_iter": 300,
    "bound_relax_factor": 0.0,
    "diverging_iterates_tol": 1e4 * _FAR,
    "mumps_pivot_order": 0,  # minimum degree, which draws no random numbers
}


@dataclass(frozen=True)
class Solution:
    z: Array
    value: float
    """The Lagrangian with the active limits. Its error is the square of z's, so it can be differenced."""
    multipliers: Array
    """By how much the value falls as each row's limits rise."""
    error: float
    violation: float
    unbounded: bool = False

    @property
    def solved(self) -> bool:
        return bool(self.error <= _ACCEPTABLE)

    @property
    def feasible(self) -> bool:
        return bool(self.violation <= _ACCEPTABLE)


class Parametric:
    """Minimises objective(z, parameters) within the limits of `variables` and `rows`.

    A convex quadratic program goes to PIQP and any other to `Barrier`. Ipopt takes over if they fail.
    """

    def __init__(self, variables: Rows, parameters: Expression, objective: Expression, rows: Rows) -> None:
        z, weight = casadi.SX.sym("z", len(variables)), casadi.SX.sym("weight")
        objective, body = casadi.substitute(
            [objective, rows.body], [variables.body], [z * column(variables.size)]
        )
        self._variables, self._rows = _in_sizes(variables, z), _in_sizes(rows, body / column(rows.size))
        self._parameters, self._objective = casadi.vertcat(parameters, weight), weight * objective
        hessian, gradient = casadi.hessian(objective, z)
        self._quadratic = not casadi.depends_on(casadi.jacobian(body, z), z) and _is_convex(
            gradient, casadi.vertcat(z, parameters)
        )
        self._slopes = Compiled.of([z, parameters], [casadi.vertcat(gradient, casadi.diag(hessian))])
        self._assess = _assessment(self._variables, self._parameters, self._objective, self._rows)

    def solve(self, parameters: Array, start: Array, others: Iterable[Array] = ()) -> Solution:
        """The other starts are drawn only if they are needed. If none leads to a solution: the best try."""
        starts = []

        def tries() -> Iterator[Solution]:
            for each in chain([start], others):
                starts.append(each)
                yield self._best(self._quickly, parameters, each)
            for each in reversed(starts):
                yield self.by_ipopt(parameters, each)

        failures = []
        for found in tries():
            if found.solved:
                return found
            failures.append(found)
        return min(failures, key=lambda found: (not found.unbounded, not found.feasible, found.error))

    def by_ipopt(self, parameters: Array, start: Array, **options: Any) -> Solution:
        """With options of Ipopt's, a solver is made for this one call."""
        solver = self._new_ipopt(options) if options else self._ipopt
        found = self._best(lambda z, q: [self._call(solver, z, q)], parameters, start)
        far = np.abs(found.z / self._variables.size).max() > _FAR
        return replace(found, unbounded=bool(far and found.feasible and not found.solved))

    def _best(
        self, method: Callable[[Array, Array], Iterable[list[Array]]], parameters: Array, start: Array
    ) -> Solution:
        z: Array = start / self._variables.size
        (slopes,) = self._slopes(z, parameters)
        weight = 1 / (np.abs(slopes[np.isfinite(slopes)]).max(initial=0.0) or 1.0)
        parameters = np.append(parameters, weight)
        best = Solution(start, np.nan, np.zeros(len(self._rows)), np.inf, np.inf)
        for candidate in method(z, parameters):
            z, (value,), multipliers, (error,), (violation,) = self._assess(*candidate, parameters)
            if error < best.error:
                multipliers /= weight * self._rows.size
                best = Solution(z * self._variables.size, value / weight, multipliers, error, violation)
            if error <= _AIM:
                break
        return best

    def _quickly(self, z: Array, parameters: Array) -> Iterator[list[Array]]:
        if self._quadratic and np.isfinite(self._assess(z, 0.0, parameters)[3]).all():
            yield self._call(self._piqp, z, parameters)
        elif not self._quadratic and self._barrier:
            yield from self._barrier.iterates(z, parameters)

    def _call(self, solver: Compiled, start: Array, parameters: Array) -> list[Array]:
        variables, rows = self._variables, self._rows
        z, _, _, _, multipliers, _ = solver(
            start, parameters, variables.lower, variables.upper, rows.lower, rows.upper
        )
        return [z, multipliers]

    @property
    def _program(self) -> dict[str, Expression]:
        f, g = casadi.densify(self._objective), casadi.densify(self._rows.body)
        return {"x": self._variables.body, "p": self._parameters, "f": f, "g": g}

    @cached_property
    def _piqp(self) -> Compiled:
        return Compiled(casadi.qpsol("qp", "piqp", self._program, {"error_on_fail": False, "piqp": _PIQP}))

    @cached_property
    def _barrier(self) -> Barrier | None:
        try:
            return Barrier(self._variables, self._parameters, self._objective, self._rows)
        except TooDense:
            return None

    @cached_property
    def _ipopt(self) -> Compiled:
        return self._new_ipopt({})

    def _new_ipopt(self, options: dict[str, Any]) -> Compiled:
        settings: dict[str, Any] = {**_QUIET, "ipopt": _IPOPT | options}
        return Compiled(casadi.nlpsol("nlp", "ipopt", self._program, settings))


def _in_sizes(rows: Rows, body: Expression) -> Rows:
    return Rows(body, rows.lower / rows.size, rows.upper / rows.size, rows.size, rows.names)


def _is_convex(gradient: Expression, symbols: Expression) -> bool:
    """Whether the Hessian is constant, and has no negative curvature."""
    hessian = coefficients(gradient, symbols)[:, : gradient.numel()]
    if not are_linear(hessian).all():
        return False
    curved = np.unique(hessian.indices)
    dense = hessian[curved][:, curved].toarray()
    return not curved.size or bool(np.linalg.eigvalsh(dense)[0] >= _CONVEX * np.abs(dense).max())


def _assessment(variables: Rows, parameters: Expression, objective: Expression, rows: Rows) -> Compiled:
    """From a point and its rows' multipliers to the fields of a `Solution`. Outside the domain they are NaN.

    The error is what the linearised Lagrangian could still gain within a size, over the objective's terms.
    """
    z, given, both = variables.body, casadi.SX.sym("y", len(rows)), variables.joined(rows)
    floored, capped = np.isfinite(both.lower), np.isfinite(both.upper)
    above = casadi.if_else(column(capped), both.body - column(both.upper), -np.inf)
    below = casadi.if_else(column(floored), both.body - column(both.lower), np.inf)
    hessian, gradient = casadi.hessian(objective, z)
    jacobian, sizes, n = casadi.jacobian(both.body, z), casadi.fabs(z), len(variables)
    cost = _LEAST_COST + casadi.dot(sizes, casadi.fabs(gradient) + casadi.mtimes(casadi.fabs(hessian), sizes))
    terms = 1 + casadi.mtimes(casadi.fabs(jacobian), sizes)
    violation = _STRICTER * casadi.mmax(casadi.vertcat(0, casadi.fmax(above, -below) / terms))

    y = casadi.fmin(given, 0) * column(floored[n:]) + casadi.fmax(given, 0) * column(capped[n:])
    multipliers = casadi.vertcat(-gradient - casadi.mtimes(jacobian[n:, :].T, y), y)
    distances = casadi.if_else(multipliers > 0, above, below)
    reach = casadi.fmin(casadi.fabs(distances), casadi.vertcat(casadi.fmax(sizes, 1), terms[n:, 0]))
    gains = casadi.dot(casadi.fabs(multipliers), reach * column(~both.equalities))

    active = casadi.logic_or(
        casadi.fabs(multipliers) > cost * casadi.fabs(distances), column(both.equalities)
    )
    value = objective + casadi.sum1(casadi.if_else(active, multipliers * distances, 0))
    defined = casadi.fabs(value + gains + casadi.sum1(both.body)) < np.inf
    errors = (casadi.if_else(defined, e, np.nan) for e in (casadi.fmax(gains / cost, violation), violation))
    return Compiled.of([z, given, parameters], [z, value, active[n:, 0] * y, *errors])
