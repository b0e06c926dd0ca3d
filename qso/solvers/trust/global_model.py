"""Kriging models over the whole box, which all choices share: step 9b of docs/methods.md."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial import distance
from scipy.special import log_ndtr

from qso.core.arrays import Array, Indices
from qso.numerics import pareto
from qso.solvers.samples import Samples
from qso.solvers.trust import constants as c
from qso.solvers.trust.box import Box
from qso.solvers.trust.failures import FailureModel
from qso.solvers.trust.model import sensitivities
from qso.solvers.trust.surrogate import SurrogateFitter, most_rows


class Forecast(NamedTuple):
    """Of some points."""

    xs: Array
    y: Array
    """The outputs in use."""
    values: Array
    errors: Array
    """Of the values, on the side that would be better."""

    def at(self, which: Indices) -> "Forecast":
        return Forecast(*(column[which] for column in self))

    def joined(self, other: "Forecast") -> "Forecast":
        return Forecast(*map(np.concatenate, zip(self, other, strict=True)))


class GlobalModel:
    def __init__(self, samples: Samples, box: Box, fitter: SurrogateFitter, failures: FailureModel) -> None:
        self._samples, self._box, self._failures = samples, box, failures
        search, xs = samples.search, np.array(samples.x)
        self._k, self.exact = search.problem.objectives, search.path_length is not None
        """Whether a row's values are those to be minimised, and no noisy view of them."""
        equalities = search.functions.lower == search.functions.upper
        spreads = np.abs(samples.values - np.median(samples.values, axis=0)).mean(axis=0)
        self.spreads = np.where(spreads > 0, spreads, 1.0)
        """By how much the objective and each constraint typically vary."""
        self._tolerances = c.EQUALITY_BAND * self.spreads[1:] * equalities

        places = box.coordinates(xs)
        self.rows = rows = self._rows(places)
        self._centre = places[rows].mean(axis=0)
        self._radius = float(np.sqrt(places[rows].var(axis=0).sum())) or 1.0
        self.columns, data, self.fits = fitter.krige(samples, rows, self.u(xs[rows]), self._radius)
        failures.refit(
            samples, lambda zs: self.u(samples.space.xs(zs)), self._radius, most_rows(box.dimension)
        )
        self._functions = search.functions.restricted(self.columns, samples.y[rows[0]])
        middle = (best := self.leaders(samples.values[rows]))[len(best) // 2]
        values = partial(self._functions.modelled, xs[rows[middle]])
        self._slopes = sensitivities(values, data[middle], data.std(axis=0), data)

        self.known_rows = np.arange(len(xs)) if self.exact else rows
        real = Forecast(xs, samples.y[:, self.columns], samples.values, 0 * samples.values)
        self.known = real if self.exact else self.forecast(xs[rows])
        """The best estimates at the `known_rows`."""

    def u(self, xs: Array) -> Array:
        return (self._box.coordinates(xs) - self._centre) / self._radius

    def forecast(self, xs: Array) -> Forecast:
        u, parts = self.u(xs), []
        for fit in self.fits:
            w, variances, _ = fit.marginals(u)
            reach = c.WARP_REACH * np.sqrt(variances)[:, None] * fit.sizes
            parts.append([fit.warp.inverse(w + side * reach) for side in (-1, 0, 1)])
        low, y, high = map(np.hstack, zip(*parts, strict=True))
        values = y if self._functions.is_output else np.array(list(map(self._functions.modelled, xs, y)))
        # A warp makes an error larger on one side. What counts is how much better a point may be.
        wants_less = np.r_[True, np.isinf(self._functions.lower) | np.isfinite(self._functions.upper)]
        slopes = self._slopes * np.where(wants_less, 1, -1)[:, None]
        squares = (y - low) ** 2 @ (np.maximum(slopes, 0) ** 2).T + (high - y) ** 2 @ (
            np.minimum(slopes, 0) ** 2
        ).T
        return Forecast(xs, y, values, np.sqrt(squares) / c.WARP_REACH)

    def all_outputs(self, known: int) -> Array:
        """At one of the `known` points. Those that have no model are as they were simulated there."""
        y = self._samples.y[self.known_rows[known]].copy()
        y[self.columns] = self.known.y[known]
        return y

    def misses(self, values: Array, margins: Array | float = 0.0) -> Array:
        """Of the constraints, in all. An equality is a narrow band, as no random point would meet it."""
        functions = self._samples.search.functions
        excess = np.maximum(margins - self._tolerances - functions.slack(values), 0.0)
        excess = np.where(functions.met(values) & np.equal(margins, 0), 0.0, excess)
        return np.nan_to_num((excess / self.spreads[1:]).sum(axis=-1) + 0 * values.sum(axis=-1), nan=np.inf)

    def leaders(self, values: Array, margins: Array | float = 0.0) -> Indices:
        """The best of them, or those on their front. If none is feasible, the nearest to that."""
        misses = self.misses(values, margins)
        feasible = np.flatnonzero(misses == 0)
        return (
            feasible[pareto.nondominated(values[feasible, : self._k])]
            if feasible.size
            else misses.argsort()[:1]
        )

    def log_chances(self, found: Forecast) -> Array:
        """That each point is feasible, and does not fail."""
        slack = self._functions.slack(found.values) + self._tolerances
        chances = log_ndtr(slack / (found.errors + c.LEAST_BOX_ERROR * self.spreads)[:, 1:]).sum(axis=1)
        return np.asarray(
            chances + c.AVOIDANCE * np.log(self._failures.reliability(self.u(found.xs)) + c.TINY)
        )

    def covariance(self, xs: Array, length: int) -> tuple[Array, float]:
        """At these points, of the fit that counts most; and the noise of a row."""
        shares = np.abs(self._slopes / self.spreads[:, None]).sum(axis=0) * self._samples.y[self.rows][
            :, self.columns
        ].std(axis=0)
        fit = self.fits[int(np.nan_to_num(shares).argmax()) if len(self.fits) > 1 else 0]
        covariance, own, white = fit.joint(self.u(xs), -np.inf, length)
        return covariance[: len(xs), : len(xs)], float(white[0] + (0 if self.exact else np.diag(own).min()))

    def _rows(self, places: Array) -> Indices:
        """The leaders and the best first, by turns with the latest. A descent's clusters are thinned out."""
        samples, most = self._samples, most_rows(self._box.dimension)
        values = samples.values
        by_rank = np.lexsort((values[:, 0], self.misses(values))) if self._k == 1 else self.leaders(values)
        if self._k > 1:
            by_rank = by_rank[pareto.spread_out(values[by_rank, : self._k], most // 2)]
        latest = np.lexsort((-np.arange(len(values)), -samples.lengths))
        if not self.exact:
            return np.sort(latest[:most])
        order = np.array(list(dict.fromkeys([*by_rank[: most // 2], *latest]))[: c.ROWS_TO_THIN * most])
        near = distance.squareform(distance.pdist(places[order])) < (c.SAME_PLACE if self._k == 1 else 0)
        kept: list[int] = []
        for i in range(len(order)):
            kept += [i] * (not near[i, kept].any())
        return order[kept[:most]]
