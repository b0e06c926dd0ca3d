"""Where to sample, apart from the step: to learn most, to improve most, and to keep clear of failures."""

import numpy as np
from scipy.optimize import nnls

from qso.core.arrays import Array
from qso.core.problem import Problem
from qso.numerics.pareto import expected_improvement
from qso.numerics.polytope import Polytope
from qso.solvers.samples import Samples
from qso.solvers.trust import constants as c
from qso.solvers.trust.model import TrustRegion


def permitted_steps(samples: Samples, region: TrustRegion, approach: float) -> Polytope:
    """The permitted u, with a wall between the failures nearby and the successes, if a plane parts them."""
    permitted = region.permitted(samples.space, approach)
    bad = region.u(samples.failed)
    bad = bad[np.linalg.norm(bad, axis=1) <= c.FAILURE_REACH][-c.MOST_FAILURES :]
    if len(bad) < 2:  # one failure may be bad luck
        return permitted
    good = region.u(samples.z)
    good = good[np.linalg.norm(good, axis=1) <= c.FAILURE_REACH][-c.MOST_SUCCESSES :]
    good = np.vstack([good, np.zeros(region.centre.size)])
    # The widest gap is between the nearest points of the two convex hulls.
    sides = np.repeat(np.eye(2), [len(bad), len(good)], axis=1)
    points = np.vstack([bad, -good]).T
    target = np.append(np.zeros(len(points)), [c.HULL_WEIGHT] * 2)
    weights, _ = nnls(np.vstack([points, c.HULL_WEIGHT * sides]), target, maxiter=10_000)
    normal = points @ weights / max(np.linalg.norm(points @ weights), c.TINY)
    first_bad, last_good = (bad @ normal).min(), (good @ normal).max()
    if first_bad <= last_good:
        return permitted
    wall = (first_bad + 2 * last_good) / 3  # nearer the successes, as a failure teaches less
    return Polytope(np.vstack([permitted.faces, normal]), np.append(permitted.offsets, wall))


def candidates(permitted: Polytope, around: Array, rng: np.random.Generator, extra: int) -> Array:
    """Permitted points about one radius from `around`: along each axis, and in random directions."""
    n = around.size
    directions = rng.standard_normal((extra, n))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    lengths = rng.uniform(*c.CANDIDATE_LENGTHS, (2 * n + extra, 1))
    return permitted.fold(around + lengths * np.vstack([np.eye(n), -np.eye(n), directions]))


def greatest_variance(covariance: Array, count: int, known: int = 0) -> list[int]:
    """Pick points one by one where the model is least sure, given the first `known` and those picked."""
    covariance = covariance.copy()
    picked: list[int] = []
    noise = max(c.CANDIDATE_NOISE * np.diag(covariance).max(), c.TINY)
    for turn in range(min(known + count, len(covariance))):
        variances = np.diag(covariance).copy()
        variances[picked] = -np.inf
        picked.append(turn if turn < known else int(variances.argmax()))
        condition(covariance, picked[-1], noise)
    return picked[known:]


def greatest_expected_improvement(gains: Array, covariance: Array, count: int, known: int = 0) -> list[int]:
    """Pick points one by one, taking the first `known` and each pick to turn out as expected."""
    covariance = covariance.copy()
    picked: list[int] = []
    for turn in range(min(known + count, len(gains))):
        improvement = expected_improvement(gains, np.sqrt(np.maximum(np.diag(covariance), c.TINY)))
        improvement[picked] = -np.inf
        picked.append(best := turn if turn < known else int(improvement.argmax()))
        gains = gains - max(gains[best], 0.0)
        condition(covariance, best, c.TINY)
    return picked[known:]


def condition(covariance: Array, seen: int, noise: float) -> None:
    """Update a covariance for one value being seen. The clip keeps round-off from growing."""
    deviations = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    column = np.clip(covariance[seen], -deviations * deviations[seen], deviations * deviations[seen])
    covariance -= np.outer(column, column / (column[seen] + noise))


def axis_design(dimension: int, rng: np.random.Generator, batch: int, taken: int = 0) -> Array:
    """A unit step along each axis; then, to fill the last round, the opposite ones and some at random."""
    axes = np.eye(dimension)
    others = rng.standard_normal((batch, dimension))
    others *= rng.uniform(*c.DESIGN_LENGTHS, (batch, 1)) / np.linalg.norm(others, axis=1, keepdims=True)
    return np.vstack([axes, -axes, others])[: dimension + -(dimension + taken) % batch]


def first_length(problem: Problem) -> float:
    """Of the steps of the very first design."""
    return c.CALIBRATION_DESIGN if problem.observations else 1.0


def in_ball(points: Array, radius: float) -> Array:
    """Those outside it are drawn in to its edge."""
    return points / np.maximum(np.linalg.norm(points, axis=1, keepdims=True) / radius, 1.0)
