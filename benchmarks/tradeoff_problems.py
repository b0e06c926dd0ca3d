"""Problems with two objectives, on which qso's search for a front may be tuned.

Each gives its two objectives, and then any outputs that must not exceed 0.
"""

import numpy as np


def within(bounds, efficient=None):
    """Gives a problem its bounds and, if known, a path over [0, 1] through all its efficient points."""

    def attach(outputs):
        outputs.bounds, outputs.efficient = bounds, efficient
        return outputs

    return attach


@within([(0, 1)] * 6, lambda t: [t * t, 0, 0, 0, 0, 0])
def zdt1(x):
    """Convex, with the efficient points on the bounds."""
    g = 1 + 9 * x[1:].mean()
    return x[0], g - np.sqrt(x[0] * g)


@within([(-2, 2)] * 3, lambda t: [(2 * t - 1) / np.sqrt(3)] * 3)
def fonseca_fleming(x):
    """Concave, and flat far from the front."""
    return tuple(1 - np.exp(-((x - side / np.sqrt(3)) ** 2).sum()) for side in (1, -1))


@within([(0, 1)] * 4, lambda t: [t * t, 0, 0, 0])
def zdt3(x):
    """In five pieces."""
    g = 1 + 9 * x[1:].mean()
    return x[0], g - np.sqrt(x[0] * g) - x[0] * np.sin(10 * np.pi * x[0])


@within([(0.1, 1), (0, 5)], lambda t: [a := (7 + 11 * t) / 18, max(6 - 9 * a, 0)])
def constr(x):
    """Deb's CONSTR. A part of the front lies along a constraint."""
    return x[0], (1 + x[1]) / x[0], 6 - x[1] - 9 * x[0], 1 + x[1] - 9 * x[0]


TUNING = {f.__name__: f for f in (zdt1, fonseca_fleming, zdt3, constr)}
