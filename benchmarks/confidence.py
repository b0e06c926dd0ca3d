"""How often intervals cover the truth and selection is right.

python benchmarks/confidence.py
"""

import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial

os.environ.setdefault("OMP_NUM_THREADS", "1")

import numpy as np
from tables import table

import qso

RUNS = 400
NOISES = {"normal": lambda rng: rng.normal(1, 1), "exponential": lambda rng: rng.exponential()}


def covers(noise, seed):
    """The default method and validation, on a ratio of two means."""

    def simulate(x, run):
        return [
            (x[0] - 1) ** 2 + 2 + (1 + x[0] / 4) * NOISES[noise](run.numpy(0)),
            2 + x[0] + run.numpy(1).normal(0, 0.5),
        ]

    def truth(x):
        return ((x - 1) ** 2 + 3 + x / 4) / (2 + x)

    result = qso.minimize(
        simulate, [4.0], bounds=[(0, 5)], objective=lambda x, y: y[0] / y[1], budget=300, batch=30, seed=seed
    )
    claims = [
        (truth(result.x[0]), result.interval),
        (truth(4.0) - truth(result.x[0]), result.validation.improvement),
    ]
    return [low <= value <= high for value, (low, high) in claims]


def selects(common, seed):
    """Five candidates with deviations from 0.5 to 2, all but the best exactly delta behind it."""

    def simulate(i, run):
        own = run.numpy(1 + i).normal()
        return (i != 0) + (2, 0.5, 1, 1.5, 2)[i] * ((run.numpy(0).normal() + own) / 2**0.5 if common else own)

    found = qso.select(simulate, range(5), delta=1, seed=seed)
    return found.best == 0, found.nfev


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:

        def mean(function, case):
            return np.mean(list(pool.map(partial(function, case), range(RUNS))), axis=0)

        table(
            ["Noise", "Objective covered", "Improvement covered"],
            ((n, *(f"{c:.1%}" for c in mean(covers, n))) for n in NOISES),
        )
        rows = (
            (label, *mean(selects, common)) for label, common in (("common", True), ("independent", False))
        )
        table(
            ["Random numbers", "Right", "Simulations"],
            ((label, f"{p:.1%}", f"{n:.0f}") for label, p, n in rows),
        )
