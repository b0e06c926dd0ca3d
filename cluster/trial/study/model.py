"""A shop whose daily demand is drawn from a data file."""

import time

import numpy as np

import qso


def simulate(x: np.ndarray, run: qso.Run) -> dict[str, float]:
    time.sleep(0.2)  # so that the run lasts long enough to lose a host
    price, stock = x
    demand = run.numpy(0).choice(np.loadtxt("demand.txt"), 365) * np.exp(1 - price / 4)
    return {"sold": np.minimum(demand, stock).mean(), "unmet": np.maximum(demand - stock, 0).mean()}
