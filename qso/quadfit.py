"""Least-squares quadratics and the tests that judge them (thesis §2.3). Pure functions.

Points are rows and outputs are columns: `points` is k × n and `values` is k × m.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtr

from qso.core.arrays import Array, Mask

W2_CRITICAL = {0.15: 0.091, 0.10: 0.104, 0.05: 0.126, 0.025: 0.148, 0.01: 0.178}
"""By significance level: the W² above which residuals are not normal (§2.3.2)."""

_ROUND_OFF = 64 * np.finfo(float).eps


@dataclass(frozen=True)
class Quadratic:
    """One quadratic for each output: value + jacobian·d + ½ d·hessian·d, where d = x − centre."""

    centre: Array
    value: Array  # m
    jacobian: Array  # m × n
    hessian: Array  # m × n × n

    def __call__(self, x: Array) -> Array:
        step = x - self.centre
        return self.value + (self.jacobian + self.hessian @ (step / 2)) @ step

    def slopes(self, x: Array) -> Array:
        return self.jacobian + self.hessian @ (x - self.centre)


@dataclass(frozen=True)
class Fit:
    """A least-squares quadratic, with one statistic for each output."""

    model: Quadratic
    residuals: Array  # k × m
    rank: int
    r_squared: Array
    adjusted_r_squared: Array
    w_squared: Array
    skewness: Array
    correlation: Array

    @property
    def degrees_of_freedom(self) -> int:
        return len(self.residuals) - self.rank

    def white(self, significance: float) -> Mask:
        """Whether each output's residuals pass for white noise: normal, and unlike their neighbours."""
        uncorrelated = self.correlation <= min(2 / np.sqrt(len(self.residuals)), 0.4)
        return (self.w_squared <= W2_CRITICAL[significance]) & uncorrelated


def coefficient_count(dimension: int) -> int:
    """The fewest points that determine a quadratic."""
    return (dimension + 1) * (dimension + 2) // 2


def design(steps: Array) -> Array:
    """The regression's rows: 1, each uᵢ, then ½uᵢ² and uᵢuⱼ over the upper triangle."""
    i, j = np.triu_indices(steps.shape[1])
    products = steps[:, i] * steps[:, j] * np.where(i == j, 0.5, 1.0)
    return np.hstack([np.ones((len(steps), 1)), steps, products])


def quadratic(coefficients: Array, centre: Array, radius: float) -> Quadratic:
    """The model whose coefficients, one column an output, multiply `design((x − centre) / radius)`."""
    n = centre.size
    i, j = np.triu_indices(n)
    hessian = np.zeros((coefficients.shape[1], n, n))
    hessian[:, i, j] = hessian[:, j, i] = coefficients[n + 1 :].T
    return Quadratic(centre, coefficients[0], coefficients[1 : n + 1].T / radius, hessian / radius**2)


def fit(points: Array, values: Array, centre: Array, radius: float) -> Fit:
    """Fit every output with one SVD (§2.3.1).

    The thesis solves the normal equations in x itself. That squares the condition number,
    so here the points are centred and scaled by the radius, and the design is factored.
    """
    if not (np.isfinite(points).all() and np.isfinite(values).all()):
        raise ValueError("a quadratic can be fitted to finite points and values only")
    rows = design((points - centre) / radius)
    mean = values.mean(axis=0)
    deviations = _without_round_off(values - mean, values)
    coefficients, _, rank, _ = np.linalg.lstsq(rows, deviations)
    residuals = _without_round_off(deviations - rows @ coefficients, values)
    coefficients[0] += mean
    r2 = r_squared(deviations, residuals)
    return Fit(
        quadratic(coefficients, centre, radius),
        residuals,
        int(rank),
        r2,
        adjusted_r_squared(r2, len(points), int(rank)),
        w_squared(residuals),
        skewness(residuals),
        neighbour_correlation(points, residuals),
    )


def r_squared(values: Array, residuals: Array) -> Array:
    """1 − SSE/SST. A constant output is fitted perfectly."""
    deviations = values - values.mean(axis=0)
    size = np.abs(deviations).max(axis=0)  # divided out first, or the squares could overflow
    total = (_ratio(deviations, size) ** 2).sum(axis=0)
    return 1 - _ratio((_ratio(residuals, size) ** 2).sum(axis=0), total)


def adjusted_r_squared(r2: Array, points: int, coefficients: int) -> Array:
    """R² per degree of freedom. With none left any data fit, so the fit is evidence of nothing: 0."""
    if points <= coefficients:
        return np.zeros_like(r2)
    return 1 - (1 - r2) * (points - 1) / (points - coefficients)


def cramer_von_mises(residuals: Array) -> Array:
    """Distance of each column from the normal with its own mean and deviation (steps 1 to 5)."""
    k = len(residuals)
    standard = _standardised(residuals)
    z = ndtr(np.sort(standard, axis=0))
    expected = (2 * np.arange(1, k + 1) - 1) / (2 * k)
    statistic = ((z.T - expected) ** 2).sum(axis=-1) + 1 / (12 * k)
    return np.where(standard.any(axis=0), statistic, 0.0)  # an exact fit has no error to test


def w_squared(residuals: Array) -> Array:
    """The statistic to hold against `W2_CRITICAL`: corrected for the estimated moments (step 6)."""
    return cramer_von_mises(residuals) * (1 + 0.5 / len(residuals))


def skewness(residuals: Array) -> Array:
    """Σ(e − ē)³ / ((k − 1) s³) for each column."""
    return np.asarray((_standardised(residuals) ** 3).sum(axis=0) / max(len(residuals) - 1, 1))


def neighbour_correlation(points: Array, residuals: Array) -> Array:
    """How alike the residuals of nearest neighbours are: near 0 for white noise, near 1 for a wrong model.

    The thesis has no such test. But W² sees only the residuals' histogram, and those of a
    quadratic laid across a cliff can well look normal.
    """
    nearest = KDTree(points).query(points, k=[2])[1][:, 0] % len(points)
    standard = _standardised(residuals)
    return (standard * standard[nearest]).mean(axis=0)


def smaller_radius(
    distances: Array,
    residuals: Array,
    radius: float,
    *,
    skew_threshold: float = 0.5,
    blocks: int = 20,
    shrink: float = 0.4,
) -> float:
    """The radius for a refit after one output's fit was rejected (§2.3.2).

    Skewed residuals point to extreme values: those in the lowest block of their histogram if the
    skew is negative, else those in the highest. The new radius is the largest that leaves that
    block out. If the centre (at distance 0) is in the block, the block is what has to be modelled,
    and the radius just holds it. Where the skew shows no way, the radius shrinks by a fixed factor.
    """
    skew = float(skewness(residuals))
    if abs(skew) > skew_threshold:
        tail = np.sign(skew) * residuals
        extreme = distances[tail >= tail.max() - np.ptp(tail) / blocks]
        kept = extreme if extreme.min() == 0 else distances[distances < extreme.min()]
        if 0 < kept.max(initial=0.0) < distances.max():
            return float(kept.max())
    return shrink * radius


def _standardised(columns: Array) -> Array:
    deviations = columns - columns.mean(axis=0)
    deviations = _ratio(deviations, np.abs(deviations).max(axis=0))
    return _ratio(deviations, np.sqrt((deviations**2).sum(axis=0) / max(len(columns) - 1, 1)))


def _without_round_off(errors: Array, values: Array) -> Array:
    """Zero the columns that hold nothing but the round-off of `values`, lest it be tested as noise."""
    return np.where(np.abs(errors).max(axis=0) <= _ROUND_OFF * np.abs(values).max(axis=0), 0.0, errors)


def _ratio(top: Array, bottom: Array) -> Array:
    """top / bottom, with 0 where the bottom is 0."""
    return np.where(bottom > 0, top / np.where(bottom > 0, bottom, 1.0), 0.0)
