"""A quadratic fitted to values and gradients together, of which any entry may be unknown. Pure functions.

    y(u) = level + q(u) + errors,        ∂y/∂uⱼ = ∂q/∂uⱼ + biasⱼ + errors, for each j.

The errors are those of `gaussian_process`: higher orders, roughness, path effects and white noise. The values
have variances of their own, and the derivatives share theirs up to a factor for each j. With n + 1 data at
each point, it is cheaper to solve for the coefficients of q than for weights of the data. q has a cubic
term in each variable alone, which only serves to keep that from distorting the quadratic. The bias is
0 unless many sample paths' values show one. Then they set the slope, and the gradients the curvature.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from qso.core.arrays import Array, Indices
from qso.numerics import gaussian_process as gp
from qso.numerics.gaussian_process import BOWL, CROSS, DIAGONAL, FAR, ROUGH, SKEW, SLOPE, WHITE, Sites

MOST_PRODUCTS = 990  # of two variables, which is all for 45: a fit costs the cube of their number
_LEVEL, _BIAS = -1, -2  # beside the kinds of the other coefficients
_KINDS = [BOWL, DIAGONAL, CROSS, SKEW]  # whose variances are estimated; that of the slopes is vague
_VALUE_TERMS = [CROSS, gp.CUBIC, FAR, ROUGH, WHITE, gp.PATH_LEVEL, gp.PATH_SLOPE, gp.PATH_ROUGH]
_SLOPE_TERMS = [SLOPE, CROSS, FAR, ROUGH, WHITE, gp.PATH_LEVEL, gp.PATH_SLOPE, gp.PATH_ROUGH]
# For each variance: the power of the radius with which it scales, and a first guess at it.
_POWERS, _GUESS = np.concatenate([
    [(4, 0.1), (4, 0.05), (4, 0.02), (6, 1e-3)],  # of the kinds, then the values' terms, then the slopes'
    [(4, 0.02), (6, 1e-3), (6, 1e-3), (1, 1e-4), (0, 1e-4), (0, 1.0), (2, 0.1), (1, 0.01)],
    [(4, 0.02), (6, 3e-3), (6, 3e-3), (3, 1e-3), (2, 1e-3), (2, 0.1), (4, 0.01), (3, 0.01)],
]).T  # fmt: skip
_OF_KINDS, _OF_VALUES, _OF_SLOPES = np.split(
    np.arange(_GUESS.size), [len(_KINDS), len(_KINDS) + len(_VALUE_TERMS)]
)
_FIRST_PASSES = 4  # more, where there is no earlier fit to go on from
_JITTER = 1e-11  # of a datum's prior variance, so that exact data can be factorised
_LIMITS = (1e-24, 1e12)  # of a variance, in units of the outputs' change over a radius
_VAGUE = 1e6  # the level's variance over that of the noise
_LEAST_FREEDOM = 0.03  # that each term keeps, or it could never come back
_ROWS_FOR_A_BIAS = 4, 12  # for each variable, and more: with fewer, the values' noise could pass for one
_BIAS_VARIANCES = np.logspace(-8, 0, 17)  # that are tried, up to that of a slope
_BIAS_EVIDENCE = 2.0  # the logarithm of a Bayes factor: below it, allowing for a bias would only add noise
_FACTOR_FREEDOM = 3.0  # with which the prior holds each variable's factor at 1


class Variances(NamedTuple):
    """What one fit hands to the next. They are in the outputs' own units."""

    terms: Array
    factors: Array
    """On the errors of the derivatives by each variable."""

    def rescaled(self, factor: float) -> "Variances":
        """For a radius that is `factor` times as long."""
        return Variances(self.terms * factor**_POWERS, self.factors)


@dataclass(frozen=True)
class _Basis:
    """The coefficients, in order: level, bowl, then n slopes, squares and cubes, the products, n biases."""

    n: int
    first: Indices
    second: Indices

    @classmethod
    def for_data(cls, v: Array, gradients: Array) -> "_Basis":
        """Of too many products it keeps those in which a derivative follows the other variable most."""
        first, second = np.triu_indices(n := v.shape[1], 1)
        if first.size > MOST_PRODUCTS:
            steps, slopes = (np.nan_to_num(a - a.mean(axis=0)) for a in (v, gradients[:, 0]))
            follows = (steps / (np.linalg.norm(steps, axis=0) + 1e-300)).T @ slopes
            kept = np.argsort(-np.abs(follows + follows.T)[first, second], kind="stable")[:MOST_PRODUCTS]
            first, second = first[kept], second[kept]
        return cls(n, first, second)

    @cached_property
    def kinds(self) -> Indices:
        kinds = [_LEVEL, BOWL, SLOPE, DIAGONAL, SKEW, CROSS, _BIAS]
        return np.repeat(kinds, [1, 1, *[self.n] * 3, self.first.size, self.n])

    @property
    def is_complete(self) -> bool:
        return self.first.size == self.n * (self.n - 1) // 2

    def values(self, v: Array) -> Array:
        squares = v * v
        bowl, products = squares.sum(axis=1, keepdims=True), v[:, self.first] * v[:, self.second]
        return np.hstack([np.ones_like(bowl), bowl, v, squares, squares * v, products, 0 * v])

    def changes(self, v: Array) -> Array:
        """Of the quadratic alone."""
        return self.values(v) * ~np.isin(self.kinds, [_LEVEL, SKEW])

    def derivatives(self, v: Array, j: int) -> tuple[Indices, Array]:
        """The coefficients that the derivative by variable j has, and their factors."""
        n, own = self.n, v[:, j]
        products = np.flatnonzero((self.first == j) | (self.second == j))
        others = v[:, self.first[products] + self.second[products] - j]
        places = np.r_[1, 2 + j + n * np.arange(3), 2 + 3 * n + products, self.kinds.size - n + j]
        ones = np.ones_like(own)
        return places, np.column_stack([2 * own, ones, 2 * own, 3 * own * own, others, ones])

    def quadratic(self, coefficients: Array) -> tuple[Array, Array, Array]:
        """The value, Jacobian and Hessian at 0. Each output has a column of coefficients."""
        n, c = self.n, coefficients.T
        half = np.zeros((len(c), n, n))
        half[:, self.first, self.second] = c[:, 2 + 3 * n : -n]
        half[:, range(n), range(n)] = c[:, [1]] + c[:, 2 + n : 2 + 2 * n]
        return c[:, 0], c[:, 2 : 2 + n], half + half.transpose(0, 2, 1)


class _Block(NamedTuple):
    """The values, or the derivatives by one variable: data = design · coefficients[places] + errors."""

    places: Indices
    design: Array
    data: Array


@dataclass(frozen=True)
class _Group:
    """Blocks that are known at the same points, and so share a factorisation."""

    variances: Indices  # the places of its own among all
    terms: Array
    blocks: dict[int, _Block]  # by variable; the values come after the last


@dataclass(frozen=True)
class GradientRegression:
    """As `gaussian_process.Regression`. The coefficients are by v = axes · u, the variables' own axes."""

    variances: Variances
    sizes: Array
    value: Array
    jacobian: Array
    hessian: Array
    bias_evidence: float
    """The logarithm of the Bayes factor for a bias of the gradients; 0 if the data are too few."""
    _basis: _Basis
    _axes: Array
    _root: Array  # R, with RRᵀ the covariance of the coefficients
    _theta: Array
    _freedom: int

    @property
    def value_error(self) -> float:
        return float(np.linalg.norm(self._root[0]))

    def covariance(self, steps: Array) -> Array:
        errors = self._basis.changes(steps @ self._axes.T) @ self._root
        return errors @ errors.T

    def slope_covariance(self) -> Array:
        errors = self._axes.T @ self._root[2 : 2 + self._basis.n]
        return errors @ errors.T

    def posterior(self, steps: Array) -> tuple[Array, Array]:
        """What a quadratic misses counts as unknown."""
        changes = steps @ self.jacobian.T + ((steps @ self.hessian) * steps).sum(axis=2).T / 2
        terms = Sites.of(steps, np.zeros(len(steps)), np.ones(len(steps))).terms[gp.CUBIC : WHITE]
        return changes, self.covariance(steps) + np.tensordot(
            self.over_a_radius()[gp.CUBIC : WHITE], terms, 1
        )

    def over_a_radius(self) -> Array:
        """The errors of the values alone."""
        parts = np.zeros(gp.PATH_ROUGH + 1)
        parts[_VALUE_TERMS] = self._theta[_OF_VALUES]
        parts[SKEW] = self._theta[_KINDS.index(SKEW)] / self._basis.n
        parts[WHITE] *= 2
        parts[[CROSS, gp.PATH_LEVEL]] = 0
        return parts

    def error_draws(self, count: int, rng: np.random.Generator) -> Iterator[list[Array]]:
        """Of the value, Jacobian and Hessian. They are Student's, as their sizes are estimates."""
        for _ in range(count):
            errors = self._root @ rng.standard_normal((len(self._root), self.sizes.size))
            errors *= self.sizes * np.sqrt(self._freedom / rng.chisquare(self._freedom))
            yield list(_by_steps(self._basis, errors, self._axes))


def regress_with_gradients(
    sites: Sites, values: Array, gradients: Array, axes: Array, last: Variances | None, passes: int
) -> GradientRegression:
    """Fit k × m values and k × m × n gradients, which are by v. An entry counts if all m outputs have it."""
    v, lengths = sites.steps @ axes.T, np.linalg.norm(sites.steps, axis=1)
    nearest, reach = values[lengths.argmin()], np.maximum(lengths, 1.0)[:, None]
    steepness = np.linalg.norm(np.nan_to_num(gradients), axis=2)
    sizes = np.maximum(steepness / reach, np.abs(values - nearest) / reach**2).max(axis=0)
    units = np.where(sizes > 0, sizes, 1.0)
    basis, unit = _Basis.for_data(v, gradients), float(np.exp(np.log(units).mean()))
    groups = _groups(sites, basis, v, (values - nearest) / units, gradients / units[:, None])

    theta: Array = _GUESS / np.where(np.isin(range(_GUESS.size), _OF_VALUES), 1, basis.n)
    factors: Array = np.ones(basis.n + 1)
    if last:  # a term that had no part in that fit begins afresh
        theta = np.where(last.terms > 0, np.clip(last.terms / unit**2, *_LIMITS), theta)
        factors = last.factors
    present = np.isin(range(theta.size), np.concatenate([_OF_KINDS, *(group.variances for group in groups)]))
    theta = theta * present
    on_several_paths = len(sites.terms) > gp.PATH_LEVEL
    could_show_a_bias = on_several_paths and len(v) >= np.polyval(_ROWS_FOR_A_BIAS, basis.n)
    bias = _BIAS_VARIANCES[-1] if could_show_a_bias else _LIMITS[0]
    for remaining in range(passes + _FIRST_PASSES * (last is None), -1, -1):
        fit = _Posterior(basis, groups, theta, factors, bias)
        if remaining and len(v) > 1 and sizes.any():
            theta, factors = fit.reweighted()
    evidence = 0.0
    if could_show_a_bias:
        bias, evidence = fit.likeliest_bias()
        fit.solve(bias if evidence > _BIAS_EVIDENCE else _LIMITS[0])

    value, jacobian, hessian = _by_steps(basis, fit.mean * sizes, axes)
    variances, freedom = Variances(theta * unit**2, factors), max(len(v) - 1, 1)
    return GradientRegression(
        variances, sizes, nearest + value, jacobian, hessian, evidence, basis, axes, fit.root, theta, freedom
    )


def _by_steps(basis: _Basis, coefficients: Array, axes: Array) -> tuple[Array, Array, Array]:
    value, jacobian, hessian = basis.quadratic(coefficients)
    return value, jacobian @ axes, axes.T @ hessian @ axes


def _groups(sites: Sites, basis: _Basis, v: Array, values: Array, gradients: Array) -> list[_Group]:
    def group(own: Indices, terms: list[int], rows: Indices, blocks: dict[int, _Block]) -> _Group:
        """The first term stands for the products that the basis lacks."""
        kept = [i for i, term in enumerate(terms) if term < len(sites.terms) and (i or not basis.is_complete)]
        matrices = sites.terms[np.ix_(np.take(terms, kept), rows, rows)]
        if own is _OF_SLOPES:  # differentiating takes one power of the distance from the higher orders
            matrices[kept.index(terms.index(FAR))] /= np.maximum(sites.terms[SLOPE].diagonal()[rows], 1e-300)
        return _Group(own[kept], matrices, blocks)

    whole = _Block(np.arange(basis.kinds.size), basis.values(v), values)
    groups = [group(_OF_VALUES, _VALUE_TERMS, np.arange(len(v)), {basis.n: whole})]
    known = np.isfinite(gradients).all(axis=1)
    for pattern in np.unique(known, axis=1).T:
        rows, blocks = np.flatnonzero(pattern), {}
        for j in np.flatnonzero((pattern == known.T).all(axis=1)).tolist() if rows.size else ():
            blocks[j] = _Block(*basis.derivatives(v[rows], j), gradients[rows, :, j])
        groups += [group(_OF_SLOPES, _SLOPE_TERMS, rows, blocks)] if blocks else []
    return groups


class _Posterior:
    """Of the coefficients, given the variances."""

    def __init__(
        self, basis: _Basis, groups: list[_Group], theta: Array, factors: Array, bias: float
    ) -> None:
        self._basis, self._groups, self._theta, self._factors = basis, groups, theta, factors
        self._prior = prior = np.full(basis.kinds.size, 1.0)
        for kind, variance in zip(_KINDS, theta, strict=False):
            prior[basis.kinds == kind] = variance
        precision, self._whiteners = np.zeros((prior.size, prior.size)), []
        pull = np.zeros((prior.size, groups[0].blocks[basis.n].data.shape[1]))
        for group in groups:
            covariance = np.tensordot(theta[group.variances], group.terms, 1)
            block = next(iter(group.blocks.values()))
            floor = (
                _JITTER
                * (block.design**2 @ (prior * (basis.kinds != _BIAS))[block.places])
                / factors[list(group.blocks)].min()
            )
            self._whiteners.append(whitener := _inverse_root(covariance + np.diag(floor)).T)
            for j, (places, design, data) in group.blocks.items():
                white = whitener @ design / np.sqrt(factors[j])
                precision[np.ix_(places, places)] += white.T @ white
                pull[places] += white.T @ (whitener @ data) / np.sqrt(factors[j])
        self._precision, self._pull = precision, pull
        self.solve(bias)

    def solve(self, bias: float) -> None:
        """With this variance of the gradients' bias."""
        diagonal, level = 1 / np.where(self._basis.kinds == _BIAS, bias, self._prior), self._precision[0, 0]
        diagonal[0] = level / _VAGUE / (1 + level)
        self.root = _inverse_root(self._precision + np.diag(diagonal))
        self.mean = self.root @ (self.root.T @ self._pull)

    def likeliest_bias(self) -> tuple[float, float]:
        """Its variance, and its log Bayes factor over none. It must be solved for the largest variance."""
        own = self._basis.kinds == _BIAS
        variances, axes = np.linalg.eigh(self.root[own] @ self.root[own].T)
        variances = np.maximum(variances, _LIMITS[0])
        pulls = ((axes.T @ self.mean[own]) ** 2).T / variances**2
        precisions = np.maximum(1 / variances - 1 / _BIAS_VARIANCES[-1], 0.0)
        tried = _BIAS_VARIANCES[:, None, None]
        evidence = (pulls / (precisions + 1 / tried) - np.log1p(tried * precisions)).sum(axis=(1, 2)) / 2
        return float(_BIAS_VARIANCES[evidence.argmax()]), float(evidence.max())

    def reweighted(self) -> tuple[Array, Array]:
        """MacKay's fixed point: a variance grows if the data use more of its term than it expects."""
        theta, factors, covariance = self._theta, self._factors.copy(), self.root @ self.root.T
        used, expected = np.zeros_like(theta), np.zeros_like(theta)
        for i, kind in enumerate(_KINDS):
            own = self._basis.kinds == kind
            used[i] = (self.mean[own] ** 2).mean(axis=1).sum() / theta[i] ** 2
            expected[i] = (1 - covariance.diagonal()[own] / theta[i]).sum() / theta[i]
        for group, whitener in zip(self._groups, self._whiteners, strict=True):
            size = len(whitener)
            seen, explained = np.zeros((size, size)), np.zeros((size, size))
            for j, (places, design, data) in group.blocks.items():
                white = whitener @ design / np.sqrt(factors[j])
                residuals = whitener @ data / np.sqrt(factors[j]) - white @ self.mean[places]
                hat = white @ covariance[np.ix_(places, places)] @ white.T
                seen, explained = seen + residuals @ residuals.T / data.shape[1], explained + hat
                squares = (residuals**2).mean(axis=1).sum()
                factors[j] = (factors[j] * squares + _FACTOR_FREEDOM) / (size - hat.trace() + _FACTOR_FREEDOM)
            terms = group.terms.reshape(len(group.terms), -1)
            unexplained = len(group.blocks) * np.eye(size) - explained
            used[group.variances] += terms @ (whitener.T @ seen @ whitener).ravel()
            expected[group.variances] += terms @ (whitener.T @ unexplained @ whitener).ravel()
        factors[:-1] /= factors[:-1].mean()
        factors[-1] = 1.0
        informed = expected * theta > _JITTER
        expected = np.where(informed, expected, 1.0)
        least = np.minimum(_LEAST_FREEDOM / expected, 10 * theta)
        new = np.maximum(theta * np.clip(used / expected, 0.03, 30.0), least)
        return np.where(informed, np.clip(new, *_LIMITS), theta), factors


def _inverse_root(matrix: Array) -> Array:
    """R, with RRᵀ the inverse."""
    diagonal = matrix.diagonal().copy()
    for jitter in 10.0 ** np.arange(-15, 2, 2):
        np.fill_diagonal(matrix, diagonal * (1 + jitter))
        factor, failed = lapack.dpotrf(matrix, lower=True)
        if not failed:
            break
    return np.asarray(lapack.dtrtri(factor, lower=True)[0].T)
