"""Kriging models of the outputs over all the rows that count: step 8a of docs/methods.md."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qso.core.arrays import Array, Indices
from qso.core.outputs import imputed
from qso.numerics.kriging import Data, Kriging, Parameters, krige
from qso.solvers.samples import Samples
from qso.solvers.trust import constants as c
from qso.solvers.trust.model import Model, TrustRegion, columns_in_use, fit_statistics


class KrigedOutputs:
    """The outputs in use as smooth functions of u, which meet the whole prediction at u = 0."""

    def __init__(self, fits: list[Kriging]) -> None:
        self.fits, origin = fits, 0 * fits[0].data.u[0]
        levels = [fit.marginals(origin[None])[0][0] for fit in fits]
        self._shifts = [level - fit.smooth(origin)[0] for fit, level in zip(fits, levels, strict=True)]
        self.units = [fit.sizes * fit.warp.slope(level) for fit, level in zip(fits, levels, strict=True)]
        """What a unit of each fit's errors is worth in its outputs, at u = 0."""
        self._memo: tuple[bytes, Array, Array] = (b"", np.empty(0), np.empty(0))
        self.value, self.jacobian = self._tangent(origin)

    def __call__(self, u: Array) -> Array:
        return self._tangent(u)[0]

    def slopes(self, u: Array) -> Array:
        return self._tangent(u)[1]

    def shares(self, weights: Array) -> Array:
        """What a unit of each fit's variances adds to the variance of this weighted sum of the outputs."""
        squares = (weights * np.concatenate(self.units)) ** 2
        return squares if len(self.fits) > 1 else squares.sum(keepdims=True)

    def _tangent(self, u: Array) -> tuple[Array, Array]:
        if self._memo[0] != u.tobytes():
            values, slopes = [], []
            for fit, shift in zip(self.fits, self._shifts, strict=True):
                w, jacobian = fit.smooth(u)
                y, slope = fit.warp.inverse_and_slope(w + shift)
                values.append(y)
                slopes.append(slope[:, None] * jacobian)
            self._memo = (u.tobytes(), np.concatenate(values), np.concatenate(slopes))
        return self._memo[1:]


@dataclass(frozen=True)
class Prediction:
    """At some points, of which the first is the reference. Each array has a column for each output."""

    y: Array
    errors: Array
    """The standard errors of y."""
    contrasts: Array
    """Those of its differences from the reference, were the warp straight there."""
    stretch: Array
    """By how much the warp stretches those differences."""

    def limit_errors(self, sensitivities: Array) -> Array:
        """The standard errors of the constraints, given ∂(f, c)/∂y."""
        return np.sqrt(self.errors**2 @ (sensitivities[1:] ** 2).T)


@dataclass(frozen=True)
class Surrogate(Model[KrigedOutputs]):
    def predict(self, points: Array) -> Prediction:
        columns = []
        for fit in self.outputs.fits:
            w, variances, covariances = fit.marginals(points)
            y, slopes = fit.warp.inverse_and_slope(w)
            contrasts = np.sqrt(np.maximum(variances + variances[0] - 2 * covariances, 0.0))[:, None]
            # The reference has no secant to itself, and an output that is constant has no slope.
            defined = (np.abs(w - w[0]) > 1e-6) & (slopes[0] > 0)
            stretch = np.divide(y - y[0], w - w[0], out=np.ones_like(y), where=defined)
            np.divide(stretch, slopes[0], out=stretch, where=defined)
            errors = np.sqrt(variances)[:, None] * fit.sizes * slopes
            columns.append((y, errors, contrasts * fit.sizes * slopes[0], stretch))
        return Prediction(*map(np.hstack, zip(*columns, strict=True)))

    def values_at(self, points: Array, y: Array) -> Array:
        return y if self.functions.is_output else np.array(list(map(self.values, points, y)))

    @cached_property
    def steps(self) -> Array:
        return self.outputs.fits[0].data.u

    def statistics(self, weights: Array) -> tuple[float | None, ...]:
        """R², W² and skewness of the output that counts most, with each row left out in turn."""
        if len(self.rows) < c.FEWEST_TO_JUDGE:
            return None, None, None
        pairs = [(fit, j) for fit in self.outputs.fits for j in range(fit.sizes.size)]
        chosen = int(np.argmax(np.abs(weights) * np.ptp(self.data, axis=0)))
        fit, j = pairs[chosen]
        return fit_statistics(fit.warp(self.data[:, [chosen]])[:, j], fit.residuals[:, j])


class SurrogateFitter:
    """Fits one surrogate after another, each going on from the parameters of the last."""

    def __init__(self) -> None:
        self._parameters: dict[int, Parameters] = {}
        self._radius = 1.0

    def fit(self, samples: Samples, centre: Array, reach: float) -> Surrogate:
        """Of the rows within about `reach`, the long and the recent. Its unit is their typical distance."""
        n = centre.size
        distances = np.linalg.norm(samples.z - centre, axis=1)
        ranks = np.maximum(distances, min(reach, distances.max())) / np.sqrt(samples.lengths)
        rows = np.lexsort((-np.arange(len(samples)), ranks))
        furthest = max(c.ROW_REACH * reach, np.sort(distances)[: c.FEWEST_ROWS * (n + 2)][-1])
        rows = rows[distances[rows] <= furthest][: most_rows(n)]
        radius = float(np.sqrt(np.mean(distances[rows] ** 2))) or self._radius
        region = TrustRegion(centre, radius, np.eye(n))
        columns, data, fits = self.krige(samples, rows, region.u(samples.z[rows]), radius)
        functions = samples.search.functions.restricted(columns, samples.y[rows[0]])
        return Surrogate(region, samples.space, functions, KrigedOutputs(fits), rows, columns, data)

    def krige(
        self, samples: Samples, rows: Indices, u: Array, radius: float
    ) -> tuple[Indices, Array, list[Kriging]]:
        """The columns in use, their data and their fits, for rows at these u, whose unit is the `radius`."""
        sites, columns, n = (
            Data(u, samples.paths[rows], samples.lengths[rows]),
            columns_in_use(samples),
            u.shape[1],
        )
        data, fits = imputed(samples.y[np.ix_(rows, columns)]), {}
        separately = columns.size <= c.SEPARATE_SURROGATES
        for outputs in np.split(np.arange(columns.size), columns.size if separately else 1):
            last = self._parameters.get(key := int(columns[outputs[0]]))
            start = Parameters.prior(n) if last is None else last.rescaled(radius / self._radius)
            fits[key] = krige(sites, data[:, outputs], start, c.FIRST_PASSES if last is None else c.PASSES)
        self._parameters, self._radius = {key: fit.parameters for key, fit in fits.items()}, radius
        return columns, data, list(fits.values())


def most_rows(dimension: int) -> int:
    return max(min(c.ROWS_BASE + c.ROWS_PER * dimension, c.NOISY_ROWS), c.NOISY_ROWS_EACH * dimension)
