"""A Gaussian process with a quadratic trend, fitted to any number of points. Pure functions.

`quadfit` needs more points than coefficients, and takes all errors to be alike. Here the data are

    y(u) = level + quadratic(u) + what a quadratic misses(u) + the sample path's own tilt(u) + noise,

where u is the step from the centre in units of the radius. Each term is random, with a variance
that is estimated from the data by restricted maximum likelihood. The variances of the quadratic's
coefficients regularise the fit while it is underdetermined; the others say how far to trust each point.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from qso.core.arrays import Array

# For each term: the power of the radius with which its variance scales, and a first guess at it.
_POWERS, _GUESS = np.array(
    [
        (2, 1.0),  # SLOPE
        (4, 0.1),  # BOWL: the same curvature in all directions
        (4, 0.05),  # DIAGONAL: each variable's own curvature
        (4, 0.02),  # CROSS: a full Hessian
        (6, 3e-3),  # CUBIC
        (6, 3e-3),  # SKEW: a cubic in each variable alone
        (6, 1e-3),  # FAR: all higher orders, as independent errors that grow with distance
        (1, 1e-4),  # ROUGH: kinks and steps, as a Brownian field
        (0, 1e-5),  # WHITE: noise that no two simulations share
        (0, 1.0),  # PATH_LEVEL: these three are shared within a sample path, and not between paths
        (2, 0.1),  # PATH_SLOPE
        (1, 0.03),  # PATH_ROUGH
    ]
).T
SLOPE, BOWL, DIAGONAL, CROSS, CUBIC, SKEW, FAR, ROUGH, WHITE, PATH_LEVEL, PATH_SLOPE, PATH_ROUGH = range(12)
_MOST_FACTORS = 8  # independent draws that the errors of many outputs are mixed from, to bound the memory


@dataclass(frozen=True)
class Sites:
    """Where the data were taken, with one k × k covariance matrix for each term at variance 1."""

    steps: Array
    terms: Array

    @classmethod
    def of(cls, steps: Array, paths: Array, lengths: Array) -> "Sites":
        """Rows with one label in `paths` share their random numbers. Each is a mean of `lengths` runs."""
        terms = [*_common_terms(steps), np.diag(1 / lengths)]
        if (paths != paths[0]).any():
            shared = (paths[:, None] == paths) / lengths
            terms += [shared, shared * terms[SLOPE], shared * terms[ROUGH]]
        return cls(steps, np.array(terms))


@dataclass(frozen=True)
class Regression:
    """The fit of m outputs that share their variances, up to a factor each."""

    steps: Array
    variances: Array  # by term, relative to the slope's
    sizes: Array  # by output: the factor on all standard deviations here
    value: Array
    jacobian: Array
    hessian: Array
    value_error: float
    root: Array  # R, with RRᵀ the precision of the data after the level is projected out
    loadings: Array  # RRᵀ · data

    def covariance(self, steps: Array) -> Array:
        """Of the errors in the quadratic's changes over these steps."""
        weights = self.variances[:CUBIC]
        explained = np.tensordot(weights, _quadratic_terms(steps, self.steps), 1) @ self.root
        return np.tensordot(weights, _quadratic_terms(steps, steps), 1) - explained @ explained.T

    def slope_covariance(self) -> Array:
        """Of the errors in the Jacobian of one output."""
        explained = self.steps.T @ self.root
        spectrum, axes = np.linalg.eigh(np.eye(len(explained)) - explained @ explained.T)
        return np.asarray((axes * np.abs(spectrum)) @ axes.T)  # what round-off makes negative is an error too

    def posterior(self, steps: Array) -> tuple[Array, Array]:
        """The expected changes over these steps, with what a quadratic misses, and their covariance."""
        weights = self.variances[:WHITE]
        between = np.tensordot(weights, _common_terms(steps, self.steps), 1)
        explained = between @ self.root
        return between @ self.loadings, np.tensordot(
            weights, _common_terms(steps), 1
        ) - explained @ explained.T

    def over_a_radius(self) -> Array:
        """What each term adds to the variance of a difference over one radius."""
        parts = np.zeros_like(_GUESS)
        parts[: self.variances.size] = self.variances
        parts[[DIAGONAL, SKEW]] /= self.steps.shape[1]
        parts[WHITE] *= 2
        parts[PATH_LEVEL] = 0
        return parts


def rescaled(variances: Array, factor: float) -> Array:
    """The variances for a radius that is `factor` times as long."""
    return variances * factor ** _POWERS[: variances.size]


def regress(sites: Sites, values: Array, variances: Array | None = None, passes: int = 10) -> Regression:
    """Fit k × m values. The `variances` of an earlier fit are improved by so many `passes`."""
    u, (k, n) = sites.steps, sites.steps.shape
    nearest = values[np.linalg.norm(u, axis=1).argmin()]
    sizes = np.abs(values - nearest).max(axis=0)
    y = (values - nearest) / np.where(sizes > 0, sizes, 1.0)
    terms = sites.terms.reshape(len(sites.terms), -1)
    theta = _GUESS[: len(terms)].copy()
    if variances is not None:
        theta[: variances.size] = variances[: len(terms)] / variances[SLOPE]
    if variances is None or variances.size < len(terms):
        passes += 3
        theta[WHITE] = max(theta[WHITE], 0.01 * (len(terms) > PATH_LEVEL))

    for remaining in range(passes, -1, -1):
        root, level_weights, level_variance = _precision((theta @ terms).reshape(k, k))
        white = root.T @ y
        alpha, scales = root @ white, (white * white).sum(axis=0) / max(k - 1, 1)
        if not remaining or not scales.any() or k < n + 2:
            break
        theta = _reweighted(theta, terms, root, alpha[:, scales > 0] / np.sqrt(scales[scales > 0]), n)

    loadings = alpha * sizes
    squares = u * u
    halved = theta[CROSS] * (u.T * loadings.T[:, None, :]) @ u
    halved[:, range(n), range(n)] += loadings.T @ (
        theta[DIAGONAL] * squares + theta[BOWL] * squares.sum(1)[:, None]
    )
    value, error = nearest + level_weights @ y * sizes, float(np.sqrt(level_variance))
    return Regression(
        u, theta, sizes * np.sqrt(scales), value, loadings.T @ u, 2 * halved, error, root, loadings
    )


def error_draws(
    sites: Sites, fit: Regression, values: Array, count: int, rng: np.random.Generator
) -> Iterator[list[Array]]:
    """Draws of the errors in the value, Jacobian and Hessian of the `fit` of these values.

    A quadratic and its data are drawn from the prior, and the error is what a fit then misses (Matheron's
    rule). The outputs' errors are correlated as their data are, and Student's, as their sizes are estimates.
    """
    u, (k, n), deviations = sites.steps, sites.steps.shape, np.sqrt(fit.variances)
    mixing = np.linalg.qr(fit.root.T @ (values - values[0]), mode="r") / np.sqrt(k - 1)
    if len(mixing) > _MOST_FACTORS:  # random combinations have the same covariance on average
        mixing = rng.standard_normal((_MOST_FACTORS, len(mixing))) @ mixing / np.sqrt(_MOST_FACTORS)
    total = count * len(mixing)
    slopes, half = rng.standard_normal((total, n)), deviations[CROSS] * rng.standard_normal((total, n, n))
    half[:, range(n), range(n)] += deviations[DIAGONAL] * rng.standard_normal((total, n))
    half[:, range(n), range(n)] += deviations[BOWL] * rng.standard_normal((total, 1))
    rest = np.tensordot(fit.variances[CUBIC:], sites.terms[CUBIC:], 1)
    scale = np.sqrt(np.maximum(np.diag(rest), 1e-300))
    spectrum, vectors = np.linalg.eigh(rest / np.outer(scale, scale))
    others = (scale[:, None] * vectors * np.sqrt(np.maximum(spectrum, 0.0))) @ rng.standard_normal((k, total))
    refit = regress(sites, u @ slopes.T + ((u @ half) * u).sum(axis=2).T + others, fit.variances, passes=0)
    errors = (-refit.value, slopes - refit.jacobian, half + half.transpose(0, 2, 1) - refit.hessian)
    freedom = max(k - n - 1, 1)
    for own in np.split(np.arange(total), count):
        factors = mixing.T * np.sqrt(freedom / rng.chisquare(freedom))
        yield [np.tensordot(factors, error[own], 1) for error in errors]


def _reweighted(theta: Array, terms: Array, root: Array, alpha: Array, dimension: int) -> Array:
    """MacKay's fixed point: a term's variance grows if the data use more of it than it expects."""
    used = terms @ (alpha @ alpha.T).ravel() / alpha.shape[1]
    expected = np.maximum(terms @ (root @ root.T).ravel(), 1e-300)
    # θ × expected is a term's degrees of freedom. Each keeps a few, or it could never come back.
    # The slope keeps more: shrunk to nothing, it would make every centre look like a minimum.
    freedom = np.full_like(theta, 0.03)
    freedom[SLOPE] = dimension / 2
    theta = np.maximum(
        theta * np.clip(used / expected, 0.03, 30.0), np.minimum(freedom / expected, 10 * theta)
    )
    return np.clip(theta / theta[SLOPE], 1e-24, 1e12)


def _quadratic_terms(u: Array, v: Array) -> Array:
    inner, u2, v2 = u @ v.T, u * u, v * v
    return np.array([inner, np.outer(u2.sum(axis=1), v2.sum(axis=1)), u2 @ v2.T, inner * inner])


def _common_terms(u: Array, others: Array | None = None) -> Array:
    """The covariances of the terms that all paths share, between two sets of steps or within one."""
    v = u if others is None else others
    quadratic = _quadratic_terms(u, v)
    inner, uu, vv = quadratic[SLOPE], (u * u).sum(axis=1)[:, None], (v * v).sum(axis=1)
    apart, far = np.sqrt(np.maximum(uu + vv - 2 * inner, 0.0)), np.zeros_like(inner)
    if others is None:
        np.fill_diagonal(apart, 0.0)
        np.fill_diagonal(far, vv**3 * (1 + 0.1 * vv))
    rough = (np.sqrt(uu) + np.sqrt(vv) - apart) / 2
    return np.array([*quadratic, quadratic[CROSS] * inner, (u * u * u) @ (v * v * v).T, far, rough])


def _precision(covariance: Array) -> tuple[Array, Array, float]:
    """A root of the inverse with an unknown level projected out, the level's weights, and its variance.

    Adding 1 to every entry changes none of them, and keeps a row at the centre from being 0.
    """
    covariance = covariance + 1.0
    diagonal = np.diag(covariance).copy()
    for jitter in 10.0 ** np.arange(-13, 2, 2):
        np.fill_diagonal(covariance, diagonal * (1 + jitter))
        factor, failed = lapack.dpotrf(covariance, lower=True)
        if not failed:
            break
    root = lapack.dtrtri(factor, lower=True)[0].T
    pull = root.sum(axis=0)
    weights = root @ pull / (pull @ pull)
    return root - np.outer(weights, pull), weights, max(1 / (pull @ pull) - 1.0, 0.0)
