"""The coordinates in which solvers work: x = origin + basis · z, or on a log scale origin × exp(basis · z).

A unit of z is a typical change of each variable. Fixed variables and linear equalities are
gone from z, so what remains of the bounds and linear constraints is a region with an interior.
An inequality on a variable with a log scale is *curved* in z. Solvers see its tangent, and
`Space.x` moves any point that breaks it to one that does not.
"""

from dataclasses import replace

import numpy as np

from qso.core.arrays import Array, Mask
from qso.core.problem import Linear, Problem
from qso.numerics.lattice import Lattice
from qso.numerics.polytope import SLACK, Polytope, interior
from qso.numerics.precision import Precision
from qso.numerics.scales import implied_bounds, log_scaled, log_units, typical_changes

_FAR = 1e8  # scales from the start
_FAR_RATIO = 1e25  # to the start, on a log scale
_MOST_EXPONENT = 200.0  # keeps the exponential finite wherever a solver looks


class Space:
    """Maps between x and z. The origin, z = 0, is the permitted point nearest to the start."""

    dimension: int
    basis: Array
    inverse: Array
    region: Polytope
    """The bounds, and the linear constraints that are not curved."""

    def __init__(self, problem: Problem) -> None:
        self._lattice = Lattice(problem)
        problem = replace(problem, lower=self._lattice.lower, upper=self._lattice.upper)
        self._lower, self._upper, self._boxed = problem.lower, problem.upper, not len(problem.linear.matrix)
        self._exact: dict[bytes, Array] = {}
        start, free = np.clip(problem.start, problem.lower, problem.upper), problem.lower < problem.upper
        self.fixed = ~free
        self.integers = [i for i in problem.integers if free[i]]
        """The positions of the whole variables that may move."""
        self.choices = {i: int(problem.upper[i]) + 1 for i in problem.choices if free[i]}
        """Those among them that have no order, each with its number of values."""
        lower, upper = implied_bounds(problem)
        sizes = typical_changes(start, lower, upper)
        log = log_scaled(problem) & free
        self.units = sizes if problem.units is None else np.where(log, sizes, problem.units)
        """What a unit of z adds to each variable, or to its logarithm."""
        self.units[self.integers] = np.maximum(self.units[self.integers], 2.0)
        self.log = np.zeros_like(log)
        """The variables that are on a log scale."""
        self._any_log = False
        self._inequalities = problem.linear.inequalities()
        self._curved: tuple[Array, Array] = np.empty((0, start.size)), np.empty(0)
        nearest, z = self._choose_coordinates(start, problem.lower, problem.upper, problem.linear)
        self.origin = self._permitted = self._snapped(nearest)
        self.ties = problem.linear.matrix[: None if self.dimension < free.sum() else 0]
        """The rows of the linear constraints if, stated or implied, there is an equality among them."""
        # Equalities leave z flat only if their variables are on a linear scale.
        log &= ((self.basis / self.units[:, None]) ** 2).sum(axis=1) > 1 - SLACK
        if log.any():
            z = self._take_logarithms(problem, log, start, lower, upper)

        self._precision = Precision(problem)
        origin = self._simulable(self._uncrossed(self.origin))
        self.origin, z = origin, z + self.z(origin)
        self.region = Polytope(self.region.faces, np.maximum(self.region.slack(z), 0.0))
        self.scale = self.scale_at(self.origin)

    @property
    def curved(self) -> bool:
        return bool(self._curved[1].size)

    def scale_at(self, x: Array) -> Array:
        """What a unit of z is worth in each variable near x."""
        return np.where(self.log, self.units * x, self.units) if self._any_log else self.units.copy()

    def tangent(self, x: Array) -> Array:
        """∂x/∂z at x."""
        return self.basis * np.where(self.log, x, 1.0)[:, None] if self._any_log else self.basis

    def grid(self, z: Array) -> float:
        """The radius below which a whole variable would stand still at z; 0 if there are none."""
        return float((1.2 / self.scale_at(self.lift(z))[self.integers]).max(initial=0.0))

    def lift(self, z: Array) -> Array:
        """The x of any z, inside the region or not."""
        return self._moved(self.basis @ z)

    def x(self, z: Array) -> Array:
        """The point to simulate for z."""
        if (known := self._exact.get(z.tobytes())) is not None:
            return known
        if not z.any():
            return self.origin
        x = self._snapped(self.lift(z if self._boxed else self.region.nearest(z)))
        return self._simulable(self._uncrossed(x))

    def xs(self, zs: Array) -> Array:
        """`x` of many at once, but perhaps with more digits than a program gets."""
        if not self._boxed:
            return np.array([self.x(z) for z in zs]).reshape(len(zs), self.origin.size)
        xs = self._snapped(self._moved(zs @ self.basis.T))
        xs[:, self.integers] = xs[:, self.integers].round() + 0.0
        return xs

    def within(self, x: Array, lower: Array, upper: Array) -> Array | None:
        """The permitted point nearest to x in a box, if there is one."""
        found = self._lattice.within(x, self.scale_at(np.clip(x, self._lower, self._upper)), lower, upper)
        return None if found is None else self._precision.nearest(found)

    def cheapest(self, costs: Array, limits: Linear, lower: Array, upper: Array) -> Array | None:
        """A permitted point in a box that meets further limits, at a low linear cost, if one is found."""
        found = self._lattice.cheapest(costs, limits, lower, upper)
        return None if found is None else self._precision.nearest(found)

    def z(self, x: Array) -> Array:
        return self._change(x) @ self.inverse.T

    def z_of_stored(self, x: Array) -> Array:
        """A z that leads back to this very x, not to a neighbour that would be simulated anew."""
        z = self.z(x)
        self._exact[z.tobytes()] = x
        return z

    def holds(self, x: Array) -> bool:
        if not ((self._lower <= x).all() and (x <= self._upper).all()) or (x[self.integers] % 1).any():
            return False
        z, scale = self.z(x), self.scale_at(x)
        rows, limits = self._curved
        inside = self.region.holds(z) and (rows @ x - limits <= SLACK * np.abs(rows) @ scale).all()
        on_equalities = (np.abs(self.lift(z) - x) <= SLACK * scale + 1e-14 * np.abs(x)).all()
        return bool(inside and on_equalities) or self._precision.excuses(x)

    def nearest(self, z: Array) -> Array:
        """A permitted z near this one, whole or not."""
        z = self.region.nearest(z)
        return self.z(self._uncrossed(self._snapped(self.lift(z)))) if self.curved else z

    def region_at(self, z: Array) -> Polytope:
        """The region, with the tangents at a permitted z of the curved constraints."""
        if not self.curved:
            return self.region
        slack, slopes = self.curved_slack(z)
        lengths = np.linalg.norm(slopes, axis=1)
        faces = -slopes / lengths[:, None]
        offsets = np.maximum(slack, 0.0) / lengths + faces @ z
        return Polytope(np.vstack([self.region.faces, faces]), np.concatenate([self.region.offsets, offsets]))

    def curved_slack(self, z: Array) -> tuple[Array, Array]:
        """The slack of each curved constraint, and its derivatives by z."""
        rows, limits = self._curved
        x = self.lift(z)
        return limits - rows @ x, -rows @ self.tangent(x)

    def sample(self, centre: Array, radius: float, count: int, rng: np.random.Generator) -> Array:
        return self.region_at(centre).sample(centre, radius, count, rng)

    def in_box(self, shares: Array) -> Array:
        """The z at these shares of the way between the bounds, which are three scales away where missing."""
        lower = np.where(np.isfinite(self._lower), self._change(self._lower), -3 * self.units)
        upper = np.where(np.isfinite(self._upper), self._change(self._upper), 3 * self.units)
        return (lower + (upper - lower) * shares) @ self.inverse.T

    def is_far(self, x: Array) -> bool:
        """Whether a search that ends at x has run away."""
        unbounded = self.log & np.isinf(self._upper)
        return bool((np.abs(self.z(x)) > _FAR).any() or (x > _FAR_RATIO * self.origin)[unbounded].any())

    def _choose_coordinates(
        self, start: Array, lower: Array, upper: Array, linear: Linear
    ) -> tuple[Array, Array]:
        """Set the basis and the region. Returns the permitted point nearest to the start, and its z."""
        # A power of 2 brings each constraint near unit length without rounding anything.
        sizes = 2.0 ** np.frexp(np.abs(linear.matrix) @ self.units)[1]
        rows = np.vstack([np.diag(1 / self.units), linear.matrix / sizes[:, None]])
        low = np.concatenate([lower / self.units, linear.lower / sizes]) - rows @ start
        high = np.concatenate([upper / self.units, linear.upper / sizes]) - rows @ start
        steps = np.diag(self.units)[:, self._lower < self._upper]
        self.region = Polytope.of(np.vstack([rows @ steps, -rows @ steps]), np.concatenate([high, -low]))
        shift: Array = np.zeros(steps.shape[1])
        directions: Array = np.eye(steps.shape[1])
        if len(linear.matrix):
            shift, directions, self.region = interior(self.region)
        self.basis, self.dimension = steps @ directions, directions.shape[1]
        self.inverse = (self.basis / self.units[:, None] ** 2).T
        z = self.region.nearest(np.zeros(self.dimension))
        return start + steps @ (shift + directions @ z), z

    def _take_logarithms(
        self, problem: Problem, log: Mask, start: Array, lower: Array, upper: Array
    ) -> Array:
        """Choose the coordinates anew. `lower` and `upper` are the bounds that the constraints imply."""
        rows, limits = self._inequalities
        self._curved = rows[curved := rows[:, log].any(axis=1)], limits[curved]
        self.log, lower, upper = log, np.where(log, lower, self._lower), np.where(log, upper, self._upper)
        self._any_log = True
        self.units[log] = log_units(lower[log], upper[log]) if problem.units is None else problem.units[log]

        start = np.clip(start, lower, upper)
        linear, kept = problem.linear, ~problem.linear.matrix[:, log].any(axis=1)
        flat = Linear(linear.matrix[kept], linear.lower[kept], linear.upper[kept])
        # Here the entry of a variable on a log scale is the logarithm of its ratio to the start.
        lower[log], upper[log] = np.log(lower[log] / start[log]), np.log(upper[log] / start[log])
        nearest, z = self._choose_coordinates(np.where(log, 0.0, start), lower, upper, flat)
        self.origin = self._snapped(np.where(log, start, nearest))
        return z

    def _moved(self, change: Array) -> Array:
        if not self._any_log:
            return self.origin + change
        factors = np.exp(change.clip(-_MOST_EXPONENT, _MOST_EXPONENT))
        return np.where(self.log, self.origin * factors, self.origin + change)

    def _change(self, x: Array) -> Array:
        """The inverse of `_moved`."""
        change = x - self.origin
        if self._any_log:
            change[..., self.log] = np.log(np.maximum(x[..., self.log] / self.origin[self.log], 1e-300))
        return change

    def _uncrossed(self, x: Array) -> Array:
        """Project x on the curved constraints, in x, where they are linear. It must meet the others."""
        if not self.curved:
            return x
        rows, limits = self._curved
        for _ in range(3):  # a long move is inexact, since the scales change along it
            if (rows @ x - limits <= 1e-14 * np.abs(rows) @ np.abs(x)).all():
                return x
            x = self._snapped(x + self._correction(x))
        excess, room = rows @ x - limits, limits - rows @ self._permitted
        crossed = excess > 1e-12 * np.abs(rows) @ np.abs(x)
        share = (np.maximum(room, 0.0)[crossed] / (excess + np.maximum(room, 0.0))[crossed]).min(initial=1.0)
        return x if share == 1 else self._snapped(self._permitted + share * (x - self._permitted))

    def _correction(self, x: Array) -> Array:
        """The shortest move in the scales at x that meets all constraints and keeps the equalities."""
        rows = np.vstack([self._inequalities[0], np.eye(x.size), -np.eye(x.size)])
        slack = np.concatenate([self._inequalities[1], self._upper, -self._lower]) - rows @ x
        tangent = self.tangent(x)
        faces, sizes = rows @ tangent, np.abs(rows) @ self.scale_at(x)
        moves = np.linalg.norm(faces, axis=1) > SLACK * sizes
        region = Polytope.of(faces[moves] / sizes[moves, None], slack[moves] / sizes[moves])
        with np.errstate(all="ignore"):
            return np.nan_to_num(tangent @ region.nearest(np.zeros(self.dimension)), posinf=0.0, neginf=0.0)

    def _simulable(self, x: Array) -> Array:
        """Whole where it must be, and as a program will read it."""
        return self._precision.nearest(self._lattice.nearest(x, self.scale_at(x)))

    def _snapped(self, x: Array) -> Array:
        """Put on its bound what round-off has left beside it. Adding 0 turns −0 into 0."""
        near = 1e-13 * (self.scale_at(x.clip(self._lower, self._upper)) if self._any_log else self.units)
        x = np.where(x <= self._lower + near, self._lower, np.where(x >= self._upper - near, self._upper, x))
        return x + 0.0
