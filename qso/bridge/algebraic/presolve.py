"""Remove the further variables that the links determine, and the equalities that follow from others.

A constraint that is then left with links alone goes to `minimize` as it stands, and costs no inner solve.
"""

from collections import deque
from dataclasses import replace

import casadi
import numpy as np
from scipy import linalg

from qso.bridge.algebraic.compiled import are_linear, coefficients, column, entries, product, value_at
from qso.bridge.algebraic.model import Infeasible, Model, Rows, depend_on
from qso.bridge.algebraic.polyhedron import with_implied_bounds, with_implied_equalities
from qso.core.arrays import Array, Indices
from qso.core.errors import ProblemError, listed
from qso.core.functions import FEASIBILITY_TOLERANCE

NEGLIGIBLE = 1e-10  # a pivot or a coefficient among scaled ones: what is smaller is round-off


def presolved(model: Model) -> Model:
    for rows in model.variables, model.rows:
        for name in rows.names[~(rows.lower <= rows.upper)]:
            raise Infeasible(f"the lower limit of {name} is above its upper one")
    model = _simplified(replace(model, rows=model.rows.at(model.rows.limited)))
    if model.inner.any():
        model = with_implied_bounds(_simplified(with_implied_equalities(model)))
    if len(kinks := model.kinks.at(depend_on(model.kinks.body, model.further.body))):
        raise ProblemError(
            f"{kinks.names[0]} is not smooth, and depends on a variable that is left to optimise; state it "
            "with smooth constraints, such as t >= z and t >= -z for t = abs(z)"
        )
    return model


def dependent_rows(matrix: Array) -> tuple[Indices, Array]:
    """Rows that are combinations of the others, and for each the weights of all rows that sum to 0."""
    triangle, order = linalg.qr(matrix.T, mode="r", pivoting=True)
    rank = int((np.abs(triangle.diagonal()) > NEGLIGIBLE).sum())
    weights = np.eye(len(matrix))[order[rank:]]
    weights[:, order[:rank]] = -linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank, rank:]).T
    return order[rank:], _cleaned(weights)


def _simplified(model: Model) -> Model:
    while True:
        before = len(model.further), model.inner.sum()
        model = _without_fixed(model)
        model = _without_defined(model)
        model = _without_linear_systems(model)
        if (len(model.further), model.inner.sum()) == before:
            return _without_constant_rows(model)


def _without_fixed(model: Model) -> Model:
    fixed = model.further.equalities
    return model.without(fixed, column(model.further.lower[fixed])) if fixed.any() else model


def _without_defined(model: Model) -> Model:
    """An equality defines a variable if it is linear in it, and all its other variables are known."""
    rows, symbols = model.rows, model.further.body
    by_row = coefficients(rows.body, symbols)
    by_column, unknowns = by_row.tocsc(), np.diff(by_row.indptr)
    queue = deque(np.flatnonzero(rows.equalities & (unknowns == 1)).tolist())
    values, unused = {}, np.ones(len(rows), bool)
    while queue:
        if unknowns[i := queue.popleft()] != 1:
            continue
        (j,) = (
            j for j in by_row.indices[by_row.indptr[i] : by_row.indptr[i + 1]].tolist() if j not in values
        )
        if casadi.depends_on(slope := casadi.jacobian(rows.body[i], symbols[j]), symbols[j]):
            continue
        values[j], unused[i] = (rows.lower[i] - casadi.substitute(rows.body[i], symbols[j], 0)) / slope, False
        unknowns[holding := by_column.indices[by_column.indptr[j] : by_column.indptr[j + 1]]] -= 1
        queue += holding[rows.equalities[holding] & (unknowns[holding] == 1)].tolist()
    if not values:
        return model
    which = list(values)
    (resolved,), _ = casadi.substitute_inplace(
        [entries(symbols, which)], [column(values.values())], [], False
    )
    return replace(model, rows=rows.at(unused)).without(which, resolved)


def _without_linear_systems(model: Model) -> Model:
    """Among the equalities with constant coefficients, some may determine variables only together.

    A combination of them in which the further variables cancel is an equality of the links.
    """
    further, slopes = model.further, coefficients(model.rows.body, model.further.body)
    chosen = np.flatnonzero(model.rows.equalities & are_linear(slopes) & model.inner)
    if not chosen.size:
        return model
    rows = model.rows.at(chosen)
    matrix = slopes[chosen].toarray() * further.size / rows.size[:, None]
    rest = (casadi.substitute(rows.body, further.body, 0 * further.body) - rows.lower) / rows.size
    dependent, weights = dependent_rows(matrix)
    if dependent.size:
        zeros = np.zeros(dependent.size)
        implied = Rows(_exact(product(weights, rest), model), zeros, zeros, zeros + 1, rows.names[dependent])
        return replace(
            model, rows=model.rows.at(np.delete(range(len(model.rows)), chosen[dependent])).joined(implied)
        )
    inverse = np.linalg.pinv(matrix)
    determined = np.abs(inverse @ matrix - np.eye(len(further))).max(axis=1) < NEGLIGIBLE
    if not determined.any():
        return model
    values = -_exact(product(_cleaned(inverse[determined]), rest), model) * further.size[determined]
    # As many equalities have been used up. The rows that hold nothing else are among them, and the
    # next pass finds the others to be dependent.
    spent = chosen[~matrix[:, ~determined].any(axis=1)]
    return replace(model, rows=model.rows.at(np.delete(range(len(model.rows)), spent))).without(
        determined, values
    )


def _exact(combinations: casadi.SX, model: Model) -> casadi.SX:
    """Of scaled rows. Where a link cancels in a linear one, round-off would leave a trace of it."""
    links, slopes = model.links, coefficients(combinations, model.links.body)
    matrix = np.nan_to_num(slopes.toarray())
    matrix[np.abs(matrix * links.size) < NEGLIGIBLE] = 0.0
    plain = product(matrix, links.body) + value_at(combinations, links.body, np.zeros(len(links)))
    return column([(plain if linear else combinations)[i] for i, linear in enumerate(are_linear(slopes))])


def _cleaned(matrix: Array) -> Array:
    return np.where(
        np.abs(matrix) > NEGLIGIBLE * np.abs(matrix).max(axis=1, keepdims=True, initial=0.0), matrix, 0.0
    )


def _without_constant_rows(model: Model) -> Model:
    variables = model.variables
    constant = ~depend_on(model.rows.body, variables.body)
    rows = model.rows.at(constant)
    values = value_at(rows.body, variables.body, variables.start)
    nearest = np.clip(values, rows.lower, rows.upper)
    met = np.abs(values - nearest) <= FEASIBILITY_TOLERANCE * np.maximum(np.abs(nearest), rows.unit)
    if not met.all():
        raise Infeasible(
            f"what is fixed or determined in the model violates {listed(list(rows.names[~met]), 5)}"
        )
    return replace(model, rows=model.rows.at(~constant))
