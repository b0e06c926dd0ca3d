"""The subproblem as a nonlinear program, for SLSQP, and for cutting planes where that stalls on a kink."""

import warnings
from collections.abc import Callable

import numpy as np
from scipy import optimize

from qso.core.arrays import Array, all_finite, finite_or_zero
from qso.numerics import cutting_planes
from qso.numerics.polytope import Polytope
from qso.solvers.trust import constants as c
from qso.solvers.trust.model import Approximation, Model


class Program:
    """Its variables v are the step u, and by how much the constraints are missed, so it has a solution.

    `jacobian` is that of (f, c) by u, `limits` are those of c, and each function has its own of the `units`.
    `here` is (f, c) at the centre.
    """

    def __init__(
        self,
        model: Model[Approximation],
        jacobian: Callable[[Array], Array],
        permitted: Polytope,
        radius: float,
        limits: tuple[Array, Array],
        units: Array,
        here: Array,
    ) -> None:
        self._model, self._jacobian, self._permitted = model, jacobian, permitted
        self._radius, self._units, self._known = radius, units, dict[bytes, Array]()
        self._here = here
        finite = np.isfinite(np.concatenate(limits))
        self._signs = np.vstack([np.diag(1 / units)[1:], -np.diag(1 / units)[1:]])[finite]
        self._offsets = (np.concatenate([limits[0], -limits[1]]) / np.tile(units[1:], 2))[finite]
        self._missed = max(0.0, float((self._offsets - self._signs @ self._here).max(initial=0.0)))
        self._least = max(0.0, self._missed - c.FAR_INFEASIBLE * radius)
        near = permitted.offsets <= radius
        self._faces, self._room = permitted.faces[near], permitted.offsets[near]
        # The region has only the tangents of the linear constraints that log scales bend.
        region, count = model.region, len(self._signs)
        bent = model.space.curved_slack(region.centre)[1] @ region.axes
        self._lengths = np.linalg.norm(bent, axis=1) * region.radius
        self._constant = np.zeros((count + len(self._faces) + len(bent) + 2, region.centre.size + 1))
        self._constant[count : count + len(self._faces), :-1] = -self._faces
        self._constant[:count, -1] = self._constant[-1, -1] = 1.0

    def solve(self, start: Array, difference: float) -> tuple[Array, Array]:
        """The step, and the weights of (f, c) in the Lagrangian. `difference` is the Jacobian's step."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="scipy.optimize")
            found = optimize.minimize(
                self._objective,
                np.append(start, self._missed - self._least),
                jac=self._gradient,
                method="slsqp",
                constraints={"type": "ineq", "fun": self._slack, "jac": self._slack_jacobian},
                options=c.SQP_OPTIONS,
            )
        v, multipliers, blur = (
            finite_or_zero(found.x),
            np.nan_to_num(found.multipliers),
            c.KINK_BLUR * difference,
        )
        u, own = self._project(v[:-1]), multipliers[: len(self._signs)]
        if not self._model.functions.is_output and self._is_on_a_kink(v, multipliers, blur):
            u = self._by_cutting_planes(u, multipliers, blur)
        return u, np.eye(self._here.size)[0] - self._units[0] * own @ self._signs

    def _is_on_a_kink(self, v: Array, multipliers: Array, blur: float) -> bool:
        """Whether the Lagrangian still slopes at v, and that slope jumps a little way further down."""

        def slope(at: Array) -> Array:
            return np.asarray(self._gradient(at) - multipliers @ self._slack_jacobian(at))[:-1]

        if not (size := float(np.linalg.norm(here := slope(v)))) > c.STALLED:
            return False
        move = -max(c.KINK_PROBE, blur) * np.append(here, 0.0) / size
        beyond = slope(v + move)
        if not (change := np.linalg.norm(beyond - here)) > c.KINK_CHANGE * size:
            return False
        steady_change = np.linalg.norm(slope(v + (1 + c.KINK_SEQUEL) * move) - beyond) / c.KINK_SEQUEL
        return bool(steady_change < c.KINK_CHANGE * change)

    def _by_cutting_planes(self, start: Array, multipliers: Array, blur: float) -> Array:
        def values(u: Array) -> Array:
            return np.append(self._objective(v := np.append(u, 0.0)), -self._slack(v)[:-1])

        def slopes(u: Array) -> Array:
            return np.vstack([self._gradient(v := np.append(u, 0.0)), -self._slack_jacobian(v)[:-1]])[:, :-1]

        penalty = c.PENALTY_MARGIN * (1 + float(np.abs(multipliers[:-1]).sum()))
        return cutting_planes.descend(
            values, slopes, start, penalty=penalty, project=self._project, blur=blur
        )

    def _project(self, u: Array) -> Array:
        return self._permitted.nearest(u * min(1.0, self._radius / max(float(np.linalg.norm(u)), c.TINY)))

    def _values(self, u: Array) -> Array:
        """They are kept, since the objective and the constraints are asked for apart."""
        if (found := self._known.get(key := u.tobytes())) is None:
            found = self._known[key] = self._model.values(u)
        return (
            found
            if all_finite(found)
            else np.r_[self._here[0] + c.UNDEFINED * self._units[0], self._here[1:]]
        )

    def _objective(self, v: Array) -> float:
        return float((self._values(v[:-1])[0] - self._here[0]) / self._units[0] + c.ELASTIC * v[-1])

    def _gradient(self, v: Array) -> Array:
        return np.append(self._jacobian(v[:-1])[0] / self._units[0], c.ELASTIC)

    def _slack(self, v: Array) -> Array:
        u, space, radius = v[:-1], self._model.space, self._radius
        own = self._signs @ self._values(u) - self._offsets + self._least + v[-1] if len(self._signs) else []
        curved = space.curved_slack(self._model.region.z(u))[0] / self._lengths if space.curved else []
        ball = (radius**2 - u @ u) / (2 * radius)
        return np.concatenate([own, self._room - self._faces @ u, curved, [ball, v[-1]]])

    def _slack_jacobian(self, v: Array) -> Array:
        u, rows, space, region = v[:-1], self._constant.copy(), self._model.space, self._model.region
        rows[: len(self._signs), :-1], rows[-2, :-1] = self._signs @ self._jacobian(u), -u / self._radius
        if space.curved:
            curved = region.radius * space.curved_slack(region.z(u))[1] @ region.axes
            rows[-2 - len(curved) : -2, :-1] = curved / self._lengths[:, None]
        return rows
