"""The thesis's method (§2.4): a deterministic NLP solver on a sample path, with gradients from fits.

An NLP solver trusts its gradients, and stops where they no longer agree with the values. So it
is run in stages, each from the best point so far, and the radius shrinks between them.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import numpy as np
from pydantic import Field
from scipy import optimize

from qso import nlp
from qso.core.arrays import Array
from qso.numerics.differences import jacobian
from qso.numerics.space import Space
from qso.solvers.callbacks import Answer, replayed
from qso.solvers.estimator import Estimator, EstimatorOptions
from qso.solvers.local_fit import LocalFit, local_fit
from qso.solvers.protocol import Asking, Stop
from qso.solvers.samples import SamplePath
from qso.solvers.search import Search
from qso.solvers.start import ONE_POINT, first_success, starting_point

_REJECTED_TRIALS = 3  # short steps in a row that fail before a stage ends
_LONGEST_PATH = 1024
_ITERATIONS = 200  # of one stage

Evaluate = Callable[[Array], Array]


class Options(EstimatorOptions):
    solver: Literal["slsqp", "trust-constr", "mcp"] = "slsqp"
    radius: float = Field(default=0.25, gt=0, allow_inf_nan=False)
    tolerance: float = Field(default=1e-4, gt=0)


def solve(search: Search, space: Space, options: Options) -> Asking[Stop]:
    """With replications left open, the path is made four times as long whenever it has been solved."""
    rng = options.generator(search.plan.seed, search.leg)
    fit_cost = options.points_needed(space.dimension)
    start, length = starting_point(search, space)
    replications = search.plan.replications or length
    while True:
        path = SamplePath.first(search, space, replications, one_round=True)
        reason = yield from _Minimisation(path, options, rng).run(start)
        while (yield from path.gradients_prove_wrong(rng)) and path.best is not None:
            reason = yield from _Minimisation(path, options, rng).run(path.samples.z[path.best])
        if path.best is None or search.halted:
            return Stop(None)
        settled = replications > 1 and np.linalg.norm(path.samples.z[path.best] - start) <= options.tolerance
        start, replications = path.samples.z[path.best], 4 * replications
        affordable = search.remaining >= 4 * replications * fit_cost and replications <= _LONGEST_PATH
        if search.plan.replications or settled or not affordable:
            return Stop(reason)


class _Minimisation:
    """Over one sample path, in stages."""

    def __init__(self, path: SamplePath, options: Options, rng: np.random.Generator) -> None:
        self.path, self.options, self.estimator = path, options, Estimator(options, rng)

    def sample(self, zs: Array) -> Asking[int | None]:
        """The row of the first point. The batch's other places go to the fit that may be needed there."""
        estimator, path, space = self.estimator, self.path, self.path.samples.space
        spare = -len(zs) % path.points_in_a_batch
        if spare and space.dimension and not path.rows_near(zs[0], self.options.same_point, norm=1):
            reach = min(estimator.radius, estimator.ceiling) * self.options.sampling_fraction
            centre = space.nearest(zs[0])
            zs = np.vstack([zs, space.sample(centre, reach, spare, estimator.rng)])
        rows = yield from estimator.sample(path, zs)
        path.recommend_best()
        return rows[0]

    def run(self, start: Array) -> Asking[str | None]:
        path, samples, search = self.path, self.path.samples, self.path.samples.search

        def evaluate(zs: Array) -> Asking[int | None]:
            yield from self.sample(zs)
            return path.best

        origin = yield from first_success(search, samples.space, start[None], self.estimator.rng, evaluate)
        if origin is None or not samples.space.dimension:
            return ONE_POINT
        margin, idle, noisy_stages = np.zeros_like(search.functions.lower), 0, 0
        distrusted = len(search.distrusted)  # more would mean that the radius has shrunk for nothing
        while not search.halted and len(search.distrusted) == distrusted:
            search.explain("it runs %s from the best point", self.options.solver)
            yield from (stage := _Stage(self, origin, margin)).run()
            if stage.estimate is None or path.best is None:
                return "too many simulations fail near the best point to go further"
            # SQP nears a curved constraint from outside, so its last point may be the one to go on from.
            lower = samples.values[stage.iterate, 0] < samples.values[path.best, 0]
            end = stage.iterate if stage.almost_feasible() and lower else path.best
            moved, radius = float(np.linalg.norm(samples.z[end] - samples.z[origin])), stage.estimate.radius
            origin, margin = end, stage.margin_needed()
            if moved >= radius:
                idle = noisy_stages = 0
            elif stage.estimate.is_mostly_noise:
                noisy_stages += 1
                if noisy_stages == 3:
                    return "the remaining improvement is smaller than the roughness of the simulation"
                self.estimator.ceiling = self.options.radius * self.options.shrink**noisy_stages
                self.estimator.radius = self.estimator.ceiling
            else:
                idle = idle + 1 if moved <= self.options.tolerance else 0
                at_rest = idle >= (2 if end == path.best else 4) and not noisy_stages
                if at_rest or radius <= self.options.min_radius:
                    return "smaller radii no longer move the best point"
                shrink = self.options.shrink
                least = shrink ** (1 if stage.estimate.noisy else 2) * radius
                self.estimator.ceiling = max(np.clip(moved, least, shrink * radius), self.options.min_radius)
        return None


class _Stage:
    """One run of the NLP solver. SciPy's get the simulation's values, and only derivatives from the model."""

    def __init__(self, owner: _Minimisation, start: int, margin: Array) -> None:
        self._owner, self._samples, self._search = owner, owner.path.samples, owner.path.samples.search
        self._functions, self._margin = self._search.functions, margin
        self._region = self._samples.space.region_at(self._samples.z[start])
        self.iterate = start
        self.estimate: LocalFit | None = None
        self._trials: dict[bytes, int | None] = {}
        self._jacobians: dict[int, Array] = {}
        self._hessians: dict[bytes, Array] = {}
        self._stencil: dict[bytes, Array] = {}  # like the Hessians, it is of the last fit
        self._rejected = 0
        self._over = False

    def run(self) -> Asking[None]:
        start, region = self._samples.z[self.iterate], self._region
        if (first := (yield from self._jacobian(start))) is None or self.estimate is None:
            return
        slopes, radius = np.linalg.norm(first, axis=1), self.estimate.radius
        if slopes[0] > 0:  # the part of the slope that presses against the bounds moves nothing
            descent = region.nearest(start - radius * first[0] / slopes[0]) - start
            slopes[0] *= max(np.linalg.norm(descent) / radius, 0.1)
        # In these units each function has slope 1, and a first step of length 1 is two radii long.
        # It is shorter along directions in which the fit curves up, as Newton's step would be.
        units = 2 * radius * np.where(slopes > 0, slopes, 1.0)
        curvatures, axes = np.linalg.eigh(self._hessian(np.eye(units.size)[0] / units) * (2 * radius) ** 2)
        step = 2 * radius * axes / np.sqrt(np.clip(curvatures, 1.0, 1e8))
        offset = np.zeros_like(units)
        offset[0] = self._samples.values[self.iterate, 0]

        def stated(values_at: Evaluate, jacobian_at: Evaluate, hessian_at: Evaluate) -> dict[str, Any]:
            return self._problem(
                lambda u: (values_at(start + step @ u) - offset) / units,
                lambda u: jacobian_at(start + step @ u) @ step / units[:, None],
                lambda weights: step.T @ hessian_at(weights / units) @ step,
                optimize.LinearConstraint(region.faces @ step / radius, ub=region.slack(start) / radius),
                units,
            )

        def by_scipy(answer: Answer) -> None:
            def asking(function: Callable[[Array], Any]) -> Evaluate:
                return lambda argument: answer(partial(function, argument))

            solver = self._owner.options.solver
            options = {"maxiter": _ITERATIONS} | (
                {"ftol": 1e-8} if solver == "slsqp" else {"gtol": 1e-7, "xtol": 1e-4}
            )
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", module="scipy.optimize")
                problem = stated(*map(asking, (self._values, self._jacobian, self._hessian)))
                optimize.minimize(method=solver, options=options, **problem)

        if self._owner.options.solver == "mcp":
            problem = stated(self._modelled, partial(_central, self._modelled), self._hessian)
            yield from self._follow_fits(problem, step, units)
        else:
            yield from replayed(by_scipy)

    def _problem(
        self, values: Evaluate, slopes: Evaluate, hessian: Evaluate, linear: Any, units: Array
    ) -> dict[str, Any]:
        """The arguments of `scipy.optimize.minimize`."""
        lower, upper = self._functions.lower + self._margin, self._functions.upper - self._margin
        curved, constraints = self._owner.options.solver != "slsqp", [linear] * bool(linear.A.size)
        for rows in (np.flatnonzero(lower == upper), np.flatnonzero(lower < upper)):
            pick = np.eye(units.size)[rows + 1]
            constraints += [
                optimize.NonlinearConstraint(
                    lambda u, pick=pick: pick @ values(u),
                    lower[rows] / units[rows + 1],
                    upper[rows] / units[rows + 1],
                    jac=lambda u, pick=pick: pick @ slopes(u),
                    hess=(lambda u, v, pick=pick: hessian(v @ pick)) if curved else None,
                )
            ] * bool(rows.size)
        return {
            "fun": lambda u: values(u)[0],
            "x0": np.zeros(self._samples.space.dimension),
            "jac": lambda u: slopes(u)[0],
            "hess": (lambda u: hessian(np.eye(units.size)[0])) if curved else None,
            "constraints": constraints,
        }

    def _follow_fits(self, problem: dict[str, Any], step: Array, units: Array) -> Asking[None]:
        """Solve each fit's own problem within a box, and fit again where the simulation bears it out.

        The complementarity solver needs a gradient at every trial point, which only a fit gives cheaply.
        """
        start, u, reach = self._samples.z[self.iterate], problem["x0"], 1.0
        for _ in range(_ITERATIONS):
            box = optimize.Bounds(u - reach, u + reach)
            trial = nlp.minimize(**problem | {"x0": u}, bounds=box, options={"maxiter": 20}).x
            if (length := np.abs(trial - u).max()) < 1e-4:
                return
            row = yield from self._sample(start + step @ trial)
            if row is not None and self._is_better(row, units):
                yield from self._jacobian(start + step @ trial)
                u, reach = trial, max(reach, 2 * length)
            else:
                reach = length / 4
            if self._over:
                return

    def _is_better(self, row: int, units: Array) -> bool:
        """Whether a simulation beats the iterate in the objective, or else in the constraints."""
        new, old = self._samples.values[[row, self.iterate]]
        nearer = (self._functions.excess(new) - self._functions.excess(old)) @ (1 / units[1:]) < 0
        return bool(new[0] < old[0] or nearer)

    def almost_feasible(self) -> bool:
        """Whether the last point is infeasible, but within a radius of meeting each constraint."""
        values = self._samples.values[self.iterate]
        near = (self._functions.excess(values) <= self._reach()).all()
        return bool(self._functions.violation(values) and near)

    def margin_needed(self) -> Array:
        """By how much to tighten each inequality, if this stage came to rest just outside it."""
        if not self.almost_feasible():
            return self._margin / 4
        margin = self._margin / 2 + self._functions.excess(self._samples.values[self.iterate])
        widths = self._functions.upper - self._functions.lower
        return np.minimum(margin, np.minimum(0.1 * self._reach(), widths / 4))

    def _reach(self) -> Array:
        """How much each constraint changes over a radius."""
        assert self.estimate
        return np.linalg.norm(self._jacobians[self.iterate][1:], axis=1) * self.estimate.radius

    def _sample(self, z: Array) -> Asking[int | None]:
        if z.tobytes() not in self._trials:
            if self.estimate and np.linalg.norm(z - self._samples.z[self.iterate]) < self.estimate.radius:
                self._rejected += 1
            self._over |= self._rejected > _REJECTED_TRIALS or not np.abs(z).max() <= 1e30
            self._trials[z.tobytes()] = None if self._over else (yield from self._owner.sample(z[None]))
            self._over |= self._search.halted
        return self._trials[z.tobytes()]

    def _values(self, z: Array) -> Asking[Array | None]:
        """Like `_jacobian`, it gives None once the stage is over."""
        slopes, row = self._jacobians[self.iterate], (yield from self._sample(z))
        if self._over:
            return None
        if row is not None:
            # trust-constr also asks outside the region, where the functions are continued linearly.
            beyond = 0 if self._region.holds(z) else slopes @ (z - self._samples.z[row])
            return self._samples.values[row] + beyond
        # A failure looks like a step uphill, which makes the solver go back. No fit sees this value.
        values = self._samples.values[self.iterate].copy()
        distance = np.linalg.norm(z - self._samples.z[self.iterate])
        values[0] += max(np.linalg.norm(slopes[0]) * distance, 1e-9 * abs(values[0]))
        return values

    def _jacobian(self, z: Array) -> Asking[Array | None]:
        row, path = (yield from self._sample(z)), self._owner.path
        if row is not None and row not in self._jacobians and not self._over:
            sample = self._samples[row]
            estimate = yield from local_fit(path, row, self._owner.estimator)
            path.recommend_best()
            self._over = estimate is None
            if estimate:
                creeping = np.linalg.norm(sample.z - self._samples.z[self.iterate]) < 0.01 * estimate.radius
                self.iterate, self.estimate, self._rejected = row, estimate, self._rejected * int(creeping)
                self._hessians, self._stencil = {}, {}
                self._jacobians[row] = _central(self._modelled, self._samples.z[row])
        return None if self._over else self._jacobians[self.iterate if row is None else row]

    def _hessian(self, weights: Array) -> Array:
        """At the iterate. Solvers ask for it at every step, and the same points serve all weights."""

        def weighted(z: Array) -> Array:
            if (place := z.tobytes()) not in self._stencil:
                self._stencil[place] = self._modelled(z)
            return weights[None] @ self._stencil[place]

        if (key := weights.tobytes()) not in self._hessians:
            hessian = _central(lambda z: _central(weighted, z, 1e-4)[0], self._samples.z[self.iterate], 1e-4)
            self._hessians[key] = (hessian + hessian.T) / 2
        return self._hessians[key]

    def _modelled(self, z: Array) -> Array:
        """f and c, with outputs from the last fit, shifted to agree with the simulation at its centre."""
        assert self.estimate
        model, y = self.estimate.model, self._samples.y[self.iterate]
        return self._functions.modelled(self._samples.space.lift(z), y + model(z) - model.value)


def _central(fun: Evaluate, z: Array, step: float = 1e-6) -> Array:
    return jacobian(fun, z, step * np.eye(z.size), step, central=True)
