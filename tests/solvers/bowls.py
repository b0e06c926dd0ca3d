"""Simulators in a module of their own, which a worker can import without pytest and SciPy."""

import numpy as np


def bowl(x):
    return (x[0] - 1) ** 2 + 2 * (x[1] - 2) ** 2 + 0.1 * np.sin(x[0] - 1) ** 4


def noisy_bowl(x, run):
    return {"cost": ((x - run.numpy(0).normal([1, 2], 0.2)) ** 2).sum() + run.stream(1).random()}
