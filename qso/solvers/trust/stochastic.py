"""A stochastic trust-region method on the simulator's own gradients: step 12 of docs/methods.md."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from qso.core.arrays import Array
from qso.numerics.gaussian_process import PATH_ROUGH, PATH_SLOPE, WHITE
from qso.numerics.gradient_regression import GradientRegression
from qso.solvers.gradient_check import CHECK_TURN
from qso.solvers.protocol import Asking, Stop
from qso.solvers.samples import Groups, Samples
from qso.solvers.trust import constants as c
from qso.solvers.trust.bayesian import CONVERGED, widest_radius
from qso.solvers.trust.geometry import permitted_steps
from qso.solvers.trust.model import (
    LocalModel,
    ModelFitter,
    TrustRegion,
    all_outputs,
    most_noisy_rows,
    row_length,
)
from qso.solvers.trust.subproblem import Subproblem


def has_gradients(samples: Samples) -> bool:
    """Enough of them to do better than step 8, which makes more of the values."""
    known = samples.known_derivatives()
    return bool(known.size and known.mean() >= c.KNOWN_SHARE and not samples.space.integers)


class _Round(NamedTuple):
    nfev: int
    centre: Array


class _Local:
    """A model, with the step that it proposes within `reach` of its centre."""

    def __init__(self, model: LocalModel, samples: Samples, reach: float, caution: float) -> None:
        self.model, region, sensitivities = model, model.region, model.sensitivities()
        if samples.search.store.fails_by_chance():
            permitted = region.permitted(samples.space, c.NOISY_APPROACH)
        else:
            permitted = permitted_steps(samples, region, c.NOISY_APPROACH)
        errors = np.zeros(model.columns.size)
        for outputs, fit in model.fits:
            errors[outputs] = fit.sizes * fit.value_error
        margins = caution * np.linalg.norm(sensitivities[1:] * errors, axis=1)
        self.step = Subproblem(model, permitted, margins).solve(reach / region.radius)
        self.trial = samples.space.nearest(region.z(self.step.u))
        self.length = float(self.step.length * region.radius)
        self.on_the_edge = self.length > c.ON_THE_EDGE * reach
        self.permitted, self._weights = permitted, self.step.multipliers @ sensitivities
        self._shares = [float(((self._weights[own] * fit.sizes) ** 2).sum()) for own, fit in model.fits]

    def merits(self, zs: Array) -> Array:
        return self.step.merit(np.array([self.model.values(u) for u in self.model.region.u(zs)]))

    def errors(self, zs: Array) -> Array:
        """Of the merit's differences from the first point."""
        steps, fits = self.model.region.u(zs), zip(self._shares, self.model.fits, strict=True)
        covariance = np.sum([share * fit.covariance(steps) for share, (_, fit) in fits], axis=0)
        return np.sqrt(np.maximum(covariance.diagonal() + covariance[0, 0] - 2 * covariance[0], 0.0))

    def contrast(self, length: int) -> float:
        """By how much the Lagrangian bends over a radius, over the noise of a difference on one path."""
        model, fits = self.model, zip(self._shares, self.model.fits, strict=True)
        noise = sum(
            share * fit.over_a_radius()[[WHITE, PATH_SLOPE, PATH_ROUGH]].sum() for share, (_, fit) in fits
        )
        ends = np.vstack([sign * np.eye(model.region.centre.size) for sign in (1, -1)])
        lagrangian = np.array([model.values(u) for u in [0 * ends[0], *ends]]) @ self.step.multipliers
        bend = np.abs(
            np.nan_to_num(np.add(*np.split(lagrangian[1:], 2)) / 2 - lagrangian[0], nan=np.inf)
        ).mean()
        return float(bend / max(np.sqrt(noise / length), c.TINY))


class StochasticDescent:
    """Each sample path has two points. Their gradients give the curvature, and their values check them."""

    def __init__(self, samples: Samples, centre: Array, radius: float, rng: np.random.Generator) -> None:
        self._samples, self._search, self._space, self._rng = samples, samples.search, samples.space, rng
        self.centre, self._reach, self._spread = centre, radius, c.FIRST_SPREAD * radius
        self._fitter, self._n = ModelFitter(samples), centre.size
        self._rounds: list[_Round] = []
        self._active, self._turn = 1, 0
        self._settled = False

    def run(self, tolerance: float) -> Asking[Stop | None]:
        """None if the gradients prove wrong."""
        search, samples, local = self._search, self._samples, self._assess(self.centre)
        while has_gradients(samples):
            self._recommend(local)
            if search.halted and not search.expects_results:
                return search.stop(None, self._settled)
            if max(self._spread, local.length) < tolerance or np.abs(self.centre).max() >= c.FURTHEST:
                return search.stop(CONVERGED, True)
            before, first = search.spent, len(samples)
            yield from self._simulate(local)
            if search.spent == before and not search.halted:
                return search.stop("all the points that it would try are known", True)
            local = self._move(local, first)
            self._adapt(local, search.spent - before)
        return None

    def _assess(self, centre: Array) -> _Local:
        """Step 12a."""
        radius = max(self._spread, min(self._reach, self._last_move()))
        model = self._fitter.smoothed(TrustRegion(centre, radius, np.eye(self._n)))
        for outputs, fit in model.fits:
            if isinstance(fit, GradientRegression):
                self._samples.check.weigh(model.columns[outputs].tolist(), fit.bias_evidence)
        local = _Local(model, self._samples, self._reach, -ndtri(c.RISK / self._active))
        self._active = max(int(np.count_nonzero(local.step.multipliers[1:])), 1)
        self._search.note_fit(radius, partial(tuple, [None] * 3))
        return local

    def _last_move(self) -> float:
        centres = [past.centre for past in self._rounds[-c.RECENT_MOVES :]]
        return (
            max(float(np.linalg.norm(centre - self.centre)) for centre in centres) if centres else self._reach
        )

    def _simulate(self, local: _Local) -> Asking[None]:
        """Step 12b. An asynchronous search keeps free workers busy there until it knows the trial point."""
        search, samples, length = self._search, self._samples, self._length()
        search.explain(
            "radius %.3g; it tries the step of %.2g that the gradients propose", self._reach, local.length
        )
        trial, paths, x = local.trial, list[range](), self._space.x(local.trial)
        is_long = local.length >= c.LONG_STEP * self._spread
        while not paths or (
            search.expects_results and not any(search.store[x].outputs.keys() >= set(path) for path in paths)
        ):
            least = 1 if paths else len(local.model.rows) // (2 * c.ROWS_PER_POINT)
            count = -(-search.whole_batches(2 * max(least, 1), length) // 2)
            partners = [self.centre] * (is_long and not paths) + list(self._partners(local, count))
            groups: Groups = [([partner, trial], samples.new_path(length)) for partner in partners[:count]]
            yield from samples.wait() if search.halted else samples.submit(groups)
            paths += [path for _, path in groups]

    def _partners(self, local: _Local, count: int) -> Iterator[Array]:
        """By turns along unknown derivatives, along a suspected bias, and at random."""
        unknown, region = ~self._samples.known_derivatives().all(axis=0), local.model.region
        for _ in range(count):
            self._turn += 1
            direction, suspected = self._rng.standard_normal(self._n), self._samples.check.suspected
            if unknown.any() and self._turn % CHECK_TURN:
                direction *= unknown
            elif suspected.any() and self._turn % 2:
                direction = np.sign(direction[0]) * suspected
            elif not unknown.all():
                direction *= ~unknown
            length = self._spread * np.exp(self._rng.uniform(*np.log(c.PARTNER_LENGTHS)))
            u = local.step.u + length / region.radius * direction / np.linalg.norm(direction)
            yield region.z(local.permitted.fold(u[None])[0])

    def _length(self) -> int:
        return row_length(self._search, self._samples.lengths.sum(), most_noisy_rows(self._n))

    def _move(self, before: _Local, first: int) -> _Local:
        """Step 12c: the new model judges the step, and so do the values while the gradients are unproven."""
        samples, x = self._samples, self._space.x(before.trial)
        rows = [row for row in range(first, len(samples)) if np.array_equal(samples.x[row], x)]
        ratio, local = -np.inf, None
        if rows and not self._is_refuted(before, rows[0]):
            local = self._assess(before.trial)
            gain = -np.diff(local.merits(np.array([self.centre, before.trial])))[0]
            ratio = gain / before.step.decrease if before.step.decrease else 1.0
        if ratio > c.VERY_SUCCESSFUL:
            self._reach = min(max(self._reach, c.GROWTH * before.length), c.FURTHEST)
        elif ratio < c.SUCCESSFUL:
            self._reach = max(
                c.SHRINK * min(self._reach, c.GROWTH * before.length), c.LEAST_REACH * self._spread
            )
        if local and ratio > 0:
            self.centre = before.trial
            return local
        return self._assess(self.centre)

    def _is_refuted(self, before: _Local, row: int) -> bool:
        samples = self._samples
        if samples.check.is_borne_out() or samples.paths[row - 1] != samples.paths[row]:
            return False
        from_the_centre = np.array_equal(samples.x[row - 1], self._space.x(self.centre))
        return from_the_centre and bool(np.diff(before.step.merit(samples.values[[row - 1, row]]))[0] > 0)

    def _adapt(self, local: _Local, spent: int) -> None:
        """Step 12d: steer the spread to where the curvature shows in the values."""
        contrast = local.contrast(self._length()) * (self._spread / local.model.region.radius) ** 1.5
        pressure = np.clip(np.log(max(contrast, c.TINY) / c.PAIR_CONTRAST), *c.SPREAD_PRESSURES)
        widest = c.WIDEST_SPREAD * widest_radius(self._space, self.centre)
        self._spread = min(self._spread * float(np.exp(-c.SPREAD_PACE * pressure * (spent > 0))), widest)

    def _recommend(self, local: _Local) -> None:
        """Step 12e: of the way from the mean of the recent centres to the trial point, the best for sure."""
        search, model = self._search, local.model
        self._rounds.append(_Round(search.nfev, self.centre))
        recent = [past.centre for past in self._rounds if past.nfev >= c.EARLIER * search.nfev]
        mean = self._space.nearest(np.mean(recent, axis=0))
        is_near = local.length < c.LONG_STEP * self._spread
        zs = np.vstack([np.linspace(mean, self.centre, c.ANSWER_POINTS), *[local.trial] * is_near])
        merits, errors = local.merits(zs), local.errors(zs)
        values = np.array([model.values(u) for u in model.region.u(zs)])
        infeasible = ~model.functions.met(values).all(axis=1)
        best = int(np.lexsort((merits + c.ANSWER_CAUTION * errors, infeasible))[0])
        if np.isfinite(values[best]).all() and len(self._rounds) > 1:
            u = model.region.u(zs[best])
            search.recommend(self._space.x(zs[best]), all_outputs(self._samples, model, u, model.outputs(u)))

        both = np.array([zs[best], recent[0]])
        gain, whole = np.diff(local.merits(both))[0], abs(search.history[0].fun - search.history[-1].fun)
        is_small = bool(gain <= max(c.PROGRESS_ERRORS * local.errors(both)[1], c.PROGRESS_SHARE * whole))
        self._settled = is_small and len(self._rounds) > c.PATIENCE and self._samples.check.is_borne_out()
