"""Problems with two objectives for judging only: do not tune on them. See tradeoff_problems.py."""

import numpy as np
from tradeoff_problems import within

CENTRE = np.array([0.3, 0.65, 0.4, 0.75, 0.2, 0.55, 0.7])


@within([(0, 1)] * 8, lambda t: [t, *CENTRE])
def arc(x):
    """DTLZ2, which is concave, with its efficient points moved off the middle of the box."""
    radius = 1 + ((x[1:] - CENTRE) ** 2).sum()
    return radius * np.cos(np.pi * x[0] / 2), radius * np.sin(np.pi * x[0] / 2)


def winding(t):
    return 0.5 + 0.3 * np.sin(2.5 * t + 1.3 * np.arange(4))


@within([(0, 1)] * 5, lambda t: [t * t, *winding(t * t)])
def bend(x):
    """Convex. The efficient points lie on a curve, and each objective has its own distance from it."""
    off = x[1:] - winding(x[0])
    return x[0] + 2 * off[::2] @ off[::2], 1 - np.sqrt(x[0]) + 2 * off[1::2] @ off[1::2]


@within([(-5, 5)] * 3)
def islands(x):
    """Kursawe's problem: in pieces, with cusps and many local fronts."""
    return -10 * np.exp(-0.2 * np.hypot(x[:-1], x[1:])).sum(), (np.abs(x) ** 0.8 + 5 * np.sin(x**3)).sum()


@within([(-np.pi, np.pi)] * 2)
def shores(x):
    """Poloni's problem: smooth, in two pieces that lie far apart."""

    def linkage(angles):
        return [[0.5, 1], [1.5, 2]] @ np.sin(angles) - [[2, 1.5], [1, 0.5]] @ np.cos(angles)

    return 1 + ((linkage([1, 2]) - linkage(x)) ** 2).sum(), (x[0] + 3) ** 2 + (x[1] + 1) ** 2


@within([(1e-4, 0.01), (1e-4, 0.01), (1, 3)])
def truss(x):
    """The volume of two bars against their greater stress, which has a kink and a limit."""
    lengths = np.hypot([4, 1], x[2])
    stress = ([20, 80] * lengths / (x[2] * x[:2])).max()
    return lengths @ x[:2], stress, stress / 1e5 - 1


@within([(0.125, 2), (0.1, 10), (0.1, 10), (0.125, 5)])
def bracket(x):
    """A welded beam's cost against its sag. One output holds the worst of its four limits."""
    weld, length, height, width = x
    arm = np.hypot(length, weld + height) / 2
    direct = 6000 / (np.sqrt(2) * weld * length)
    polar = np.sqrt(2) * weld * length * (length**2 / 12 + (weld + height) ** 2 / 4)
    twisting = 6000 * (14 + length / 2) * arm / polar
    shear = np.sqrt(direct**2 + twisting**2 + length * direct * twisting / arm)
    buckling = 64746 * (1 - 0.0282346 * height) * height * width**3
    ratios = shear / 13600, 504000 / (height**2 * width) / 30000, weld / width, 6000 / buckling
    cost = 1.10471 * weld**2 * length + 0.04811 * height * width * (14 + length)
    return cost, 2.1952 / (height**3 * width), np.log(max(ratios))


HELD_OUT = {f.__name__: f for f in (arc, bend, islands, shores, truss, bracket)}
