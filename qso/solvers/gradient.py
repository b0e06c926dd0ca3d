"""The thesis's method (§2.4): a deterministic NLP solver on a sample path, with gradients from fits.

An NLP solver trusts its gradients, and stops where they no longer agree with the values. So it
is run in stages, each from the best point so far, and the radius shrinks between them.
"""

import warnings
from contextlib import suppress
from functools import partial
from typing import Any, Literal

import numpy as np
from pydantic import Field
from scipy import optimize

from qso import nlp
from qso.core.arrays import Array
from qso.core.functions import differentiate
from qso.core.streams import solver_generator
from qso.driver.evaluator import Evaluator
from qso.numerics.space import Space
from qso.solvers.estimator import Estimate, Estimator, EstimatorOptions, NoFit
from qso.solvers.path import Incumbent, Sample, SamplePath
from qso.solvers.start import best_stored, footholds

_REJECTED_TRIALS = 3  # short steps in a row that fail before a stage ends
_LONGEST_PATH = 1024
_ITERATIONS = 200  # of one stage


class Options(EstimatorOptions):
    solver: Literal["slsqp", "trust-constr", "mcp"] = "slsqp"
    radius: float = Field(default=0.25, gt=0, allow_inf_nan=False)
    tolerance: float = Field(default=1e-4, gt=0)


def solve(evaluator: Evaluator, space: Space, options: Options) -> str:
    """With replications left open, the path is made four times as long whenever it has been solved."""
    seed = evaluator.plan.seed if options.sampling_seed is None else options.sampling_seed
    rng = solver_generator(seed, evaluator.leg)
    fit_cost = options.points_needed(space.dimension)
    start, length = best_stored(evaluator, space)
    replications = evaluator.plan.replications or length
    while True:
        search = _Search(SamplePath(evaluator, space, replications, options.same_point), options, rng)
        try:
            reason = search.run(start)
        finally:
            search.take_stock()
        settled = replications > 1 and np.linalg.norm(search.best.z - start) <= options.tolerance
        start, replications = search.best.z, 4 * replications
        affordable = evaluator.remaining >= 4 * replications * fit_cost and replications <= _LONGEST_PATH
        if evaluator.plan.replications or settled or not affordable:
            return reason


class _StageOver(Exception):
    pass


class _Search:
    """Minimises over one sample path, and recommends the best point of it that has been simulated."""

    def __init__(self, path: SamplePath, options: Options, rng: np.random.Generator) -> None:
        self.path, self.options = path, options
        self.estimator = Estimator(options, rng)
        self._incumbent = Incumbent(path)
        self.take_stock = self._incumbent.take_stock

    @property
    def best(self) -> Sample:
        assert self._incumbent.best
        return self._incumbent.best

    def run(self, start: Array) -> str:
        for zs in footholds(self.path.evaluator, self.path.space, start, self.estimator.rng):
            self.path.evaluate(zs)
            self.take_stock()
            if self._incumbent.best:
                break
        if self.path.space.dimension == 0:
            return "the bounds and linear constraints leave only one point"
        origin, margin = self.best, np.zeros_like(self.path.evaluator.functions.lower)
        idle = drowned = 0
        while True:
            stage = _Stage(self, origin, margin)
            with suppress(_StageOver, NoFit):
                stage.run()
            self.take_stock()
            if stage.estimate is None:
                return "too many simulations fail near the best point to go further"
            # SQP nears a curved constraint from outside, so its last point may be the one to go on from.
            end = (
                stage.iterate
                if stage.almost_feasible() and self.values(stage.iterate)[0] < self._incumbent.objective
                else self.best
            )
            moved, radius = float(np.linalg.norm(end.z - origin.z)), stage.estimate.radius
            origin, margin = end, stage.margin_needed()
            if moved >= radius:
                idle = drowned = 0
            elif stage.drowned():
                drowned += 1
                if drowned == 3:
                    return "the remaining improvement is smaller than the roughness of the simulation"
                self.estimator.radius = self.estimator.ceiling = (
                    self.options.radius * self.options.shrink**drowned
                )
            else:
                idle = idle + 1 if moved <= self.options.tolerance else 0
                if (
                    idle >= (2 if end is self.best else 4) and not drowned
                ) or radius <= self.options.min_radius:
                    return "smaller radii no longer move the best point"
                shrink = self.options.shrink
                self.estimator.ceiling = max(
                    np.clip(moved, shrink ** (1 if stage.estimate.noisy else 2) * radius, shrink * radius),
                    self.options.min_radius,
                )

    def values(self, sample: Sample) -> Array:
        return self.path.evaluator.functions(sample.x, sample.y)


class _Stage:
    """One run of the NLP solver. SciPy's get the simulation's values, and only derivatives from the model."""

    def __init__(self, search: _Search, start: Sample, margin: Array) -> None:
        self._search, self._space = search, search.path.space
        self._functions = search.path.evaluator.functions
        self._margin, self._region = margin, self._space.region_at(start.z)
        self.iterate = start
        self._trials: dict[bytes, Sample | None] = {}
        self._jacobians: dict[bytes, Array] = {}
        self._rejected = 0
        self.estimate: Estimate | None = None

    def run(self) -> None:
        start, region = self.iterate.z, self._region
        slopes = np.linalg.norm(self._jacobian(start), axis=1)
        assert self.estimate
        radius = self.estimate.radius
        if slopes[0] > 0:  # the part of the slope that presses against the bounds moves nothing
            descent = region.nearest(start - radius * self._jacobian(start)[0] / slopes[0]) - start
            slopes[0] *= max(np.linalg.norm(descent) / radius, 0.1)
        # In these units each function has slope 1, and a first step of length 1 is two radii long.
        # It is shorter along directions in which the fit curves up, as Newton's step would be.
        units = 2 * radius * np.where(slopes > 0, slopes, 1.0)
        curvatures, axes = np.linalg.eigh(self._hessian(np.eye(units.size)[0] / units) * (2 * radius) ** 2)
        step = 2 * radius * axes / np.sqrt(np.clip(curvatures, 1.0, 1e8))
        offset = np.zeros_like(units)
        offset[0] = self._values(start)[0]

        solver = self._search.options.solver
        values_at, jacobian_at = self._values, self._jacobian
        if solver == "mcp":
            values_at, jacobian_at = self._modelled, partial(differentiate, self._modelled)

        def values(u: Array) -> Array:
            return (values_at(start + step @ u) - offset) / units

        def jacobian(u: Array) -> Array:
            return jacobian_at(start + step @ u) @ step / units[:, None]

        def hessian(weights: Array) -> Array:
            return step.T @ self._hessian(weights / units) @ step

        lower, upper = self._functions.lower + self._margin, self._functions.upper - self._margin
        curved = solver != "slsqp"
        constraints = [
            optimize.LinearConstraint(region.faces @ step / radius, ub=region.slack(start) / radius)
        ] * bool(region.faces.size)
        for rows in (np.flatnonzero(lower == upper), np.flatnonzero(lower < upper)):
            pick = np.eye(units.size)[rows + 1]
            constraints += [
                optimize.NonlinearConstraint(
                    lambda u, pick=pick: pick @ values(u),
                    lower[rows] / units[rows + 1],
                    upper[rows] / units[rows + 1],
                    jac=lambda u, pick=pick: pick @ jacobian(u),
                    hess=(lambda u, v, pick=pick: hessian(v @ pick)) if curved else None,
                )
            ] * bool(rows.size)
        problem: dict[str, Any] = {
            "fun": lambda u: values(u)[0],
            "x0": np.zeros_like(start),
            "jac": lambda u: jacobian(u)[0],
            "hess": (lambda u: hessian(np.eye(units.size)[0])) if curved else None,
            "constraints": constraints,
        }
        if solver == "mcp":
            self._follow_fits(problem, step, units)
            return
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="scipy.optimize")
            options = {"gtol": 1e-7, "xtol": 1e-4} if curved else {"ftol": 1e-8}
            optimize.minimize(method=solver, options={"maxiter": _ITERATIONS} | options, **problem)

    def _follow_fits(self, problem: dict[str, Any], step: Array, units: Array) -> None:
        """Solve each fit's own problem within a box, and fit again where the simulation bears it out.

        The complementarity solver needs a gradient at every trial point, which only a fit gives cheaply.
        """
        start, u, reach = self.iterate.z, problem["x0"], 1.0
        for _ in range(_ITERATIONS):
            box = optimize.Bounds(u - reach, u + reach)
            trial = nlp.minimize(**problem | {"x0": u}, bounds=box, options={"maxiter": 20}).x
            if (length := np.abs(trial - u).max()) < 1e-4:
                return
            if self._better(start + step @ trial, units):
                self._jacobian(start + step @ trial)
                u, reach = trial, max(reach, 2 * length)
            else:
                reach = length / 4

    def _better(self, z: Array, units: Array) -> bool:
        """Whether the simulation at z beats the iterate in the objective, or else in the constraints."""
        if (sample := self._sample(z)) is None:
            return False
        new, old = self._search.values(sample), self._search.values(self.iterate)
        nearer = (self._functions.excess(new) - self._functions.excess(old)) @ (1 / units[1:]) < 0
        return bool(new[0] < old[0] or nearer)

    def almost_feasible(self) -> bool:
        """Whether the last point is infeasible, but within a radius of meeting each constraint."""
        values = self._search.values(self.iterate)
        return bool(
            self._functions.violation(values) and (self._functions.excess(values) <= self._reach()).all()
        )

    def margin_needed(self) -> Array:
        """By how much to tighten each inequality, if this stage came to rest just outside it."""
        if not self.almost_feasible():
            return self._margin / 4
        margin = self._margin / 2 + self._functions.excess(self._search.values(self.iterate))
        return np.minimum(
            margin, np.minimum(0.1 * self._reach(), (self._functions.upper - self._functions.lower) / 4)
        )

    def _reach(self) -> Array:
        """How much each constraint changes over a radius."""
        assert self.estimate
        return np.linalg.norm(self._jacobians[self.iterate.x.tobytes()][1:], axis=1) * self.estimate.radius

    def drowned(self) -> bool:
        """Whether the last fit owes more to roughness than to the trend, so that a smaller one is no use."""
        assert self.estimate
        tested = self._functions.note_use(self.iterate.x, self.iterate.y)
        return self.estimate.noisy and bool((self.estimate.fit.adjusted_r_squared[tested] < 0.5).any())

    def _sample(self, z: Array) -> Sample | None:
        if z.tobytes() not in self._trials:
            if not np.isfinite(z).all() or np.abs(z).max() > 1e30:
                raise _StageOver
            if self.estimate and np.linalg.norm(z - self.iterate.z) < self.estimate.radius:
                self._rejected += 1
                if self._rejected > _REJECTED_TRIALS:
                    raise _StageOver
            (sample,) = self._search.path.evaluate([z])
            self._search.take_stock()
            self._trials[z.tobytes()] = (
                sample if sample and np.isfinite(self._search.values(sample)).all() else None
            )
        return self._trials[z.tobytes()]

    def _values(self, z: Array) -> Array:
        slopes = self._jacobians[self.iterate.x.tobytes()]
        if sample := self._sample(z):
            # trust-constr also asks outside the region, where the functions are continued linearly.
            return self._search.values(sample) + (0 if self._region.holds(z) else slopes @ (z - sample.z))
        # A failure looks like a step uphill, which makes the solver go back. No fit sees this value.
        values = self._search.values(self.iterate)
        values[0] += max(
            np.linalg.norm(slopes[0]) * np.linalg.norm(z - self.iterate.z), 1e-9 * abs(values[0])
        )
        return values

    def _jacobian(self, z: Array) -> Array:
        if (sample := self._sample(z)) is None:
            return self._jacobians[self.iterate.x.tobytes()]
        if (key := sample.x.tobytes()) not in self._jacobians:
            search, tested = self._search, self._functions.note_use(sample.x, sample.y)
            estimate = search.estimator.estimate(search.path, sample, tested)
            search.take_stock()
            creeping = np.linalg.norm(sample.z - self.iterate.z) < 0.01 * estimate.radius
            self.iterate, self.estimate, self._rejected = sample, estimate, self._rejected * int(creeping)
            self._jacobians[key] = differentiate(self._modelled, sample.z)
        return self._jacobians[key]

    def _hessian(self, weights: Array) -> Array:
        def slope(z: Array) -> Array:
            return differentiate(lambda v: weights[None] @ self._modelled(v), z, 1e-4)[0]

        hessian = differentiate(slope, self.iterate.z, 1e-4)
        return (hessian + hessian.T) / 2

    def _modelled(self, z: Array) -> Array:
        """f and c, with outputs from the last fit, shifted to agree with the simulation at its centre."""
        assert self.estimate
        model = self.estimate.fit.model
        return self._functions.modelled(self._space.lift(z), self.iterate.y + model(z) - model.value)
