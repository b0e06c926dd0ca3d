"""The trust region, and the quadratic models of the outputs in it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qso import quadfit
from qso.arrays import Array, Indices
from qso.criteria import Criteria
from qso.regression import Regression, Sites, regress, rescaled
from qso.solvers.trust.record import Record
from qso.space import Region, Space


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
        faces = self.radius * space.region.faces @ self.axes
        norms = np.linalg.norm(faces, axis=1)
        room = np.maximum(space.region.slack(self.centre), 0.0) / norms
        return Region(faces / norms[:, None], np.where(room > 0.03, approach * room, room))


@dataclass(frozen=True)
class Model:
    """The outputs as quadratics in u, with the known objective and constraints applied to them exactly."""

    frame: Frame
    space: Space
    criteria: Criteria
    outputs: quadfit.Quadratic
    fits: list[tuple[list[int], Regression]]  # each with the outputs that it is for
    rows: Indices  # of the record
    steps: Array  # their u

    def values(self, u: Array, y: Array | None = None) -> Array:
        return self.criteria.modelled(self.space.lift(self.frame.z(u)), self.outputs(u) if y is None else y)

    def sensitivities(self) -> Array:
        """∂(f, c)/∂y at the centre."""
        x, y = self.space.lift(self.frame.centre), self.outputs.value
        steps = 1e-6 * (np.abs(y) + np.linalg.norm(self.outputs.jacobian, axis=1))
        steps = np.where(steps > 0, steps, 1e-6)
        here = self.criteria.modelled(x, y)
        changes = np.array([self.criteria.modelled(x, y + step) - here for step in np.diag(steps)])
        return np.nan_to_num(changes.T / steps, posinf=0.0, neginf=0.0)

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
        n, m = frame.centre.size, self._record.y.shape[1]
        distances = np.linalg.norm(frame.u(self._record.z), axis=1)
        most = min(3 * quadfit.coefficient_count(n) // 2 + 2 * n + 4, max(140, 4 * n))
        rows = _nearest(distances, distances, 30.0, 2 * n + 2, most)
        return self._fit(frame, rows, m <= 8 and m * len(rows) <= 420, passes=2, value=self._record.y[centre])

    def smoothed(self, frame: Frame) -> Model:
        """Models of the rows that tell most: the near, the long and the recent."""
        record, n = self._record, frame.centre.size
        distances = np.linalg.norm(frame.u(record.z), axis=1)
        ranks = np.maximum(distances, 1.5) / np.sqrt(record.lengths) - 1e-9 * np.arange(len(record))
        rows = _nearest(distances, ranks, 6.0, 2 * n + 2, max(250, 8 * n))
        return self._fit(frame, rows, record.y.shape[1] <= 8, passes=4)

    def _fit(
        self, frame: Frame, rows: Indices, separately: bool, passes: int, value: Array | None = None
    ) -> Model:
        """Outputs that are not fitted `separately` share their variances, and so one factorisation."""
        record, n, m = self._record, frame.centre.size, self._record.y.shape[1]
        sites = Sites.of(frame.u(record.z[rows]), record.paths[rows], record.lengths[rows])
        fits = []
        for outputs in [[j] for j in range(m)] if separately else [list(range(m))]:
            last = self._variances.get(outputs[0])
            start = None if last is None else rescaled(last, frame.radius / self._radius)
            fits.append((outputs, regress(sites, record.y[rows][:, outputs], start, passes)))
        self._variances, self._radius = {outputs[0]: fit.variances for outputs, fit in fits}, frame.radius
        level, jacobian, hessian = map(
            np.concatenate, zip(*((f.value, f.jacobian, f.hessian) for _, f in fits), strict=True)
        )
        quadratic = quadfit.Quadratic(np.zeros(n), level if value is None else value, jacobian, hessian)
        return Model(frame, record.space, record.evaluator.criteria, quadratic, fits, rows, sites.steps)


def _nearest(distances: Array, ranks: Array, reach: float, fewest: int, most: int) -> Indices:
    order = np.argsort(ranks, kind="stable")
    return order[distances[order] <= max(reach, np.sort(distances)[:fewest][-1])][:most]
