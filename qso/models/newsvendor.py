"""The newsvendor: stock is bought before the day's Poisson demand is known."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from qso.models import checks

if TYPE_CHECKING:
    from qso import Run

OUTPUTS: tuple[str, ...] = ("profit",)


def simulate(
    x: ArrayLike,
    run: "Run",
    *,
    cost: float = 50.0,
    price: float = 90.0,
    salvage: float = 10.0,
    mean_demand: float = 100.0,
    days: int = 100,
) -> dict[str, float]:
    """The mean daily profit from buying `x[0]` copies each day. Those left over fetch `salvage`.

    The best order is the quantile of demand at (price - cost) / (price - salvage).
    """
    order = np.asarray(x, dtype=float)
    if order.shape != (1,):
        raise ValueError(f"x must hold one order quantity, not {order.tolist()}")
    checks.whole(0, x=order)
    checks.whole(1, days=days)
    checks.not_negative(cost=cost, price=price, salvage=salvage, mean_demand=mean_demand)

    sold = np.minimum(run.numpy(0).poisson(mean_demand, int(days)), order[0]).mean()
    return {"profit": float(price * sold + salvage * (order[0] - sold) - cost * order[0])}
