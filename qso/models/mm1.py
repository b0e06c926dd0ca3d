"""The M/M/1 queue: Poisson arrivals at one exponential server, first come, first served."""

from math import inf
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from qso import Run

OUTPUTS: tuple[str, ...] = ("wait",)

_ARRIVALS, _SERVICE = range(2)  # sources of randomness


def simulate(
    x: ArrayLike, run: "Run", *, arrival_rate: float = 3.0, customers: int = 1_000_000, jac: bool = False
) -> Any:
    """The mean time in system at service rate `x[0]`, leaving out the first 1% of customers.

    The long-run value is 1 / (x[0] - arrival_rate). A server too slow for that has none, but a
    finite run of it still has a finite mean. With `jac`, it also returns the derivative by infinitesimal
    perturbation analysis.
    """
    rates = np.asarray(x, dtype=float)
    if rates.shape != (1,):
        raise ValueError(f"x must hold one service rate, not {rates.tolist()}")
    for name, rate in ("the service rate", rates[0]), ("arrival_rate", arrival_rate):
        if not 0 < rate < inf:
            raise ValueError(f"{name} must be positive and finite, not {rate}")
    if not (customers >= 1 and customers % 1 == 0):
        raise ValueError(f"customers must be a positive whole number, not {customers}")
    customers = int(customers)

    gaps = run.numpy(_ARRIVALS).exponential(1 / arrival_rate, customers - 1)
    service = run.numpy(_SERVICE).exponential(1 / rates[0], customers)

    # Lindley's recursion, queued[n+1] = max(0, queued[n] + service[n] - gaps[n]), is a random walk
    # reflected at zero: the free walk less its lowest point so far.
    walk = np.zeros(customers)
    np.cumsum(service[:-1] - gaps, out=walk[1:])
    lowest, counted = np.minimum.accumulate(walk), slice(customers // 100, None)
    outputs = {"wait": float((walk - lowest + service)[counted].mean())}
    if not jac:
        return outputs

    # A customer leaves after all the service of the busy period so far, and that goes as 1 / rate.
    served = np.cumsum(service)
    before_the_period = np.maximum.accumulate(np.where(walk == lowest, served - service, 0.0))
    return outputs, {"wait": [-float((served - before_the_period)[counted].mean() / rates[0])]}
