"""A signed measure of whether a block of inner constraints can be met at given links.

The block is feasible at the model's centre. Moving the links from there changes its rows by some vector.
If the further variables can make up for at most α times that change, the *gauge* is 1/α. It is 0 at the
centre, 1 on the edge of the feasible links, and more outside. For a linear block it is piecewise linear.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import casadi
import numpy as np

from qso.bridge.algebraic.blocks import Block
from qso.bridge.algebraic.compiled import Compiled, Expression, column, product
from qso.bridge.algebraic.facets import facets
from qso.bridge.algebraic.model import Model, Rows, depend_on, texts
from qso.bridge.algebraic.parametric import Parametric
from qso.bridge.algebraic.polyhedron import Polyhedron
from qso.core.arrays import Array
from qso.core.errors import listed

_LEAST_GAUGE, _MOST_GAUGE = 0.05, 1e8  # they keep α bounded, and its inverse
_SIZE = 0.01  # of a gauge: its miss may then be 10⁻⁸, so that the rows stay well within their own tolerance


@dataclass(frozen=True)
class Gauge:
    measure: Callable[[Array], float]
    """NaN if it cannot be found."""
    symbol: Expression
    """It stands for the measure."""
    limits: Rows
    """On the symbol, or on the links themselves, that hold where the block is feasible."""


def change_from(centre: Array, model: Model) -> Expression:
    """Of the rows as the links move from the centre, while the further variables stay there."""
    links, further = np.split(centre, [len(model.links)])
    held = casadi.substitute(model.rows.body, model.further.body, column(further))
    return held - casadi.substitute(held, model.links.body, column(links))


def gauge_of(block: Block, model: Model, centre: Array) -> Gauge:
    symbol, links = casadi.SX.sym("gauge"), model.links
    linking = list(block.rows.names[depend_on(block.rows.body, links.body)])
    name = f"what {listed(linking, 2)} impl{'ies' if len(linking) == 1 else 'y'}"
    if block.linear and (sides := _sides(block, model, centre[: len(links)])) is not None:
        greatest = Compiled.of([links.body], [casadi.mmax(casadi.vertcat(0, sides))])
        return Gauge(lambda values: float(greatest(values)[0][0]), symbol, _at_most_1(sides, name))
    return Gauge(_by_solving(block, model, centre), symbol, _at_most_1(symbol, name))


def _sides(block: Block, model: Model, centre: Array) -> Expression | None:
    """The linear functions of the links whose greatest is the gauge, if they are few."""
    links = model.links
    free = replace(links, lower=np.full(len(links), -np.inf), upper=np.full(len(links), np.inf))
    found = facets(
        Polyhedron.of(free.joined(model.further.at(block.further)), block.rows), centre / links.size
    )
    return None if found is None else product(found / links.size, links.body - column(centre))


def _by_solving(block: Block, model: Model, centre: Array) -> Callable[[Array], float]:
    alpha, links = casadi.SX.sym("alpha"), model.links
    change = change_from(centre, replace(model, rows=block.rows))
    own = Rows(alpha, np.full(1, -1.0), np.full(1, 1 / _LEAST_GAUGE), np.ones(1), texts(["alpha"]))
    rows = replace(block.rows, body=block.rows.body - (1 - alpha) * change)
    program = Parametric(model.further.at(block.further).bounds.joined(own), links.body, -alpha, rows)
    start = np.append(centre[len(links) + block.further], 0.0)

    def measure(values: Array) -> float:
        found = program.solve(values, start)
        return 1 / max(-found.value, 1 / _MOST_GAUGE) if found.solved else np.nan

    return measure


def _at_most_1(body: Expression, name: str) -> Rows:
    count = body.numel()
    return Rows(
        body - 1, np.full(count, -np.inf), np.zeros(count), np.full(count, _SIZE), texts([name] * count)
    )
