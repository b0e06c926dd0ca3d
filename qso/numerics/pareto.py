"""Pareto fronts of up to three objectives, all to be minimised, and the volume that they dominate. Pure."""

from bisect import bisect_right

import numpy as np
from scipy.special import ndtr

from qso.core.arrays import Array, Indices

_LEAST_Z_SCORE = -30  # below it, an expected improvement underflows


def expected_improvement(gains: Array, errors: Array) -> Array:
    """The mean of the positive part of normal gains."""
    t = np.clip(gains / errors, _LEAST_Z_SCORE, 1e30)
    return np.asarray(errors * (t * ndtr(t) + np.exp(-t * t / 2) / np.sqrt(2 * np.pi)))


def nondominated(points: Array) -> Indices:
    """Those that no other is as good as in every objective, by the first. Of equal ones, the first counts."""
    order, front = np.lexsort(points.T[::-1]), []
    while order.size:
        front.append(order[0])
        order = order[(points[order] < points[order[0]]).any(axis=1)]
    return np.array(front, np.intp)


def undominated_boxes(points: Array, reference: Array) -> tuple[Array, Array]:
    """The lower and upper corners of boxes that fill what the points leave undominated below `reference`.

    A staircase of the first two objectives is swept along the third. Each strip under it makes a box.
    """
    k = reference.size
    corner = np.pad(reference, (0, 3 - k), constant_values=1.0).tolist()
    inside = np.pad(points[(points < reference).all(axis=1)], ((0, 0), (0, 3 - k)), constant_values=-np.inf)
    lefts, tops, since, boxes = [-np.inf], [corner[1]], [-np.inf], []

    def close(first: int, last: int, at: float) -> None:
        for i in range(first, last):
            right = lefts[i + 1] if i + 1 < len(lefts) else corner[0]
            if at > since[i] and right > lefts[i] and tops[i] > -np.inf:
                boxes.append((lefts[i], -np.inf, since[i], right, tops[i], at))

    for a, b, level in inside[np.lexsort((inside[:, 0], inside[:, 2]))].tolist():
        if tops[first := bisect_right(lefts, a) - 1] > b:
            last = next((i for i in range(first + 1, len(tops)) if tops[i] < b), len(tops))
            close(first, last, level)
            lefts[first + 1 : last], tops[first + 1 : last], since[first:last] = [a], [b], [level, level]
    close(0, len(lefts), corner[2])
    return np.array(boxes)[:, :k], np.array(boxes)[:, 3 : 3 + k]


def expected_hypervolume_improvement(means: Array, errors: Array, boxes: tuple[Array, Array]) -> Array:
    """Of points with independent normal errors. With one objective it is the expected improvement."""
    volumes = np.ones((len(boxes[0]), len(means)))
    for j in range(means.shape[1]):
        edges, places = np.unique(np.r_[boxes[0][:, j], boxes[1][:, j]], return_inverse=True)
        below = expected_improvement(edges[:, None] - means[:, j], errors[:, j])
        lower, upper = np.split(places, 2)
        volumes *= np.maximum(below[upper] - below[lower], 0.0)
    return np.asarray(volumes.sum(axis=0))


def hypervolume(points: Array, reference: Array) -> float:
    ideal = points.min(axis=0, initial=np.inf).clip(max=reference)
    lower, upper = undominated_boxes(points, reference)
    return float(
        np.prod(reference - ideal) - np.maximum(upper - np.maximum(lower, ideal), 0.0).prod(axis=1).sum()
    )


def spread_out(front: Array, count: int) -> Indices:
    """At most so many of its points: the best in each objective, then each time the furthest from those."""
    scaled = front / np.where((ranges := np.ptp(front, axis=0)) > 0, ranges, 1.0)
    chosen = list(dict.fromkeys(front.argmin(axis=0).tolist()))[:count]
    while len(chosen) < min(count, len(front)):
        chosen.append(int(np.linalg.norm(scaled[:, None] - scaled[chosen], axis=2).min(axis=1).argmax()))
    return np.sort(chosen)
