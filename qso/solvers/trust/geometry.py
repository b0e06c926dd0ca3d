"""Where to sample, apart from the step: to learn most, and to keep clear of failures."""

import numpy as np
from scipy.optimize import nnls
from scipy.special import ndtr

from qso.core.arrays import Array
from qso.numerics.region import Region
from qso.solvers.trust.model import Frame
from qso.solvers.trust.record import Record

_NEARBY = 3.0  # radii within which failures count


def permitted(record: Record, frame: Frame, approach: float) -> Region:
    """The region in u, with a wall between the failures nearby and the successes, if a plane parts them."""
    region = frame.region(record.space, approach)
    bad = frame.u(record.failed)
    bad = bad[np.linalg.norm(bad, axis=1) <= _NEARBY][-100:]
    if len(bad) < 2:  # one failure may be bad luck
        return region
    good = frame.u(record.z)
    good = np.vstack([good[np.linalg.norm(good, axis=1) <= _NEARBY][-200:], np.zeros(frame.centre.size)])
    # The widest gap is between the nearest points of the two convex hulls.
    sides = np.repeat(np.eye(2), [len(bad), len(good)], axis=1)
    points = np.vstack([bad, -good]).T
    weights, _ = nnls(
        np.vstack([points, 100 * sides]), np.append(np.zeros(len(points)), [100, 100]), maxiter=10_000
    )
    normal = points @ weights / max(np.linalg.norm(points @ weights), 1e-300)
    first_bad, last_good = (bad @ normal).min(), (good @ normal).max()
    if first_bad <= last_good:
        return region
    return Region(
        np.vstack([region.faces, normal]), np.append(region.offsets, (first_bad + 2 * last_good) / 3)
    )


def candidates(region: Region, around: Array, rng: np.random.Generator, extra: int) -> Array:
    """Permitted points about one radius from `around`: along each axis, and in random directions."""
    n = around.size
    directions = rng.standard_normal((extra, n))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    lengths = rng.uniform(0.7, 1.0, (2 * n + extra, 1))
    return region.fold(around + lengths * np.vstack([np.eye(n), -np.eye(n), directions]))


def most_telling(covariance: Array, count: int, known: int = 0) -> list[int]:
    """Pick points one by one where the model is least sure, given the first `known` and those picked."""
    covariance = covariance.copy()
    picked: list[int] = []
    noise = max(1e-3 * np.diag(covariance).max(), 1e-300)
    for turn in range(min(known + count, len(covariance))):
        doubt = np.diag(covariance).copy()
        doubt[picked] = -np.inf
        picked.append(turn if turn < known else int(doubt.argmax()))
        _condition(covariance, picked[-1], noise)
    return picked[known:]


def most_promising(gains: Array, covariance: Array, count: int) -> list[int]:
    """Pick points one by one by their expected improvement, taking each pick to turn out as expected."""
    covariance = covariance.copy()
    picked: list[int] = []
    for _ in range(min(count, len(gains))):
        errors = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
        t = np.clip(gains / errors, -30, 1e30)
        promise = errors * (t * ndtr(t) + np.exp(-t * t / 2) / np.sqrt(2 * np.pi))
        promise[picked] = -np.inf
        picked.append(best := int(promise.argmax()))
        gains = gains - max(gains[best], 0.0)
        _condition(covariance, best, 1e-300)
    return picked


def _condition(covariance: Array, seen: int, noise: float) -> None:
    """Update a covariance for one value being seen. The clip keeps round-off from growing."""
    deviations = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    column = np.clip(covariance[seen], -deviations * deviations[seen], deviations * deviations[seen])
    covariance -= np.outer(column, column / (column[seen] + noise))


def cross(dimension: int, rng: np.random.Generator, slots: int, taken: int = 0) -> Array:
    """A unit step along each axis; then, to fill the last round, the opposite ones and some at random."""
    axes = np.eye(dimension)
    others = rng.standard_normal((slots, dimension))
    others *= rng.uniform(0.2, 2.0, (slots, 1)) / np.linalg.norm(others, axis=1, keepdims=True)
    return np.vstack([axes, -axes, others])[: dimension + -(dimension + taken) % slots]


def simplex(dimension: int, rng: np.random.Generator) -> Array:
    """The corners of a regular simplex on the unit sphere, turned at random."""
    corners = rng.standard_normal((dimension + 1, dimension))
    corners, _ = np.linalg.qr(corners - corners.mean(axis=0))
    return corners * rng.choice([-1, 1], dimension) * np.sqrt((dimension + 1) / dimension)
