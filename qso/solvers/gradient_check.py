"""Check a simulator's own gradients against its values.

Between two points of one sample path, an output should change by the mean of its gradients there times the
step. Noise makes it miss that to either side. A bias makes it miss to the same side: whenever the step has
the same direction, whenever it goes uphill, or always. A self-normalised martingale bound tells the two
apart. It holds however often it is looked at, even if the steps follow the evidence.
"""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qso.core.arrays import Array, Mask
from qso.numerics.space import Space
from qso.solvers.search import Search

CHECK_TURN = 3  # every so many paths check the known derivatives, while the others learn the unknown ones

_WINDOWS = (24, 96, 384)  # of the latest steps, since a bias may differ from place to place
_EVIDENCE = 5.0  # the logarithm of a Bayes factor: right gradients reach it in under 1% of such windows
_FITS_EVIDENCE = 10.0  # the same for a fit, which reaches 5 by mistake where the sample paths have kinks
_AGREEMENT = 2.5  # the same, for changes that have the sign which the gradients give them, or the other
_PRIOR = 1.5  # steps: of the bias, it is as sure beforehand as so many would make it
_MEMORY = 0.7  # the weight that older Jacobians keep at each row: a few average out their noise
_NEGLIGIBLE, _ROUND_OFF = 1e-8, 1e-13  # misses below these shares of an output's range and size do not count
_FLAT_MISSES = 3  # changes refute gradients that were always 0, as those of a count are: they have no use
_NEW_SHARE = 0.03  # of the steps: a few more among many change little, and judging them takes time
_LENGTH_RATIO = 4.0  # steps whose lengths are so alike have misses of about one size
_LINE_POINTS, _LINE_STEP = 20, 3e-4  # enough for that evidence; scales, so short that curvature hides little


class _Row(NamedTuple):
    z: Array
    y: Array
    jacobian: Array
    earlier: Array
    """A weighted sum of the Jacobians before it."""


class _Step(NamedTuple):
    """Between two rows. All but the move have an entry for each output, which is NaN if they cannot tell."""

    move: Array
    change: Array
    expected: Array
    curvature: Array
    """Half the difference of what the two gradients expect. A convex path misses by no more."""
    uphill: Array
    """Whether earlier gradients expected a rise (1) or a fall (−1). Its own would share the miss's noise."""


class GradientCheck:
    """The verdicts are kept by the search, and are final."""

    def __init__(self, search: Search, space: Space) -> None:
        self._search, self._space = search, space
        self._last: dict[int, _Row] = {}
        self._steps: deque[_Step] = deque(maxlen=max(_WINDOWS))
        self._lowest: Array | float = np.inf
        self._highest: Array | float = -np.inf
        self._recent: Array | float = 0.0
        self._unjudged = 0
        self._confirmed: Mask | bool = False
        self._sloping: Mask | bool = False  # whether a derivative other than 0 was ever given
        self.suspected: Array = np.zeros(space.dimension)
        """The direction in which the evidence of a bias is strongest; 0 if there is none."""

    def add(self, x: Array, y: Array, path: Sequence[int]) -> Array | None:
        """Take in a point's mean over a sample path. Returns its Jacobian by z, if it has one."""
        if (by_x := self._search.store[x].mean_jacobian(path)) is None:
            return None
        tangent, z = self._space.tangent(x), self._space.z(x)
        jacobian = np.where(np.isnan(by_x) @ (tangent != 0), np.nan, np.nan_to_num(by_x) @ tangent)
        self._sloping = np.asarray(np.nan_to_num(jacobian).any(axis=1)) | self._sloping
        self._lowest, self._highest = np.fmin(self._lowest, y), np.fmax(self._highest, y)
        if (last := self._last.get(path[0])) and (moved := z != last.z).any():
            move = z - last.z
            before, after = (own[:, moved] @ move[moved] for own in (last.jacobian, jacobian))
            uphill = np.sign(last.earlier @ move)
            mean, half = (before + after) / 2, np.abs(after - before) / 2
            self._steps.append(_Step(move, y - last.y, mean, half, uphill))
            self._unjudged += 1
        self._last[path[0]] = _Row(z, y, jacobian, self._recent + 0 * np.nan_to_num(jacobian))
        self._recent = _MEMORY * self._recent + np.nan_to_num(jacobian)
        return jacobian

    def trusted(self, jacobians: Array) -> Array:
        """With NaN in the rows of the outputs whose gradients have been found wrong."""
        self.judge()
        jacobians = jacobians.copy()
        jacobians[..., sorted(self._search.distrusted), :] = np.nan
        return jacobians

    def confirmed(self, jacobians: Array) -> Array:
        """With NaN also where the values have not yet borne the gradients out."""
        trusted = self.trusted(jacobians)
        return np.where(np.reshape(self._confirmed, (-1, 1)), trusted, np.nan)

    def is_borne_out(self) -> bool:
        """Whether the values of most outputs that have gradients have gone the way that those said."""
        self.judge()
        counted = self._search.functions.used & self._sloping
        counted[sorted(self._search.distrusted)] = False
        return 2 * int((counted & self._confirmed).sum()) > int(counted.sum())

    def weigh(self, outputs: list[int], evidence: float) -> None:
        """A fit's evidence of a bias rests on its model, so it refutes only what is not borne out."""
        self.judge()
        confirmed = np.broadcast_to(self._confirmed, self._search.functions.used.shape)
        wrong = {j for j in outputs if not confirmed[j]} - self._search.distrusted
        if wrong and evidence > _FITS_EVIDENCE:
            self._search.distrust(wrong)

    def line(self, z: Array, jacobian: Array, rng: np.random.Generator) -> Array:
        """Points near z that settle the matter on one sample path. Only known derivatives play a part."""
        known = np.isfinite(jacobian).all(axis=0)
        direction = known * (rng.standard_normal(z.size) / np.sqrt(z.size) + self.suspected)
        length, region = _LINE_POINTS * _LINE_STEP, self._space.region_at(z)
        end = region.fold((z + length * direction / (np.linalg.norm(direction) or 1))[None])[0]
        return np.linspace(z, end, _LINE_POINTS + 1)[1:]

    def judge(self) -> None:
        if self._unjudged <= _NEW_SHARE * len(self._steps):
            return
        self._unjudged, search = 0, self._search
        steps = _Step(*map(np.array, zip(*self._steps, strict=True)))
        outputs = [j for j in np.flatnonzero(search.functions.used).tolist() if j not in search.distrusted]
        if not outputs:
            return
        signs = np.nan_to_num(np.sign(steps.change) * np.sign(steps.expected))
        agreement = np.sign(signs.sum(axis=0)) * np.maximum(_evidence_along(1.0, signs), 0.0)
        self._confirmed = (agreement > _AGREEMENT) | self._confirmed

        misses, many = self._misses(steps), np.log(len(outputs))
        backwards = ~np.asarray(self._confirmed) & (agreement < -_AGREEMENT - many)
        flat = ~np.asarray(self._sloping) & (np.count_nonzero(misses, axis=0) >= _FLAT_MISSES)
        biased = self._evidence_of_a_bias(steps, misses[:, outputs], outputs) > _EVIDENCE + many
        if wrong := set(np.compress((backwards | flat)[outputs] | biased, outputs).tolist()):
            search.distrust(wrong)

    def _misses(self, steps: _Step) -> Array:
        """Beyond what curvature explains. An output that is printed with few digits may not change at all."""
        least = _NEGLIGIBLE * (self._highest - self._lowest) + _ROUND_OFF * np.abs(self._highest)
        whole = steps.change - steps.expected
        excess = np.maximum(np.abs(whole) - steps.curvature - least, 0.0) * (steps.change != 0)
        return np.asarray(np.nan_to_num(np.sign(whole) * excess))

    def _evidence_of_a_bias(self, steps: _Step, misses: Array, outputs: list[int]) -> Array:
        """The strongest of any kind, in any window. It also notes the `suspected` direction."""
        lengths, strongest, found = np.linalg.norm(steps.move, axis=1, keepdims=True), 0.0, list[Array]()
        for count in {min(count, len(misses)) for count in _WINDOWS}:
            last = slice(-count, None)
            scores = _standardised(misses[last], lengths[last])
            offset, biases = _evidence(steps.move[last] / lengths[last], scores)
            uphill = np.nan_to_num(steps.uphill[last][:, outputs])
            found += [offset, _evidence_along(uphill, scores), _evidence_along(1.0, scores)]
            if (size := float(np.linalg.norm(bias := biases[:, offset.argmax()]))) > strongest:
                strongest, self.suspected = size, bias / size
        return np.asarray(np.max(found, axis=0))


def _standardised(misses: Array, lengths: Array) -> Array:
    """Each over the usual size of those whose steps are about as long. That leaves their signs to chance."""
    classes = np.floor(np.log(lengths[:, 0] / lengths.max()) / np.log(1 / _LENGTH_RATIO))
    alike = (classes[:, None] == classes).astype(float)
    sizes = np.sqrt(alike @ misses**2 / np.maximum(alike @ (misses != 0), 1))
    return np.asarray(misses / np.where(sizes > 0, sizes, 1.0))


def _evidence(directions: Array, scores: Array) -> tuple[Array, Array]:
    """For each column of scores, the log Bayes factor for a trend along the directions, and that trend."""
    if directions.shape[1] > len(directions):
        left, spread, back = np.linalg.svd(directions, full_matrices=False)
        evidence, trends = _evidence(left * spread, scores)
        return evidence, back.T @ trends
    sums = scores.T @ directions
    spreads = np.eye(directions.shape[1]) + (directions.T * scores.T[:, None] ** 2) @ directions / _PRIOR
    trends = np.linalg.solve(spreads, sums[..., None])[..., 0] / _PRIOR
    return ((trends * sums).sum(axis=1) - np.linalg.slogdet(spreads)[1]) / 2, trends.T


def _evidence_along(weights: Array | float, scores: Array) -> Array:
    """The same for a trend along one regressor, of which each column may have its own."""
    terms = weights * scores
    spreads = 1 + (terms**2).sum(axis=0) / _PRIOR
    return np.asarray((terms.sum(axis=0) ** 2 / spreads / _PRIOR - np.log(spreads)) / 2)
