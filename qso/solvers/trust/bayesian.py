"""Bayesian optimisation in a trust region, for noise and rough paths: step 8 of docs/methods.md."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial import distance
from scipy.special import ndtri

from qso.core.arrays import Array
from qso.numerics.kriging import Data
from qso.numerics.space import Space
from qso.solvers.protocol import Asking, Stop
from qso.solvers.samples import Groups
from qso.solvers.trust import constants as c
from qso.solvers.trust.acquisition import Design
from qso.solvers.trust.candidates import Candidates
from qso.solvers.trust.descent import Path
from qso.solvers.trust.failures import FailureModel
from qso.solvers.trust.geometry import in_ball
from qso.solvers.trust.model import all_outputs, local_scale, row_length
from qso.solvers.trust.rating import Rater, Rating
from qso.solvers.trust.surrogate import SurrogateFitter, most_rows

CONVERGED = "the radius fell below the tolerance"


class _Round(NamedTuple):
    nfev: int
    centre: Array
    value: float


def widest_radius(space: Space, centre: Array) -> float:
    """The distance to the furthest corner of the bounds, where there are any."""
    far = np.abs(space.region.box() - centre).max(axis=0)
    far = np.where(far < c.NO_BOUND, far, local_scale(centre) / np.sqrt(centre.size))
    return max(float(np.linalg.norm(far)), c.LEAST_GRIDS * space.grid(centre))


def opening_radius(space: Space, centre: Array, first_radius: float) -> float:
    """A small `first_radius`, which is that of the first descent, keeps this search near its start too."""
    share = min(1, c.GLOBAL_VARIABLES / centre.size) * min(1, first_radius / c.RADIUS)
    return widest_radius(space, centre) * share


def scattered(space: Space, centre: Array, radius: float, count: int, rng: np.random.Generator) -> Array:
    permitted = space.region_at(centre)
    lower, upper = np.clip(permitted.box() - centre, -radius, radius)
    return permitted.fold(centre + in_ball(rng.uniform(lower, upper, (count, centre.size)), radius))


class BayesianSearch:
    """On a path that is rough but not `noisy`, the best row is the answer, and it ends when progress does."""

    def __init__(self, path: Path, first_radius: float, rng: np.random.Generator, noisy: bool) -> None:
        samples = path.samples
        self._samples, self._search, self._space, self._rng = samples, samples.search, samples.space, rng
        self._centre, self._path, self._n = samples.z[path.lowest], path.replications, samples.space.dimension
        self.radius = opening_radius(self._space, self._centre, first_radius)
        self._fitter, self._failures = SurrogateFitter(), FailureModel(self._n)
        self._rough, self._first_row = None if noisy else path, len(samples)
        self._one_path = self._search.path_length is not None
        self._repeatable = self._one_path and not self._search.plan.stochastic
        self._group = max(c.LEAST_GROUP, int(c.GROUP_EACH * self._n))
        self._effort = float(samples.lengths.sum())  # simulations spent while noise held the search back
        out = len(samples.outstanding())  # free workers were given random points already
        few = len(samples) + out < (c.SCATTER if out else c.PATIENCE) * (self._n + 1)
        self._unexplored = noisy and few and not self._search.problem.constraints
        self._active = 1  # constraints
        self._rounds: list[_Round] = []
        self._settled = path.settled

    def run(self, tolerance: float) -> Asking[Stop]:
        search = self._search
        while True:
            found = self._assess()  # steps 8a to 8c
            self._recommend(found)
            if search.halted and search.expects_results:
                yield from self._samples.wait()
                continue
            if search.halted or self.radius < tolerance or np.abs(self._centre).max() >= c.FURTHEST:
                return search.stop(CONVERGED, self._settled)
            if self._rough and self._has_stalled(self._rough):
                return search.stop(None, True)
            before, length = search.spent, self._length()
            flat = not np.ptp(found.rater.model.data, axis=0).any()
            groups = self._scatter(length) if flat or self._unexplored else self._plan(found, length)  # 8d
            yield from self._samples.submit(groups)
            if search.spent == before and search.expects_results:
                yield from self._samples.wait()
            elif search.spent == before and not search.halted and len(self._rounds) > 1:
                return search.stop("all the points that it would try are known", True)
            if flat:  # 8e
                self.radius = min(c.WIDEN * self.radius, c.WIDEST * widest_radius(self._space, self._centre))
            else:
                self._adapt(found.contrast(length), max(search.spent - before, 0))

    def _assess(self) -> Candidates:
        model = self._fitter.fit(self._samples, self._centre, self.radius)
        self._failures.refit(self._samples, model.region.u, model.region.radius, most_rows(self._n))
        reach, caution = self.radius / model.region.radius, -ndtri(c.RISK / self._active)
        rater = Rater(model, self._failures, self._samples, reach, caution)
        self._active = max(int(np.count_nonzero(rater.step.multipliers[1:])), 1)
        self._search.note_fit(self.radius, partial(model.statistics, rater.weights))
        return Candidates(rater, self._samples, self._rng)

    def _recommend(self, found: Candidates) -> None:
        samples, model, answer = self._samples, found.rater.model, found.answer
        self._centre = self._space.nearest(model.region.z(found.centre))
        self._note_progress(found, float(answer.values[0]))
        if self._rough:
            self._rough.recommend_best()
        elif self._repeatable:  # then a point has one value, which is what counts for feasibility
            own: Rating = found.known._replace(values=samples.values[found.rows])
            row = found.rows[found.rater.best(own)]
            self._search.recommend(samples.x[row], samples.y[row])
        elif np.isfinite(answer.values).all():
            x = self._space.x(model.region.z(answer.points))
            self._search.recommend(x, all_outputs(samples, model, answer.points, answer.y))

    def _note_progress(self, found: Candidates, value: float) -> None:
        """The search has settled unless its latest part has brought a clear gain that is not small by now."""
        search, rater = self._search, found.rater
        self._rounds.append(_Round(search.nfev, self._centre, value))
        if len(self._samples) - self._first_row < c.PATIENCE * (self._n + 1):
            return
        for then in [earlier for earlier in self._rounds if earlier.nfev <= c.EARLIER * search.nfev][-1:]:
            both = rater.rate(np.array([found.centre, rater.model.region.u(then.centre)]))
            unclear = np.diff(both.values @ rater.step.multipliers)[0] <= c.PROGRESS_ERRORS * both.errors[1]
            near = np.linalg.norm(then.centre - self._centre) <= self.radius
            small = abs(then.value - value) <= c.PROGRESS_SHARE * abs(search.history[0].fun - value)
            self._settled = bool(small or (unclear and near))

    def _has_stalled(self, path: Path) -> bool:
        samples, since = self._samples, len(self._samples) - c.PATIENCE * (self._n + 1)
        if since < self._first_row:
            return False
        (missed, old), (misses, new) = min(map(path.rank, range(since))), path.rank(path.lowest)
        return missed == misses and old - new <= c.WORTHWHILE * abs(samples.values[path.start, 0] - new)

    def _length(self) -> int:
        if self._one_path:
            return len(self._path)
        return row_length(self._search, self._effort, most_rows(self._n))

    def _scatter(self, length: int) -> Groups:
        self._explain("it samples at random all over the region")
        self._unexplored = False
        self._path = self._path if self._one_path else self._samples.new_path(length)
        count = self._search.whole_batches(c.SCATTER * (self._n + 1), length)
        return [(scattered(self._space, self._centre, self.radius, count, self._rng), self._path)]

    def _plan(self, found: Candidates, length: int) -> Groups:
        """Each group of points stays on the current sample path or begins a new one, whichever tells more."""
        self._explain("it samples where that best settles which point is best")
        samples, model, groups = self._samples, found.rater.model, list[tuple[Array, range]]()
        count = self._search.whole_batches(max(self._group, len(model.rows) // c.ROWS_PER_POINT), length)
        if len(self._path) != length:
            self._path = samples.new_path(length)
        out = samples.outstanding()[-most_rows(self._n) :]
        sites = [(model.region.u(z), path.start, len(path)) for z, path in out]
        pending = Data(*map(np.array, zip(*sites, strict=True))) if out else None
        design = Design(found, count, self._path, pending, self._rng)
        zs, tried = model.region.z(design.points), [t.z for t in samples.trials if t.path == self._path.start]
        tried += [z for z, path in out if path == self._path]
        taken = (distance.cdist(zs, np.reshape(tried, (-1, self._n))) < c.SAME_POINT * self.radius).any(
            axis=1
        )
        most = (self._n + c.PATH_SPARE) * (1 + np.unique(samples.paths).size // c.PATHS_TO_JUDGE)
        room = most - len(tried)
        for size in map(len, np.array_split(range(count), max(count // self._group, 1))):
            stay, picks = design.extended(size, taken)
            if not self._one_path and room < most:
                leave, others = design.on_a_new_path().extended(size, np.zeros_like(taken))
                if room < size or c.NEW_PATH * leave.gain >= stay.gain:
                    self._path, room, taken[:] = samples.new_path(length), most, False
                    stay, picks = leave, others
            design, room, taken[picks] = stay, room - size, True
            groups.append((zs[picks], self._path))
        last = groups[-1][0]
        if (self._repeatable or self._rough) and len(last):  # only a simulated point can be the answer
            known = self._path.start in self._search.store[self._space.x(self._centre)].outputs
            last[-1] = last[-1] if known or taken[0] else self._centre
        return groups

    def _adapt(self, contrast: float, spent: int) -> None:
        """Steer the radius to where the outputs differ by some times their noise."""
        pressure = np.clip(np.log(max(contrast, c.TINY) / c.CONTRAST), *c.PRESSURES)
        radius = self.radius * np.exp(-pressure * min(c.PACE * spent / (self._n + 1), c.FASTEST_PACE))
        self.radius = min(
            max(radius, c.LEAST_GRIDS * self._space.grid(self._centre)),
            max(self.radius, widest_radius(self._space, self._centre)),
        )
        self._search.explain(
            "radius %.3g, since the outputs differ by %.2g times their noise", self.radius, contrast
        )
        self._effort += spent * (pressure < c.NOISELESS_PRESSURE)

    def _explain(self, decision: str) -> None:
        self._search.explain(f"radius %.3g; {decision}", self.radius)
