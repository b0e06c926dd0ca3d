"""Rate points by a surrogate, with margins for its errors: step 8b of docs/methods.md."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from qso.core.arrays import Array
from qso.numerics.pareto import expected_improvement
from qso.solvers.samples import Samples
from qso.solvers.trust import constants as c
from qso.solvers.trust.failures import FailureModel
from qso.solvers.trust.geometry import permitted_steps
from qso.solvers.trust.subproblem import Subproblem
from qso.solvers.trust.surrogate import Surrogate


class Rating(NamedTuple):
    """Of some points u, against the first."""

    points: Array
    y: Array
    values: Array
    """The objective and constraints."""
    errors: Array
    """Of the merit's differences."""
    bounds: Array
    """The merit with margins on the constraints, plus a share of that error."""
    improvement: Array
    reliability: Array

    def at(self, which: Any) -> "Rating":
        return Rating(*(column[which] for column in self))

    def joined(self, other: "Rating") -> "Rating":
        """With another against the same point."""
        return Rating(*(np.concatenate([a, b[1:]]) for a, b in zip(self, other, strict=True)))


class Rater:
    """Noisy constraints are kept `caution` standard errors inside their limits.

    `reach` is the trust region's radius, in the surrogate's units.
    """

    def __init__(
        self, model: Surrogate, failures: FailureModel, samples: Samples, reach: float, caution: float
    ) -> None:
        self.model, self.failures, self.reach, self._caution = model, failures, reach, caution
        self._sensitivities = sensitivities = model.sensitivities()
        region = model.region
        if failures.regional:
            permitted = permitted_steps(samples, region, c.NOISY_APPROACH)
        else:
            permitted = region.permitted(samples.space, c.NOISY_APPROACH)
        # An output may level off just inside its limit, and then no price would buy a wide margin.
        slacks = np.maximum(model.functions.slack(samples.values[model.rows]), 0.0).T
        self._most = c.MOST_MARGIN * np.array([np.median(own[own > 0]) if own.any() else 0 for own in slacks])
        errors = model.predict(0 * region.centre[None]).limit_errors(sensitivities)[0]
        self.subproblem = Subproblem(model, permitted, np.minimum(caution * errors, self._most))
        self.step = step = self.subproblem.solve(min(c.NOISY_STEP, reach))
        self.limit_weights = step.multipliers[1:] @ sensitivities[1:]
        """How much each output counts in the constraints' part of the Lagrangian, and in all of it."""
        self.weights = sensitivities[0] + self.limit_weights
        if not self.weights.any():  # none counts just here, but they will elsewhere
            self.weights = step.merit.penalty / step.merit.units @ np.abs(sensitivities[1:])

    def rate(self, points: Array) -> Rating:
        functions, merit, found = self.model.functions, self.step.merit, self.model.predict(points)
        values, limit_errors = self.model.values_at(points, found.y), found.limit_errors(self._sensitivities)
        margins = np.minimum(self._caution * limit_errors, self._most)
        cautious = replace(
            merit,
            lower=functions.lower + margins,
            upper=functions.upper - margins,
            penalty=c.STRICTNESS * merit.penalty,
        )
        errors = np.maximum(np.linalg.norm(found.contrasts * found.stretch * self.weights, axis=1), c.TINY)
        bounds = np.nan_to_num(cautious(values) + c.EVIDENCE * errors, nan=np.inf, posinf=np.inf)

        # The warp stretches how likely a gain is, but a gain itself lies near the first point's value.
        optimism = c.OPTIMISM_IF_CONSTRAINED if functions.lower.size else c.OPTIMISM_OF_ERRORS
        improvement = expected_improvement(merit(values[0]) - merit(values), optimism * errors)
        improvement *= np.linalg.norm(found.contrasts * self.weights, axis=1) / errors
        misses, reliability = functions.excess(values), self.failures.reliability(points)
        further = np.maximum(misses - misses[0], 0.0) / (limit_errors + c.LEAST_LIMIT_ERROR * merit.units)
        improvement *= (2 * ndtr(-further)).prod(axis=1) * reliability**c.AVOIDANCE
        return Rating(points, found.y, values, errors, bounds, np.nan_to_num(improvement), reliability)

    def best(self, rating: Rating) -> int:
        """Among the points that seldom fail, and among those the feasible ones, if there are any."""
        infeasible = ~self.model.functions.met(rating.values).all(axis=1)
        unreliable = rating.reliability < min(c.RELIABLE, rating.reliability.max())
        merit = self.step.merit.excess(rating.values) if infeasible.all() else rating.bounds
        return int(np.lexsort((merit, infeasible, unreliable))[0])
