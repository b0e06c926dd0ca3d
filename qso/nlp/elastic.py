"""The program of coming as near as possible to meeting another's constraints."""

import numpy as np
from scipy import sparse

from qso.core.arrays import Array
from qso.nlp.program import Program, Values, largest_in_rows


def least_violation(program: Program, near: Values) -> Program:
    """Minimise ½‖r‖² subject to floor ≤ c(x) − units·r ≤ ceiling, over (x, r).

    The units weigh each constraint by its slope, and make the largest r at the start 1.
    """
    n, m = near.x.size, near.constraints.size
    excess = program.excess(near)
    units = np.maximum(largest_in_rows(near.jacobian), 1.0)
    units *= np.abs(excess / units).max()
    give, unlimited = sparse.diags_array(-units, format="csr"), np.full(m, np.inf)

    def functions(v: Array) -> Values | None:
        if not (values := program.evaluate(v[:n])):
            return None
        r, jacobian = v[n:], sparse.hstack([values.jacobian, give], format="csr")
        gradient = np.concatenate([np.zeros(n), r])
        return Values(v, float(r @ r) / 2, gradient, values.constraints - units * r, jacobian)

    def hessian(v: Array, weight: float, weights: Array) -> sparse.coo_array:
        assert program.hessian
        blocks = [program.hessian(v[:n], 0.0, weights), weight * sparse.eye_array(m)]
        return sparse.block_diag(blocks, format="coo")

    return Program(
        np.r_[near.x, excess / units],
        np.r_[program.lower, -unlimited],
        np.r_[program.upper, unlimited],
        program.floor,
        program.ceiling,
        functions,
        program.hessian and hessian,
    )
