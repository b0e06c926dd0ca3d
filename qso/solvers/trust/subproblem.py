"""The subproblem: the best point of the models in the trust region. It is step 3 of docs/methods.md."""

from dataclasses import dataclass

import numpy as np

from qso.core.arrays import Array, all_finite, finite_or_zero
from qso.core.problem import Linear
from qso.numerics.differences import jacobian
from qso.numerics.polytope import Polytope
from qso.quadfit import Quadratic
from qso.solvers.trust import constants as c
from qso.solvers.trust.model import Approximation, Model
from qso.solvers.trust.program import Program


@dataclass(frozen=True)
class Merit:
    """f + penalty × ‖excess / units‖: what a step has to lower."""

    lower: Array
    upper: Array
    units: Array
    penalty: float

    def excess(self, values: Array) -> Array:
        if not self.units.size:
            return np.zeros(values.shape[:-1])
        limited = values[..., 1:]
        misses = np.maximum(np.maximum(self.lower - limited, limited - self.upper), 0.0)
        return np.linalg.norm(misses / self.units, axis=-1)

    def __call__(self, values: Array) -> Array:
        merits = values[..., 0] + self.penalty * self.excess(values)
        return merits if all_finite(merits) else np.nan_to_num(merits, nan=np.inf, posinf=np.inf)


@dataclass(frozen=True)
class Step:
    u: Array
    decrease: float
    """By how much the model expects the merit to fall."""
    merit: Merit
    multipliers: Array
    """The weights of (f, c) in the Lagrangian."""

    @property
    def length(self) -> float:
        return float(np.linalg.norm(self.u))


def ball_minimum(gradient: Array, hessian: Array, radius: float) -> Array:
    """The global minimum of a quadratic in a ball: u = −(H + σI)⁻¹g, for the least σ ≥ 0 that fits."""
    curvatures, axes = np.linalg.eigh(hessian)
    g = gradient @ axes
    size = max(np.abs(curvatures).max(), np.linalg.norm(g) / radius)
    if size == 0:
        return np.zeros_like(g)
    g, shifted = g / size, (curvatures - min(curvatures[0], 0.0)) / size + 1e-13
    for _ in range(50):  # Newton's method on 1/|u| = 1/radius rises to its root without overshooting
        u = -g / shifted
        length = np.linalg.norm(u)
        if length <= radius * (1 + 1e-6):
            break
        shifted = shifted + (length / radius - 1) * length**2 / (u * u / shifted).sum()
    if curvatures[0] < -1e-12 * size and length < radius:  # the hard case: no slope along the worst direction
        u[0] = np.copysign(np.sqrt(radius**2 - u[1:] @ u[1:]), u[0])
    return axes @ u


class Subproblem:
    """`margins` tighten the inequality constraints."""

    def __init__(
        self, model: Model[Approximation], permitted: Polytope, margins: Array | float = 0.0
    ) -> None:
        self._model, self._permitted = model, permitted
        functions, n = model.functions, model.region.centre.size
        margins = np.minimum(margins, (functions.upper - functions.lower) / 2)
        self._lower, self._upper = functions.lower + margins, functions.upper - margins
        self._memo: tuple[bytes, Array] = (b"", np.empty(0))
        self._here = model.values(np.zeros(n))
        slopes = self.jacobian(np.zeros(n))
        # Each function's unit is its change over the region.
        probes = np.array([model.values(u) for u in np.outer([1, -1], np.ones(n) / np.sqrt(n))]) - self._here
        changes = np.abs(finite_or_zero(probes)).min(axis=0)
        units = np.maximum(np.linalg.norm(slopes, axis=1), changes)
        self._units = np.where(units > 0, units, np.maximum(np.abs(self._here), 1e-100))
        missed = functions.excess(self._here)
        flat = (units[1:][missed > 0] <= c.NO_SLOPE * missed[missed > 0]).all()
        self.no_direction = bool(missed.any() and flat)
        """Infeasible, with no hint of the way out. Following the objective would lead further astray."""

    def solve(self, radius: float = 1.0) -> Step:
        model, n = self._model, self._model.region.centre.size
        multipliers = np.eye(self._here.size)[0]
        u: Array = np.zeros(n)
        start = u
        solved = False
        if model.functions.is_output and isinstance(model.outputs, Quadratic):
            u = ball_minimum(model.outputs.jacobian[0], model.outputs.hessian[0], radius)
            start = self._permitted.nearest(u)
            start = start if model.values(start)[0] < self._here[0] else np.zeros(n)
            solved = self._permitted.holds(u) and not model.space.curved
        if np.isfinite(self._here).all() and not self.no_direction and not solved:
            limits = self._lower, self._upper
            program = Program(model, self.jacobian, self._permitted, radius, limits, self._units, self._here)
            u, multipliers = program.solve(start, self._difference)

        there = model.values(u)
        merit = Merit(self._lower, self._upper, self._units[1:], 0.0)
        # The penalty must outweigh the multipliers, and whatever the step pays for feasibility.
        pull = np.linalg.norm(multipliers[1:] * self._units[1:])
        penalty = max(c.PENALTY_MARGIN * pull, c.LEAST_PENALTY * self._units[0])
        if (mended := merit.excess(self._here) - merit.excess(there)) > 1e-12:
            penalty = max(penalty, c.PENALTY_MARGIN * (there[0] - self._here[0]) / mended)
        merit = Merit(self._lower, self._upper, self._units[1:], float(penalty))
        decrease = float(merit(self._here) - merit(there)) if np.isfinite(there).all() else 0.0
        return Step(u if decrease > 0 else np.zeros(n), max(0.0, decrease), merit, multipliers)

    def whole(self, u: Array) -> Array | None:
        """The best whole point x near u on the tangents there. Plain rounding would break the constraints."""
        space, region = self._model.space, self._model.region
        x, values = space.lift(region.z(u)), self._model.values(u)
        if not (self._lower.size and np.isfinite(values).all()):
            return None
        per_x = np.linalg.pinv(region.radius * space.tangent(x) @ region.axes)
        slopes = self.jacobian(u) @ per_x / self._units[:, None]
        limits = (
            (side - values[1:]) / self._units[1:] + slopes[1:] @ x for side in (self._lower, self._upper)
        )
        room = np.where(
            np.isin(range(x.size), space.integers),
            c.WHOLE_STEPS,
            c.WHOLE_ROOM * region.radius * space.scale_at(x),
        )
        return space.cheapest(slopes[0], Linear(slopes[1:], *limits), x - room, x + room)

    @property
    def _difference(self) -> float:
        least = c.DIFFERENCE_IN_SCALES / self._model.region.radius
        return min(max(least, c.DIFFERENCE), c.LONGEST_DIFFERENCE)

    def jacobian(self, u: Array) -> Array:
        """Of (f, c), by the chain rule: the outputs' part is exact, and the cheap part differenced."""
        if self._memo[0] != u.tobytes():
            model, region = self._model, self._model.region
            slopes: Array = model.outputs.slopes(u)
            if not model.functions.is_output:
                x, y, h = model.space.lift(region.z(u)), model.outputs(u), self._difference
                n, dx = x.size, h * region.radius * (model.space.tangent(x) @ region.axes).T
                at, moves = np.concatenate([x, y]), np.hstack([dx, h * slopes.T])
                slopes = jacobian(lambda v: model.functions.modelled(v[:n], v[n:]), at, moves, h)
            self._memo = (u.tobytes(), slopes)
        return self._memo[1]
