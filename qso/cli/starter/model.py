"""A simulator to start from: a shop that restocks each morning. Put your own in its place."""

import numpy as np

import qso


def simulate(x: np.ndarray, run: qso.Run, days: int = 365) -> dict[str, float]:
    """One replication. x holds the variables in the order of the study.

    Draw all random numbers from `run`. Then all points have common random numbers, and
    their differences show after far fewer simulations. A deterministic simulator takes x alone.
    """
    price, stock = x
    demand = run.numpy(0).gamma(shape=10, scale=10, size=days) * np.exp(1 - price / 4)
    return {"sold": np.minimum(demand, stock).mean(), "unmet": np.maximum(demand - stock, 0).mean()}
