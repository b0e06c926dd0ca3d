"""Search the whole box by expected improvement, for choices and for fronts: step 9 of docs/methods.md."""

from collections.abc import Callable

import numpy as np

from qso.core.arrays import Array, Indices
from qso.numerics import pareto
from qso.numerics.space import Space
from qso.solvers.protocol import Asking
from qso.solvers.samples import Groups, Samples
from qso.solvers.search import Search
from qso.solvers.trust import constants as c
from qso.solvers.trust.box import Box
from qso.solvers.trust.failures import FailureModel
from qso.solvers.trust.geometry import condition
from qso.solvers.trust.global_model import Forecast, GlobalModel
from qso.solvers.trust.model import row_length
from qso.solvers.trust.surrogate import SurrogateFitter, most_rows

ALL_KNOWN = "all the points that it would try are known"


class GlobalSearch:
    """`on_fit` gets each new model, to take its answer from."""

    def __init__(self, search: Search, space: Space, on_fit: Callable[[GlobalModel, Samples], None]) -> None:
        self._search, self._space, self._rng, self._on_fit = search, space, search.generator(), on_fit
        self._box, self._k = Box(search.problem, space, self._rng), search.problem.objectives
        self._fitter, self._failures = SurrogateFitter(), FailureModel(self._box.dimension)
        self._rivals: Array = np.empty((0, space.origin.size))  # the best candidates of the last round
        self._path, self._on_path, self._round = range(0), set[bytes](), 0
        self._handicaps: tuple[int, Array] | None = None
        self.model: GlobalModel | None = None
        self.all_known = False

    def run(self, until: float) -> Asking[None]:
        """Until so many simulations are spent, and then fit them."""
        search = self._search
        samples, self._on_path = Samples(search, self._space, search.path_length), set()
        yield from self._initial_design(samples)
        while len(samples):
            self.model = model = GlobalModel(samples, self._box, self._fitter, self._failures)
            self._on_fit(model, samples)
            if search.halted and search.expects_results:
                yield from samples.wait()
                continue
            if search.halted or search.spent >= until or self.all_known:
                return
            before, length, self._round = search.spent, self._length(), self._round + 1
            count = search.whole_batches(1 + len(samples) // c.ROWS_PER_PICK, length)
            search.explain("it samples %d points of the whole box, by their expected improvement", count)
            yield from samples.submit(
                self._on_paths(samples, self._picks(model, samples, count, length), length)
            )
            if search.spent == before and search.expects_results:
                yield from samples.wait()
            else:
                self.all_known = model.exact and search.spent == before and not search.halted

    def _initial_design(self, samples: Samples) -> Asking[None]:
        """Step 9a: the start, and points all over the box. While none of them works, more."""
        search, space, length = self._search, self._space, self._length()
        size = max(
            c.BOX_DESIGN * (space.dimension + 1),
            c.TRIALS_OF_A_CHOICE * max(space.choices.values(), default=0),
        )
        size = min(size, max(search.limit // (c.LEAST_DESIGNS * length), 1))
        start = space.origin if search.start is None else search.start
        for attempt in range(c.DESIGN_ATTEMPTS):
            if search.halted or len(samples) >= (1 if attempt or self.model else size):
                return
            search.explain("it samples all over the box, for a first model")
            count = search.whole_batches(size - len(samples) + 1, length)
            points = self._box.design(count - (not attempt))
            yield from samples.submit(
                self._on_paths(samples, points if attempt else np.vstack([start, points]), length)
            )
            while (
                search.expects_results
                and len(samples) <= size // 2
                and search.spent < c.PATIENCE * max(size * length, search.batch)
            ):
                yield from self._keep_busy(samples, length)
            while search.expects_results and not len(samples):
                yield from samples.wait()
            for row in (row for row, x in enumerate(samples.x) if not search.history and (x == start).all()):
                search.recommend(start, samples.y[row])  # gains count from here

    def _keep_busy(self, samples: Samples, length: int) -> Asking[None]:
        before = self._search.spent
        yield from samples.submit(
            self._on_paths(samples, self._box.design(self._search.whole_batches(1, length)), length)
        )
        if self._search.spent == before:
            yield from samples.wait()

    def _length(self) -> int:
        search = self._search
        return search.path_length or row_length(search, search.nfev, most_rows(self._box.dimension))

    def _on_paths(self, samples: Samples, xs: Array, length: int) -> Groups:
        """Under noise, a sample path takes some points, and none of them twice."""
        groups, room = list[tuple[list[Array], range]](), c.BOX_PATH * (self._space.dimension + 1)
        for x in xs:
            if self._search.path_length:
                self._path = range(length)
            elif len(self._on_path) in (0, room) or len(self._path) != length or x.tobytes() in self._on_path:
                self._path, self._on_path = samples.new_path(length), set()
            if not groups or groups[-1][1] != self._path:
                groups.append(([], self._path))
            groups[-1][0].append(
                self._space.z_of_stored(x) if self._search.store[x].outputs else self._space.z(x)
            )
            self._on_path.add(x.tobytes())
        return groups

    def _picks(self, model: GlobalModel, samples: Samples, count: int, length: int) -> Array:
        """Step 9d: one by one, taking the pending points and each pick to turn out as expected."""
        known = model.known.values
        front = known[[i for i in model.leaders(known) if not model.misses(known[i])]][:, : self._k]
        reference = self._reference(model, front)
        self._handicaps = self._fair_turn(model)
        pool = self._candidates(model, front, reference, count)
        out = [self._space.x(z) for z, _ in samples.outstanding()[-c.MOST_PENDING :]]
        pool = model.forecast(np.array(out)).joined(pool) if out else pool
        if len(pool.xs) == len(out):
            return pool.xs[:0]
        covariance, noise = model.covariance(pool.xs, length)
        variances, chances = np.maximum(np.diag(covariance), c.TINY), model.log_chances(pool)
        picked: list[int] = []
        for turn in range(min(len(out) + count, len(pool.xs))):
            if (pick := turn) >= len(out):
                left = np.sqrt(np.maximum(np.diag(covariance), 0.0) / variances)[:, None]
                scores = self._scores(
                    model, pool._replace(errors=left * pool.errors), chances, front, reference
                )
                scores[picked] = -np.inf
                pick = int(scores.argmax())
            picked.append(pick)
            condition(covariance, pick, noise)
            if not model.misses(pool.values[pick]):
                front = np.vstack([front, self._objectives(pool)[pick]])
        return pool.xs[picked[len(out) :]]

    def _fair_turn(self, model: GlobalModel) -> tuple[int, Array] | None:
        """In some rounds, a choice and how far each of its values is behind, as far as that is forgiven."""
        share = c.FORGIVEN[self._round % len(c.FORGIVEN)]
        if not (share and self._space.choices and self._k == 1):
            return None
        i, count = list(self._space.choices.items())[self._rng.integers(len(self._space.choices))]
        known = model.known.at(np.flatnonzero(model.misses(model.known.values) == 0))
        bests = np.full(count, known.values[:, 0].max(initial=0.0))
        np.minimum.at(bests, known.xs[:, i].astype(int), known.values[:, 0])
        return i, share * (bests - bests.min())

    def _objectives(self, found: Forecast) -> Array:
        values = np.nan_to_num(found.values[:, : self._k])
        if self._handicaps is None:
            return values
        return np.asarray(values - self._handicaps[1][found.xs[:, [self._handicaps[0]]].astype(int)])

    def _reference(self, model: GlobalModel, front: Array) -> Array:
        """Beyond the front's worst values, so that its ends count. At times it is far, for other pieces."""
        if not len(front):
            return model.known.values[:, : self._k].max(axis=0)
        ranges = np.maximum(np.ptp(front, axis=0), model.spreads[: self._k] / len(front))
        near = front.max(axis=0) + c.BEYOND_THE_FRONT * ranges
        if self._round % c.FAR_TURN:
            return np.asarray(near)
        return np.asarray(
            np.maximum(near, np.quantile(model.known.values[:, : self._k], c.FAR_QUANTILE, axis=0))
        )

    def _scores(
        self, model: GlobalModel, found: Forecast, chances: Array, front: Array, reference: Array
    ) -> Array:
        """The logarithm of the expected improvement. Until a point is feasible, only its chance counts."""
        scores, units = chances.copy(), model.spreads[: self._k]
        if len(front):
            optimism = c.OPTIMISM_IN_THE_BOX if self._k == 1 else c.OPTIMISM_ON_A_FRONT
            errors = optimism * found.errors[:, : self._k] / units + c.LEAST_BOX_ERROR
            margin = c.WORTH_A_LOOK[self._round % len(c.WORTH_A_LOOK)] * (self._k == 1)
            boxes = pareto.undominated_boxes(front / units - margin, reference / units)
            gains = pareto.expected_hypervolume_improvement(self._objectives(found) / units, errors, boxes)
            scores += np.log(gains + c.TINY)
        return np.where(np.isfinite(found.values).all(axis=1) & np.isfinite(scores), scores, -1 / c.TINY)

    def _candidates(self, model: GlobalModel, front: Array, reference: Array, count: int) -> Forecast:
        """Step 9c: random points, then generations of their best ones' neighbours. Returns the best."""
        box, known, size, seen = self._box, model.known, c.BOX_POOL + count, set[bytes]()
        ranks = np.lexsort((known.values[:, 0], model.misses(known.values))).argsort()
        parents = (
            model.leaders(known.values) if self._k > 1 else self._best(known.xs, -1.0 * ranks, c.PARENTS)
        )
        xs: Array = np.vstack([self._rivals, box.all_over(size), box.around(known.xs[parents], 2 * size)])
        pool, scores = known.at(np.arange(0)), np.empty(0)
        for _ in range(c.GENERATIONS):
            distinct = {
                x.tobytes(): x for x in xs if x.tobytes() not in seen and not self._is_known(model, x)
            }
            if not distinct:
                break
            seen.update(distinct)
            pool = pool.joined(found := model.forecast(np.array(list(distinct.values()))))
            scores = np.r_[scores, self._scores(model, found, model.log_chances(found), front, reference)]
            xs = box.around(pool.xs[self._best(pool.xs, scores, c.BOX_PARENTS + count)], size)
        pool = pool.at(self._best(pool.xs, scores, c.BOX_RIVALS + 4 * count))
        self._rivals = pool.xs[: c.BOX_RIVALS]
        return pool

    def _is_known(self, model: GlobalModel, x: Array) -> bool:
        return model.exact and self._path.start in self._search.store[x].outputs

    def _best(self, xs: Array, scores: Array, count: int) -> Indices:
        """So many with the highest scores, and the best with each value of each choice."""
        order = np.argsort(-scores, kind="stable")
        own = [order[np.unique(xs[order, i], return_index=True)[1]] for i in self._space.choices]
        return np.array(list(dict.fromkeys(np.concatenate([*own, order[:count]]).tolist())), np.intp)
