"""What each heuristic of the search under noise is worth: switch it off, on the families for tuning."""

import logging
import os
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

os.environ.setdefault("OMP_NUM_THREADS", "1")

import families
import numpy as np
from tables import table

from qso.numerics import kriging, warp
from qso.solvers.trust import constants

SEEDS = range(8)
WITHOUT = {
    "Nothing": (constants, {"TINY": constants.TINY}),
    "The warp": (kriging, {"_BENDS": np.array([warp.LINEAR])}),
    "The first random points": (constants, {"SCATTER": 0}),
    "Widening the errors for expected improvement": (constants, {"OPTIMISM_OF_ERRORS": 1.0}),
    "The evidence that a move needs": (constants, {"EVIDENCE": 0.0}),
    "Keeping the answer near a simulated point": (constants, {"TRUSTED": np.inf}),
    "Rivals at the bounds": (constants, {"AT_BOUNDS": 0.0}),
    "Adapting the radius": (constants, {"PACE": 0.0}),
    "Favouring a new sample path": (constants, {"NEW_PATH": 1.0}),
}


def gap(without, family, seed):
    module, values = WITHOUT[without]
    with mock.patch.multiple(module, **values):
        return families.score(family, seed)


def rows(pool):
    cases, gaps = [(family, seed) for family in families.TUNING for seed in SEEDS], []
    resamples = np.random.default_rng(0).choice(SEEDS, (200, len(SEEDS)))
    for without in WITHOUT:
        found = list(pool.map(gap, [without] * len(cases), *zip(*cases, strict=True)))
        gaps.append(np.reshape(found, (-1, len(SEEDS))))
        before, after = (families.overall(own.mean(axis=1)) for own in (gaps[0], gaps[-1]))
        pair = [families.overall(own[:, resamples].mean(axis=2)) for own in (gaps[0], gaps[-1])]
        yield without, f"{after:.4f}", f"{after / before:.2f} ± {np.std(pair[1] / pair[0]):.2f}"


if __name__ == "__main__":
    with ProcessPoolExecutor(initializer=logging.disable, initargs=(logging.WARNING,)) as processes:
        table(["Switched off", "Gap", "Ratio, with its standard error"], rows(processes))
