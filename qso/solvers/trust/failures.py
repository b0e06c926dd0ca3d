"""Tell random crashes from a region that crashes: step 8a of docs/methods.md."""

from collections.abc import Callable

import numpy as np

from qso.core.arrays import Array
from qso.numerics.kriging import Data, Kriging, Parameters, krige
from qso.solvers.samples import Samples
from qso.solvers.trust import constants as c


class FailureModel:
    """Kriges the share of the simulations that fail. Random crashes are its noise, and raise its level."""

    def __init__(self, dimension: int) -> None:
        self._parameters = Parameters.prior(dimension)
        self._fit: Kriging | None = None
        self._radius, self._usual = 0.0, 1.0
        self.regional = False
        """Whether failures are clearly more likely in some places than in others."""

    def refit(self, samples: Samples, u_of: Callable[[Array], Array], radius: float, most_rows: int) -> None:
        """`u_of` gives the model's coordinates, whose unit is the `radius`."""
        zs, shares, lengths, _ = map(np.array, zip(*samples.trials, strict=True))
        u = u_of(zs)
        rows = np.argsort(np.linalg.norm(u, axis=1), kind="stable")[:most_rows]
        self._fit, self.regional = None, False
        if not np.ptp(shares[rows]):
            return
        start = self._parameters.rescaled(radius / (self._radius or radius))
        data, passes = (
            Data(u[rows], 0 * shares[rows], lengths[rows]),
            c.PASSES if self._radius else c.FIRST_PASSES,
        )
        self._fit = krige(data, shares[rows, None], start, passes, warped=False)
        self._parameters, self._radius = self._fit.parameters, radius
        # It is remembered, or a search could creep into a region that crashes and take that for usual.
        w, variances, _ = self._fit.marginals(u[rows])
        ceilings = self._fit.warp.inverse(w + c.USUAL_ERRORS * self._fit.sizes * np.sqrt(variances)[:, None])
        self._usual = float(np.clip(ceilings.min(), 0.0, self._usual))
        self.regional = bool(self._chances(u[rows]).max() > self._usual + c.REGIONAL)

    def reliability(self, points: Array) -> Array:
        """The chance of success at these u, over the usual one."""
        if self._fit is None:
            return np.ones(len(points))
        return np.minimum((1 - self._chances(points)) / max(1 - self._usual, c.TINY), 1.0)

    def _chances(self, points: Array) -> Array:
        assert self._fit
        return np.clip(self._fit.warp.inverse(self._fit.marginals(points)[0])[:, 0], 0.0, 1.0)
