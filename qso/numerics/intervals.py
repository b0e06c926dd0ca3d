"""Confidence intervals for functions of means, quantiles, shares and standard deviations. Pure."""

from collections.abc import Callable, Mapping

import numpy as np
from scipy.special import bdtr, betaincinv, ndtri, stdtrit

from qso.core.arrays import Array
from qso.core.risk import Risk

_NO_END = 1e80  # stands for an infinite end of an interval, on its way through the user's function


def pseudo_values(fun: Callable[[Array], Array], rows: Array) -> Array:
    """The jackknife's stand-in for fun at each row. For a linear function it is just that."""
    count, mean = len(rows), rows.mean(axis=0)
    without = np.array([fun(mean + (mean - row) / max(count - 1, 1)) for row in rows])
    return count * fun(mean) - (count - 1) * without


def interval(fun: Callable[[Array], Array], rows: Array, confidence: float) -> Array:
    """Lower and upper ends, for each entry of fun(the mean of the rows).

    Student's interval on the pseudo-values. Those of simulations are often skewed, which
    makes it miss on one side, so that side is lengthened by Johnson's (1978) correction.
    """
    count, pseudo = len(rows), pseudo_values(fun, rows)
    deviations = pseudo - pseudo.mean(axis=0)
    spread = np.sqrt((deviations**2).sum(axis=0) / (count - 1))
    skew = ((deviations / np.where(spread > 0, spread, 1.0)) ** 3).mean(axis=0)
    t = stdtrit(count - 1, (1 + confidence) / 2)
    shift = skew * (2 * t * t + 1) / (6 * np.sqrt(count))
    reach = np.array([-t + np.minimum(shift, 0), t + np.maximum(shift, 0)])
    return fun(rows.mean(axis=0)) + reach * spread / np.sqrt(count)


def proportion_interval(hits: int, count: int, confidence: float) -> Array:
    """Jeffreys' interval, which unlike Student's has a width when nothing was hit."""
    ends = betaincinv(hits + 0.5, count - hits + 0.5, [(1 - confidence) / 2, (1 + confidence) / 2])
    return np.where([hits == 0, hits == count], [0.0, 1.0], ends)


def quantile_interval(values: Array, level: float, confidence: float) -> Array:
    """Between two order statistics, whatever the distribution. An end is infinite if they are too few."""
    below, risk = bdtr(np.arange(values.size + 1), values.size, level), (1 - confidence) / 2
    ranks = [int((below <= risk).sum()), int((below < 1 - risk).sum()) + 1]
    return np.r_[-np.inf, np.sort(values), np.inf][ranks]


def std_interval(values: Array, confidence: float) -> Array:
    """Bonett's (2006), which allows for heavy tails."""
    count, z = values.size, float(ndtri((1 + confidence) / 2))
    if count < 5 or not np.ptp(values):
        return np.array([0.0, np.inf if count < 5 else 0.0])
    trimmed = int(count / (2 * np.sqrt(count - 4)))
    centre = np.sort(values)[trimmed : count - trimmed].mean() if 2 * trimmed < count else np.median(values)
    kurtosis = count * ((values - centre) ** 4).sum() / ((values - values.mean()) ** 2).sum() ** 2
    factor = count / (count - z)
    error = factor * np.sqrt((kurtosis - (count - 3) / count) / (count - 1))
    return np.sqrt(factor * values.var(ddof=1) * np.exp(np.array([-z, z]) * error))


def interval_with_risks(
    fun: Callable[[Array], Array], rows: Array, risks: Mapping[int, Risk], confidence: float
) -> Array:
    """Like `interval`, where these columns are summed up by their risks and not by their means.

    Each has its own kind of interval. Their reaches add like standard errors, with the correlations
    of the replications' influences on them (Zou and Donner's method of variance estimates recovery).
    """
    if not (risks := {j: risk for j, risk in risks.items() if risk.kind != "expectation"}):
        return interval(fun, rows, confidence)
    y, held = rows.mean(axis=0), np.isin(np.arange(rows.shape[1]), list(risks))
    y[list(risks)] = [risk.estimate(rows[:, j]) for j, risk in risks.items()]
    centre, of_means = fun(y), lambda means: fun(np.where(held, y, means))
    reaches, influences = (
        [np.abs(interval(of_means, rows, confidence) - centre)],
        [pseudo_values(of_means, rows)],
    )
    for j, risk in risks.items():
        ends, influence = _of_one_risk(rows[:, j], risk, y[j], confidence)
        changes = (
            np.array([fun(np.where(np.arange(y.size) == j, end, y)) for end in ends.clip(-_NO_END, _NO_END)])
            - centre
        )
        reaches.append(np.maximum([-changes.min(axis=0), changes.max(axis=0)], 0.0))
        influences.append(np.outer(influence, np.sign(changes[1] - changes[0])))
    deviations = np.array(influences) - np.mean(influences, axis=1, keepdims=True)
    lengths = np.linalg.norm(deviations, axis=1, keepdims=True)
    directions = deviations / np.where(lengths > 0, lengths, 1.0)
    correlations = np.einsum("irf,jrf->ijf", directions, directions)
    correlations[range(len(reaches)), range(len(reaches))] = 1.0
    total = np.sqrt(np.maximum(np.einsum("isf,ijf,jsf->sf", reaches, correlations, reaches), 0.0))
    return np.asarray(centre + np.array([[-1], [1]]) * np.where(total > np.sqrt(_NO_END), np.inf, total))


def _of_one_risk(values: Array, risk: Risk, estimate: float, confidence: float) -> tuple[Array, Array]:
    """Its interval, and each replication's influence on it, up to a factor."""
    if np.isnan(values).any():
        return np.full(2, np.nan), np.zeros(values.size)
    if risk.kind == "quantile":
        return quantile_interval(values, risk.level, confidence), (values > estimate).astype(float)
    if risk.kind == "std":
        return std_interval(values, confidence), (values - values.mean()) ** 2
    return proportion_interval(int(values.sum()), values.size, confidence), values
