"""Find a surrogate's answer, the next centre, and its rivals: step 8c of docs/methods.md."""

import numpy as np
from scipy.spatial import distance

from qso.core.arrays import Array, Indices, Mask
from qso.numerics.kriging import PATH_ROUGH, PATH_SLOPE, PATH_SMOOTH, WHITE
from qso.solvers.neighbours import neighbours
from qso.solvers.samples import Samples
from qso.solvers.trust import constants as c
from qso.solvers.trust.geometry import in_ball
from qso.solvers.trust.rating import Rater, Rating


class Candidates:
    def __init__(self, rater: Rater, samples: Samples, rng: np.random.Generator) -> None:
        self.rater, self._model, self._rng = rater, rater.model, rng
        model, step, regional = rater.model, rater.step, rater.failures.regional
        steps, chosen = self._along_the_step(), self._promising(samples.values[model.rows])
        first = rater.rate(np.vstack([steps, model.steps[chosen]]))
        if step.length and not model.space.integers:  # the smooth part meets an equality exactly there
            first.y[1], first.values[1] = model.outputs(step.u), model.values(step.u)
        self.rows, self.known = model.rows[chosen], first.at(slice(len(steps), None))

        trusted = self.known if regional else first.at(self._is_near_a_row(first.points))
        self.answer = trusted.at(rater.best(trusted))
        best = self.answer.points if regional else first.points[rater.best(first)]
        self.rivals = self._rivals(
            best, steps[: len(c.STEP_SHARES)], first.points[np.argsort(first.bounds)[: c.PARENTS]]
        )
        self.centre = best if regional else self.rivals.points[rater.best(self.rivals)]

    def contrast(self, length: int) -> float:
        """By how much the outer part of the region differs from its best, over the noise of a row."""
        distances, outputs = np.linalg.norm(self.rivals.points, axis=1), self._model.outputs
        outer = distances >= min(self.rater.reach / 2, np.quantile(distances, c.OUTER))
        lagrangian = self.rivals.values @ self.rater.step.multipliers
        differences = np.nan_to_num(np.abs(lagrangian[outer] - lagrangian[0]), nan=np.inf)
        own = [
            fit.parameters.variances[[WHITE, PATH_SLOPE, PATH_SMOOTH, PATH_ROUGH]].sum()
            for fit in outputs.fits
        ]
        noise = np.sqrt(outputs.shares(self.rater.weights) @ own / length)
        return float(np.quantile(differences, 0.5, method="lower") / max(noise, c.TINY))

    def _is_near_a_row(self, points: Array) -> Mask:
        """A model may be blind to a steep wall, above all one at a bound, beyond what was simulated."""
        rows, permitted = self._model.steps, self._model.region.permitted(self._model.space)
        distances = distance.cdist(points, rows)
        room, rooms = permitted.slack(points), permitted.slack(rows[distances.argmin(axis=1)])
        clear = (room >= c.TRUSTED_ROOM * rooms - c.SAME_POINT).all(axis=1)
        return np.asarray((clear & (distances.min(axis=1) <= c.TRUSTED)) | (distances.min(axis=1) == 0))

    def _promising(self, values: Array) -> Indices:
        """Each rating calls the user's functions, so then only the best and the nearest rows get one."""
        model = self._model
        if model.functions.is_output:
            return np.arange(len(values))
        by_merit, by_distance = (
            np.argsort(self.rater.step.merit(values)),
            np.argsort(np.linalg.norm(model.steps, axis=1)),
        )
        feasible_first = np.lexsort((values[:, 0], ~model.functions.met(values).all(axis=1)))
        return np.unique([order[: c.KNOWN_POINTS] for order in (by_merit, by_distance, feasible_first)])

    def _along_the_step(self) -> Array:
        """The centre and the step come first. With whole variables their neighbours come last."""
        space, region, u = self._model.space, self._model.region, self.rater.step.u
        if not space.integers:
            return np.outer(c.STEP_SHARES, u)
        xs = [space.x(region.z(share * u)) for share in c.STEP_SHARES]
        if (whole := self.rater.subproblem.whole(u)) is not None:
            xs.insert(1, whole)
        return region.u(space.z(np.array([*xs, *neighbours(space, xs[0]), *neighbours(space, xs[1])])))

    def _rivals(self, best: Array, steps: Array, parents: Array) -> Rating:
        """Random points round the best, round other good ones, and all over; then round the best of those."""
        count = c.POOL if self._model.functions.is_output else c.POOL // 2  # each calls the user's code
        pool = [best, steps, parents, self._around(best[None], count), self._around(parents, count // 3)]
        rating = self.rater.rate(np.vstack([*pool, self._all_over(count // 3)]))
        parents = rating.points[np.argsort(-rating.improvement)[: c.PARENTS]]
        return rating.joined(self.rater.rate(np.vstack([best, self._around(parents, count // 3)])))

    def _around(self, parents: Array, count: int) -> Array:
        """Moves of all lengths, in some or all variables. Half of them follow the active constraints."""
        rng, n, outputs, step = self._rng, parents.shape[1], self._model.outputs, self.rater.step
        shares = outputs.shares(self.rater.weights) + c.TINY
        logs = shares / shares.sum() @ np.log([fit.parameters.lengths for fit in outputs.fits])
        moved = rng.random((count, n)) < rng.uniform(0, 2, (count, 1))
        moved[range(count), rng.integers(n, size=count)] = True
        shortest, longest = np.log(c.MOVE_LENGTHS)
        moves = rng.standard_normal((count, n)) * moved / np.sqrt(moved.sum(axis=1, keepdims=True))
        moves *= np.exp(logs - logs.mean() + rng.uniform(shortest, longest, (count, 1)))
        if (active := np.flatnonzero(step.multipliers[1:])).size:
            normals = self.rater.subproblem.jacobian(step.u)[1 + active] / step.merit.units[active, None]
            moves[::2] -= moves[::2] @ np.linalg.pinv(normals) @ normals
        return self._simulable(parents[rng.integers(len(parents), size=count)] + moves, c.NOISY_APPROACH)

    def _all_over(self, count: int) -> Array:
        """Many have some or all variables at bounds, where an optimum often lies and few points fall."""
        model, rng, reach = self._model, self._rng, self.rater.reach
        lower, upper = np.clip(
            (model.space.region.box() - model.region.centre) / model.region.radius, -reach, reach
        )
        shares = rng.random((count, lower.size))
        shares = np.where(
            rng.random(shares.shape) < rng.uniform(0, c.AT_BOUNDS, (count, 1)), shares.round(), shares
        )
        return self._simulable(lower + shares * (upper - lower), 1.0)

    def _simulable(self, points: Array, approach: float) -> Array:
        space, region = self._model.space, self._model.region
        points = region.permitted(space, approach).clip(in_ball(points, self.rater.reach))
        if not (space.integers or space.curved):
            return points
        if len(space.ties) and space.integers:  # each takes a MILP to round
            points = points[: c.TIED_POINTS]
        return region.u(space.z(np.array([space.x(z) for z in region.z(points)])))
