"""The solver's own time for each simulation, beside COBYQA's, on a function that costs next to nothing."""

import os
import time

os.environ.setdefault("OMP_NUM_THREADS", "1")

import numpy as np
from scipy import optimize
from tables import table

import qso
from qso.models import call_centre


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
        lambda: qso.minimize(lambda x, run: chain(x + run.numpy(0).normal(0, 0.1, n)), x0, budget=budget),
        lambda: optimize.minimize(chain, x0, method="cobyqa", options={"maxfev": budget}),
    )
    return n, *(f"{per_simulation(solve):.1f} ms" for solve in solvers)


def on_the_call_centre():
    """The shipped study's problem, without the simulator's own time."""
    simulating = []

    def simulate(x, run):
        started = time.process_time()
        outputs = call_centre.simulate(x, run)
        simulating.append(time.process_time() - started)
        return outputs

    limits = qso.Constraint(lambda x, y: [y[name] for name in call_centre.OUTPUTS[1:]], lower=0)
    problem = {"bounds": (0, 80), "integers": [True] * 17, "objective": lambda x, y: y["cost"]}
    total = per_simulation(
        lambda: qso.minimize(simulate, [8] * 17, **problem, constraints=limits, budget=1000, batch=8)
    )
    return total - 1e3 * np.mean(simulating)


if __name__ == "__main__":
    table(
        ["Variables", "One output", "With a constraint on a second", "Stochastic", "COBYQA"],
        map(row, (5, 15, 50, 100)),
    )
    print(f"\nThe call centre: {on_the_call_centre():.0f} ms")
