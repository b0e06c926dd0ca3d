"""Damped BFGS, in place of the Hessian of the Lagrangian."""

import numpy as np
from scipy import sparse

from qso.core.arrays import Array
from qso.core.errors import ProblemError
from qso.nlp.program import Values

MAX_VARIABLES = 2000  # the matrix is dense


class Bfgs:
    """Works in the units of one descent, where x is divided by `size` and f multiplied by `weight`."""

    def __init__(self, size: Array, weight: float) -> None:
        from scipy.optimize import BFGS

        if size.size > MAX_VARIABLES:
            raise ProblemError(
                f"BFGS takes up to {MAX_VARIABLES} variables, not {size.size}; use exact Hessians"
            )
        self._size, self._weight = size, weight
        self._estimate = BFGS("damp_update", init_scale=1.0)
        self._estimate.initialize(size.size, "hess")
        self._last: Values | None = None

    def updated(self, values: Values, multipliers: Array) -> sparse.coo_array:
        if last := self._last:
            change = values.gradient - last.gradient - (values.jacobian - last.jacobian).T @ multipliers
            step = (values.x - last.x) / self._size
            # SciPy skips a change of exactly 0, from which it should learn that there is no curvature.
            self._estimate.update(step, self._weight * self._size * change if change.any() else 1e-12 * step)
        self._last = values
        return sparse.coo_array(np.nan_to_num(self._estimate.get_matrix()))
