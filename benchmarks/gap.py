"""How often `result.gap` covers the true gap, and how tight it is, on generated noisy problems.

python benchmarks/gap.py [FIRST_SEED]
"""

import itertools
import logging
import os
import sys
import zlib
from concurrent.futures import ProcessPoolExecutor

os.environ.setdefault("OMP_NUM_THREADS", "1")

import numpy as np
from tables import table

import qso

SHAPES = {
    "quadratic": lambda v: v @ v / 2,
    "exponential": lambda v: (np.exp(v) - 1 - v).sum(),
    "flattening": lambda v: np.sqrt(1 + 4 * v @ v) - 1,
    "constrained": lambda v: (v[0] + 1) ** 2 / 2 - 0.5 + v[1:] @ v[1:] / 2,  # subject to v[0] ≥ 0
}
NOISES = ("independent", "common")
RUNS_EACH = 50


def run(shape, noise, seed):
    """The bound, the true gap and the verdict. The optimum is 0, at a random point and with random axes."""
    rng = np.random.default_rng([seed, zlib.crc32(shape.encode())])
    n = rng.integers(2, 6)
    axes = np.linalg.qr(rng.normal(size=(n, n)))[0] * rng.uniform(0.3, 1.2, n)
    optimum, size = rng.uniform(-1.5, 1.5, n), rng.uniform(0.03, 0.3)

    def exact(x):
        return np.array([SHAPES[shape](v := (x - optimum) @ axes), v[0]])

    def simulate(x, run):
        own = np.random.default_rng([run.seed, zlib.crc32(x.tobytes())]).normal(0, size, 2)
        if noise == "independent":
            return exact(x) + own
        return exact(x) + own / 5 + run.numpy(0).normal(0, size, (2, n + 1)) @ np.r_[3, x]

    result = qso.minimize(
        simulate,
        rng.uniform(-3, 3, n),
        bounds=[(-4, 4)] * n,
        objective=lambda x, y: y[0],
        constraints=[qso.Constraint(lambda x, y: y[1], lower=0)] * (shape == "constrained"),
        budget=40 * (n + 1),
        batch=4,
        seed=seed,
    )
    return np.nan if result.gap is None else result.gap, max(exact(result.x)[0], 0.0), result.success


def row(name, runs):
    """A run without a bound counts as not covered."""
    bounds, gaps, successes = np.array(runs).T
    ratio = np.nanmedian(bounds) / np.median(gaps)
    return name, len(runs), f"{np.mean(bounds >= gaps):.0%}", f"{ratio:.1f}", f"{successes.mean():.0%}"


if __name__ == "__main__":
    first = int(sys.argv[1]) if sys.argv[1:] else 1000
    with ProcessPoolExecutor(initializer=logging.disable, initargs=(logging.WARNING,)) as pool:
        runs = {
            ", ".join(case): list(
                pool.map(run, *zip(*[(*case, first + i) for i in range(RUNS_EACH)], strict=True))
            )
            for case in itertools.product(SHAPES, NOISES)
        }
    runs["All"] = list(itertools.chain(*runs.values()))
    table(
        ["Shape, noise", "Runs", "Covered", "Median bound over median gap", "Success"],
        map(row, runs, runs.values()),
    )
