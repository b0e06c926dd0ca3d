"""The gradient method's quadratic at an iterate: with the simulator's own derivatives, or else estimated."""

from typing import NamedTuple

import numpy as np

from qso.quadfit import Quadratic
from qso.solvers.estimator import Estimator
from qso.solvers.protocol import Asking
from qso.solvers.samples import SamplePath
from qso.solvers.trust.model import ModelFitter, TrustRegion

_MOSTLY_TREND = 0.5  # the adjusted R² from which a fit owes more to the trend than to roughness


class LocalFit(NamedTuple):
    model: Quadratic
    radius: float
    noisy: bool = False
    is_mostly_noise: bool = False
    """Then a smaller one is of no use."""


def local_fit(path: SamplePath, row: int, estimator: Estimator) -> Asking[LocalFit | None]:
    """It costs simulations only if a derivative is unknown. None if too many of them fail."""
    samples, used = path.samples, path.samples.search.functions.used
    own, centre = samples.jacobians([row])[0], samples[row]
    complete = np.isfinite(own).all(axis=1)
    lacking = used & ~complete if complete.any() else used
    if used.any() and not lacking.any():
        radius = min(estimator.radius, estimator.ceiling)
        near = ModelFitter(samples).through(TrustRegion(centre.z, radius, np.eye(centre.z.size)), row)
        hessian = np.zeros((*own.shape, centre.z.size))
        hessian[near.columns] = near.outputs.hessian / radius**2
        return LocalFit(Quadratic(centre.z, centre.y, np.nan_to_num(own), hessian), radius)
    if (found := (yield from estimator.estimate(path, centre, lacking))) is None:
        return None
    fitted = found.fit.model
    model = Quadratic(
        fitted.centre, fitted.value, np.where(np.isnan(own), fitted.jacobian, own), fitted.hessian
    )
    rough = bool((found.fit.adjusted_r_squared[lacking] < _MOSTLY_TREND).any())
    return LocalFit(model, found.radius, found.noisy, found.noisy and rough)
