"""Confidence intervals for functions of means. Pure."""

from collections.abc import Callable

import numpy as np
from scipy.special import betaincinv, stdtrit

from qso.core.arrays import Array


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
