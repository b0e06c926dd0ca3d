"""Project a linear block on the links: the inequalities that they must meet for it to be feasible.

Seen from a point inside it, each facet of that projection is a · (links − centre) ≤ 1, and the vectors a are
the vertices of its polar set. A linear program finds the vertex that lies furthest in any direction. So the
hull of the known vertices grows, until none lies beyond any of its own facets (the convex hull method).
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse
from scipy.optimize import linprog
from scipy.spatial import ConvexHull, QhullError

from qso.bridge.algebraic.polyhedron import TOLERANCES, Polyhedron
from qso.core.arrays import Array, Indices

_MOST_DIMENSIONS, _MOST_FACETS, _MOST_PROGRAMS = 8, 60, 600  # beyond these, a solve at each point is cheaper
_BEYOND = 1e-8  # a vertex that lies less far beyond the hull is on it

Furthest = Callable[[Array], Array]


class _GivenUp(Exception):
    """There are too many facets, or they cannot be told apart."""


def facets(block: Polyhedron, centre: Array) -> Array | None:
    """The vectors a, if they are few. The links are the block's first variables, and have no bounds in it."""
    furthest = _oracle(block, centre)
    try:
        vertices = _spanning(furthest, centre.size)
        found = _completed(furthest, vertices) if len(vertices) else vertices
    except (_GivenUp, QhullError):
        return None
    return np.where(np.abs(found) > _BEYOND * np.abs(found).max(axis=1, keepdims=True), found, 0.0)


def _oracle(block: Polyhedron, centre: Array) -> Furthest:
    """Minimise γ such that centre + direction / γ is feasible. Its gradient by the direction is a vertex."""
    n, count, known = centre.size, block.faces.shape[1], dict[bytes, Array]()
    faces = sparse.hstack([block.faces, (block.faces[:, :n] @ centre - block.offsets)[:, None]])
    planes = sparse.hstack([block.planes, (block.planes[:, :n] @ centre - block.levels)[:, None]])
    planes = sparse.vstack([sparse.eye_array(n, count + 1), planes])
    cost, bounds = np.r_[np.zeros(count), 1.0], [(None, None)] * count + [(0, None)]

    def furthest(direction: Array) -> Array:
        if (key := (direction.round(12) + 0.0).tobytes()) not in known:
            levels = np.r_[direction, 0 * block.levels]
            found = linprog(cost, faces, 0 * block.offsets, planes, levels, bounds, options=TOLERANCES)
            if not found.success or len(known) == _MOST_PROGRAMS:
                raise _GivenUp
            known[key] = found.eqlin.marginals[:n]
        return known[key]

    return furthest


def _spanning(furthest: Furthest, n: int) -> Array:
    """Vertices that span the polar set. Along the other directions nothing limits the links."""
    vertices, settled = np.empty((0, n)), np.empty((0, n))
    while len(settled) < n:
        direction = linalg.null_space(settled)[:, 0] if len(settled) else np.eye(n)[0]
        vertex = max(furthest(direction), furthest(-direction), key=lambda a: abs(a @ direction))
        if abs(vertex @ direction) > _BEYOND:
            vertices, direction = np.vstack([vertices, vertex]), vertex / np.linalg.norm(vertex)
        settled = np.vstack([settled, direction])
    if len(vertices) > _MOST_DIMENSIONS:
        raise _GivenUp
    return vertices


def _completed(furthest: Furthest, spanning: Array) -> Array:
    basis = np.linalg.qr(spanning.T)[0]
    points = np.vstack([0 * spanning[0], spanning])  # the origin stands for the directions without a limit
    while True:
        corners, planes = _hull(points @ basis)
        if len(points := points[corners]) > _MOST_FACETS:
            raise _GivenUp
        for *normal, offset in planes:
            direction = basis @ normal
            if (vertex := furthest(direction)) @ direction + offset > _BEYOND * max(1.0, -offset):
                points = np.vstack([points, vertex])
                break
        else:
            return points[np.abs(points).max(axis=1) > _BEYOND]


def _hull(points: Array) -> tuple[Indices, Array]:
    """The positions of its vertices, and its facets as (normal, offset) with normal · point + offset ≤ 0."""
    if points.shape[1] == 1:
        return np.array([points.argmin(), points.argmax()]), np.array(
            [[-1, points.min()], [1, -points.max()]]
        )
    hull = ConvexHull(points)
    return hull.vertices, hull.equations
