"""Rosenbrock's curved valley, once for each pair of variables, under noise that grows with its height."""

from math import sqrt
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from qso.models import checks

if TYPE_CHECKING:
    from qso import Run

OUTPUTS: tuple[str, ...] = ("value",)


def simulate(x: ArrayLike, run: "Run", *, samples: int = 1) -> dict[str, float]:
    """The mean of `samples` normal observations, each with mean g(x) and variance 1 + √g(x).

    The noise is independent from point to point, so common random numbers remove none of it.
    """
    point = np.asarray(x, dtype=float) + 0.0  # -0.0 and 0.0 are one point
    if point.ndim != 1 or point.size == 0 or point.size % 2 or not np.isfinite(point).all():
        raise ValueError(f"x must hold pairs of finite numbers, not {point.tolist()}")
    checks.whole(1, samples=samples)

    first, second = point[::2], point[1::2]
    height = float(np.sum((1 - first) ** 2 + 100 * (second - first**2) ** 2))
    # Seeding with the point's own bits makes the noise repeat there and nowhere else.
    rng = np.random.default_rng([int(run.numpy(0).integers(2**63)), *point.view(np.uint32).tolist()])
    return {"value": float(rng.normal(height, sqrt((1 + sqrt(height)) / samples)))}
