"""The objective's gradient for stochastic approximation, from the simulator's own derivatives."""

from collections.abc import Sequence

import numpy as np

from qso.core.arrays import Array
from qso.numerics.differences import jacobian
from qso.numerics.space import Space
from qso.solvers.gradient_check import CHECK_TURN, GradientCheck
from qso.solvers.search import Search

_DIFFERENCE = 1e-6  # of a scale, for the chain rule


class OwnGradients:
    def __init__(self, search: Search, space: Space) -> None:
        self._search, self._space, self._check = search, space, GradientCheck(search, space)
        self._gradient: Array = np.full(space.dimension, np.nan)

    def add(self, xs: Sequence[Array], path: range) -> None:
        """The mean of the gradients at these points stands for that between them."""
        search, gradients = self._search, []
        for x in xs if search.store.has_jacobians else ():
            if (y := search.store[x].mean(path)) is not None:
                search.functions.note_use(x, y)
                if (own := self._check.add(x, y, path)) is not None:
                    gradients.append((x, y, own))
        if gradients:
            each = [self._of_the_objective(x, y, self._check.trusted(own)) for x, y, own in gradients]
            counts = np.isfinite(each).sum(axis=0)
            self._gradient = np.where(counts, np.nansum(each, axis=0) / np.maximum(counts, 1), np.nan)

    def directions(
        self, usual: Array, turn: int, last_step: Array, pairs: int, rng: np.random.Generator
    ) -> Array:
        """The `usual` ones serve the unknown entries. The others are checked where a bias would matter."""
        if (unknown := np.isnan(self._gradient)).all():
            return usual
        if unknown.any() and turn % CHECK_TURN:
            return (usual * unknown)[(usual * unknown).any(axis=1)]
        checked = rng.standard_normal((pairs, unknown.size)) * ~unknown
        if (along := (self._check.suspected if turn % 2 else last_step) * ~unknown).any():
            checked[0] = along
        return checked / np.linalg.norm(checked, axis=1, keepdims=True)

    def completed(self, estimate: Array, spans: Array) -> Array:
        """`estimate` is the sum of the gradient's projections on the `spans`."""
        if (unknown := np.isnan(self._gradient)).all():
            return estimate
        shares = (spans**2 / np.maximum((spans**2).sum(axis=1, keepdims=True), 1e-300)).sum(axis=0)
        return np.where(unknown, estimate / np.where(shares > 0, shares, 1.0), self._gradient)

    def _of_the_objective(self, x: Array, y: Array, own: Array) -> Array:
        functions, z = self._search.functions, self._space.z(x)
        known, slopes = np.isfinite(own[functions.used]).all(axis=0), np.nan_to_num(own)
        if functions.is_output or not known.any():
            return np.where(known, slopes[0], np.nan)

        def objective(step: Array) -> Array:
            return functions.modelled(self._space.lift(z + step), y + slopes @ step)[:1]

        found = jacobian(objective, 0 * z, _DIFFERENCE * np.eye(z.size), _DIFFERENCE, central=True)[0]
        return np.where(known, found, np.nan)
