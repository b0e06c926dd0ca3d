"""The KKT conditions of a program as a complementarity problem (thesis §4.3.1).

z = (x, s, y) holds the variables, a slack for each range constraint, and the multipliers. Then

    F(z) = (∇f − Aᵀy,  y of the ranges,  c − s or c − its one limit).

yᵢ is the optimum's rate of change with the limit, as in AMPL: at least 0 for a floor, at most 0 for a
ceiling, and fixed at 0 for a free constraint. ψ adds up variables, multipliers and functions, so all of
them are scaled to be about 1 near the point at which the conditions are set up.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from qso.core.arrays import Array, Indices, finite_or_zero
from qso.nlp.linear import LEAST_SHIFT, Factoriser
from qso.nlp.newton import State, System
from qso.nlp.program import Program, Values, largest_in_rows
from qso.nlp.quasi import Bfgs

_OBJECTIVE_SLOPE = 0.3  # below the constraints' slope of 1, so that multipliers are mostly below 1
_LEAST_SLOPE = 1e-2
_ACTIVE = 1e-5

Places = tuple[Indices, Indices]


@dataclass(frozen=True, kw_only=True)
class Point(State):
    values: Values
    multipliers: Array
    """In the program's own units, and with the signs that their constraints allow."""


class Conditions:
    def __init__(self, program: Program, near: Values, appetite: float = 1.0) -> None:
        """`appetite` weighs the objective against the constraints."""
        self._program = program
        self._size, self._weight, self._row_weights = _scales(program, near)
        self._weight *= appetite
        self._bfgs = None if program.hessian else Bfgs(self._size, self._weight)
        floor, ceiling = program.floor * self._row_weights, program.ceiling * self._row_weights
        floored, capped = np.isfinite(floor), np.isfinite(ceiling)
        self._ranges = ranges = np.flatnonzero(floored & capped & (floor < ceiling))
        self._limit = np.where(floored, floor, np.where(capped, ceiling, 0.0))
        self._primal = self._size.size + ranges.size
        self.system = System(
            np.r_[program.lower / self._size, floor[ranges], np.where(capped, -np.inf, 0.0)],
            np.r_[program.upper / self._size, ceiling[ranges], np.where(floored, np.inf, 0.0)],
            self._evaluate,
            self._jacobian,
            self._primal,
        )
        slacks = np.clip(near.constraints * self._row_weights, floor, ceiling)[ranges]
        self.start = self._point(np.r_[near.x / self._size, slacks, np.zeros_like(floor)], near)

    def way_down(self, point: Point) -> Array | None:
        """At a solution: a direction within the binding constraints along which f curves down, if any."""
        if self._bfgs:
            return None
        system, primal = self.system, self.system.is_primal
        at_bound = np.minimum(point.z - system.lower, system.upper - point.z) <= _ACTIVE
        pressed = np.abs(point.f) > _ACTIVE
        held = (at_bound & (pressed | ~primal)) | (system.lower == system.upper)
        diagonal = np.where(held, 1 / LEAST_SHIFT, np.where(primal, _ACTIVE, LEAST_SHIFT))
        factorised = Factoriser(self._primal).regularised(self._jacobian(point), diagonal)
        if not factorised or not factorised[1].any():
            return None
        # The shift is little more than the lowest eigenvalue needs, so inverse iteration finds that one.
        direction: Array = np.random.default_rng(0).normal(size=primal.size)
        for _ in range(30):
            direction = factorised[0](direction * primal)
            direction /= np.abs(direction[primal]).max()
        return direction[: self._size.size] * self._size

    def _evaluate(self, z: Array) -> Point | None:
        values = self._program.evaluate(self._program.inside(z[: self._size.size] * self._size))
        return self._point(z, values) if values else None

    def _point(self, z: Array, values: Values) -> Point:
        n, dual = self._size.size, slice(self._primal, None)
        gradient = np.zeros_like(z)
        gradient[:n] = self._weight * self._size * values.gradient
        force = gradient[:n] - self._size * values.pull(self._row_weights * z[dual])
        targets = self._limit.copy()
        targets[self._ranges] = z[n : self._primal]
        f = np.concatenate([force, z[dual][self._ranges], self._row_weights * values.constraints - targets])
        signed = np.clip(z[dual], self.system.lower[dual], self.system.upper[dual])
        multipliers = signed * self._row_weights / self._weight
        return Point(z, f, self._weight * values.objective, gradient, values=values, multipliers=multipliers)

    def _jacobian(self, point: Point) -> sparse.coo_array:
        """Equation (20)."""
        size, slacks = self._size, np.arange(self._size.size, self._primal)
        if self._bfgs:
            h = self._bfgs.updated(point.values, point.multipliers)
            bends, (i, j) = h.data, h.coords
        else:
            bends, (i, j) = _curvature(self._program, point.values.x, point.multipliers, size)
            bends = bends * self._weight
        a, own, join = point.values.jacobian, point.values.rows, np.concatenate
        slopes = join([a.data * self._row_weights[own] * size[a.indices], -np.ones(slacks.size)])
        rows, columns = self._primal + join([own, self._ranges]), join([a.indices, slacks])
        return sparse.coo_array(
            (join([bends, slopes, -slopes]), (join([i, rows, columns]), join([j, columns, rows]))),
            shape=(point.z.size,) * 2,
        )


def _curvature(program: Program, x: Array, multipliers: Array, size: Array) -> tuple[Array, Places]:
    """The entries of the Lagrangian's Hessian in scaled variables. x^1.5 has none at 0, which counts as 0."""
    assert program.hessian
    h = program.hessian(x, 1.0, -multipliers)
    return finite_or_zero(h.data * size[h.row] * size[h.col]), h.coords


def _scales(program: Program, near: Values) -> tuple[Array, float, Array]:
    """The size of each variable, and weights for the objective and for each constraint."""
    width = program.upper - program.lower
    size = np.minimum(np.maximum(np.abs(near.x), 1.0), np.where(width > 0, width, 1.0))
    room = np.minimum(near.constraints - program.floor, program.ceiling - near.constraints)
    slopes = np.maximum(largest_in_rows(near.jacobian * size), np.nan_to_num(room, posinf=0.0))
    bend = 1.0
    if program.hessian:  # near a stationary point, the slope says nothing of the objective's size
        bend = np.abs(_curvature(program, near.x, np.zeros_like(slopes), size)[0]).max(initial=0.0)
    gradient = near.gradient * size
    slope = float(max(np.abs(gradient).max(), np.linalg.norm(gradient) / 3, min(bend, 1.0))) or 1.0
    return size, _OBJECTIVE_SLOPE / slope, 1 / np.where(slopes > 0, np.maximum(slopes, _LEAST_SLOPE), 1.0)
