"""Choose the simulations that best settle what is still in doubt: step 8d of docs/methods.md."""

import copy

import numpy as np

from qso.core.arrays import Array, Mask
from qso.numerics.kriging import Data
from qso.solvers.trust import constants as c
from qso.solvers.trust.candidates import Candidates


class Design:
    """The posterior at a pool of points, given the pending and planned simulations.

    Each *target* is a quantity in doubt, with a worth. The first is the constraints' level at the answer.
    The others are the rivals' differences from the answer, each worth its expected improvement.
    """

    def __init__(
        self, found: Candidates, count: int, path: range, pending: Data | None, rng: np.random.Generator
    ) -> None:
        rivals, outputs = found.rivals, found.rater.model.outputs
        distinct = np.setdiff1d(
            np.unique(np.round(rivals.points / c.SAME_POINT), axis=0, return_index=True)[1], [0]
        )
        order = distinct[np.argsort(-rivals.improvement[distinct], kind="stable")]
        targets = np.r_[0, order[: (most := max(c.TARGETS, 2 * count))]]
        pool = np.r_[targets, rng.permutation(order[most:])[: c.EXTRAS]]
        self.points, self._reliability = rivals.points[pool], rivals.reliability[pool] ** c.AVOIDANCE
        self.gain = 0.0
        """The worth that the latest picks are expected to remove."""

        shares = np.array([outputs.shares(found.rater.limit_weights), outputs.shares(found.rater.weights)])
        counting = np.flatnonzero(shares.any(axis=0)) if shares.any() else np.array([0])
        self._weights = (
            shares[np.minimum(range(len(targets)), 1)][:, counting].T + 1e-200
        )  # by fit and target
        joints = (outputs.fits[i].joint(self.points, path.start, len(path)) for i in counting)
        self._covariance, self._new_path, self._white = map(np.array, zip(*joints, strict=True))
        variances = np.einsum(
            "jii->ji", self._of_targets(self._of_targets(self._covariance).transpose(0, 2, 1))
        )
        self._variances = np.maximum((self._weights * variances).sum(axis=0), c.TINY)
        errors = np.sqrt(self._variances)
        worth = np.r_[errors[0], rivals.improvement[targets[1:]]] + 1e-12 * errors
        self._worth = worth / worth.max()
        if pending:
            given = (outputs.fits[i].given(pending) for i in counting)
            self._covariance = np.array([fit.joint(self.points, path.start, len(path))[0] for fit in given])

    def on_a_new_path(self) -> "Design":
        twin, p = copy.copy(self), len(self.points)
        twin._covariance = np.zeros_like(self._covariance)
        twin._covariance[:, :p, :p], twin._covariance[:, p:, p:] = self._covariance[:, :p, :p], self._new_path
        return twin

    def extended(self, count: int, taken: Mask) -> tuple["Design", list[int]]:
        """Pick points that are not `taken` one by one, each for the share of the doubt that it removes."""
        twin, p, picks = copy.copy(self), len(self.points), list[int]()
        twin._covariance, twin.gain, free = self._covariance.copy(), 0.0, ~taken
        for _ in range(min(count, free.sum())):
            seen = twin._covariance[:, :, :p] + twin._covariance[:, :, p:]  # with each possible row
            own = np.maximum(np.einsum("jii->ji", seen[:, :p] + seen[:, p:]), 0.0) + self._white
            removed = (self._weights[:, :, None] * self._of_targets(seen) ** 2 / own[:, None]).sum(axis=0)
            gains = self._worth[:, None] * np.minimum(removed / self._variances[:, None], 1.0)
            scores = (gains[0] + np.linalg.norm(gains[1:], axis=0)) * self._reliability
            picks.append(pick := int(np.where(free, np.nan_to_num(scores), -np.inf).argmax()))
            free[pick], twin.gain = False, twin.gain + scores[pick]
            column = seen[:, :, pick] / np.sqrt(own[:, pick, None])
            twin._covariance -= column[:, :, None] * column[:, None, :]
        return twin, picks

    def _of_targets(self, covariances: Array) -> Array:
        """From covariances with the pool's points, along the middle axis."""
        rows = covariances[:, : self._weights.shape[1]] - covariances[:, :1]
        rows[:, 0] = covariances[:, 0]
        return np.asarray(rows)
