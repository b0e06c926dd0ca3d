"""Split the inner constraints into the independent blocks that can make the inner problem infeasible."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from qso.bridge.algebraic.compiled import are_linear, coefficients
from qso.bridge.algebraic.model import Model, Rows, depend_on
from qso.core.arrays import Indices

_MOST_SEPARATE = 6  # each block costs a solve of its own, so smaller ones than these are solved together


@dataclass(frozen=True)
class Block:
    positions: Indices
    """Of its rows, among the model's."""
    rows: Rows
    """Without the limits that can always be met."""
    further: Indices
    linear: bool
    """In the links too."""


def blocks_of(model: Model) -> list[Block]:
    """The model must have only inner constraints. Blocks without a link are left out."""
    slopes = coefficients(model.rows.body, model.further.body)
    rows = _without_recourse(model, slopes)
    pattern = sparse.csr_array((slopes != 0).astype(float) * rows.limited[:, None])
    pattern.eliminate_zeros()
    labels = connected_components(sparse.block_array([[None, pattern], [pattern.T, None]]))[1][: len(rows)]
    linked = np.unique(labels[rows.limited & depend_on(rows.body, model.links.body)])
    groups = sorted((np.flatnonzero(labels == label) for label in linked), key=len, reverse=True)
    linear = are_linear(coefficients(rows.body, model.variables.body))
    small = groups[_MOST_SEPARATE:]
    merged = ([group for group in small if linear[group].all() == kind] for kind in (True, False))
    return [
        Block(group, rows.at(group), np.unique(pattern[group].indices), bool(linear[group].all()))
        for group in (*groups[:_MOST_SEPARATE], *(np.concatenate(parts) for parts in merged if parts))
    ]


def _without_recourse(model: Model, slopes: sparse.csr_array) -> Rows:
    """Lift each limit that some variable, such as a shortage, can always meet at no cost to another row."""
    further, columns = model.further, slopes.tocsc()
    lower, upper = model.rows.lower.copy(), model.rows.upper.copy()
    directions = [(j, 1) for j in np.flatnonzero(np.isinf(further.upper))]
    directions += [(j, -1) for j in np.flatnonzero(np.isinf(further.lower))]
    before = -1
    while before < (before := np.isinf([lower, upper]).sum()):
        for j, sign in directions:
            own = slice(columns.indptr[j], columns.indptr[j + 1])
            rows, changes = columns.indices[own], sign * columns.data[own]
            limited = np.isfinite(lower[rows]) | np.isfinite(upper[rows])
            rising, falling = rows[limited & (changes > 0)], rows[limited & (changes < 0)]
            harmless = np.isinf(upper[rising]).all() and np.isinf(lower[falling]).all()
            if np.isfinite(changes[limited]).all() and (harmless or limited.sum() == 1):
                lower[rising], upper[falling] = -np.inf, np.inf
    return replace(model.rows, lower=lower, upper=upper)
