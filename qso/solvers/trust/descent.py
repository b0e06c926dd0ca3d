"""One descent on a sample path: steps 1 to 6 of docs/methods.md."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial

import numpy as np

from qso.core.arrays import Array
from qso.solvers.protocol import Asking
from qso.solvers.samples import Rows, SamplePath, Samples
from qso.solvers.search import Waiting
from qso.solvers.trust import constants as c
from qso.solvers.trust.assessment import Assessment
from qso.solvers.trust.geometry import axis_design, first_length
from qso.solvers.trust.model import ModelFitter, TrustRegion


class Ending(Enum):
    CONVERGED = auto()
    ROUGH = auto()
    NOISY = auto()
    GIVEN_UP = auto()


class Path(SamplePath):
    """A sample path with a point that succeeded, and what its descents share."""

    def __init__(self, samples: Samples, replications: range, first: int) -> None:
        super().__init__(samples, replications, first)
        self.start = first
        self.settled = False

    @property
    def lowest(self) -> int:
        assert self.best is not None
        return self.best


@dataclass
class _Jump:
    """A step that a sure model got badly wrong. Somewhere along it the function leaves its slope."""

    beyond: Array
    slope: float
    chances: float = c.BISECTIONS


def _jump_between(region: TrustRegion, steps: list[Array], gains: Array) -> _Jump | None:
    """Among the steps of one batch: the gains keep their slope up to the best step, and then fall."""
    lengths = np.linalg.norm(region.z(np.array(steps)) - region.centre, axis=1)
    order = np.argsort(lengths)
    slopes, best = (gains[: len(steps)] / lengths)[order], int(gains[order].argmax())
    if 0 < best < len(steps) - 1 and abs(slopes[best] - slopes[0]) < c.STRAIGHT * slopes[best]:
        return _Jump(region.z(steps[order[best + 1]]), slopes[best])
    return None


class Descent:
    def __init__(self, path: Path, centre: int, radius: float, rng: np.random.Generator) -> None:
        self._path, self._samples, self._search, self._rng = path, path.samples, path.samples.search, rng
        self._n = path.samples.space.dimension
        self._fitter = ModelFitter(path.samples)
        self._centre, self._radius, self._widest = centre, radius, radius
        self._axes: Array = np.eye(self._n)
        self._tries = 0  # points without success at this radius
        self._rough_points = 0  # in rough rounds, since the last progress
        self._failed_rounds = 0  # in a row, while it follows the gradients
        self._needs_geometry = False
        self._jump: _Jump | None = None

    @property
    def region(self) -> TrustRegion:
        return TrustRegion(self._samples.z[self._centre], self._radius, self._axes)

    @property
    def _batch(self) -> int:
        return self._path.points_in_a_batch

    @property
    def _at_once(self) -> int:
        """The points that a round chooses at its start. Asynchronously, more follow as workers fall free."""
        return 1 + self._batch // c.POINTS_PER_STEP if self._search.plan.asynchronous else self._batch

    @property
    def _follows_gradients(self) -> bool:
        """Then the model is right near the centre, and a failed step only means that it was too long."""
        known = self._samples.known_derivatives()
        return bool(known.size and known.all() and self._failed_rounds < c.GRADIENT_FAILURES)

    def initial_design(self, again: bool = False) -> Asking[None]:
        """Step 1: try a step along each axis, moving on whenever that helps, to have a slope to start with.

        Stored points that already span the region will do, unless this is to look `again`. So will the
        simulator's own derivatives.
        """
        if (given := self._samples.known_derivatives().all(axis=0)).all():
            return
        stored = self.region.u(self._samples.z)
        near = stored[np.linalg.norm(stored, axis=1) <= c.SPANNING_REACH]
        if not again and np.linalg.matrix_rank(near, tol=c.SPANNING_SPREAD) == self._n:
            return
        self._explain("it tries a step along each axis, for a first model")
        moves = axis_design(self._n, self._rng, self._at_once)
        moves = moves * (
            self._rng.choice([-1.0, 1.0], self._n) if again else first_length(self._search.problem)
        )
        moves = moves[moves[:, ~given].any(axis=1)]
        for group in self._rng.permutation(moves)[:, None] if self._batch == 1 else [moves]:
            space, centre, known = self._samples.space, self.region.centre, len(self._samples)
            waiting = self._path.filling(partial(space.sample, centre, self._radius, rng=self._rng))
            enough = (
                self._n + again * self._batch
            )  # points; before a restart's come those of the last descent
            points = space.region_at(centre).fold(self.region.z(group))
            rows = yield from self._path.simulate(
                points, waiting._replace(enough=enough * len(self._path.replications))
            )
            found = [row for row in rows if row is not None] + self._others(known, rows)
            self._centre = min([self._centre, *found], key=self._path.rank)

    def run(self, tolerance: float, most_points: float = np.inf, rival: int | None = None) -> Asking[Ending]:
        """A descent that is unlikely to beat the row of its `rival` is given up."""
        distrusted = len(self._search.distrusted)  # more would mean that the radius has shrunk for nothing
        while self.region.goes_on(tolerance):
            if (
                len(self._samples) >= most_points
                or self._search.halted
                or len(self._search.distrusted) > distrusted
            ):
                return Ending.GIVEN_UP
            local = self._assess()  # steps 2 and 3
            if local.subproblem.no_direction:
                return Ending.GIVEN_UP
            if self._jump:  # step 4 chooses the kind of round, and each kind has its own steps 5 and 6
                yield from self._bisect(local, self._jump)
            elif self._follows_gradients or not local.is_rough():
                yield from self._smooth_round(local)
            elif self._rough_points <= max(c.ROUGH_POINTS * (self._n + 1), self._batch):
                yield from self._rough_round(local)
            else:
                return Ending.NOISY if (yield from self._is_noisy(local)) else Ending.ROUGH
            self._axes = local.reshaped(c.RESHAPE * min(self._batch, c.RESHAPE_POINTS))
            if rival is not None and self._is_behind(local, rival):
                return Ending.GIVEN_UP
        return Ending.CONVERGED

    def polish(self, tolerance: float) -> Asking[None]:
        """Between its kinks and steps a rough path is smooth. Follow it there, for as long as that pays."""
        patience = (2 * self._n + 6) // self._batch + 1  # rounds: enough for a new model, and a few steps
        trail = [self._samples.values[self._centre, 0]]
        worth = c.WORTHWHILE * abs(self._samples.values[self._path.start, 0] - trail[0])
        while self._radius > tolerance and not self._search.halted:
            if len(trail) > patience and not trail[-1 - patience] - trail[-1] > worth:
                return
            local = self._assess()
            yield from (self._bisect(local, self._jump) if self._jump else self._smooth_round(local))
            self._axes = local.reshaped(c.RESHAPE)
            trail.append(self._samples.values[self._centre, 0])

    def _assess(self) -> Assessment:
        # A blow-up at a bound costs a lone step one point, but a batch a whole round.
        # And a single replication may like a bound that the others would not.
        approach = 1.0 if self._batch == 1 and self._search.plan.replications else c.PATH_APPROACH
        model = self._fitter.through(self.region, self._centre)
        return Assessment(model, self._samples, self._rng, approach)

    def _smooth_round(self, local: Assessment) -> Asking[None]:
        """The classical round: try the model's step, and fill the batch with geometry-improving points."""
        step, level = local.step, abs(self._samples.values[self._centre, 0])
        follows = self._follows_gradients
        uncertain = not follows and local.coefficient_error > c.UNCERTAIN * local.typical_change
        resolved = follows or step.length > c.SHORT_STEP or step.decrease > local.decrease_error
        geometry_first = self._needs_geometry and uncertain and self._batch == 1
        worthwhile = resolved and step.decrease > c.ROUND_OFF * level
        steps = self._steps(local) if worthwhile and not geometry_first else []
        if steps:
            self._explain("it tries the model's step, of %.2g radii", step.length)
        else:
            self._explain("the model has no step to trust, so it samples where the model is least sure")
        spare = max(self._batch - len(steps), 0) if not self._search.plan.asynchronous else int(not steps)

        def geometry(count: int) -> list[Array]:
            return local.geometry_points(count, steps, self._outstanding(local))

        points = steps + (geometry(spare) if spare else [])
        waiting = self._filling(local, geometry)._replace(first_only=True)
        tried, gains, winner = yield from self._try(local, points, waiting)
        if tried and tried[0] is points[0]:  # else it is slow, which says nothing of the radius
            steps = [u for u in steps if any(u is other for other in tried)]
            self._update_radius(local, steps, gains, winner, uncertain)
            if follows:
                self._failed_rounds = self._failed_rounds + 1 if winner is None else 0

    def _update_radius(
        self, local: Assessment, steps: list[Array], gains: Array, winner: int | None, uncertain: bool
    ) -> None:
        """Step 6 of a smooth round. `gains` are the actual decreases of the merit, the steps' first."""
        step, error = local.step, c.JUMP_ERRORS * (local.decrease_error + local.model_error)
        ratio = gains[0] / step.decrease if steps else 0.0
        best = int(gains[: len(steps)].argmax()) if steps else 0
        seeks_jumps = not self._follows_gradients
        surprising = seeks_jumps and error < min(c.JUMP_ERRORS * step.decrease, step.decrease - gains[0])
        self._needs_geometry = False
        if steps and (ratio > c.SUCCESSFUL or gains[best] > c.SUCCESSFUL * step.decrease):
            factor = (c.GROWTH if ratio > c.VERY_SUCCESSFUL else 1) * np.linalg.norm(steps[best])
            self._radius = min(self._radius * np.clip(factor, c.LEAST_FACTOR, c.MOST_FACTOR), c.FURTHEST)
            self._tries = 0
            if seeks_jumps and winner == best:
                self._jump = _jump_between(local.model.region, steps, gains)
        elif steps and winner is None and step.length > c.ON_THE_EDGE and surprising:
            beyond = local.model.region.z(step.u)
            self._jump = _Jump(beyond, step.decrease / float(np.linalg.norm(beyond - self.region.centre)))
        elif uncertain and self._tries <= self._n:
            self._needs_geometry = bool(steps)
        else:
            self._radius *= c.SHRINK if uncertain else float(np.clip(step.length, c.SHRINK_FLOOR, c.SHRINK))
            self._tries = 0
            self._explain("that gained too little, so the radius has shrunk")

    def _steps(self, local: Assessment) -> list[Array]:
        step, steps = local.step, [local.step.u]
        for length in c.OTHER_LENGTHS[: self._batch // c.POINTS_PER_STEP]:
            solved = local.subproblem.solve(length if length > 1 else length * step.length).u
            for u in solved, local.permitted.nearest(length * step.u):  # else search along the line
                if (
                    min(np.linalg.norm(u - other) for other in (*steps, 0 * u))
                    > c.DISTINCT_STEP * step.length
                ):
                    steps.append(u)
                    break
        return steps

    def _is_noisy(self, local: Assessment) -> Asking[bool]:
        """Simulate very near the centre, where only noise shows, and not a kink. Then repeat the centre."""
        self._explain("the path is rough, so it tests very near the centre for noise")
        x, y, noisy = self._samples.x[self._centre], self._samples.y[self._centre], True
        waiting = self._filling(local, partial(self._improvement_points, local))
        for length in c.NOISE_TEST_STEPS:
            near = local.model.region.z(length * local.candidates[-1])
            (row,) = yield from self._path.simulate([near], waiting)
            if row is None or row == self._centre:
                noisy = False
                break
            change, y = (self._samples.y[row] - y)[local.model.columns], self._samples.y[row]
            if abs(local.weights @ np.nan_to_num(change)) <= c.NOISE_SHARE * local.roughness:
                return False
        return not (yield from self._search.repeats(x, waiting)) or noisy

    def _rough_round(self, local: Assessment) -> Asking[None]:
        """On a rough path a failed step says little, so the radius follows the points that were chosen."""
        self._explain("the path is rough, so it samples where the expected improvement is greatest")
        choose = partial(self._improvement_points, local)
        waiting = self._filling(local, choose)._replace(first_only=True)
        fruitless, values = self._rough_points, self._samples.values
        so_far = abs(values[self._path.start, 0] - values[self._centre, 0])
        points, gains, winner = yield from self._try(local, choose(self._at_once), waiting)
        if not points:
            return
        if gains.max() <= c.ROUGH_PROGRESS * so_far:  # between any two kinks there is a little to gain
            self._rough_points = fruitless + len(points)
        pace = c.ROUGH_PACE * min(self._batch, 2)
        self._radius *= (np.linalg.norm(points[winner or 0]) / c.ROUGH_LENGTH) ** pace
        if winner is None:
            self._radius = min(c.ROUGH_DECAY * self._radius, self._widest)
        self._widest = max(self._widest, self._radius)

    def _bisect(self, local: Assessment, jump: _Jump) -> Asking[None]:
        """Look for the jump, for as long as the gains keep to the slope before it."""
        self._explain("a sure step failed badly, so it bisects that step to find the jump")
        region = local.model.region
        points = list(np.outer(np.linspace(0, 1, self._at_once + 2)[1:-1], region.u(jump.beyond)))
        waiting = self._filling(
            local, lambda count: local.geometry_points(count, [], self._outstanding(local))
        )
        tried, gains, winner = yield from self._try(local, points, waiting)
        if winner is None:
            jump.beyond, jump.chances = region.z(points[0]), jump.chances - len(points)
        else:
            expected = jump.slope * np.linalg.norm(region.z(tried[winner]) - region.centre)
            jump.chances -= len(points) / 2 if abs(gains[winner] / expected - 1) < c.SAME_SLOPE else np.inf
        if jump.chances <= 0:
            self._jump, self._radius, self._tries = None, self._radius * c.SHRINK, 0

    def _try(
        self, local: Assessment, points: list[Array], waiting: Waiting
    ) -> Asking[tuple[list[Array], Array, int | None]]:
        """Step 5: simulate, and move to the best point if it is better.

        Returns the points with a result, their gains, and which won. Any that came meanwhile are last.
        """
        samples, region, known = self._samples, local.model.region, len(self._samples)
        found = yield from self._path.simulate(zs := [region.z(u) for u in points], waiting)
        arrived = [i for i, z in enumerate(zs) if not samples.is_outstanding(z, self._path.replications)]
        others = self._others(known, found)
        points = [*(points[i] for i in arrived), *region.u(samples.z[others])]
        rows = [*(found[i] for i in arrived), *others]
        merit, values = local.step.merit, samples.values
        here = merit(values[self._centre])
        gains = np.array([-np.inf if row is None else here - merit(values[row]) for row in rows])
        self._tries += len(rows)
        if not rows or (row := rows[winner := int(gains.argmax())]) is None or gains[winner] <= 0:
            return points, gains, None
        self._centre, self._rough_points = row, 0
        return points, gains, winner

    def _others(self, first: int, own: Rows) -> list[int]:
        """The rows of this path, from the `first` on, that came while a round waited for its `own`."""
        new = first + np.flatnonzero(self._samples.paths[first:] == self._path.replications[0])
        return [row for row in new.tolist() if row not in own]

    def _outstanding(self, local: Assessment) -> list[Array]:
        points = [local.model.region.u(z) for z, _ in self._samples.outstanding()[-c.MOST_PENDING :]]
        return [u for u in points if np.linalg.norm(u) <= c.PENDING_REACH]

    def _improvement_points(self, local: Assessment, count: int) -> list[Array]:
        return local.improvement_points(count, self._outstanding(local))

    def _filling(self, local: Assessment, choose: Callable[[int], list[Array]]) -> Waiting:
        return self._path.filling(lambda count: [local.model.region.z(u) for u in choose(count)])

    def _is_behind(self, local: Assessment, rival: int) -> bool:
        behind = float(np.subtract(*local.step.merit(self._samples.values[[self._centre, rival]])))
        optimistic_bound = c.OPTIMISM * max(local.typical_change, local.roughness)
        if behind > optimistic_bound:
            return self._radius < c.LOSING_RADIUS
        return behind >= 0 and self._radius < c.LOST_RADIUS

    def _explain(self, decision: str, *values: object) -> None:
        self._search.explain(f"radius %.3g; {decision}", self._radius, *values)
