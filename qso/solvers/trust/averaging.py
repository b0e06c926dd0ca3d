"""Descent under noise: step 8 of docs/methods.md. The answer is the models' optimum, not the luckiest point.

Each round samples the centre and a simplex round it. Where it may, it does so on a sample path of
its own, with an intercept of its own in the regression: differences within a round have the benefit
of common random numbers, and the rounds together average over as many paths as the budget allows.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from qso.core.arrays import Array
from qso.core.functions import ProblemFunctions
from qso.solvers.protocol import Asking
from qso.solvers.samples import Samples
from qso.solvers.trust import constants as c
from qso.solvers.trust.assessment import Assessment
from qso.solvers.trust.geometry import simplex
from qso.solvers.trust.model import ModelFitter, TrustRegion, local_scale


@dataclass
class _Race:
    """An earlier centre that the later ones have yet to beat: a check on the models that needs none."""

    z: Array
    leads: list[float] = field(default_factory=list)  # over the centre, round by round
    values: list[Array] = field(default_factory=list)  # its (f, c)

    def is_won(self, functions: ProblemFunctions) -> bool | None:
        """Whether it is better than the centres that it has met, once that is clear."""
        if (count := len(self.leads)) < 2:
            return None
        infeasible = functions.violation(np.mean(self.values, axis=0))
        if infeasible or sum(self.leads) <= 0 or count > c.ROUNDS_AVERAGED:
            return False
        margin = c.RACE_ERRORS * np.std(self.leads, ddof=1) / math.sqrt(count)
        return True if count >= c.RACE_ROUNDS and np.mean(self.leads) > margin else None


class Averaging:
    def __init__(
        self, samples: Samples, region: TrustRegion, rng: np.random.Generator, settled: bool
    ) -> None:
        self._samples, self._search, self._region, self._rng = samples, samples.search, region, rng
        self.settled, self._n = settled, region.centre.size
        self._fitter = ModelFitter(samples)
        self._effort = 0.0  # simulations spent while noise was what held the search back
        self._safe = region.centre
        self._no_direction = False
        self._gaining: list[bool] = []
        self._blank: list[bool] = []
        self._exploration: list[Array] = []
        self._race = _Race(region.centre)

    def run(self, tolerance: float) -> Asking[None]:
        search, space = self._search, self._samples.space
        while self._region.goes_on(tolerance) and not search.halted:
            before = search.nfev
            centre, earlier = yield from self._sample()
            if search.halted:  # the part of a round that was run still tells something
                if search.exhausted and len(self._samples) > self._n + 2:
                    self._recommend(local := self._assess(), self._move(local))
            elif centre is None:
                self._region = self._region.moved(self._safe, c.AFTER_FAILURE)
            elif not (self._no_direction and self._find_way_out(centre)):
                local, self._safe = self._assess(), self._region.centre
                u, self._no_direction = self._move(local), local.subproblem.no_direction
                factor, why = self._adapt(local, search.nfev - before)
                if self._earlier_centre_wins(local, centre, earlier):
                    u, factor, why = self._region.u(self._race.z), c.RETREAT, "an earlier centre was better"
                search.explain("radius %.3g, since %s", factor * self._region.radius, why)
                self._recommend(local, u)
                # Far out, every other round: there may be better beyond a plateau.
                far = [] if self._exploration else local.improvement_points(1, *c.EXPLORATION_LENGTHS)
                self._exploration = list(map(self._region.z, far))
                grid = space.grid(z := space.nearest(self._region.z(u)))
                axes = local.reshaped(c.NOISY_RESHAPE * (self._region.radius > 2 * grid))
                self._region = TrustRegion(z, max(factor * self._region.radius, grid), axes)

    def _sample(self) -> Asking[tuple[int | None, int | None]]:
        """Returns the rows of the centre and of the earlier one."""
        region, n = self._region, self._n
        batch, fixed = self._search.plan.batch, self._search.plan.replications
        racing = not fixed and np.linalg.norm(region.u(self._race.z)) > 1e-9
        named = [region.centre, *[self._race.z] * int(racing), *self._exploration]
        count = len(named) + n + 1
        length = fixed or max(1, int(self._effort / (c.ROUNDS_AVERAGED * (n + 2))))
        places = math.ceil(count * length / batch) * batch  # spare ones go to replications, then to points
        length = fixed or places // count
        count = places // length - len(named)

        corners = np.vstack([simplex(n, self._rng) for _ in range(math.ceil(count / (n + 1)))])[:count]
        corners = corners * self._rng.uniform(*c.CANDIDATE_LENGTHS, (count, 1))
        corners = region.permitted(self._samples.space, c.NOISY_APPROACH).fold(corners)
        path = range(length) if fixed else self._samples.new_path(length)
        rows = yield from self._samples.simulate([*named, *region.z(corners)], path)
        return rows[0], rows[1] if racing else None

    def _find_way_out(self, centre: int) -> bool:
        """Where all was equally infeasible, go straight to a point of this round that is less so."""
        violations = list(map(self._search.functions.violation, self._samples.values[centre:]))
        if min(violations) < violations[0]:
            z = self._samples.z[centre + int(np.argmin(violations))]
            self._region = self._region.moved(z, c.SHRINK)
            self._fitter, self._no_direction, self._exploration = ModelFitter(self._samples), False, []
        return not self._no_direction

    def _assess(self) -> Assessment:
        model = self._fitter.smoothed(self._region)
        return Assessment(model, self._samples, self._rng, c.CAUTION, c.NOISY_APPROACH)

    def _move(self, local: Assessment) -> Array:
        """The step, cut short if its decrease is not resolved; or a known point that is clearly better."""
        step, u = local.step, local.step.u
        if local.subproblem.no_direction:
            return u
        confidence = step.decrease / max(c.EVIDENCE * local.decrease_error, c.TINY)
        if confidence < 1 and step.length > c.LEAST_NOISY_STEP:
            u = local.subproblem.solve(max(step.length * confidence, c.LEAST_NOISY_STEP)).u
        seen = local.model.steps[: c.KNOWN_POINTS]
        points = np.vstack([u, 0 * u, seen[(local.permitted.slack(seen) >= 0).all(axis=1)]])
        _, values, covariance = local.posterior(points)
        errors = np.sqrt(np.maximum(np.diag(covariance) + covariance[0, 0] - 2 * covariance[0], 0.0))
        errors[1] = 0.0  # staying needs no evidence
        excess = step.merit.excess(values)
        eligible = (excess <= excess[0]) & (np.linalg.norm(points, axis=1) <= c.FURTHEST_MOVE)
        return points[np.argmin(np.where(eligible, step.merit(values) + c.EVIDENCE * errors, np.inf))]

    def _adapt(self, local: Assessment, spent: int) -> tuple[float, str]:
        """Lengthen the paths while noise hides the step. Returns the factor for the radius, and why.

        The best radius is that at which what a quadratic misses is as large as the noise of the average.
        """
        step, model, radius, bias = local.step, local.model, self._region.radius, local.higher_order_error
        near = np.linalg.norm(model.steps, axis=1) < c.DIAGNOSIS_REACH
        replications = self._samples.lengths[model.rows[near]].sum()
        noise = local.noise / math.sqrt(max(replications / (self._n + 2), 1.0))
        error = math.hypot(local.decrease_error, local.limit_error)
        travelling = step.decrease > c.CLEAR_GAIN * error and step.length > c.ON_THE_EDGE
        self._effort *= c.EFFORT_DECAY if travelling else 1.0
        self._effort += spent * (noise > c.NOISE_LIMITED * local.model_error)
        self._note_progress(step.decrease, error)
        infeasible = model.functions.violation(model.values(step.u)) and radius < c.INFEASIBLE_RADIUS
        if local.subproblem.no_direction or infeasible:
            return c.WIDEN if radius < c.WIDEST else 1.0, "nothing in the region is feasible"
        if travelling:
            return c.NOISY_GROWTH if bias < c.MINOR * step.decrease else 1.0, "a long step gains clearly"
        room = radius < local_scale(self._region.centre)
        self._blank.append(not np.ptp(self._samples.y[-self._n - 2 :, model.columns], axis=0).any())
        if any(self._blank[-c.BLANK_ROUNDS :]):  # then a rare difference is no reason to shrink
            return c.NOISY_GROWTH if room and self._blank[-1] else 1.0, "whole rounds see no difference"
        # Steps that all paths share are worth a closer look only if they outweigh those of each path's own.
        misfit = local.model_error if local.model_error > c.MINOR * local.pointwise_noise else bias
        if math.hypot(bias, misfit) > noise:
            factor = c.NOISY_SHRINK if bias < c.FAR_ABOVE_NOISE * noise else c.SHRINK
            return factor, "the model's error exceeds the noise"
        needed = c.SURE if misfit > c.MINOR * noise else c.VERY_SURE
        if local.typical_change > needed * local.coefficient_error:
            return c.NOISY_SHRINK, "the model is well resolved"
        unresolved = local.typical_change < c.UNRESOLVED * local.coefficient_error
        if room and unresolved and local.pointwise_noise > c.MINOR * local.noise and bias < c.MINOR * noise:
            return c.UNRESOLVED_GROWTH, "noise hides the slope"
        return 1.0, "noise and the model's error are in balance"

    def _note_progress(self, decrease: float, error: float) -> None:
        """The search has settled unless round after round finds a clear gain that is not small by now."""
        history = self._search.history
        early = [entry for entry in history if entry.nfev <= self._search.nfev / 4][-1:] or history
        so_far = abs(early[0].fun - history[-1].fun)
        least = max(c.PROGRESS_ERRORS * error, c.PROGRESS_SHARE * so_far)
        self._gaining = [*self._gaining, decrease > least][-c.PROGRESS_ROUNDS :]
        self.settled = len(self._gaining) == c.PROGRESS_ROUNDS and not all(self._gaining)

    def _earlier_centre_wins(self, local: Assessment, centre: int, row: int | None) -> bool:
        if row is not None:
            own, theirs = self._samples.values[[row, centre]]
            self._race.leads.append(float(local.step.multipliers @ (theirs - own)))
            self._race.values.append(own)
        if (won := self._race.is_won(local.model.functions)) is not None:
            self._race = _Race(self._race.z if won else self._region.centre)
        return bool(won)

    def _recommend(self, local: Assessment, u: Array) -> None:
        """The next centre, unless failures or steps in the function make an untried point a gamble."""
        model, functions, y = local.model, local.model.functions, local.model.outputs(u)
        if not self._search.plan.stochastic:  # then a point has one value, which must be feasible too
            rows = model.rows[: c.KNOWN_POINTS]
            sound = [i for i, row in enumerate(rows) if not functions.violation(self._samples.values[row])]
            best, outputs, feasible = _best_rated(local, model.steps[sound]) if sound else (0, y, False)
            if feasible:
                outputs = self._fitter.all_outputs(model, model.steps[sound[best]], outputs)
                self._search.recommend(self._samples.x[rows[sound[best]]], outputs)
                return
        if len(self._samples.failed) or local.roughness > local.noise:
            points = np.vstack([0 * u, model.steps[: c.KNOWN_POINTS]])
            best, outputs, feasible = _best_rated(local, points)
            if feasible or functions.violation(model.values(u)):
                u, y = points[best], outputs
        x = model.space.x(model.region.z(u))
        if model.space.integers:
            y = y + model.outputs(model.region.u(model.space.z(x))) - model.outputs(u)
        if np.isfinite(functions.modelled(x, y)).all():
            self._search.recommend(x, self._fitter.all_outputs(model, u, y))


def _best_rated(local: Assessment, points: Array) -> tuple[int, Array, bool]:
    """The point with the lowest upper bound on its merit, its outputs, and whether they are feasible."""
    ys, values, covariance = local.posterior(points)
    merits = local.step.merit(values) + c.EVIDENCE * np.sqrt(np.maximum(np.diag(covariance), 0.0))
    violations = list(map(local.model.functions.violation, values))
    best = min(range(len(points)), key=lambda i: (violations[i], merits[i]))
    return best, ys[best], not violations[best]
