"""A look round from the centre: the model, its step, and how far both can be trusted."""

from enum import Enum, auto
from functools import cached_property

import numpy as np

from qso import quadfit
from qso.core.arrays import Array
from qso.numerics.gaussian_process import CUBIC, FAR, PATH_ROUGH, PATH_SLOPE, ROUGH, SKEW, WHITE
from qso.solvers.trust.geometry import candidates, most_promising, most_telling, permitted
from qso.solvers.trust.model import Model
from qso.solvers.trust.record import Record
from qso.solvers.trust.step import Subproblem

_LONGEST_AXIS = 1e3  # over the shortest


class Verdict(Enum):
    """What the thesis's tests make of the errors of the quadratic near the centre."""

    CLOSE = auto()
    ROUGH = auto()  # like noise, so that more points will average them out
    WRONG = auto()  # a few far out on one side, so that the region is too large


class Outlook:
    """All errors are standard deviations of the merit, and all are over one radius.

    Constraints on noisy outputs are kept `caution` standard errors inside their limits.
    """

    def __init__(
        self,
        model: Model,
        record: Record,
        rng: np.random.Generator,
        caution: float = 0.0,
        approach: float = 1.0,
    ) -> None:
        self.model, self._record, self._rng = model, record, rng
        self.region = permitted(record, model.frame, approach)
        sensitivities = model.sensitivities()
        margins = caution * np.linalg.norm(sensitivities[1:] * model.value_errors(), axis=1)
        self.subproblem = Subproblem(model, self.region, margins)
        self.step = step = self.subproblem.solve()

        self.weights = step.multipliers @ sensitivities
        """How much each output counts in the merit."""
        if not self.weights.any():  # none counts just here, but they will elsewhere
            self.weights = 1e-6 * step.merit.penalty / step.merit.units @ np.abs(sensitivities[1:])
        self._shares = [
            float(((self.weights[outputs] * fit.sizes) ** 2).sum()) for outputs, fit in model.fits
        ]
        self._curvature = np.tensordot(self.weights, model.outputs.hessian, 1)

        self.probes = candidates(self.region, np.zeros_like(step.u), rng, step.u.size + 4)
        errors = _deviations(self._covariance(np.vstack([step.u, self.probes])))
        self.gain_error = float(errors[0])
        self.limit_error = float(
            np.linalg.norm(step.multipliers[1:] @ sensitivities[1:] * model.value_errors())
        )
        """From not knowing just where the constraints' limits lie."""
        self.doubt = float(errors[1:].max())
        """The largest error of the model's coefficients."""
        self.relief = max(float(np.sqrt(np.mean(self._change(self.probes) ** 2))), step.gain)
        """How much the model typically changes."""

        parts = sum(
            share * fit.over_a_radius() for share, (_, fit) in zip(self._shares, model.fits, strict=True)
        )

        def error(*terms: int) -> float:
            return float(np.sqrt(np.take(parts, terms).sum()))

        self.bend = error(CUBIC, SKEW, FAR)
        """What is smooth, but no quadratic."""
        self.misfit = error(CUBIC, SKEW, FAR, ROUGH)
        self.roughness = error(ROUGH, WHITE)
        self.scatter = error(WHITE, PATH_SLOPE, PATH_ROUGH)
        """What differs from one replication to the next."""
        self.grain = error(WHITE, PATH_ROUGH)
        """The part of the scatter that weighs less in a wider region."""
        record.evaluator.note_fit(model.frame.radius, self.statistics)

    def diagnosis(self) -> tuple[Verdict, float]:
        """The verdict, and the share of the radius that would leave the extreme points out (§2.3.2)."""
        r_squared, w_squared, skewness = self.statistics()
        if r_squared is None or w_squared is None or skewness is None:
            return Verdict.ROUGH, 1.0
        if r_squared >= 0.999:
            return Verdict.CLOSE, 1.0
        if w_squared <= quadfit.W2_CRITICAL[0.01] or abs(skewness) <= 1:
            return Verdict.ROUGH, 1.0
        distances, _, residuals = self._nearby
        return Verdict.WRONG, quadfit.smaller_radius(distances, residuals, 2.0, skew_threshold=1.0) / 2

    def statistics(self) -> tuple[float | None, ...]:
        """R², W² and skewness of the merit's quadratic, if there are enough points to judge it."""
        distances, observed, residuals = self._nearby
        if distances.size < max(8, self.model.frame.centre.size + 4):
            return None, None, None
        found = (
            quadfit.r_squared(observed, residuals),
            quadfit.w_squared(residuals),
            quadfit.skewness(residuals),
        )
        return tuple(map(float, found))

    @cached_property
    def _nearby(self) -> tuple[Array, Array, Array]:
        """The distances, values and residuals of the rows within two radii, less each path's own level."""
        model, distances = self.model, np.linalg.norm(self.model.steps, axis=1)
        rows, steps = model.rows[distances <= 2], model.steps[distances <= 2]
        fitted = self._change(steps)
        residuals = model.data[distances <= 2] @ self.weights - fitted
        _, paths, counts = np.unique(self._record.paths[rows], return_inverse=True, return_counts=True)
        residuals -= (np.bincount(paths, residuals) / counts)[paths]
        return distances[distances <= 2], fitted + residuals, residuals

    def forecast(self, steps: Array) -> tuple[Array, Array, Array]:
        """The expected outputs and (f, c) at these steps, and the merit's covariance.

        Unlike the model, a forecast follows the kinks and steps that the data have shown.
        """
        model = self.model
        y, covariance = np.tile(model.outputs.value, (len(steps), 1)), np.zeros((len(steps), len(steps)))
        for share, (outputs, fit) in zip(self._shares, model.fits, strict=True):
            changes, errors = fit.forecast(steps)
            y[:, outputs] += changes
            covariance += share * errors
        values = y if model.functions.is_output else np.array(list(map(model.values, steps, y)))
        return y, values, covariance

    def promising(self, count: int, nearest: float, furthest: float) -> list[Array]:
        """The points of greatest expected improvement, among random ones at all lengths in between."""
        u, origin = self.step.u, np.zeros_like(self.step.u)
        moves = np.vstack([candidates(self.region, origin, self._rng, 25 + count) for _ in range(2)])
        moves *= np.exp(self._rng.uniform(np.log(nearest), np.log(furthest), (len(moves), 1)))
        moves[::4] += u
        points = self.region.fold(np.vstack([np.outer([0.5, 1, 2], u), moves]))
        points = points[np.linalg.norm(points, axis=1) > 0.01]
        _, values, covariance = self.forecast(np.vstack([origin, points]))
        merits = self.step.merit(values)
        return list(points[most_promising(merits[0] - merits[1:], covariance[1:, 1:], count)])

    def telling(self, count: int, planned: list[Array]) -> list[Array]:
        """The points at which the model is least sure, round the first planned one."""
        points = self.probes
        if planned or count > 1:
            around = planned[0] if planned else np.zeros_like(self.step.u)
            points = around + 0.4 * (
                candidates(self.region, around, self._rng, 2 * count + around.size) - around
            )
        points = np.vstack([*planned, points])
        return list(points[most_telling(self._covariance(points), count, known=len(planned))])

    def reshaped(self, rate: float) -> Array:
        """New axes, shorter where the outputs curve sharply, so that in a valley the region lies along it."""
        curvatures, directions = np.linalg.eigh(self._curvature)
        sharpness = np.abs(curvatures) + 2 * max(self.doubt, self.step.gain) + 1e-300
        stretch = np.clip(sharpness / sharpness.mean(), 0.01, 100) ** -rate
        left, lengths, _ = np.linalg.svd(self.model.frame.axes @ (directions * stretch) @ directions.T)
        lengths = np.maximum(lengths, lengths[0] / _LONGEST_AXIS) ** (1 - 0.05 * rate)  # slowly forgets
        return (left * lengths / np.exp(np.log(lengths).mean())) @ left.T

    def _change(self, steps: Array) -> Array:
        slope = self.weights @ self.model.outputs.jacobian
        return ((slope + 0.5 * steps @ self._curvature) * steps).sum(axis=1)

    def _covariance(self, steps: Array) -> Array:
        """Where no output counts, a trace of one still tells which places are unexplored."""
        pairs = [(share, fit) for share, (_, fit) in zip(self._shares, self.model.fits, strict=True) if share]
        return np.sum(
            [share * fit.covariance(steps) for share, fit in pairs or [(1e-200, self.model.fits[0][1])]],
            axis=0,
        )


def _deviations(covariance: Array) -> Array:
    return np.sqrt(np.maximum(np.diag(covariance), 0.0))
