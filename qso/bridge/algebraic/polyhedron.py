"""What a model's bounds and linear constraints imply, found by linear programming."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from qso.bridge.algebraic.compiled import are_linear, coefficients, value_at
from qso.bridge.algebraic.model import Infeasible, Model, Rows, Variables
from qso.core.arrays import Array, Indices

_INFEASIBLE = 2  # linprog's status
TOLERANCES = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}


@dataclass(frozen=True)
class Polyhedron:
    """faces · v ≤ offsets and planes · v = levels, where v holds the variables in units of their sizes."""

    faces: sparse.csr_array
    offsets: Array
    planes: sparse.csr_array
    levels: Array
    sides: Indices
    """Which limit each face is, among the upper ones of the variables and rows, and then the lower ones."""

    @classmethod
    def of(cls, variables: Variables, rows: Rows) -> "Polyhedron":
        """Rows that are not linear are left out."""
        both = variables.bounds.joined(rows)
        matrix = coefficients(both.body, variables.body)
        constants = value_at(both.body, variables.body, np.zeros(len(variables)))
        linear = are_linear(matrix) & np.isfinite(constants)
        matrix = sparse.csr_array(matrix * variables.size / both.size[:, None])
        with np.errstate(invalid="ignore"):
            limits = np.r_[both.upper - constants, constants - both.lower] / np.tile(both.size, 2)
        sides = np.flatnonzero(np.isfinite(limits) & np.tile(linear & ~both.equalities, 2))
        equalities = np.flatnonzero(linear & both.equalities)
        faces = sparse.vstack([matrix, -matrix], format="csr")[sides]
        return cls(faces, limits[sides], matrix[equalities], limits[equalities], sides)

    def least(self, cost: Array) -> float:
        """−inf unless a least cost is found."""
        found = linprog(
            cost, self.faces, self.offsets, self.planes, self.levels, (None, None), options=TOLERANCES
        )
        if found.status == _INFEASIBLE and not cost.any():
            raise Infeasible("no point meets the model's bounds and linear constraints")
        return float(found.fun) if found.success else -np.inf

    def tight_sides(self) -> Indices:
        """Those that every point lies on. Scaled up far enough, it has a slack of 1 in all others."""
        m, n = self.faces.shape
        found = linprog(
            np.r_[np.zeros(n + 1), -np.ones(m)],
            sparse.hstack([self.faces, -self.offsets[:, None], sparse.eye_array(m)]),
            np.zeros(m),
            sparse.hstack([self.planes, -self.levels[:, None], sparse.csr_array((self.levels.size, m))]),
            np.zeros(self.levels.size),
            [(None, None)] * n + [(1, None)] + [(0, 1)] * m,
        )
        return self.sides[found.x[n + 1 :] < 0.5] if found.success else self.sides[:0]


def with_implied_equalities(model: Model) -> Model:
    """The inner problem's inequalities that leave no room become equalities, so that it has an interior."""
    polyhedron, count = Polyhedron.of(model.variables, model.rows), len(model.links)
    polyhedron.least(np.zeros(len(model.variables)))
    both = model.variables.bounds.joined(model.rows)
    tight = np.isin(np.arange(2 * len(both)), polyhedron.tight_sides()).reshape(2, -1)
    at_upper, at_lower = tight & np.r_[np.zeros(count, bool), np.ones(len(model.further), bool), model.inner]
    lower = np.where(at_upper, both.upper, both.lower)
    upper = np.where(at_lower, lower, both.upper)
    further, rows = slice(count, len(model.variables)), slice(len(model.variables), None)
    return replace(
        model,
        further=replace(model.further, lower=lower[further], upper=upper[further]),
        rows=replace(model.rows, lower=lower[rows], upper=upper[rows]),
    )


def with_implied_bounds(model: Model) -> Model:
    """Of the inputs. No simulation then runs where, say, a sum of flows is negative."""
    polyhedron, links = Polyhedron.of(model.variables, model.rows), model.links
    lower, upper = links.lower.copy(), links.upper.copy()
    for i, axis in enumerate(np.eye(model.inputs, len(model.variables))):
        low, high = (sign * polyhedron.least(sign * axis) * links.size[i] for sign in (1, -1))
        lower[i], upper[i] = np.clip(sorted([low, high]), lower[i], upper[i])
    return replace(model, links=replace(links, lower=lower, upper=upper))
