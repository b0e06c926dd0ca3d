"""The inner problem: the best values of the further variables at given links.

Where it is infeasible, its rows are eased until it is not, and the optimum is extrapolated from there by
the multipliers. So the objective of the search keeps its slope across the edge of the feasible links.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import casadi
import numpy as np

from qso.bridge.algebraic.blocks import blocks_of
from qso.bridge.algebraic.centre import Projection
from qso.bridge.algebraic.compiled import Compiled, column, jacobian_at
from qso.bridge.algebraic.gauge import change_from, gauge_of
from qso.bridge.algebraic.model import Model, Rows, occurring
from qso.bridge.algebraic.parametric import Parametric, Solution
from qso.bridge.algebraic.presolve import NEGLIGIBLE, dependent_rows
from qso.bridge.algebraic.scaling import with_sizes
from qso.core.arrays import Array, Mask

UNBOUNDED = -1e95
"""The optimum of an unbounded inner problem. It is finite, so that the search goes there to find out."""
MARGIN = 1e-6
"""Of the gauge: eased rows leave so much room, since on the very edge the multipliers are not unique."""
_FURTHER_IN = 0.1  # of the way that the links lie outside: with more room, a solve takes fewer iterations
_NUDGE = 1e-3  # of a size: it takes a start off a saddle, and a Jacobian off an accidental zero
_LEAST_SIZE = 1e-9  # of its estimate, for a variable that is 0: it lets a penalty count for so much less
_SPREADS = (0.3, 1.0, 3.0)  # sizes: how far other starts lie from an optimum, on both sides of it


@dataclass(frozen=True)
class Optimum:
    value: float
    """NaN if the solve failed."""
    further: Array
    gauges: Array


class Inner:
    def __init__(self, model: Model) -> None:
        count, projection = len(model.links), Projection(model)
        self.feasible = projection.nearest_to_the_start()
        """A point of the whole model."""
        rows = model.rows.at(model.inner)
        centre = projection.centre(self.feasible, occurring(model.links.body, rows.body))
        dependent, binding = _dependent_equalities(replace(model, rows=rows), centre)
        self._model = model = replace(model, rows=rows.at(~dependent))
        self._blocks = blocks_of(model) if len(model.rows) else []
        self._gauges = [gauge_of(block, model, centre) for block in self._blocks]
        self.symbols = column([gauge.symbol for gauge in self._gauges])
        self.limits = rows.at(binding)
        """What the links, the further variables at the optimum and the gauges have to meet."""
        for gauge in self._gauges:
            self.limits = self.limits.joined(gauge.limits)

        self._change = Compiled.of([model.links.body], [change_from(centre, model)])
        easing = casadi.SX.sym("easing", len(model.rows))
        self._rows = replace(model.rows, body=model.rows.body - easing)
        self._parameters = casadi.vertcat(model.links.body, easing)
        self._program = Parametric(model.further.bounds, self._parameters, model.objective, self._rows)
        further = model.further
        inside = further.given & (further.lower < further.start) & (further.start < further.upper)
        self._start = _nudged(np.where(inside, further.start, centre[count:]), further)

    def optimum(self, links: Array, margin: float = MARGIN) -> Optimum:
        gauges = np.array([gauge.measure(links) for gauge in self._gauges])
        (change,), easing = self._change(links), np.zeros(len(self._rows))
        for block, gauge in zip(self._blocks, gauges, strict=True):
            if gauge > 1 - margin:
                kept = (1 - margin - _FURTHER_IN * max(1 - 1 / gauge, 0.0)) / gauge
                easing[block.positions] = (1 - kept) * change[block.positions]
        if not np.isfinite(np.r_[links, gauges, easing]).all():
            return Optimum(np.nan, self._start * np.nan, gauges)
        parameters = np.r_[links, easing]
        found = self._program.solve(parameters, self._start, self._feasible_starts(parameters))
        if found.solved:
            return Optimum(found.value + float(found.multipliers @ easing), found.z, gauges)
        return Optimum(UNBOUNDED if found.unbounded else np.nan, found.z, gauges)

    def continued(self, links: Array, further: Array) -> Solution:
        """The local optimum that these further variables lead to, with no row eased."""
        return self._program.solve(np.r_[links, np.zeros(len(self._rows))], further)

    def alternatives(self, links: Array, further: Array) -> Iterator[Solution]:
        """To an optimum: one in the sizes that the variables turned out to have, and from other starts."""
        model, point = self._model, np.r_[links, further]
        resized = with_sizes(model, np.maximum(np.abs(point), _LEAST_SIZE * model.variables.size), point)
        program = Parametric(resized.further.bounds, model.links.body, model.objective, resized.rows)
        yield program.solve(links, further)
        rng, limits = np.random.default_rng(0), model.further
        for spread in _SPREADS:
            move = spread * np.maximum(np.abs(further), limits.size) * rng.choice([-1, 1], further.size)
            for start in further + move, further - move:
                yield self.continued(links, np.clip(start, limits.lower, limits.upper))

    def _feasible_starts(self, parameters: Array) -> Iterator[Array]:
        """The usual start may lie outside the objective's domain, if only a constraint keeps it inside."""
        if len(self._rows) and (found := self._nearest.solve(parameters, self._start)).feasible:
            yield found.z

    @cached_property
    def _nearest(self) -> Parametric:
        further = self._model.further
        distance = casadi.sumsqr((further.body - column(self._start)) / column(further.size))
        return Parametric(further.bounds, self._parameters, distance, self._rows)


def _dependent_equalities(model: Model, centre: Array) -> tuple[Mask, Mask]:
    """Those that the further variables cannot meet apart from the others, and among them those that bind.

    Three inputs that are functions of two further variables lie on a surface. Two of the equalities then
    give those variables, and the third is a constraint on the links.
    """
    dependent, binding = np.zeros((2, len(model.rows)), bool)
    if (equalities := np.flatnonzero(model.rows.equalities)).size:
        rows, variables, count = model.rows.at(equalities), model.variables, len(model.links)
        slopes = jacobian_at(rows.body, variables.body, _nudged(centre, variables)).toarray()
        slopes *= variables.size
        slopes /= np.maximum(np.abs(slopes).max(axis=1, keepdims=True), np.finfo(float).tiny)
        found, weights = dependent_rows(slopes[:, count:])
        dependent[equalities[found]] = True
        binding[equalities[found]] = np.abs(weights @ slopes[:, :count]).max(axis=1) > np.sqrt(NEGLIGIBLE)
    return dependent, binding


def _nudged(point: Array, variables: Rows) -> Array:
    room = np.minimum(variables.size, np.minimum(point - variables.lower, variables.upper - point))
    return point + _NUDGE * room * np.random.default_rng(0).uniform(-1, 1, point.size)
