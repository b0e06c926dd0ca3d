"""What can still be gained near an answer if the inputs and the further variables move together.

The inner optimum has a kink wherever its active constraints change. The search and its gap both follow
slopes, and can stall on a sharp ridge. The whole model has no kink there, so it is solved with the fitted
quadratics in place of the simulator.
"""

from dataclasses import replace

import casadi
import numpy as np

from qso.bridge.algebraic.compiled import Expression, are_linear, coefficients, column, product
from qso.bridge.algebraic.ends import Ends
from qso.bridge.algebraic.model import Model, Rows, depend_on, texts
from qso.bridge.algebraic.parametric import Parametric
from qso.core.arrays import Array, Mask
from qso.numerics.polytope import Polytope
from qso.numerics.space import Space
from qso.solvers.neighbours import held
from qso.solvers.samples import Samples
from qso.solvers.search import Search
from qso.solvers.trust import constants as c
from qso.solvers.trust.gap import regions_round, spread
from qso.solvers.trust.geometry import permitted_steps
from qso.solvers.trust.model import LocalModel, ModelFitter

_SHARES = (1.0, 0.5, 0.25)  # of a step: on log scales the whole of it may overshoot
_ROUND_OFF = 1e-7  # of the objective's spread: fits and inner solves are no more exact


def joint_gain(search: Search, model: Model, ends: Ends, further: Array) -> float:
    """As for the gap, each region's gain is extrapolated to the widest, and the least counts."""
    x, space = search.history[-1].x, Space(search.problem)
    space = held(search.problem, space, x) if space.integers else space
    if not space.dimension:
        return 0.0
    samples, gains = Samples(search, space, search.path_length), []
    regions = regions_round(samples, space.z(x))
    for region in regions if search.path_length else regions[:1]:
        fit = ModelFitter(samples, wary=True).smoothed(region)
        step = _step(model, _links(fit, ends, search), permitted_steps(samples, region, 1.0), further)
        tried = [fit.values(share * step) for share in _SHARES]
        feasible = [v[0] for v in tried if np.isfinite(v).all() and not fit.functions.violation(v)]
        gain = fit.values(0 * step)[0] - min(feasible, default=np.inf)
        gains.append(gain * (regions[0].radius / region.radius if step @ step > c.ON_THE_EDGE**2 else 1.0))
    gain = float(min(gains, default=0.0))
    return gain if gain > _ROUND_OFF * spread(samples) else 0.0


def _links(fit: LocalModel, ends: Ends, search: Search) -> tuple[Expression, Expression]:
    """The step u in the fit's region, and the links as functions of it."""
    region, outputs, layout = fit.region, fit.outputs, search.functions.layout
    u, x = casadi.SX.sym("u", region.centre.size), fit.space.lift(region.centre)
    inputs = column(x) + product(region.radius * fit.space.tangent(x) @ region.axes, u)
    y = column(np.nan_to_num(search.history[-1].y))
    for j, value, slopes, hessian in zip(
        fit.columns.tolist(), outputs.value, outputs.jacobian, outputs.hessian, strict=True
    ):
        y[j] = value + casadi.dot(u, column(slopes) + product(hessian, u) / 2)
    positions = ends.values(x, layout.indexed(np.arange(layout.size, dtype=float)))[x.size :]
    return u, column([inputs, *(y[int(j)] for j in positions)])


def _step(model: Model, links: tuple[Expression, Expression], permitted: Polytope, further: Array) -> Array:
    """The best one in the unit ball, or none if the solve fails."""
    (u, values), outputs = links, model.links.at(slice(model.inputs, None))
    rows = model.rows.joined(outputs.at(outputs.limited))
    objective, body = casadi.substitute([model.objective, rows.body], [model.links.body], [values])
    rows = replace(rows, body=body).at(~_settled(model, rows))
    limits = column([product(permitted.faces, u) - column(permitted.offsets), casadi.sumsqr(u) - 1])
    n = u.numel()
    variables, rows = _within(u, -1.0, 1.0).joined(model.further), rows.joined(_within(limits, -np.inf, 0.0))
    found = Parametric(variables, column([]), objective, rows).solve(np.empty(0), np.r_[np.zeros(n), further])
    return found.z[:n] if found.feasible else np.zeros(n)


def _settled(model: Model, rows: Rows) -> Mask:
    """Those that are linear in the inputs alone. The permitted steps meet them already."""
    others = model.variables.body[model.inputs :]
    return are_linear(coefficients(rows.body, model.variables.body)) & ~depend_on(rows.body, others)


def _within(body: Expression, lower: float, upper: float) -> Rows:
    ones = np.ones(body.numel())
    return Rows(body, lower * ones, upper * ones, ones, texts(["the step"] * ones.size))
