"""The trust region, and the quadratic models of the outputs in it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qso import quadfit
from qso.core.arrays import Array, Indices
from qso.core.functions import ProblemFunctions
from qso.core.outputs import imputed
from qso.numerics.gaussian_process import Regression, Sites, regress, rescaled
from qso.numerics.region import Region
from qso.numerics.space import Space
from qso.solvers.trust.record import Record

_MANY_OUTPUTS = 200  # up to this, a difference for each output costs less than the fit does
_SKETCH = 8  # random directions, which give the length of a vector to within about a quarter


@dataclass(frozen=True)
class Frame:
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

    def region(self, space: Space, approach: float = 1.0) -> Region:
        """The permitted u. They cover only the share `approach` of the way to a face that is not yet near."""
        region = space.region_at(self.centre)
        faces = self.radius * region.faces @ self.axes
        norms = np.linalg.norm(faces, axis=1)
        room = np.maximum(region.slack(self.centre), 0.0) / norms
        return Region(faces / norms[:, None], np.where(room > 0.03, approach * room, room))


@dataclass(frozen=True)
class Model:
    """The outputs in use as quadratics in u, with the known objective and constraints applied exactly."""

    frame: Frame
    space: Space
    functions: ProblemFunctions
    outputs: quadfit.Quadratic
    fits: list[tuple[list[int], Regression]]  # each with the outputs that it is for
    rows: Indices  # of the record
    columns: Indices  # of the record's outputs
    sites: Sites
    data: Array  # at those rows and columns

    @property
    def steps(self) -> Array:
        """The u of the rows."""
        return self.sites.steps

    def values(self, u: Array, y: Array | None = None) -> Array:
        return self.functions.modelled(self.space.lift(self.frame.z(u)), self.outputs(u) if y is None else y)

    def sensitivities(self) -> Array:
        """∂(f, c)/∂y at the centre."""
        x, y = self.space.lift(self.frame.centre), self.outputs.value
        steps = 1e-6 * (np.abs(y) + np.linalg.norm(self.outputs.jacobian, axis=1))
        steps = np.where(steps > 0, steps, 1e-6)
        here = self.functions.modelled(x, y)

        def changes(moves: Array) -> Array:
            return np.array([self.functions.modelled(x, y + move) - here for move in moves]).T

        if y.size <= max(_MANY_OUTPUTS, len(self.rows) + _SKETCH):
            return np.nan_to_num(changes(np.diag(steps)) / steps, posinf=0.0, neginf=0.0)
        # One difference for each output would cost their number squared. The fits lie in the span of
        # the data, so the derivative is exact along that, and random directions stand in for the rest.
        deviations = self.data - self.data[0]
        sizes = np.maximum(np.abs(deviations).max(axis=0), steps)
        others = np.random.default_rng(0).standard_normal((_SKETCH, y.size))
        directions = np.linalg.qr(np.vstack([deviations / sizes, others]).T)[0].T
        lengths = 1 / np.abs(directions * sizes / steps).max(axis=1)
        slopes = np.nan_to_num(changes(lengths[:, None] * directions * sizes) / lengths, posinf=0, neginf=0)
        slopes[:, -_SKETCH:] *= np.sqrt((y.size - len(self.rows)) / _SKETCH)
        return slopes @ directions / sizes

    def value_errors(self) -> Array:
        errors = np.zeros_like(self.outputs.value)
        for outputs, fit in self.fits:
            errors[outputs] = fit.sizes * fit.value_error
        return errors


class Modeller:
    """Fits one model after another, each going on from the variances of the last."""

    def __init__(self, record: Record) -> None:
        self._record = record
        self._variances: dict[int, Array] = {}
        self._radius = 1.0

    def through(self, frame: Frame, centre: int) -> Model:
        """Models of the nearest points that pass through the row at the centre."""
        n, m = frame.centre.size, self._columns().size
        distances = np.linalg.norm(frame.u(self._record.z), axis=1)
        most = min(3 * quadfit.coefficient_count(n) // 2 + 2 * n + 4, max(140, 4 * n))
        rows = _nearest(distances, distances, 30.0, 2 * n + 2, most)
        return self._fit(frame, rows, m <= 8 and m * len(rows) <= 420, passes=2, centre=centre)

    def smoothed(self, frame: Frame) -> Model:
        """Models of the rows that tell most: the near, the long and the recent."""
        record, n = self._record, frame.centre.size
        distances = np.linalg.norm(frame.u(record.z), axis=1)
        ranks = np.maximum(distances, 1.5) / np.sqrt(record.lengths) - 1e-9 * np.arange(len(record))
        rows = _nearest(distances, ranks, 6.0, 2 * n + 2, max(250, 8 * n))
        return self._fit(frame, rows, self._columns().size <= 8, passes=4)

    def all_outputs(self, model: Model, u: Array, y: Array) -> Array:
        """`y` for the model's outputs, and for the others an estimate at u from a fit that they share."""
        data = self._record.y[model.rows]
        estimates = np.full(data.shape[1], np.nan)
        others = np.setdiff1d(np.flatnonzero(np.isfinite(data).all(axis=0)), model.columns)
        if others.size:
            fit = regress(model.sites, data[:, others], passes=0)
            estimates[others] = fit.value + (fit.jacobian + fit.hessian @ u / 2) @ u
        estimates[model.columns] = y
        return estimates

    def _columns(self) -> Indices:
        """The outputs in use. If there are none, one is fitted all the same, to guide the sampling."""
        used = np.flatnonzero(self._record.evaluator.functions.used)
        return used if used.size else np.flatnonzero(np.isfinite(self._record.y[0]))[:1]

    def _fit(
        self, frame: Frame, rows: Indices, separately: bool, passes: int, centre: int | None = None
    ) -> Model:
        """Outputs that are not fitted `separately` share their variances, and so one factorisation."""
        record, n, columns = self._record, frame.centre.size, self._columns()
        sites = Sites.of(frame.u(record.z[rows]), record.paths[rows], record.lengths[rows])
        data, fits = imputed(record.y[np.ix_(rows, columns)]), []
        for outputs in [[j] for j in range(columns.size)] if separately else [list(range(columns.size))]:
            last = self._variances.get(int(columns[outputs[0]]))
            start = None if last is None else rescaled(last, frame.radius / self._radius)
            fits.append((outputs, regress(sites, data[:, outputs], start, passes)))
        self._variances = {int(columns[outputs[0]]): fit.variances for outputs, fit in fits}
        self._radius = frame.radius
        level, jacobian, hessian = map(
            np.concatenate, zip(*((f.value, f.jacobian, f.hessian) for _, f in fits), strict=True)
        )
        nearest = record.y[rows[0] if centre is None else centre]
        if centre is not None:
            level = np.where(np.isnan(nearest[columns]), level, nearest[columns])
        quadratic = quadfit.Quadratic(np.zeros(n), level, jacobian, hessian)
        functions = record.evaluator.functions.restricted(columns, nearest)
        return Model(frame, record.space, functions, quadratic, fits, rows, columns, sites, data)


def _nearest(distances: Array, ranks: Array, reach: float, fewest: int, most: int) -> Indices:
    order = np.argsort(ranks, kind="stable")
    return order[distances[order] <= max(reach, np.sort(distances)[:fewest][-1])][:most]
