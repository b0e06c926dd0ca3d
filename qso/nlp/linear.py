"""Sparse factorisations of Newton's matrix, shifted along the diagonal until they can be trusted."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu, splu

from qso.core.arrays import Array, Indices

Solve = Callable[[Array], Array]

LEAST_SHIFT = 1e-10
"""On every diagonal entry, so that pivots can stay there."""

_FIRST_SHIFT, _LAST_SHIFT, _GROWTH = 1e-4, 1e20, 4.0
_ON_THE_DIAGONAL = {"DiagPivotThresh": 0.0, "SymmetricMode": True, "Equil": False}


class Factoriser:
    """Factorises J + diag(d) for one problem's Jacobians, and remembers what worked for the last.

    With `primal`, J is that of KKT conditions, [[H, −Aᵀ], [A, 0]], where H has that many rows. The step
    then heads for a minimum only if H is positive on the null space of A. That is so just when the
    symmetric form of the matrix has `primal` positive pivots, and H is shifted until it has.
    """

    def __init__(self, primal: int | None) -> None:
        self._primal = primal
        self._last_shift = 0.0
        self._order: Indices = np.empty(0, np.intp)
        self._ordered_entries = 0

    def regularised(self, jacobian: sparse.coo_array, diagonal: Array) -> tuple[Solve, Array] | None:
        """A solver of the system, and what had to be added to its diagonal."""
        shifted = np.zeros_like(diagonal)
        shifted[: self._primal] = 1.0
        shift = 0.0
        while shift < _LAST_SHIFT:
            if solve := self.factorise(jacobian, diagonal + shift * shifted):
                self._last_shift = shift or self._last_shift
                return solve, shift * shifted
            shift = _GROWTH * shift or max(_FIRST_SHIFT, self._last_shift / _GROWTH)
        return None

    def factorise(self, jacobian: sparse.coo_array, diagonal: Array) -> Solve | None:
        """None if the matrix is singular, or has the wrong inertia."""
        everyone = np.arange(diagonal.size)
        rows, columns = (np.concatenate([own, everyone]) for own in jacobian.coords)
        entries = np.concatenate([jacobian.data, diagonal])
        try:
            if self._primal is None:
                return splu(sparse.csc_array((entries, (rows, columns)))).solve
            return self._symmetric(entries, rows, columns, np.where(everyone < self._primal, 1.0, -1.0))
        except RuntimeError:  # SuperLU's word for a singular matrix
            return None

    def _symmetric(self, entries: Array, rows: Indices, columns: Indices, signs: Array) -> Solve | None:
        """Pivots that stay on the diagonal make LU an LDLᵀ, whose D has the matrix's inertia."""
        if entries.size > 1.1 * self._ordered_entries:
            self._order, self._ordered_entries = _fill_reducing_order(rows, columns), entries.size
        order, place = self._order, np.argsort(self._order)
        matrix = sparse.csc_array((signs[rows] * entries, (place[rows], place[columns])))
        panel = 4 if matrix.nnz < 50 * signs.size else None  # wide panels pay only in dense blocks
        factors = splu(matrix, "NATURAL", relax=1, panel_size=panel, options=_ON_THE_DIAGONAL)
        if (factors.perm_r != factors.perm_c).any() or (factors.U.diagonal() > 0).sum() != self._primal:
            return None

        def solve(right: Array) -> Array:
            right = (signs * right)[order]
            solution = factors.solve(right)
            for _ in range(2):  # small pivots cost digits, which refinement wins back
                solution += factors.solve(right - matrix @ solution)
            return solution[place]

        return solve


def _fill_reducing_order(rows: Indices, columns: Indices) -> Indices:
    """Minimum degree. Dense rows would make it take quadratic time, so they are simply put last."""
    degrees = np.bincount(rows)
    dense = degrees > 10 * np.sqrt(degrees.size)
    kept = (rows == columns) | ~(dense[rows] | dense[columns])
    rows, columns = rows[kept], columns[kept]
    pattern = sparse.csc_array((np.where(rows == columns, degrees[rows] + 1.0, 1.0), (rows, columns)))
    # SciPy offers the order only with a factorisation. One that drops every entry costs least.
    sketch = spilu(pattern, drop_tol=1.0, permc_spec="MMD_AT_PLUS_A", options=_ON_THE_DIAGONAL)
    return np.lexsort((sketch.perm_c, dense))
