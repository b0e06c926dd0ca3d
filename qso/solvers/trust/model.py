"""The trust region, and the models of the outputs in it: step 2 of docs/methods.md."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Generic, Protocol, TypeVar

import numpy as np

from qso import quadfit
from qso.core.arrays import Array, Indices
from qso.core.functions import ProblemFunctions
from qso.core.outputs import imputed
from qso.numerics.differences import jacobian
from qso.numerics.gaussian_process import Regression, Sites, regress, rescaled
from qso.numerics.gradient_regression import GradientRegression, Variances, regress_with_gradients
from qso.numerics.polytope import Polytope
from qso.numerics.space import Space
from qso.solvers.samples import Samples
from qso.solvers.search import Search
from qso.solvers.trust import constants as c

Fit = Regression | GradientRegression


def local_scale(z: Array) -> float:
    """The scale of the variables at z. A search that has gone far shows them larger than they began."""
    return max(1.0, float(np.abs(z).max()) / c.GROWING_SCALE)


@dataclass(frozen=True)
class TrustRegion:
    """The ellipsoid z = centre + radius × axes · u, for |u| ≤ 1. The axes have determinant 1."""

    centre: Array
    radius: float
    axes: Array

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.inv(self.axes).T / self.radius

    def z(self, u: Array) -> Array:
        return self.centre + self.radius * u @ self.axes.T

    def u(self, z: Array) -> Array:
        return (z - self.centre) @ self._inverse

    def moved(self, centre: Array, factor: float) -> "TrustRegion":
        return TrustRegion(centre, factor * self.radius, self.axes)

    def goes_on(self, tolerance: float) -> bool:
        """Whether it has neither converged nor run away."""
        return bool(self.radius > tolerance and np.abs(self.centre).max() < c.FURTHEST)

    def permitted(self, space: Space, approach: float = 1.0) -> Polytope:
        """The permitted u. They cover only the share `approach` of the way to a face that is not yet near."""
        polytope = space.region_at(self.centre)
        faces = self.radius * polytope.faces @ self.axes
        norms = np.linalg.norm(faces, axis=1)
        room = np.maximum(polytope.slack(self.centre), 0.0) / norms
        return Polytope(faces / norms[:, None], np.where(room > c.AT_A_BOUND, approach * room, room))


class Approximation(Protocol):
    """Of the outputs in use, as functions of u."""

    @property
    def value(self) -> Array:
        """At u = 0, as is the Jacobian."""

    @property
    def jacobian(self) -> Array: ...

    def __call__(self, u: Array, /) -> Array: ...

    def slopes(self, u: Array, /) -> Array: ...


Outputs = TypeVar("Outputs", bound=Approximation, covariant=True)


@dataclass(frozen=True)
class Model(Generic[Outputs]):
    """Approximate outputs, with the known objective and constraints applied exactly."""

    region: TrustRegion
    space: Space
    functions: ProblemFunctions
    outputs: Outputs
    rows: Indices  # of the samples
    columns: Indices  # of the samples' outputs
    data: Array  # at those rows and columns

    def values(self, u: Array, y: Array | None = None) -> Array:
        return self.functions.modelled(self.space.lift(self.region.z(u)), self.outputs(u) if y is None else y)

    def sensitivities(self) -> Array:
        """∂(f, c)/∂y at the centre."""
        values = partial(self.functions.modelled, self.space.lift(self.region.centre))
        return sensitivities(
            values, self.outputs.value, np.linalg.norm(self.outputs.jacobian, axis=1), self.data
        )


def sensitivities(values: Callable[[Array], Array], y: Array, changes: Array, data: Array) -> Array:
    """The derivatives of `values` at y, whose entries have such typical `changes` among the `data`."""
    steps = c.DIFFERENCE * (np.abs(y) + changes)
    steps = np.where(steps > 0, steps, c.DIFFERENCE)
    if y.size <= max(c.MANY_OUTPUTS, len(data) + c.SKETCH):
        return jacobian(values, y, np.diag(steps), steps)
    # One difference for each output would cost their number squared. The fits lie in the span of
    # the data, so the derivative is exact along that, and random directions stand in for the rest.
    deviations = data - data[0]
    sizes = np.maximum(np.abs(deviations).max(axis=0), steps)
    others = np.random.default_rng(0).standard_normal((c.SKETCH, y.size))
    directions = np.linalg.qr(np.vstack([deviations / sizes, others]).T)[0].T
    lengths = 1 / np.abs(directions * sizes / steps).max(axis=1)
    slopes = jacobian(values, y, lengths[:, None] * directions * sizes, lengths)
    slopes[:, -c.SKETCH :] *= np.sqrt((y.size - len(data)) / c.SKETCH)
    return slopes @ directions / sizes


@dataclass(frozen=True)
class LocalModel(Model[quadfit.Quadratic]):
    fits: list[tuple[list[int], Fit]]  # each with the outputs that it is for
    sites: Sites

    @property
    def steps(self) -> Array:
        """The u of the rows."""
        return self.sites.steps


class ModelFitter:
    """Fits one model after another, each going on from the variances of the last.

    The simulator's own gradients count until the values refute them. If `wary`, they count only once
    the values have borne them out.
    """

    def __init__(self, samples: Samples, wary: bool = False) -> None:
        self._samples, self._wary = samples, wary
        self._variances: dict[int, Array | Variances] = {}
        self._radius = 1.0

    def through(self, region: TrustRegion, centre: int) -> LocalModel:
        """Models of the nearest points that pass through the row at the centre, and have its gradients."""
        n, m = region.centre.size, columns_in_use(self._samples).size
        distances = np.linalg.norm(region.u(self._samples.z), axis=1)
        enough = 3 * quadfit.coefficient_count(n) // 2 + 2 * n + 4  # to fit a quadratic, and to judge it
        most = min(enough, max(c.PATH_ROWS, c.PATH_ROWS_EACH * n))
        rows = _nearest(distances, distances, c.PATH_REACH, 2 * n + 2, most)
        separately = m <= c.SEPARATE_OUTPUTS and m * len(rows) <= c.SEPARATE_ENTRIES
        return self._fit(region, rows, separately, c.PATH_PASSES, centre)

    def smoothed(self, region: TrustRegion) -> LocalModel:
        """Models of the rows that count most: the near, the long and the recent."""
        samples, n = self._samples, region.centre.size
        distances = np.linalg.norm(region.u(samples.z), axis=1)
        ranks = np.maximum(distances, c.NOISY_NEAR) / np.sqrt(samples.lengths)
        ranks -= c.RECENCY * np.arange(len(samples))
        rows = _nearest(distances, ranks, c.NOISY_REACH, 2 * n + 2, most_noisy_rows(n))
        return self._fit(
            region, rows, columns_in_use(self._samples).size <= c.SEPARATE_OUTPUTS, c.NOISY_PASSES
        )

    def _fit(
        self, region: TrustRegion, rows: Indices, separately: bool, passes: int, centre: int | None = None
    ) -> LocalModel:
        """Outputs that are not fitted `separately` share their variances, and so one factorisation."""
        samples, n, columns = self._samples, region.centre.size, columns_in_use(self._samples)
        sites = Sites.of(region.u(samples.z[rows]), samples.paths[rows], samples.lengths[rows])
        data, gradients = imputed(samples.y[np.ix_(rows, columns)]), self._gradients(rows, columns)
        has_own = np.asarray(np.isfinite(gradients).any(axis=(0, 2)))
        shared = [np.flatnonzero(kind).tolist() for kind in (has_own, ~has_own) if kind.any()]
        fits, factor = list[tuple[list[int], Fit]](), region.radius / self._radius
        for outputs in [[j] for j in range(columns.size)] if separately else shared:
            last, values = self._variances.get(int(columns[outputs[0]])), data[:, outputs]
            if has_own[outputs[0]]:
                before = last.rescaled(factor) if isinstance(last, Variances) else None
                own = region.radius * gradients[:, outputs]
                fits.append(
                    (outputs, regress_with_gradients(sites, values, own, region.axes, before, passes))
                )
            else:
                start = rescaled(last, factor) if isinstance(last, np.ndarray) else None
                fits.append((outputs, regress(sites, values, start, passes)))
        self._variances = {int(columns[outputs[0]]): fit.variances for outputs, fit in fits}
        self._radius = region.radius
        pieces = zip(*((fit.value, fit.jacobian, fit.hessian) for _, fit in fits), strict=True)
        level, slopes, hessian = (in_order(fits, own) for own in pieces)
        nearest = samples.y[rows[0] if centre is None else centre]
        if centre is not None:
            level = np.where(np.isnan(nearest[columns]), level, nearest[columns])
            if has_own.any():
                own = region.radius * self._gradients(np.array([centre]), columns)[0] @ region.axes
                slopes = np.where(np.isnan(own), slopes, own)
        quadratic = quadfit.Quadratic(np.zeros(n), level, slopes, hessian)
        functions = samples.search.functions.restricted(columns, nearest)
        return LocalModel(region, samples.space, functions, quadratic, rows, columns, data, fits, sites)

    def _gradients(self, rows: Indices, columns: Indices) -> Array:
        if not self._samples.search.store.has_jacobians:
            return np.empty((0, columns.size, 0))
        jacobians = self._samples.jacobians(rows)
        return (self._samples.check.confirmed(jacobians) if self._wary else jacobians)[:, columns]


def most_noisy_rows(dimension: int) -> int:
    """That a smoothed model takes."""
    return max(c.NOISY_ROWS, c.NOISY_ROWS_EACH * dimension)


def row_length(search: Search, simulations: float, most_rows: int) -> int:
    """Rows grow longer, so that the most that a fit takes hold most of the simulations."""
    return max(search.plan.shortest_path, int(c.LENGTHEN * simulations / most_rows))


def in_order(fits: Sequence[tuple[list[int], Fit]], pieces: Sequence[Array]) -> Array:
    """Join what each fit gives for its own outputs."""
    return np.concatenate(pieces)[np.argsort([j for outputs, _ in fits for j in outputs])]


def _nearest(distances: Array, ranks: Array, reach: float, fewest: int, most: int) -> Indices:
    order = np.argsort(ranks, kind="stable")
    return order[distances[order] <= max(reach, np.sort(distances)[:fewest][-1])][:most]


def columns_in_use(samples: Samples) -> Indices:
    """If no output is in use, one is fitted all the same, to guide the sampling."""
    used = np.flatnonzero(samples.search.functions.used)
    return used if used.size else np.flatnonzero(np.isfinite(samples.y[0]))[:1]


def all_outputs(samples: Samples, model: Model[Approximation], u: Array, y: Array) -> Array:
    """`y` for the model's outputs, and for the others an estimate at u from a fit that they share."""
    rows, data = model.rows, samples.y[model.rows]
    estimates = np.full(data.shape[1], np.nan)
    others = np.setdiff1d(np.flatnonzero(np.isfinite(data).all(axis=0)), model.columns)
    if others.size:
        sites = Sites.of(model.region.u(samples.z[rows]) - u, samples.paths[rows], samples.lengths[rows])
        estimates[others] = regress(sites, data[:, others], passes=0).value
    estimates[model.columns] = y
    return estimates


def fit_statistics(observed: Array, residuals: Array) -> tuple[float, ...]:
    """The thesis's R², W² and skewness."""
    found = quadfit.r_squared(observed, residuals), quadfit.w_squared(residuals), quadfit.skewness(residuals)
    return tuple(map(float, found))
