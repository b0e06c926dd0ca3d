"""What a simulator's own gradients gain, and what wrong ones lose, on generated problems and on SAN-1.

python benchmarks/gradients.py [FIRST_SEED]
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

SHAPES = {  # each gives its value and its gradient
    "quadratic": lambda v: (v @ v / 2, v),
    "exponential": lambda v: ((np.exp(v / 2) - 1 - v / 2).sum() * 4, 2 * (np.exp(v / 2) - 1)),
    "flattening": lambda v: (np.sqrt(1 + v @ v) * 3 - 3, 3 * v / np.sqrt(1 + v @ v)),
    "kinked": lambda v: (v @ v / 4 + np.abs(v).sum() / 2, (v + np.sign(v)) / 2),
    "constrained": lambda v: (v @ v / 2 + v[0], v + (np.arange(v.size) == 0)),  # subject to v[0] ≥ 0
}
GRADIENTS = {  # what the simulator makes of the right one; b is a random vector with entries of about 1
    "right": lambda g, b: g,
    "a fifth unknown": lambda g, b: np.where(np.arange(g.size) % 5 == 1, np.nan, g),
    "reversed": lambda g, b: -g,
    "zero": lambda g, b: 0 * g,
    "shuffled": lambda g, b: np.roll(g, 1),
    "offset by 1": lambda g, b: g + b,
    "offset by 0.2": lambda g, b: g + 0.2 * b,
}
NOISES = ("common", "independent")
SIZES = ((30, 200), (3, 120))  # variables, and simulations
RUNS_EACH = 4


def run(n, budget, shape, noise, gradient, seed, **keywords):
    """The share of the start's gap that remains, and the result. The optimum is 0, and the axes are random."""
    rng = np.random.default_rng([seed, n, zlib.crc32(shape.encode())])
    axes = np.linalg.qr(rng.normal(size=(n, n)))[0] * rng.uniform(0.3, 1.5, n)
    optimum, start, bias = rng.uniform(-1.5, 1.5, n), rng.uniform(-3, 3, n), rng.normal(size=n)
    size = rng.uniform(0.1, 0.6) * (noise != "none")

    def simulate(x, run):
        value, slope = SHAPES[shape](v := (x - optimum) @ axes)
        own = np.random.default_rng([run.seed, zlib.crc32(x.tobytes())]).normal(0, size, (2, n + 1))
        errors = own
        if noise == "common":  # each replication has a level and a tilt of its own
            shared = run.numpy(0).normal(0, size, (2, n + 1))
            errors = own / 20 + np.c_[shared @ np.r_[3, x], shared[:, 1:]]
        y = np.array([value, v[0]]) + errors[:, 0]
        jacobian = np.array([axes @ slope, axes[:, 0]]) + errors[:, 1:]
        return (y, [GRADIENTS[gradient](jacobian[0], bias), jacobian[1]]) if gradient else y

    def gap(x):
        """A miss of the constraint costs twice what it gains."""
        v = (x - optimum) @ axes
        return SHAPES[shape](v)[0] + 2 * max(-v[0], 0) * (shape == "constrained")

    result = qso.minimize(
        simulate if size else lambda x: simulate(x, qso.Run()),
        start,
        bounds=[(-4, 4)] * n,
        objective=lambda x, y: y[0],
        constraints=[qso.Constraint(lambda x, y: y[1], lower=0)] * (shape == "constrained"),
        budget=budget,
        seed=seed,
        jac=bool(gradient),
        **keywords,
    )
    covered = result.gap is not None and result.gap >= SHAPES[shape]((result.x - optimum) @ axes)[0]
    return gap(result.x) / gap(start), "disagree" in result.message, covered, result.success


def generated(pool, first):
    for n, budget in SIZES:
        cases = list(itertools.product(SHAPES, NOISES, range(first, first + RUNS_EACH)))
        found = {}
        for gradient in (None, *GRADIENTS):
            jobs = [(n, budget, shape, noise, gradient, seed) for shape, noise, seed in cases]
            found[gradient] = np.array(list(pool.map(run, *zip(*jobs, strict=True))))
        gaps = {name: own[:, 0].reshape(-1, RUNS_EACH).mean(axis=1) for name, own in found.items()}
        for name, own in found.items():
            ratios = gaps[name] / gaps[None]
            cells = [f"{np.exp(np.log(gaps[name]).mean()):.2g}", f"{np.exp(np.log(ratios).mean()):.2g}"]
            cells += [f"{ratios.max():.2g}", *(f"{share:.0%}" for share in own[:, 1:].mean(axis=0))]
            yield f"{n}, {budget}", name or "none", *cells


if __name__ == "__main__":
    with ProcessPoolExecutor(initializer=logging.disable, initargs=(logging.WARNING,)) as pool:
        header = [
            "Variables, budget",
            "Gradient",
            "Gap",
            "Over none",
            "At worst",
            "Distrusted",
            "Covered",
            "Success",
        ]
        table(header, generated(pool, int(sys.argv[1]) if sys.argv[1:] else 1000))
