"""A model in the terms of `minimize`: a start, bounds, and functions of the inputs and outputs alone."""

from functools import lru_cache

import casadi
import numpy as np

from qso.bridge.algebraic.compiled import Compiled, are_linear, coefficients, column, value_at
from qso.bridge.algebraic.inner import MARGIN, Inner, Optimum
from qso.bridge.algebraic.model import Model, depend_on, occurring
from qso.core.arrays import Array
from qso.core.problem import Linear

_REMEMBERED = 4096  # points: the search comes back to recent ones, such as its centre and the best simulated
_MARGINS = (0.0, 1e-9, MARGIN)  # the answer's rows are eased as little as a solve allows


class Reduced:
    def __init__(self, model: Model) -> None:
        self.model, links, n = model, model.links, model.inputs
        self.inner = Inner(model) if len(model.further) else None
        rows = model.rows.at(~model.inner).joined(links.at(slice(n, None)))
        rows = rows.joined(self.inner.limits) if self.inner else rows
        start = np.where(
            links.given, links.start, self.inner.feasible[: len(links)] if self.inner else links.start
        )
        self.start = np.clip(start, links.lower, links.upper)[:n]

        gauges = self.inner.symbols if self.inner else column([])
        symbols = column([links.body, model.further.body, gauges])
        slopes = coefficients(rows.body, symbols)
        linear = rows.limited & are_linear(slopes) & ~depend_on(rows.body, symbols[n:])
        constants = value_at(rows.body, symbols, np.zeros(symbols.numel()))[linear]
        self.linear = Linear(
            slopes[linear][:, :n].toarray(), rows.lower[linear] - constants, rows.upper[linear] - constants
        )
        """The constraints that are linear in the inputs, and so hold at every simulated point."""
        self.rows = rows.at(rows.limited & ~linear)
        """All the others."""

        self._functions = Compiled.of(
            [symbols], [casadi.vertcat(model.objective, self.rows.body / column(self.rows.unit))]
        )
        self._stated = Compiled.of([model.variables.body], [model.stated])
        self.used = occurring(links.body, casadi.vertcat(model.objective, model.rows.body, self.rows.body))
        self._solved = set[bool]()
        self._remembered = lru_cache(_REMEMBERED)(self._values)

    @property
    def never_solved(self) -> bool:
        """Whether the inner problem has been tried, and always in vain."""
        return self._solved == {False}

    def values(self, links: Array) -> Array:
        """The objective, and then the rows in their units."""
        return self._remembered(np.where(self.used, links, 0.0).tobytes())

    def optimum(self, links: Array, margin: float = MARGIN) -> Optimum:
        links = np.where(self.used, links, 0.0)
        if self.inner:
            return self.inner.optimum(links, margin)
        return Optimum(float(self._functions(links)[0][0]), np.empty(0), np.empty(0))

    def answer(self, links: Array) -> Optimum:
        """The optimum to load into the model."""
        for margin in _MARGINS:
            if not np.isnan((found := self.optimum(links, margin)).value):
                break
        return found

    def stated(self, links: Array, further: Array) -> Array:
        """All variables of the model as it was read."""
        bounded = np.clip(further, self.model.further.lower, self.model.further.upper)
        return self._stated(np.r_[links, bounded])[0]

    def _values(self, key: bytes) -> Array:
        links = np.frombuffer(key)
        if not self.inner:
            return self._functions(links)[0]
        found = self.inner.optimum(links)
        self._solved.add(not np.isnan(found.value))
        return np.r_[found.value, self._functions(np.r_[links, found.further, found.gauges])[0][1:]]
