"""Kriging: a Gaussian process for data that a quadratic cannot follow. Pure functions.

    warp(y(u)) = level + quadratic(u) + smooth(u) + rough(u) + the sample path's own effect(u) + noise

The smooth and rough terms are Matérn fields of orders 5/2 and 1/2, with a length for each variable. The
variances, the lengths and the warp are those of greatest posterior density. u has a mean square of 1.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from qso.core.arrays import Array
from qso.numerics.warp import LINEAR, Warp

# For each term: the median of its variance's lognormal prior, and the deviation of the logarithm.
_PRIOR = np.array(
    [
        (1.0, 2.0),  # SMOOTH
        (0.01, 3.0),  # ROUGH
        (0.3, 2.0),  # SLOPE
        (0.03, 2.0),  # BOWL: the same curvature in all directions
        (0.03, 2.0),  # DIAGONAL: each variable's own curvature
        (0.01, 2.0),  # CROSS: a full Hessian
        (0.01, 4.0),  # WHITE: noise that no two simulations share
        (0.1, 2.5),  # PATH_LEVEL: these are shared within a sample path, and not between paths
        (0.01, 2.0),  # PATH_SLOPE
        (0.03, 2.0),  # PATH_SMOOTH
        (0.01, 2.0),  # PATH_ROUGH
    ]
)
SMOOTH, ROUGH, SLOPE, BOWL, DIAGONAL, CROSS, WHITE = range(7)
PATH_LEVEL, PATH_SLOPE, PATH_SMOOTH, PATH_ROUGH = range(7, 11)
_TERMS = len(_PRIOR)
_LENGTH, _COMMON_DEVIATION, _OWN_DEVIATION = 1.5, 0.8, 0.8  # the lengths' lognormal prior
_LEVEL = 10.0  # the level's variance over the others' sum: vague, at the cost of one digit
_JITTER = 1e-11  # of the diagonal, at first, so that it can be factorised
_DAMPING, _LONGEST_STEP = 0.5, 1.5  # of the scoring steps, in the logarithms
_SIZES = np.r_[np.arange(0.5, 4, 0.5), 4 * 1.2 ** np.arange(15)]
_BENDS = np.r_[LINEAR, _SIZES, -_SIZES]
_BEND_COST = 0.3  # in the logarithm of the prior, so that few data leave an output as it is


class Data(NamedTuple):
    """Rows with one label in `paths` share their random numbers. Each is a mean of `lengths` runs."""

    u: Array
    paths: Array
    lengths: Array


class Parameters(NamedTuple):
    variances: Array
    lengths: Array
    bend: float = LINEAR

    @classmethod
    def prior(cls, dimension: int) -> "Parameters":
        return cls(_PRIOR[:, 0], np.full(dimension, _LENGTH))

    def rescaled(self, factor: float) -> "Parameters":
        """For a unit of u that is `factor` times as long."""
        powers = np.array([0, 0, 2, 4, 4, 4, 0, 0, 2, 0, 0])
        return Parameters(self.variances * factor**powers, self.lengths / factor, self.bend)


class _Kernels:
    """The covariances between two sets of points, for each term at variance 1."""

    def __init__(self, u: Array, v: Array, lengths: Array) -> None:
        a, b = u / lengths, v / lengths
        squares = (a * a).sum(axis=1)[:, None] + (b * b).sum(axis=1) - 2 * a @ b.T
        if u is v:
            np.fill_diagonal(squares, 0.0)
        self.distance = s = np.sqrt(5 * np.maximum(squares, 0.0))
        self.rough = np.exp(-s)
        self.smooth = (1 + s * (1 + s / 3)) * self.rough
        self.inner, self._squares = u @ v.T, (u * u, v * v)

    def terms(self) -> list[Array]:
        u2, v2 = self._squares
        bowl = np.outer(u2.sum(axis=1), v2.sum(axis=1))
        return [self.smooth, self.rough, self.inner, bowl, u2 @ v2.T, self.inner**2]

    def common(self, theta: Array) -> Array:
        """Of what all sample paths share."""
        u2, v2 = self._squares
        squares = (theta[DIAGONAL] * u2 + theta[BOWL] * u2.sum(axis=1)[:, None]) @ v2.T
        trend = squares + self.inner * (theta[SLOPE] + theta[CROSS] * self.inner) + _LEVEL * theta.sum()
        return trend + theta[SMOOTH] * self.smooth + theta[ROUGH] * self.rough

    def own(self, theta: Array) -> Array:
        """Of the effect of one replication."""
        fields = theta[PATH_SMOOTH] * self.smooth + theta[PATH_ROUGH] * self.rough
        return fields + theta[PATH_SLOPE] * self.inner + theta[PATH_LEVEL]


@dataclass(frozen=True)
class Kriging:
    """The fit of m outputs that share their parameters, up to a factor each. Errors are of warped values."""

    data: Data
    parameters: Parameters
    warp: Warp
    level: Array
    sizes: Array  # by output: the factor on all standard deviations here
    root: Array  # R, with RRᵀ the precision of the data
    loadings: Array  # RRᵀ · (warped data − level)

    def marginals(self, u: Array) -> tuple[Array, Array, Array]:
        """The expected warped outputs at these points, their variances, and covariances with the first."""
        theta = self.parameters.variances
        between = self._with_data(u).common(theta)
        explained, squares = between @ self.root, (u * u).sum(axis=1)
        prior = theta[SLOPE] * squares + (theta[BOWL] + theta[CROSS]) * squares**2 + _LEVEL * theta.sum()
        prior += theta[DIAGONAL] * (u**4).sum(axis=1) + theta[SMOOTH] + theta[ROUGH]
        one = _Kernels(u, u[:1], self.parameters.lengths).common(theta)[:, 0]
        variances = np.maximum(prior - (explained * explained).sum(axis=1), 0.0)
        return self.level + between @ self.loadings, variances, one - explained @ explained[0]

    def smooth(self, u: Array) -> tuple[Array, Array]:
        """The warped outputs at one point without their rough term, which has kinks, and their Jacobian."""
        theta, lengths, v = self.parameters.variances, self.parameters.lengths, self.data.u
        apart, inner = (v - u) / lengths, v @ u
        s = np.sqrt(5 * (apart * apart).sum(axis=1))
        field, squares = theta[SMOOTH] * np.exp(-s), self._squares
        values = (
            field * (1 + s * (1 + s / 3)) + inner * (theta[SLOPE] + theta[CROSS] * inner) + squares @ (u * u)
        )
        slopes = (5 / 3 * field * (1 + s))[:, None] * apart / lengths + 2 * u * squares
        slopes += (theta[SLOPE] + 2 * theta[CROSS] * inner)[:, None] * v
        return values @ self.loadings, self.loadings.T @ slopes

    def joint(self, u: Array, path: float, length: int) -> tuple[Array, Array, Array]:
        """For planning rows of this length at these points: the covariance of the expected outputs and
        then the effects of `path`; that of a new path's effects; and the variances of the rest."""
        theta, data = self.parameters.variances, self.data
        between, among = self._with_data(u), _Kernels(u, u, self.parameters.lengths)
        own = between.own(theta) * (data.paths == path) / length
        explained = np.vstack([between.common(theta), own]) @ self.root
        covariance, new = -explained @ explained.T, among.own(theta) / length
        covariance[: len(u), : len(u)] += among.common(theta)
        covariance[len(u) :, len(u) :] += new
        white = theta[[WHITE]] / length
        return covariance, new, white + _JITTER * _LEVEL * theta.sum()

    def given(self, pending: Data) -> "Kriging":
        """With further rows that turn out as expected, which changes the errors alone."""
        data, theta = (
            Data(*map(np.concatenate, zip(self.data, pending, strict=True))),
            self.parameters.variances,
        )
        kernels = _Kernels(data.u, data.u, self.parameters.lengths)
        covariance = kernels.common(theta) + _shared(data) * kernels.own(theta)
        loadings = np.pad(self.loadings, ((0, len(pending.u)), (0, 0)))
        return replace(
            self, data=data, root=_inverse_root(covariance, theta[WHITE] / data.lengths), loadings=loadings
        )

    @cached_property
    def residuals(self) -> Array:
        """What each row differs by from its prediction by the others."""
        return self.loadings / (self.root * self.root).sum(axis=1)[:, None]

    @cached_property
    def _squares(self) -> Array:
        theta, squares = self.parameters.variances, self.data.u**2
        return np.asarray(theta[DIAGONAL] * squares + theta[BOWL] * squares.sum(axis=1)[:, None])

    def _with_data(self, u: Array) -> _Kernels:
        return _Kernels(u, self.data.u, self.parameters.lengths)


def krige(data: Data, y: Array, parameters: Parameters, passes: int, warped: bool = True) -> Kriging:
    """Fit k × m values, after improving the parameters by so many passes. Only a lone output is warped."""
    ends = y.min(axis=0), y.max(axis=0)
    shared = _shared(data)
    for remaining in range(passes, -1, -1):
        theta, kernels = parameters.variances, _Kernels(data.u, data.u, parameters.lengths)
        covariance = kernels.common(theta) + shared * kernels.own(theta)
        root = _inverse_root(covariance, theta[WHITE] / data.lengths)
        noise = theta[WHITE] + shared.any() * theta[[PATH_LEVEL, PATH_SMOOTH, PATH_ROUGH]].sum()
        if warped and y.shape[1] == 1 and remaining:
            parameters = parameters._replace(
                bend=_best_bend(Warp(*ends), y, root, noise / data.lengths.mean())
            )
        w = (warp := Warp(*ends, parameters.bend))(y)
        white = root.T @ (w - w.mean(axis=0))
        scales = (white * white).sum(axis=0) / max(len(y) - 1, 1)
        if not remaining or not scales.any():
            break
        alpha = root @ (white[:, scales > 0] / np.sqrt(scales[scales > 0]))
        parameters = _scored(parameters, data, kernels, shared, root @ root.T, alpha)
    # The mean of a warped value is not the warp of its mean, and less so the fewer runs it averages.
    w = w + warp.bend * np.minimum(noise * scales / data.lengths[:, None], 1 / warp.bend**2) / 2
    loadings = root @ (root.T @ (w - w.mean(axis=0)))
    return Kriging(data, parameters, warp, w.mean(axis=0), np.sqrt(scales), root, loadings)


def _shared(data: Data) -> Array:
    """The factor on a path's effect, for each pair of rows. A lone path's cannot be told from the rest."""
    return np.asarray((data.paths[:, None] == data.paths) / data.lengths * (np.ptp(data.paths) > 0))


def _best_bend(warp: Warp, y: Array, root: Array, noise: float) -> float:
    """By likelihood. Its Jacobian is of secants between the values seen, which ties cannot inflate."""
    distinct, places = np.unique(y, return_inverse=True)
    if distinct.size < 3:
        return LINEAR
    table = warp(distinct[:, None], _BENDS)
    w, widths = table[places.ravel()], np.gradient(table, axis=0)[places.ravel()]
    scales = ((root.T @ (w - w.mean(axis=0))) ** 2).sum(axis=0) / (len(y) - 1)
    likelihood = np.log(np.maximum(widths, 1e-300)).mean(axis=0) - np.log(scales) / 2
    # A warp that bends the noise itself would turn the mean into something like a median.
    prior = _BEND_COST * np.abs(_BENDS) + len(y) * (_BENDS**2 * noise * scales) ** 2
    return float(_BENDS[np.nanargmax((len(y) - 1) * likelihood - prior)])


def _scored(
    parameters: Parameters,
    data: Data,
    kernels: _Kernels,
    shared: Array,
    precision: Array,
    alpha: Array,
) -> Parameters:
    """One step of Fisher scoring in the logarithms, with the average information for the expected."""
    theta, (k, n), a = parameters.variances, data.u.shape, alpha[:, 0]
    surprise = alpha @ alpha.T / alpha.shape[1] - precision
    own = [shared, shared * kernels.inner, shared * kernels.smooth, shared * kernels.rough]
    terms = [*kernels.terms(), np.diag(1 / data.lengths), *own]
    gradient = theta * [np.vdot(term, surprise) / 2 for term in terms]
    moves = theta * np.array([term @ a for term in terms]).T

    v = data.u / parameters.lengths
    s = kernels.distance  # `decay` is minus twice the covariance's derivative by the squared distance
    decay = (theta[SMOOTH] + theta[PATH_SMOOTH] * shared) * (1 + s) / 3
    decay += (theta[ROUGH] + theta[PATH_ROUGH] * shared) / np.where(s > 1e-6, s, np.inf)
    decay *= 5 * kernels.rough
    weighted, av = decay * surprise, a[:, None] * v
    gradient = np.r_[gradient, weighted.sum(axis=1) @ (v * v) - (v * (weighted @ v)).sum(axis=0)]
    moves = np.hstack([moves, v * v * (decay @ a)[:, None] - 2 * v * (decay @ av) + decay @ (av * v)])
    along = a @ moves  # a change of all variances alike is no change
    information = (moves.T @ precision @ moves - np.outer(along, along) / k) / 2

    prior = np.diag(np.r_[_PRIOR[:, 1], np.full(n, _OWN_DEVIATION)] ** -2.0)
    prior[_TERMS:, _TERMS:] = np.linalg.inv(_OWN_DEVIATION**2 * np.eye(n) + _COMMON_DEVIATION**2)
    logs = np.log(np.r_[theta, parameters.lengths])
    gradient -= prior @ (logs - np.log(np.r_[_PRIOR[:, 0], np.full(n, _LENGTH)]))
    step = np.linalg.solve(information + prior + _DAMPING * np.eye(logs.size), gradient)
    limits = np.r_[np.full(_TERMS, _LONGEST_STEP), np.full(n, _LONGEST_STEP / 3)]
    new = np.exp(logs + np.clip(np.nan_to_num(step), -limits, limits))
    return Parameters(new[:_TERMS], new[_TERMS:], parameters.bend)


def _inverse_root(covariance: Array, noise: Array) -> Array:
    diagonal = np.diag(covariance) + noise
    for jitter in _JITTER * 100.0 ** np.arange(7):
        np.fill_diagonal(covariance, diagonal * (1 + jitter))
        factor, failed = lapack.dpotrf(covariance, lower=True)
        if not failed:
            break
    return np.asarray(lapack.dtrtri(factor, lower=True)[0].T)
