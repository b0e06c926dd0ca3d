"""Maximum likelihood for a pair of gamma variables, of which one sets the shape of the other.

With parameters (a, b), y₂ is gamma with shape b, and y₁ is gamma with shape a·y₂. Both have scale 1.
"""

from collections.abc import Sequence
from math import lgamma
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qso.models import checks

if TYPE_CHECKING:
    from qso import Run

OUTPUTS: tuple[str, ...] = ("log_likelihood",)


def simulate(
    x: ArrayLike, run: "Run", *, truth: Sequence[float] = (2.0, 5.0), observations: int = 100
) -> dict[str, float]:
    """The mean log-likelihood of the parameters `x`, on data drawn with the parameters `truth`."""
    guess = np.asarray(x, dtype=float)
    for name, shape in ("x", guess.shape), ("truth", np.shape(truth)):
        if shape != (2,):
            raise ValueError(f"{name} must have length 2, but has shape {shape}")
    checks.positive(x=guess, truth=truth)
    checks.whole(1, observations=observations)

    rng = run.numpy(0)
    log_y2 = _log_gamma_variates(rng, np.full(int(observations), truth[1]))
    y2 = np.exp(log_y2)
    log_y1 = _log_gamma_variates(rng, truth[0] * y2)
    log_likelihood = _log_density(log_y1, guess[0] * y2) + _log_density(log_y2, guess[1])
    return {"log_likelihood": float(log_likelihood.mean())}


def _log_gamma_variates(rng: np.random.Generator, shapes: NDArray[np.float64]) -> NDArray[np.float64]:
    """A variate of small shape k underflows to 0, so it is drawn as Gamma(k + 1) · U^(1/k), in logs."""
    return np.log(rng.standard_gamma(shapes + 1)) - rng.standard_exponential(shapes.size) / shapes


def _log_density(log_y: NDArray[np.float64], shape: NDArray[np.float64]) -> NDArray[np.float64]:
    return (shape - 1) * log_y - np.exp(log_y) - np.vectorize(lgamma)(shape)
