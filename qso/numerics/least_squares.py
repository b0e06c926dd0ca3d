"""The errors of parameters that were fitted by least squares, from an estimated Jacobian. Pure."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from qso.core.arrays import Array

_RESOLVED = 2.0  # times the Jacobian's own error, by which the fit must respond along a direction
_LEAST_RESPONSE = 0.5  # times that error, which is assumed where it hides the response
_FLAT = 0.02  # of the Jacobian's size: if its error is below this, a hidden response is none
_ROUND_OFF = 1e-7  # of the Jacobian's size: the least error that it has


class Inverse(NamedTuple):
    """Its directions are orthonormal columns."""

    matrix: Array
    """Turns a change of the residuals into a change of the parameters."""
    flat: Array
    """The directions along which the fit does not respond, and that `matrix` ignores."""
    unsure: Array
    """Those along which the Jacobian is too uncertain to tell."""


def inverse_of(jacobian: Array, uncertainty: Array) -> Inverse:
    """`uncertainty` is the expected DᵀD of the Jacobian's error D."""
    normal, n = jacobian.T @ jacobian, jacobian.shape[1]
    floor = _ROUND_OFF**2 * (np.trace(normal) + np.trace(uncertainty) or 1.0)
    ratios, directions = eigh(normal, uncertainty + floor * np.eye(n))  # each as long as gives an error of 1
    weak, ratios = ratios < _RESOLVED**2, np.maximum(ratios, _ROUND_OFF)
    flat = weak & ((directions**2).sum(axis=0) * (_FLAT**2 * np.trace(normal) + 2 * floor) >= 1)
    # An error adds to a response's square, which would make the parameters look better known.
    responses = np.where(weak, np.sqrt(ratios * np.maximum(ratios - 1, _LEAST_RESPONSE**2)), ratios)
    matrix = (directions / responses)[:, ~flat] @ (jacobian @ directions[:, ~flat]).T
    return Inverse(matrix, *(np.linalg.qr(directions[:, which])[0] for which in (flat, weak & ~flat)))


def autocorrelation(residuals: Array) -> float:
    """At a lag of 1, about 0 and not about their mean, since an offset is a correlation too."""
    total = float(residuals @ residuals)
    return float(residuals[1:] @ residuals[:-1]) / total if total else 0.0
