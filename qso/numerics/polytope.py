"""Convex polytopes: projection, sampling, and their interior."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import linprog, nnls

from qso.core.arrays import Array

SLACK = 1e-9  # nearer than this to a face is on it


class EmptyRegion(Exception):
    """No point meets the bounds and linear constraints."""


@dataclass(frozen=True)
class Polytope:
    """The z with faces · z ≤ offsets. Each face has unit length, so a slack is a distance."""

    faces: Array
    offsets: Array

    @classmethod
    def of(cls, rows: Array, offsets: Array) -> "Polytope":
        norms = np.linalg.norm(rows, axis=1)
        void = norms <= 1e-12
        if (offsets[void] < -SLACK).any():
            raise EmptyRegion
        keep = ~void & np.isfinite(offsets)
        return cls(rows[keep] / norms[keep, None], offsets[keep] / norms[keep])

    def slack(self, z: Array) -> Array:
        return self.offsets - z @ self.faces.T

    def holds(self, z: Array) -> bool:
        return bool((self.slack(z) >= -SLACK).all())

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

    def box(self) -> Array:
        """The lower and upper bounds on z that the faces along the axes set."""
        below, above = (
            np.where(sign * self.faces > 1 - SLACK, self.offsets[:, None], np.inf) for sign in (-1, 1)
        )
        return np.array([-below.min(axis=0, initial=np.inf), above.min(axis=0, initial=np.inf)])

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

    def clip(self, points: Array) -> Array:
        """Move points onto the faces that they cross. In a box that is the projection, of many at once."""
        return self.fold(points, 1.0)

    def fold(self, points: Array, bounce: float = 2.0) -> Array:
        """Mirror points at the faces that they cross. That takes none further from any inner point."""
        points = points.copy()
        if not len(self.faces):
            return points
        for _ in range(4 * points.shape[1] + 20):
            slack = self.slack(points)
            worst = np.minimum(slack.min(axis=1), 0.0)
            if worst.min(initial=0.0) > -1e-15:
                return points
            points += bounce * worst[:, None] * self.faces[slack.argmin(axis=1)]
        for i in np.flatnonzero(~(self.slack(points) > SLACK).all(axis=1)):
            points[i] = self.nearest(points[i])
        return points


def interior(region: Polytope) -> tuple[Array, Array, Polytope]:
    """Rewrite a region as shift + directions · z, for z in a region that has an interior.

    Where the deepest point has depth 0, the faces with positive multipliers hold with equality
    all over the region. That finds stated equalities, and those that only inequalities imply.
    """
    shift, directions = np.zeros(region.faces.shape[1]), np.eye(region.faces.shape[1])
    while region.faces.size:
        inner, depth, multipliers = region.deepest(np.zeros(directions.shape[1]), np.inf)
        if depth > SLACK:
            break
        if depth < -SLACK * max(1.0, float(np.abs(inner).max())):
            raise EmptyRegion
        tight = multipliers > SLACK
        foot = np.linalg.lstsq(region.faces[tight], region.offsets[tight], rcond=1e-10)[0]
        along = null_space(region.faces[tight], rcond=1e-10)
        region = Polytope.of(region.faces[~tight] @ along, region.slack(foot)[~tight])
        shift, directions = shift + directions @ foot, directions @ along
    return shift, directions, region
