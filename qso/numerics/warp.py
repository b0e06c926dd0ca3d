"""Monotone transformations that make an output easier to model: shifted logarithms of either sign."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qso.core.arrays import Array

LINEAR = 1e-6  # a bend that changes nothing, and still divides


@dataclass(frozen=True)
class Warp:
    """Maps [low, high] onto [0, 1] by w = log(1 + (eᵇ − 1) p) / b, where p is the share of the way.

    The bend b is the logarithm of the ratio of the slopes at the two ends. A positive one compresses high
    values, as a logarithm does, and a negative one low values. The units and zero of y do not matter.
    """

    low: Array
    high: Array
    bend: float = LINEAR

    def __call__(self, y: Array, bend: Array | None = None) -> Array:
        """For y within the range. Another `bend` may be tried, or many at once."""
        b, width = (
            self.bend if bend is None else bend,
            np.where(self.high > self.low, self.high - self.low, 1),
        )
        up = np.where(b > 0, y - self.low, self.high - y) / width
        w = np.log1p(np.expm1(np.abs(b)) * up) / np.abs(b)
        return np.where(b > 0, w, 1 - w)

    def inverse(self, w: Array) -> Array:
        """Beyond the range it follows its tangents, since the data say nothing of a floor or a blow-up."""
        return self.inverse_and_slope(w)[0]

    def slope(self, w: Array) -> Array:
        """Of the inverse."""
        return self.inverse_and_slope(w)[1]

    def inverse_and_slope(self, w: Array) -> tuple[Array, Array]:
        inside, b = np.minimum(np.maximum(w, 0.0), 1.0), self.bend
        width, bent_width, growth, rise = self._constants
        slope = bent_width * np.exp(b * inside) / growth
        up = np.expm1(abs(b) * (inside if b > 0 else 1 - inside)) / rise * width
        return (self.low + up if b > 0 else self.high - up) + (w - inside) * slope, slope

    @cached_property
    def _constants(self) -> tuple[Array, Array, float, float]:
        width, b = self.high - self.low, self.bend
        return width, width * b, np.expm1(b), np.expm1(abs(b))
