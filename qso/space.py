"""The coordinates in which solvers work: x = origin + basis · z.

A unit of z is a typical change of each variable. Fixed variables and linear equalities are
gone from z, so what remains of the bounds and linear constraints is a region with an interior.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import linprog, nnls

from qso.arrays import Array
from qso.lattice import EmptyRegion, Lattice
from qso.problem import Problem

_SLACK = 1e-9  # in units of z: nearer than this to a face is on it


@dataclass(frozen=True)
class Region:
    """The z with faces · z ≤ offsets. Each face has unit length, so a slack is a distance."""

    faces: Array
    offsets: Array

    @classmethod
    def of(cls, rows: Array, offsets: Array) -> "Region":
        norms = np.linalg.norm(rows, axis=1)
        void = norms <= 1e-12
        if (offsets[void] < -_SLACK).any():
            raise EmptyRegion
        keep = ~void & np.isfinite(offsets)
        return cls(rows[keep] / norms[keep, None], offsets[keep] / norms[keep])

    def slack(self, z: Array) -> Array:
        return self.offsets - z @ self.faces.T

    def holds(self, z: Array) -> bool:
        return bool((self.slack(z) >= -_SLACK).all())

    def nearest(self, z: Array) -> Array:
        """Project z on the region, as a least-distance problem (Lawson and Hanson, chapter 23)."""
        excess = -self.slack(z)
        size = excess.max(initial=0.0)
        if size <= 1e-14:
            return z
        system = np.vstack([-self.faces.T, np.maximum(excess / size, -1e12)])
        target = np.eye(z.size + 1)[-1]
        residual = system @ nnls(system, target, maxiter=50 * len(excess) + 50)[0] - target
        return np.asarray(z - size * residual[:-1] / residual[-1])

    def deepest(self, centre: Array, radius: float) -> tuple[Array, float, Array]:
        """The point of a box round `centre` furthest inside, its depth, and the faces' multipliers."""
        n = centre.size
        solution = linprog(
            -np.eye(n + 1)[-1],
            A_ub=np.column_stack([self.faces, np.ones(len(self.faces))]),
            b_ub=self.slack(centre),
            bounds=[(-radius, radius)] * n + [(None, min(radius, 1.0))],
        )
        return centre + solution.x[:-1], float(solution.x[-1]), -solution.ineqlin.marginals

    def sample(self, centre: Array, radius: float, count: int, rng: np.random.Generator) -> Array:
        """Random points of the region within `radius` of `centre`, which must lie in it.

        They are drawn uniformly from the ball and folded back at the faces. Rejection would
        waste 2ⁿ draws a point in a corner, and projection would pile the points on the faces.
        """
        n = centre.size
        steps = rng.standard_normal((count, n))
        steps *= (rng.random(count) ** (1 / n) / np.linalg.norm(steps, axis=1))[:, None]
        return self.fold(centre + radius * steps)

    def fold(self, points: Array) -> Array:
        """Mirror points at the faces that they cross. That takes none further from any inner point."""
        points = points.copy()
        for _ in range(4 * points.shape[1] + 20 if len(self.faces) else 0):
            slack = self.slack(points)
            worst = np.minimum(slack.min(axis=1), 0.0)
            if not worst.any():
                return points
            points += 2 * worst[:, None] * self.faces[slack.argmin(axis=1)]
        return np.array([self.nearest(z) for z in points]).reshape(points.shape)


class Space:
    """Maps between x and z. The origin, z = 0, is the permitted point nearest to the start."""

    def __init__(self, problem: Problem, scale: Array | None = None) -> None:
        self._lattice = Lattice(problem)
        problem = replace(problem, lower=self._lattice.lower, upper=self._lattice.upper)
        self._lower, self._upper, self._boxed = problem.lower, problem.upper, not len(problem.linear.matrix)
        start = np.clip(problem.start, problem.lower, problem.upper)
        self.scale = typical_changes(start, *_implied_bounds(problem)) if scale is None else scale.copy()
        free = problem.lower < problem.upper
        self.integers = [i for i in problem.integers if free[i]]
        """The positions of the whole variables that may move."""
        self.scale[self.integers] = np.maximum(self.scale[self.integers], 2.0)
        self.grid = float((1.2 / self.scale[self.integers]).max(initial=0.0))
        """The radius below which a whole variable would stand still; 0 if there are none."""

        # From here on, steps are measured from the start in units of the scale.
        linear = problem.linear
        rows = np.vstack([np.diag(1 / self.scale), linear.matrix])
        low = np.concatenate([problem.lower / self.scale, linear.lower]) - rows @ start
        high = np.concatenate([problem.upper / self.scale, linear.upper]) - rows @ start
        steps = np.diag(self.scale)[:, free]
        region = Region.of(np.vstack([rows @ steps, -rows @ steps]), np.concatenate([high, -low]))
        shift, directions, region = _interior(region) if len(linear.matrix) else _as_it_is(region)

        z = region.nearest(np.zeros(directions.shape[1]))
        self.basis = steps @ directions
        self.origin = self._snapped(start + steps @ (shift + directions @ z))
        self._exact: dict[bytes, Array] = {}
        self.dimension = directions.shape[1]
        self.ties = linear.matrix if self.dimension < free.sum() else linear.matrix[:0]
        """The rows of the linear constraints if, stated or implied, there is an equality among them."""
        self.inverse = (self.basis / self.scale[:, None] ** 2).T
        whole = self._lattice.nearest(self.origin, self.scale)
        self.origin, z = whole, z + self.z(whole)
        self.region = Region(region.faces, np.maximum(region.slack(z), 0.0))

    def lift(self, z: Array) -> Array:
        """The x of any z, inside the region or not."""
        return self.origin + self.basis @ z

    def x(self, z: Array) -> Array:
        """The point to simulate for z."""
        if (known := self._exact.get(z.tobytes())) is not None:
            return known
        if not z.any():
            return self.origin
        return self._lattice.nearest(
            self._snapped(self.lift(z if self._boxed else self.region.nearest(z))), self.scale
        )

    def within(self, x: Array, lower: Array, upper: Array) -> Array | None:
        """The permitted point nearest to x in a box, if there is one."""
        return self._lattice.within(x, self.scale, lower, upper)

    def z(self, x: Array) -> Array:
        return (x - self.origin) @ self.inverse.T

    def z_of_stored(self, x: Array) -> Array:
        """A z that leads back to this very x, not to a neighbour that would be simulated anew."""
        z = self.z(x)
        self._exact[z.tobytes()] = x
        return z

    def holds(self, x: Array) -> bool:
        z = self.z(x)
        inside = (self._lower <= x).all() and (x <= self._upper).all() and self.region.holds(z)
        inside = inside and not (x[self.integers] % 1).any()
        return bool(inside and (np.abs(self.lift(z) - x) <= _SLACK * self.scale + 1e-14 * np.abs(x)).all())

    def _snapped(self, x: Array) -> Array:
        """Put on its bound what round-off has left beside it. Adding 0 turns −0 into 0."""
        near = 1e-13 * self.scale
        return (
            np.where(x <= self._lower + near, self._lower, np.where(x >= self._upper - near, self._upper, x))
            + 0.0
        )


def typical_changes(start: Array, lower: Array, upper: Array) -> Array:
    """The size of each variable, as far as its start and bounds tell it."""
    width = upper - lower
    room = np.minimum(
        *(np.where(np.isfinite(b) & (b != start), np.abs(b - start), np.inf) for b in (lower, upper))
    )
    size = np.where(start != 0, np.abs(start), np.where(room < 1e10, room, 1.0))
    # Bounds of a like size are the better guide. Far wider ones either stand for "no limit", or
    # the start stands for "just above 0". Of the sizes between them, 1 is the likeliest.
    guided = np.clip(size, width / 4, width)
    unguided = np.clip(1.0, size, np.maximum(size, width / 4))
    scale = np.where(width <= 1e3 * size, guided, np.where(np.isfinite(width), unguided, size))
    return np.where(width > 0, scale, np.maximum(size, 1.0))


def _implied_bounds(problem: Problem) -> tuple[Array, Array]:
    """The bounds, tightened by what each linear constraint alone implies."""
    lower, upper, linear = problem.lower.copy(), problem.upper.copy(), problem.linear
    for row, limit in zip([*linear.matrix, *-linear.matrix], [*linear.upper, *-linear.lower], strict=True):
        used = np.flatnonzero(row)
        least = row[used] * np.where(row[used] > 0, problem.lower[used], problem.upper[used])
        for k, i in enumerate(used if np.isfinite(limit) else ()):
            bound = (limit - np.delete(least, k).sum()) / row[i]
            if row[i] > 0:
                upper[i] = min(upper[i], bound)
            else:
                lower[i] = max(lower[i], bound)
    pinned = upper - lower <= 1e-9 * np.abs(problem.start)
    return np.where(pinned, problem.lower, lower), np.where(pinned, problem.upper, upper)


def _as_it_is(region: Region) -> tuple[Array, Array, Region]:
    n = region.faces.shape[1]
    return np.zeros(n), np.eye(n), region


def _interior(region: Region) -> tuple[Array, Array, Region]:
    """Rewrite a region as shift + directions · z, for z in a region that has an interior.

    Where the deepest point has depth 0, the faces with positive multipliers hold with equality
    all over the region. That finds stated equalities, and those that only inequalities imply.
    """
    shift, directions, _ = _as_it_is(region)
    while region.faces.size:
        inner, depth, multipliers = region.deepest(np.zeros(directions.shape[1]), np.inf)
        if depth > _SLACK:
            break
        if depth < -_SLACK * max(1.0, float(np.abs(inner).max())):
            raise EmptyRegion
        tight = multipliers > _SLACK
        foot = np.linalg.lstsq(region.faces[tight], region.offsets[tight], rcond=1e-10)[0]
        along = null_space(region.faces[tight], rcond=1e-10)
        region = Region.of(region.faces[~tight] @ along, region.slack(foot)[~tight])
        shift, directions = shift + directions @ foot, directions @ along
    return shift, directions, region
