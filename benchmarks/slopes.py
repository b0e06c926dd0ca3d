"""qso.gradient beside finite differences on telemarketing's rough sample path.

The truth is the long-run slope of the lost fraction, from a birth–death chain.
"""

from functools import partial

import numpy as np
from tables import table

import qso
from qso.models import telemarketing

SEEDS = range(6)
POINTS = {"overloaded": [1.0, 0.6, 0.6, 0.6], "near the optimum": [1.55, 0.5, 0.5, 0.5]}
CALLS = 50_000


def lost(x, run):
    return telemarketing.simulate(x, run, calls=CALLS)["lost"]


def long_run_slope(x):
    def fraction(rate, arrivals=3.0, places=104, callback=0.1):
        offered = arrivals
        for _ in range(200):  # those who call back add to the load
            weights = (offered / rate) ** np.arange(places + 1)
            busy = weights[-1] / weights.sum()
            offered = arrivals / (1 - callback * busy)
        return (1 - callback) * busy * offered / arrivals

    return np.full(x.size, (fraction(x.sum() + 1e-5) - fraction(x.sum() - 1e-5)) / 2e-5)


def fitted(radius, master, x, seed):
    estimate = qso.gradient(lost, x, radius=radius, seed=seed, workers=master)
    return estimate.jacobian[0], estimate.nfev


def differenced(step, pairs, master, x, seed):
    """Central differences, averaged over `pairs` slightly different steps."""
    steps = step * np.linspace(1, 0.9, pairs)
    points = [x * (1 + sign * h * unit) for h in steps for unit in np.eye(x.size) for sign in (1, -1)]
    values = np.reshape(master.evaluate(lost, points, seed=seed), (pairs, x.size, 2))
    return ((values[..., 0] - values[..., 1]) / (2 * steps[:, None] * x)).mean(axis=0), len(points)


def rows(master):
    estimators = {f"qso.gradient, radius {r}": partial(fitted, r) for r in (0.1, 0.3)}
    for step, pairs in [(1e-6, 1), (1e-3, 1), (1e-2, 3), (1e-1, 3), (0.3, 3)]:
        estimators[f"central differences, relative step {step:g}" + f", mean of {pairs}" * (pairs > 1)] = (
            partial(differenced, step, pairs)
        )
    for name, estimator in estimators.items():
        errors, costs = [], []
        for x in map(np.array, POINTS.values()):
            slopes, counts = zip(*(estimator(master, x, seed) for seed in SEEDS), strict=True)
            truth = long_run_slope(x)
            errors.append(f"{np.median(np.linalg.norm(slopes - truth, axis=1)) / np.linalg.norm(truth):.3g}")
            costs += counts
        yield name, f"{np.median(costs):.0f}", *errors


if __name__ == "__main__":
    with qso.Master() as master:
        table(
            ["Estimator", "Simulations", *(f"Relative error at {x}" for x in POINTS.values())], rows(master)
        )
