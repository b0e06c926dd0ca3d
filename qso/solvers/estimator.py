"""The gradient estimator (thesis §2.4.2): fit a quadratic, test it, and shrink until it passes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from qso import quadfit
from qso.core.arrays import Array, Mask
from qso.core.errors import ProblemError
from qso.core.outputs import imputed
from qso.core.settings import Table
from qso.core.streams import solver_generator
from qso.solvers.protocol import Asking
from qso.solvers.samples import Rows, Sample, SamplePath

_CROWDED = 0.05  # points nearer to each other than this share of the radius count as one


class EstimatorOptions(Table):
    """The options of appendix C. Lengths are in units of each variable's scale."""

    radius: float = Field(default=0.1, gt=0, allow_inf_nan=False)  # QS_SR
    min_radius: float = Field(default=1e-7, gt=0)  # QS_MR
    shrink: float = Field(default=0.4, gt=0, lt=1)  # QS_UR
    max_fits: int = Field(default=30, ge=1)  # QS_MT
    points: int | None = Field(default=None, ge=3, le=100_000)  # QS_NP
    extra_points: int = Field(default=0, ge=0, le=100_000)  # QS_NW
    sampling_fraction: float = Field(default=1.0, gt=0, le=1)  # QS_DR
    sampling_seed: int | None = Field(default=None, ge=0)  # QS_SD
    same_point: float = Field(default=1e-12, ge=0)  # QS_RX
    r_squared: float = Field(default=0.999, ge=0, le=1)  # QS_R2
    adjusted: bool = True  # QS_FG, bit 2
    normality_test: bool = True  # QS_FG, bit 3
    significance: float = 0.05  # QS_AL
    fit_fraction: float = Field(default=1.0, ge=0.5, le=1)  # QS_PF
    skew_threshold: float = Field(default=0.5, ge=0)  # QS_SW
    blocks: int = Field(default=20, ge=2)  # QS_FI

    @field_validator("significance")
    @classmethod
    def _tabulated(cls, level: float) -> float:
        if level not in quadfit.W2_CRITICAL:
            raise ValueError(f"W² is tabulated at {', '.join(map(str, quadfit.W2_CRITICAL))} only")
        return level

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if not self.same_point < self.min_radius <= self.radius:
            raise ValueError("same_point must be below min_radius, and min_radius at most radius")
        return self

    def generator(self, seed: int, leg: int = 0) -> np.random.Generator:
        return solver_generator(seed if self.sampling_seed is None else self.sampling_seed, leg)

    def points_needed(self, dimension: int) -> int:
        """Enough to determine the fit, and to leave residuals that the tests can judge."""
        coefficients = quadfit.coefficient_count(dimension)
        if self.points is not None and self.points <= coefficients:
            raise ProblemError(
                f"options.points: a fit in {dimension} dimensions needs more than {coefficients}"
            )
        return math.ceil((self.points or coefficients + max(5, coefficients // 2)) / self.fit_fraction)


@dataclass(frozen=True)
class Estimate:
    fit: quadfit.Fit
    radius: float
    accepted: bool
    noisy: bool
    """Accepted as a trend under white noise, not as a close fit."""


class Estimator:
    def __init__(self, options: EstimatorOptions, rng: np.random.Generator) -> None:
        self.options, self.rng = options, rng
        self.radius = self.ceiling = options.radius
        self.poor: dict[bytes, float] = {}  # the radius to go on from, where no fit was accepted

    def estimate(self, path: SamplePath, centre: Sample, tested: Mask) -> Asking[Estimate | None]:
        """Only the `tested` outputs have to pass. None if too many simulations fail near the centre."""
        options, key = self.options, centre.x.tobytes()
        radius = min(self.poor.pop(key, self.radius), self.ceiling)
        estimate = None
        for fits in range(options.max_fits):
            rows = yield from self._gather(path, centre, radius, at_least=options.extra_points if fits else 0)
            if path.samples.search.halted:
                return None
            smaller = options.shrink * radius
            if len(rows) > quadfit.coefficient_count(centre.z.size):
                z, y = path.samples.z[rows], imputed(path.samples.y[rows])
                distances, fit = self._fit(z, y, centre, radius, tested)
                close = (fit.adjusted_r_squared if options.adjusted else fit.r_squared) >= options.r_squared
                white = options.normality_test & fit.white(options.significance)
                rejected = tested & ~close & ~white
                estimate = Estimate(fit, radius, not rejected.any(), noisy=bool((tested & ~close).any()))
                first = int(tested.argmax())
                statistics = (fit.adjusted_r_squared[first], fit.w_squared[first], fit.skewness[first])
                path.samples.search.note_fit(radius, partial(tuple, statistics))
                verdict = "accepted" if estimate.accepted else "rejected, so the radius shrinks"
                path.samples.search.explain("the fit within a radius of %.3g is %s", radius, verdict)
                if estimate.accepted:
                    # Under noise, a wider sample gives the better slope for as long as it passes.
                    self.radius = min(radius * (1 + options.shrink * estimate.noisy), self.ceiling)
                    return estimate
                worst = int(np.where(rejected, fit.w_squared, -1.0).argmax())
                smaller = self._smaller(distances, fit.residuals[:, worst], radius)
            if radius <= options.min_radius:
                break
            radius = max(smaller, options.min_radius)
        self.poor[key] = radius
        return estimate

    def sample(self, path: SamplePath, zs: Sequence[Array] | Array) -> Asking[Rows]:
        """A stored point stands for any that is within `same_point` of it."""
        near = [path.rows_near(z, self.options.same_point, norm=1) for z in zs]
        points = [path.samples.z[rows[0]] if rows else z for z, rows in zip(zs, near, strict=True)]
        return (yield from path.samples.simulate(points, path.replications))

    def _gather(self, path: SamplePath, centre: Sample, radius: float, at_least: int) -> Asking[list[int]]:
        """The stored points in the radius, and one batch of new ones for those that are missing."""
        stored = path.samples.z[path.rows_near(centre.z, radius * (1 + 1e-9))]
        missing = self.options.points_needed(centre.z.size) - _distinct(stored, _CROWDED * radius)
        # Stored points may be many and yet lie on one line, as those of a line search do.
        spread = np.linalg.svd(quadfit.design((stored - centre.z) / radius), compute_uv=False)
        unspanned = quadfit.coefficient_count(centre.z.size) - int((spread > 1e-4 * spread[0]).sum())
        if (count := max(missing, unspanned, at_least)) > 0:
            count += -count % path.points_in_a_batch  # workers that would idle make the fit better
            reach = radius * self.options.sampling_fraction
            yield from self.sample(path, path.samples.space.sample(centre.z, reach, count, self.rng))
        return path.rows_near(centre.z, radius * (1 + 1e-9))

    def _fit(
        self, z: Array, y: Array, centre: Sample, radius: float, tested: Mask
    ) -> tuple[Array, quadfit.Fit]:
        fit = quadfit.fit(z, y, centre.z, radius)
        count = max(math.ceil(self.options.fit_fraction * len(z)), quadfit.coefficient_count(z.shape[1]) + 1)
        if count < len(z):  # only this share of the points has to fit
            misfit = np.abs(fit.residuals) / np.maximum(np.abs(fit.residuals).max(axis=0), 1e-300)
            best = np.argsort((misfit * tested).max(axis=1), kind="stable")[:count]
            z, fit = z[best], quadfit.fit(z[best], y[best], centre.z, radius)
        return np.linalg.norm(z - centre.z, axis=1), fit

    def _smaller(self, distances: Array, residuals: Array, radius: float) -> float:
        o = self.options
        guided = quadfit.smaller_radius(
            distances, residuals, radius, skew_threshold=o.skew_threshold, blocks=o.blocks, shrink=o.shrink
        )
        return max(guided, o.shrink**2 * radius)  # one outlier beside the centre must not collapse it


def _distinct(points: Array, gap: float) -> int:
    """How many cells of a grid with this spacing hold a point."""
    return len(np.unique(np.round(points / gap), axis=0))
