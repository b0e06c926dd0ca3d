"""The solver's own time for each simulation, beside COBYQA's, on a function that costs next to nothing."""

import os
import time

os.environ.setdefault("OMP_NUM_THREADS", "1")

import numpy as np
from scipy import optimize
from tables import table

import qso


def chain(x):
    return float(np.cosh(x - 0.3).sum() + 10 * ((x[1:] - x[:-1] ** 2) ** 2).sum())


def per_simulation(solve):
    started = time.process_time()
    count = solve().nfev
    return 1e3 * (time.process_time() - started) / count


def row(n):
    x0, budget = np.full(n, 1.5), min(30 * (n + 1), 600)
    limit = qso.Constraint(lambda x, y: y[1], lower=1)
    solvers = (
        lambda: qso.minimize(chain, x0, budget=budget),
        lambda: qso.minimize(
            lambda x: [chain(x), x.mean()], x0, objective=lambda x, y: y[0], constraints=limit, budget=budget
        ),
        lambda: qso.minimize(lambda x, run: chain(x + run.numpy(0).normal(0, 0.1, n)), x0, budget=3 * budget),
        lambda: optimize.minimize(chain, x0, method="cobyqa", options={"maxfev": budget}),
    )
    return n, *(f"{per_simulation(solve):.1f} ms" for solve in solvers)


if __name__ == "__main__":
    table(
        ["Variables", "One output", "With a constraint on a second", "Stochastic", "COBYQA"],
        map(row, (5, 15, 50, 100)),
    )
