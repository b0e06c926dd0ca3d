"""Seeded families of noisy problems whose expected cost is known, so that an answer is scored without error.

The constants of the search under noise are tuned on TUNING. HELD_OUT is for judging only: do not tune on it.
Each family takes a generator, and gives a dimension, the expected cost in the unit box, and one replication.
"""

import functools
import zlib

import numpy as np
from scipy import optimize, stats
from scipy.special import ndtr


def rotation(rng, n):
    return np.linalg.qr(rng.standard_normal((n, n)))[0]


def stretched(rng, n, most):
    """A rotated map with its zero inside the box, whose axes differ by up to this ratio."""
    centre = rng.uniform(0.15, 0.85, n)
    matrix = rotation(rng, n) * most ** rng.uniform(-0.5, 0.5, n)
    return lambda u: (u - centre) @ matrix


def with_noise(rng, n, mean, size, relative=0.0):
    """Common random numbers remove a random share of it. What they share tilts the cost, or only lifts it."""
    shared, tilt = rng.choice([0.0, 0.7, 0.95]), rng.uniform(0, 2)

    def replicate(u, common, own):
        draw = (common.normal() + tilt * common.normal(size=n) @ (u - 0.5)) / np.hypot(1, tilt / 2)
        draw = np.sqrt(shared) * draw + np.sqrt(1 - shared) * own.normal()
        return mean(u) + draw * (size + relative * abs(mean(u)))

    return n, mean, replicate


def bowl(rng):
    to = stretched(rng, n := rng.integers(2, 11), 6)
    return with_noise(rng, n, lambda u: to(u) @ to(u), 0.03 * n * rng.uniform(0.2, 1))


def wells(rng):
    """Several optima of different depths."""
    n = rng.integers(2, 6)
    centres, depths = rng.uniform(0, 1, (6, n)), rng.uniform(0.3, 1, 6)
    widths = rng.uniform(0.1, 0.22, (6, n)) * np.sqrt(n)
    return with_noise(
        rng, n, lambda u: -(depths * np.exp(-(((u - centres) / widths) ** 2).sum(1))).max(), 0.05
    )


def stock(rng):
    """Stocks that stand in for their neighbours, against normal demands. Each replication has kinks."""
    n = rng.integers(3, 10)
    mixing = np.eye(n) + rng.uniform(0, 0.8) * np.eye(n, k=1)
    means, deviations = mixing @ rng.uniform(0.2, 0.7, n), rng.uniform(0.05, 0.2, n)
    prices = rng.uniform(1.5, 8, n)

    def mean(u):
        t = (mixing @ u - means) / deviations
        return deviations @ (t + prices * (np.exp(-t * t / 2) / np.sqrt(2 * np.pi) - t * ndtr(-t)))

    def replicate(u, common, own):
        left = mixing @ u - common.normal(means, deviations)
        return (left + prices * np.maximum(-left, 0)).sum()

    return n, mean, replicate


def queues(rng):
    """Capacity against waits that explode."""
    n = rng.integers(2, 7)
    loads, prices = rng.uniform(0.1, 0.5, n), rng.uniform(5, 30, n)

    def waits(u):
        return 2 / (np.hypot(u - loads, 0.08) + u - loads)

    def replicate(u, common, own):
        return prices @ u + waits(u) @ (common.gamma(8, 1 / 8, n) * own.gamma(30, 1 / 30, n))

    return n, lambda u: prices @ u + waits(u).sum(), replicate


def stairs(rng):
    to, steps = stretched(rng, n := rng.integers(2, 7), 3), rng.integers(8, 30)
    return with_noise(rng, n, lambda u: np.abs(to(np.round(u * steps) / steps)).sum(), 0.04 * n)


def decades(rng):
    to = stretched(rng, n := rng.integers(2, 7), 3)
    return with_noise(rng, n, lambda u: np.logaddexp(8 * to(u), -2 * to(u)).sum() ** 3, 0.0, relative=0.15)


def breakdowns(rng):
    """Upkeep against rare and dear failures."""
    n = rng.integers(2, 7)
    upkeep, damage = rng.uniform(0.5, 2, n), rng.uniform(3, 12, n)

    def replicate(u, common, own):
        return upkeep @ (1 / (u + 0.1)) + damage @ (common.random((12, n)) < 0.4 * u * u).sum(0) / 2

    return n, lambda u: upkeep @ (1 / (u + 0.1)) + 2.4 * damage @ (u * u), replicate


def edges(rng):
    """Concave in some directions, so that the optima lie on the bounds. Some variables hardly count."""
    n = rng.integers(3, 9)
    weights, centre = 10 ** rng.uniform(-1.5, 0, n), rng.uniform(0, 1, n)
    hessian = (
        (turn := rotation(rng, n)) * rng.uniform(-1, 2, n) @ turn.T * np.sqrt(np.outer(weights, weights))
    )
    return with_noise(rng, n, lambda u: (u - centre) @ hessian @ (u - centre), 0.03)


def valley(rng):
    to, bend = stretched(rng, n := rng.integers(2, 7), 2), rng.uniform(1, 3)

    def mean(u):
        v = to(u)
        return np.sqrt(0.01 + v[0] ** 2 + 15 * ((v[1:] - bend * v[:-1] ** 2) ** 2).sum())

    return with_noise(rng, n, mean, 0.05, relative=0.05)


def yields(rng):
    """The share of 30 parts within tolerance, which is 0 in much of the box."""
    to, spread = stretched(rng, n := rng.integers(2, 6), 2), rng.uniform(0.1, 0.2)

    def replicate(u, common, own):
        return -(np.abs(to(u) + common.normal(0, spread, (30, n))) < 0.25).all(axis=1).mean()

    return n, lambda u: -(ndtr((0.25 - to(u)) / spread) - ndtr((-0.25 - to(u)) / spread)).prod(), replicate


def decay(rng):
    """The squared error of a sum of exponentials, against a noisy series."""
    n, times = 2 * rng.integers(1, 4), np.linspace(0, 3, 12)[:, None]

    def curve(u):
        return np.exp(-times * 10 ** (2 * u[::2] - 1)) @ (2 * u[1::2])

    target = curve(rng.uniform(0.2, 0.8, n))

    def replicate(u, common, own):
        return ((curve(u) - target + common.normal(0, 0.1, 12) + own.normal(0, 0.05, 12)) ** 2).mean()

    return n, lambda u: ((curve(u) - target) ** 2).mean() + 0.0125, replicate


def ripples(rng):
    to, waves = stretched(rng, n := rng.integers(2, 7), 2), rng.uniform(15, 35)
    return with_noise(rng, n, lambda u: to(u) @ to(u) + 0.03 * (1 - np.cos(waves * to(u))).sum(), 0.01 * n)


def cliff(rng):
    """A gain that grows up to a limit, whose place is random."""
    to, slope = stretched(rng, n := rng.integers(2, 8), 2), rng.uniform(0.5, 2)

    def mean(u):
        v = to(u)
        return v[1:] @ v[1:] - slope * v[0] + 2 * ndtr(v[0] / 0.06)

    def replicate(u, common, own):
        v = to(u)
        return (
            v[1:] @ v[1:] - slope * v[0] + 2 * (common.normal(0, 0.06, 8) < v[0]).mean() + own.normal(0, 0.05)
        )

    return n, mean, replicate


def outliers(rng):
    """A lopsided bowl under heavy-tailed noise."""
    to, power = stretched(rng, n := rng.integers(2, 11), 3), rng.uniform(1.2, 3)

    def mean(u):
        return (np.abs(to(u) * np.where(to(u) > 0, 4, 1.5)) ** power).sum()

    return n, mean, lambda u, common, own: mean(u) + 0.03 * n * (own.standard_t(2.5) + common.normal())


TUNING = {f.__name__: f for f in (bowl, wells, stock, queues, stairs, decades, breakdowns, edges)}
HELD_OUT = {f.__name__: f for f in (valley, yields, decay, ripples, cliff, outliers)}
BUDGET = 30  # simulations for each variable, and for one more
FLOOR = 0.01


class Instance:
    """A problem in a box of its own. Its start is the median of some random points."""

    def __init__(self, family, seed):
        rng = np.random.default_rng([seed, zlib.crc32(family.encode())])
        n, self.mean, self._replicate = (TUNING | HELD_OUT)[family](rng)
        self.seed, self.budget = seed, BUDGET * (int(n) + 1)
        self._widths = 10 ** rng.uniform(-1, 3, n)
        self._lower = self._widths * rng.choice([0, 0.05, 0.5, -0.5], n)
        self.bounds = list(zip(self._lower, self._lower + self._widths, strict=True))
        points = sorted(stats.qmc.LatinHypercube(n, rng=rng).random(400), key=self.mean)
        self.u0, box = points[200], [(0, 1)] * n
        self.x0 = self._lower + self._widths * self.u0
        ends = [optimize.minimize(self.mean, u, method="powell", bounds=box).x for u in points[:5]]
        ends += [optimize.minimize(self.mean, u, bounds=box).x for u in [*ends, *points[:5]]]
        self._best = min(map(self.mean, ends))

    def unit(self, x):
        return np.clip((x - self._lower) / self._widths, 0, 1)

    def replicate(self, u, replication):
        keys = [self.seed, replication], [self.seed, replication, zlib.crc32(u.tobytes())]
        return float(self._replicate(u, *map(np.random.default_rng, keys)))

    def gap(self, u):
        """The share of the possible gain that is still missing."""
        return float(np.clip((self.mean(u) - self._best) / (self.mean(self.u0) - self._best), 0, 1))


instance = functools.cache(Instance)


def score(family, seed, batch=1):
    import qso

    case = instance(family, seed)
    result = qso.minimize(
        lambda x, run: case.replicate(case.unit(x), run.replication),
        case.x0,
        bounds=case.bounds,
        budget=case.budget,
        seed=seed,
        batch=batch,
        validate=0,
    )
    return case.gap(case.unit(result.x))


def overall(means):
    """The geometric mean of the families' mean gaps, with a floor so that no one family decides it."""
    return np.exp(np.log(np.add(means, FLOOR)).mean(axis=0))
