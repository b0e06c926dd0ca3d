"""The Jacobian of the outputs at an answer, from the search's simulations or from differences."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qso.core.arrays import Array, Indices
from qso.numerics.space import Space
from qso.solvers.samples import Samples
from qso.solvers.trust import constants as c
from qso.solvers.trust.gap import regions_round
from qso.solvers.trust.model import LocalModel, ModelFitter


class Slopes(NamedTuple):
    jacobian: Array
    """By z."""
    uncertainty: Array
    """The expected DᵀD of its error D."""
    radius: float

    @property
    def relative_error(self) -> float:
        """Its square, summed over all directions, each of which adds at most 1."""
        both = self.jacobian.T @ self.jacobian + self.uncertainty
        return float(np.trace(np.linalg.pinv(both, c.NO_SLOPE) @ self.uncertainty))


def slopes_at(samples: Samples, x: Array, linear: Callable[[Array], Array]) -> Slopes | None:
    """Of a `linear` function of the outputs, from the region that gives the least relative error.

    Jitter swamps the slopes in a small region, and curvature biases those in a large one.
    """
    regions = regions_round(samples, samples.space.z(x)) if len(samples) else []
    found = [
        _slopes(ModelFitter(samples, wary=True).smoothed(region), samples.y.shape[1], linear)
        for region in regions
    ]
    return min(found, key=lambda slopes: slopes.relative_error, default=None)


def difference_points(space: Space, x: Array, fitted: Slopes | None) -> list[Array]:
    """A step to either side along each axis, as long as suits the path."""
    z, axes = space.z(x), np.eye(space.dimension)
    step = max(float(np.clip(fitted.radius if fitted else np.inf, *c.SLOPE_STEPS)), space.grid(z))
    return [space.x(own) for own in space.region_at(z).fold(z + step * np.vstack([axes, -axes]))]


def differenced(zs: Array, values: Array) -> Slopes | None:
    """From the plane through these. All that it misses counts as error, curvature too."""
    steps, changes = zs - zs.mean(axis=0), values - values.mean(axis=0)
    if (freedom := len(zs) - 1 - zs.shape[1]) < 1 or np.linalg.matrix_rank(steps) < zs.shape[1]:
        return None
    slopes = np.linalg.lstsq(steps, changes)[0]
    variance = ((changes - steps @ slopes) ** 2).sum() / freedom
    return Slopes(slopes.T, variance * np.linalg.inv(steps.T @ steps), float(np.abs(steps).max()))


def _slopes(model: LocalModel, size: int, linear: Callable[[Array], Array]) -> Slopes:
    def change(moves: Array, columns: Indices) -> Array:
        y = np.zeros(size)
        y[columns] = moves
        return linear(y) - level

    level, radius, n = linear(np.zeros(size)), model.region.radius, model.region.centre.size
    jacobian = np.array([change(column / radius, model.columns) for column in model.outputs.jacobian.T]).T
    uncertainty = np.zeros((n, n))
    for outputs, fit in model.fits:
        sizes = change(fit.sizes / radius, model.columns[outputs])
        uncertainty += sizes @ sizes * fit.slope_covariance()
    return Slopes(jacobian, uncertainty, radius)
