"""A check of the KKT conditions that shares nothing with qso/nlp, and needs no solver's multipliers."""

import casadi
import numpy as np
from scipy.optimize import nnls


class Model:
    """An .nl file as CasADi alone reads it, with dense derivatives."""

    def __init__(self, file):
        nl = casadi.NlpBuilder()
        nl.import_nl(str(file))
        x = casadi.SX.sym("x", len(nl.x))
        f, g = casadi.Function("model", [casadi.vcat(nl.x)], [nl.f, casadi.vcat(nl.g)])(x)
        self.symbols = {"x": x, "f": f, "g": casadi.vec(g)}
        numbers = {"x0": nl.x_init, "lbx": nl.x_lb, "ubx": nl.x_ub, "lbg": nl.g_lb, "ubg": nl.g_ub}
        self.numbers = {name: np.array(values) for name, values in numbers.items()}
        self._function = None

    def __call__(self, x):
        """f and the constraints, and their Jacobian."""
        if not self._function:
            variables, both = self.symbols["x"], casadi.vertcat(self.symbols["f"], self.symbols["g"])
            self._function = casadi.Function("both", [variables], [both, casadi.jacobian(both, variables)])
        values, slopes = self._function(x)
        return values.full().ravel(), slopes.full()

    def judge(self, x):
        """f, the largest violation, and the first-order residual."""
        values, slopes = self(x)
        limits = self.numbers
        room = np.r_[
            values[1:] - limits["lbg"], limits["ubg"] - values[1:], x - limits["lbx"], limits["ubx"] - x
        ]
        normals = np.vstack([slopes[1:], -slopes[1:], np.eye(x.size), -np.eye(x.size)])
        if not (np.isfinite(values).all() and np.isfinite(slopes).all()):
            return np.inf, np.inf, np.inf
        return values[0], -room.min(initial=0.0), first_order_residual(slopes[0], normals, room)


def first_order_residual(gradient, normals, room):
    """How nearly some y ≥ 0 gives both Σ yᵢ·normalᵢ = ∇f and yᵢ·roomᵢ = 0, relative to ∇f or to 1."""
    real = np.isfinite(room)
    matrix = np.vstack([normals[real].T, np.diag(room[real].clip(0))])
    miss = np.r_[gradient, np.zeros(real.sum())]
    if real.any():
        miss -= matrix @ nnls(matrix, miss, maxiter=10_000)[0]
    return np.abs(miss).max() / max(1.0, np.abs(gradient).max())
