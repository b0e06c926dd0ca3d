"""A model's step, the standard errors of both, and what the fit shows: step 4 of docs/methods.md."""

import numpy as np

from qso.core.arrays import Array
from qso.numerics.gaussian_process import CUBIC, FAR, ROUGH, SKEW, WHITE
from qso.solvers.samples import Samples
from qso.solvers.trust import constants as c
from qso.solvers.trust.geometry import (
    candidates,
    greatest_expected_improvement,
    greatest_variance,
    permitted_steps,
)
from qso.solvers.trust.model import LocalModel, fit_statistics
from qso.solvers.trust.subproblem import Subproblem


class Assessment:
    """All errors are standard deviations of the merit, and all are over one radius."""

    def __init__(
        self, model: LocalModel, samples: Samples, rng: np.random.Generator, approach: float
    ) -> None:
        self.model, self._rng = model, rng
        self.permitted = permitted_steps(samples, model.region, approach)
        sensitivities = model.sensitivities()
        self.subproblem = Subproblem(model, self.permitted)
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
        self.coefficient_error = float(errors[1:].max())
        """The largest error of the model's coefficients."""
        self.typical_change = max(float(np.sqrt(np.mean(self._change(self.candidates) ** 2))), step.decrease)
        """How much the model typically changes: the predicted decrease, or more."""

        fits = zip(self._shares, model.fits, strict=True)
        parts = sum(share * fit.over_a_radius() for share, (_, fit) in fits)

        def error(*terms: int) -> float:
            return float(np.sqrt(np.take(parts, terms).sum()))

        self.model_error = error(CUBIC, SKEW, FAR, ROUGH)
        """What no quadratic can follow."""
        self.roughness = error(ROUGH, WHITE)
        samples.search.note_fit(model.region.radius, self.statistics)

    def is_rough(self) -> bool:
        """Whether kinks, steps or noise matter more than the quadratic can tell."""
        threshold = max(c.ROUGH_CHANGE * self.typical_change, c.ROUGH_ERROR * self.model_error)
        return self.roughness > threshold and not (self.statistics()[0] or 0.0) >= c.CLOSE_FIT

    def statistics(self) -> tuple[float | None, ...]:
        """R², W² and skewness of the merit's quadratic, if there are enough points nearby to judge it."""
        model = self.model
        near = np.linalg.norm(model.steps, axis=1) <= c.DIAGNOSIS_REACH
        if near.sum() < max(c.FEWEST_TO_JUDGE, model.region.centre.size + 4):
            return None, None, None
        observed = model.data[near] @ self.weights
        residuals = observed - self._change(model.steps[near])
        return fit_statistics(observed, residuals - residuals.mean())

    def _posterior(self, steps: Array) -> tuple[Array, Array]:
        """The expected (f, c) at these steps, and the merit's covariance.

        Unlike the quadratic, this follows the kinks and steps that the data have shown.
        """
        model = self.model
        y, covariance = np.tile(model.outputs.value, (len(steps), 1)), np.zeros((len(steps), len(steps)))
        for share, (outputs, fit) in zip(self._shares, model.fits, strict=True):
            changes, errors = fit.posterior(steps)
            y[:, outputs] += changes
            covariance += share * errors
        values = y if model.functions.is_output else np.array(list(map(model.values, steps, y)))
        return values, covariance

    def improvement_points(self, count: int, pending: list[Array]) -> list[Array]:
        """The points of greatest expected improvement, among random ones of many lengths."""
        u, origin = self.step.u, np.zeros_like(self.step.u)
        extra = c.IMPROVEMENT_CANDIDATES + count
        moves = np.vstack([candidates(self.permitted, origin, self._rng, extra) for _ in range(2)])
        shortest, longest = np.log(c.IMPROVEMENT_LENGTHS)
        moves *= np.exp(self._rng.uniform(shortest, longest, (len(moves), 1)))
        moves[::4] += u  # a quarter lie round the step
        points = self.permitted.fold(np.vstack([np.outer(c.ALONG_THE_STEP, u), moves]))
        points = np.vstack([*pending, points[np.linalg.norm(points, axis=1) > c.NOT_THE_CENTRE]])
        values, covariance = self._posterior(np.vstack([origin, points]))
        merits = self.step.merit(values)
        gains = merits[0] - merits[1:]
        return list(points[greatest_expected_improvement(gains, covariance[1:, 1:], count, len(pending))])

    def geometry_points(self, count: int, planned: list[Array], pending: list[Array]) -> list[Array]:
        """The points at which the model is least sure, round the first planned one."""
        points = self.candidates
        if planned or pending or count > 1:
            around = planned[0] if planned else np.zeros_like(self.step.u)
            points = candidates(self.permitted, around, self._rng, 2 * count + around.size)
            points = around + c.GEOMETRY_SPREAD * (points - around)
        points, known = np.vstack([*planned, *pending, points]), len(planned) + len(pending)
        return list(points[greatest_variance(self._covariance(points), count, known)])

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
