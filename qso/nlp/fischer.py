"""The Fischer–Burmeister operator (thesis §4.2.2), which is zero just where z is complementary to F."""

from typing import NamedTuple

import numpy as np

from qso.core.arrays import Array


class Residual(NamedTuple):
    """ψ(z), and the diagonals with which diag(by_z) + diag(by_f)·F′ is a generalised Jacobian of it."""

    value: Array
    by_z: Array
    by_f: Array

    @property
    def merit(self) -> float:
        """Ψ = ½‖ψ‖²."""
        return float(self.value @ self.value) / 2

    def newton_equation(self) -> tuple[Array, Array]:
        """d and r of (F′ + diag(d))·step = r. Dividing the rows by `by_f` keeps what symmetry F′ has."""
        by_f = np.maximum(self.by_f, 1e-14)
        return self.by_z / by_f, -self.value / by_f


def residual(z: Array, f: Array, lower: Array, upper: Array, smoothing: float = 0.0) -> Residual:
    """Equation (13) with the sign reversed, so that a free variable's entry is F itself."""
    value, by_z, by_f = f.copy(), np.zeros_like(z), np.ones_like(z)
    if np.count_nonzero(capped := np.isfinite(upper)):
        inner = _phi(upper[capped] - z[capped], -f[capped], smoothing)
        value[capped], by_z[capped], by_f[capped] = -inner.value, inner.by_z, inner.by_f
    if np.count_nonzero(floored := np.isfinite(lower)):
        outer = _phi(z[floored] - lower[floored], value[floored], smoothing)
        value[floored] = outer.value
        by_z[floored] = outer.by_z + outer.by_f * by_z[floored]
        by_f[floored] *= outer.by_f
    if np.count_nonzero(fixed := lower == upper):
        value[fixed], by_z[fixed], by_f[fixed] = (z - lower)[fixed], 1.0, 0.0
    return Residual(value, by_z, by_f)


def _phi(a: Array, b: Array, smoothing: float) -> Residual:
    """a + b − r + w·(a₊b₊ − μ)₊ with r = √(a² + b² + 2μ). It is zero just where a ≥ 0, b ≥ 0 and ab = μ.

    The last term is a penalty, without which φ is nearly flat in its larger argument. Its weight
    w = 1/(1 + r/100) fades, or a bound at 10²⁰ would multiply F by as much.
    """
    root = np.sqrt(a * a + b * b + max(2 * smoothing, 1e-300))
    product = a * b - smoothing
    # Where a + b is positive the plain form cancels, and a distant bound would hide F altogether.
    plain = np.where(a + b > 0, 2 * product / (np.abs(a + b) + root), a + b - root)
    weight = ((a > 0) & (product > 0)) / (1 + root / 100)
    by_root = -1 - product * weight**2 / 100
    by_a, by_b = (np.maximum(1 + weight * v + by_root * u / root, 0.0) for u, v in [(a, b), (b, a)])
    return Residual(plain + weight * product, by_a, by_b)
