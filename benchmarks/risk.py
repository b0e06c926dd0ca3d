"""Whether limits on a quantile and on a probability are met. A wait is exponential, and its rate costs."""

import os
from concurrent.futures import ProcessPoolExecutor

os.environ.setdefault("OMP_NUM_THREADS", "1")

import numpy as np
from tables import table

import qso

SEEDS, BUDGET, BEST = range(20), 2000, np.log(10) / 2
LIMITS = {  # the risk, its limit, and its closed form
    "quantile(wait, 0.9) ≤ 2": (qso.quantile("wait", 0.9), 2, lambda rate: np.log(10) / rate),
    "probability(wait > 2) ≤ 0.1": (
        qso.probability(lambda x, y: y["wait"] > 2),
        0.1,
        lambda rate: np.exp(-2 * rate),
    ),
}


def run(name, seed):
    risk, limit, truth = LIMITS[name]
    result = qso.minimize(
        lambda x, run: {"wait": run.numpy().exponential(1 / x[0])},
        [3],
        bounds=(0.2, 5),
        objective=lambda x, y: x[0],
        constraints=qso.Constraint(lambda x, y: y["risk"], upper=limit),
        risks={"risk": risk},
        budget=BUDGET,
        seed=seed,
    )
    (low, high), value = result.validation.constraints[0].interval, truth(result.x[0])
    return low <= limit, low <= value <= high, value <= limit, value / limit, result.x[0] / BEST


def rows(pool):
    for name in LIMITS:
        *shares, over, cost = np.transpose(list(pool.map(run, [name] * len(SEEDS), SEEDS)))
        yield name, *(f"{own.mean():.0%}" for own in shares), f"{over.max():.2f}", f"{np.median(cost):.2f}"


if __name__ == "__main__":
    header = ["Limit", "Met within the interval", "Interval covers the truth", "Truly met"]
    with ProcessPoolExecutor() as processes:
        table([*header, "Worst risk over the limit", "Median cost over the least"], rows(processes))
