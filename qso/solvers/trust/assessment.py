"""A model's step, the standard errors of both, and what the fit shows: step 4 of docs/methods.md."""

from enum import Enum, auto
from functools import cached_property

import numpy as np

from qso import quadfit
from qso.core.arrays import Array
from qso.numerics.gaussian_process import CUBIC, FAR, PATH_ROUGH, PATH_SLOPE, ROUGH, SKEW, WHITE
from qso.solvers.samples import Samples
from qso.solvers.trust import constants as c
from qso.solvers.trust.geometry import (
    candidates,
    greatest_expected_improvement,
    greatest_variance,
    permitted_steps,
)
from qso.solvers.trust.model import Model
from qso.solvers.trust.subproblem import Subproblem


class Diagnosis(Enum):
    """What the thesis's tests make of the errors of the quadratic near the centre."""

    CLOSE = auto()
    ROUGH = auto()  # like noise, so that more points will average them out
    WRONG = auto()  # a few far out on one side, so that the region is too large


class Assessment:
    """All errors are standard deviations of the merit, and all are over one radius.

    Constraints on noisy outputs are kept `caution` standard errors inside their limits.
    """

    def __init__(
        self,
        model: Model,
        samples: Samples,
        rng: np.random.Generator,
        caution: float = 0.0,
        approach: float = 1.0,
    ) -> None:
        self.model, self._samples, self._rng = model, samples, rng
        self.permitted = permitted_steps(samples, model.region, approach)
        sensitivities = model.sensitivities()
        margins = caution * np.linalg.norm(sensitivities[1:] * model.value_errors(), axis=1)
        self.subproblem = Subproblem(model, self.permitted, margins)
        self.step = step = self.subproblem.solve()

        self.weights = step.multipliers @ sensitivities
        """How much each output counts in the merit."""
        if not self.weights.any():  # none counts just here, but they will elsewhere
            self.weights = c.DIFFERENCE * step.merit.penalty / step.merit.units @ np.abs(sensitivities[1:])
        self._shares = [float(((self.weights[own] * fit.sizes) ** 2).sum()) for own, fit in model.fits]
        self._curvature = np.tensordot(self.weights, model.outputs.hessian, 1)

        self.candidates = candidates(self.permitted, np.zeros_like(step.u), rng, step.u.size + 4)
        errors = _deviations(self._covariance(np.vstack([step.u, self.candidates])))
        self.decrease_error = float(errors[0])
        limit_errors = step.multipliers[1:] @ sensitivities[1:] * model.value_errors()
        self.limit_error = float(np.linalg.norm(limit_errors))
        """From not knowing just where the constraints' limits lie."""
        self.coefficient_error = float(errors[1:].max())
        """The largest error of the model's coefficients."""
        self.typical_change = max(float(np.sqrt(np.mean(self._change(self.candidates) ** 2))), step.decrease)
        """How much the model typically changes: the predicted decrease, or more."""

        fits = zip(self._shares, model.fits, strict=True)
        parts = sum(share * fit.over_a_radius() for share, (_, fit) in fits)

        def error(*terms: int) -> float:
            return float(np.sqrt(np.take(parts, terms).sum()))

        self.higher_order_error = error(CUBIC, SKEW, FAR)
        """What is smooth, but no quadratic."""
        self.model_error = error(CUBIC, SKEW, FAR, ROUGH)
        self.roughness = error(ROUGH, WHITE)
        self.noise = error(WHITE, PATH_SLOPE, PATH_ROUGH)
        """What differs from one replication to the next."""
        self.pointwise_noise = error(WHITE, PATH_ROUGH)
        """The part of the noise that weighs less in a wider region."""
        samples.search.note_fit(model.region.radius, self.statistics)

    def is_rough(self) -> bool:
        """Whether kinks, steps or noise matter more than the quadratic can tell."""
        threshold = max(c.ROUGH_CHANGE * self.typical_change, c.ROUGH_ERROR * self.model_error)
        return self.roughness > threshold and self.diagnosis()[0] is not Diagnosis.CLOSE

    def diagnosis(self) -> tuple[Diagnosis, float]:
        """With the share of the radius that would leave the extreme points out (thesis §2.3.2)."""
        r_squared, w_squared, skewness = self.statistics()
        if r_squared is None or w_squared is None or skewness is None:
            return Diagnosis.ROUGH, 1.0
        if r_squared >= c.CLOSE_FIT:
            return Diagnosis.CLOSE, 1.0
        if w_squared <= quadfit.W2_CRITICAL[c.SIGNIFICANCE] or abs(skewness) <= c.SKEWED:
            return Diagnosis.ROUGH, 1.0
        distances, _, residuals = self._nearby
        radius = quadfit.smaller_radius(distances, residuals, c.DIAGNOSIS_REACH, skew_threshold=c.SKEWED)
        return Diagnosis.WRONG, radius / c.DIAGNOSIS_REACH

    def statistics(self) -> tuple[float | None, ...]:
        """R², W² and skewness of the merit's quadratic, if there are enough points to judge it."""
        distances, observed, residuals = self._nearby
        if distances.size < max(c.FEWEST_TO_JUDGE, self.model.region.centre.size + 4):
            return None, None, None
        found = (
            quadfit.r_squared(observed, residuals),
            quadfit.w_squared(residuals),
            quadfit.skewness(residuals),
        )
        return tuple(map(float, found))

    @cached_property
    def _nearby(self) -> tuple[Array, Array, Array]:
        """The distances, values and residuals of the rows nearby, less each path's own level."""
        model, distances = self.model, np.linalg.norm(self.model.steps, axis=1)
        near = distances <= c.DIAGNOSIS_REACH
        rows, steps = model.rows[near], model.steps[near]
        fitted = self._change(steps)
        residuals = model.data[near] @ self.weights - fitted
        _, paths, counts = np.unique(self._samples.paths[rows], return_inverse=True, return_counts=True)
        residuals -= (np.bincount(paths, residuals) / counts)[paths]
        return distances[near], fitted + residuals, residuals

    def posterior(self, steps: Array) -> tuple[Array, Array, Array]:
        """The expected outputs and (f, c) at these steps, and the merit's covariance.

        Unlike the quadratic, this follows the kinks and steps that the data have shown.
        """
        model = self.model
        y, covariance = np.tile(model.outputs.value, (len(steps), 1)), np.zeros((len(steps), len(steps)))
        for share, (outputs, fit) in zip(self._shares, model.fits, strict=True):
            changes, errors = fit.posterior(steps)
            y[:, outputs] += changes
            covariance += share * errors
        values = y if model.functions.is_output else np.array(list(map(model.values, steps, y)))
        return y, values, covariance

    def improvement_points(self, count: int, nearest: float, furthest: float) -> list[Array]:
        """The points of greatest expected improvement, among random ones at all lengths in between."""
        u, origin = self.step.u, np.zeros_like(self.step.u)
        extra = c.IMPROVEMENT_CANDIDATES + count
        moves = np.vstack([candidates(self.permitted, origin, self._rng, extra) for _ in range(2)])
        moves *= np.exp(self._rng.uniform(np.log(nearest), np.log(furthest), (len(moves), 1)))
        moves[::4] += u  # a quarter lie round the step
        points = self.permitted.fold(np.vstack([np.outer(c.ALONG_THE_STEP, u), moves]))
        points = points[np.linalg.norm(points, axis=1) > c.NOT_THE_CENTRE]
        _, values, covariance = self.posterior(np.vstack([origin, points]))
        merits = self.step.merit(values)
        return list(points[greatest_expected_improvement(merits[0] - merits[1:], covariance[1:, 1:], count)])

    def geometry_points(self, count: int, planned: list[Array]) -> list[Array]:
        """The points at which the model is least sure, round the first planned one."""
        points = self.candidates
        if planned or count > 1:
            around = planned[0] if planned else np.zeros_like(self.step.u)
            points = candidates(self.permitted, around, self._rng, 2 * count + around.size)
            points = around + c.GEOMETRY_SPREAD * (points - around)
        points = np.vstack([*planned, points])
        return list(points[greatest_variance(self._covariance(points), count, known=len(planned))])

    def reshaped(self, rate: float) -> Array:
        """New axes, shorter where the outputs curve sharply, so that in a valley the region lies along it."""
        curvatures, directions = np.linalg.eigh(self._curvature)
        sharpness = np.abs(curvatures) + 2 * max(self.coefficient_error, self.step.decrease) + c.TINY
        stretch = np.clip(sharpness / sharpness.mean(), 1 / c.MOST_STRETCH, c.MOST_STRETCH) ** -rate
        left, lengths, _ = np.linalg.svd(self.model.region.axes @ (directions * stretch) @ directions.T)
        lengths = np.maximum(lengths, lengths[0] / c.LONGEST_AXIS) ** (1 - c.FORGETTING * rate)
        return (left * lengths / np.exp(np.log(lengths).mean())) @ left.T

    def _change(self, steps: Array) -> Array:
        slope = self.weights @ self.model.outputs.jacobian
        return ((slope + 0.5 * steps @ self._curvature) * steps).sum(axis=1)

    def _covariance(self, steps: Array) -> Array:
        """Where no output counts, a trace of one still tells which places are unexplored."""
        pairs = [(share, fit) for share, (_, fit) in zip(self._shares, self.model.fits, strict=True) if share]
        pairs = pairs or [(1e-200, self.model.fits[0][1])]
        return np.sum([share * fit.covariance(steps) for share, fit in pairs], axis=0)


def _deviations(covariance: Array) -> Array:
    return np.sqrt(np.maximum(np.diag(covariance), 0.0))
