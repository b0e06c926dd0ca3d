"""A primal-dual interior-point method for a program that is solved many times over.

An iteration, with its sparse LDLᵀ factorisation, is one of CasADi's functions, and so takes a small share
of the time that a general solver needs. In return it has few safeguards, and its caller checks the result.
The steps are Mehrotra's predictor and corrector (Nocedal and Wright, *Numerical Optimization*, chapter 19).
"""

from collections.abc import Iterator

import casadi
import numpy as np
from scipy import sparse

from qso.bridge.algebraic.compiled import Compiled, Expression, column, product
from qso.bridge.algebraic.model import Rows
from qso.core.arrays import Array

_MOST_OPERATIONS = 400_000  # of a factorisation: beyond that, Ipopt's dense kernels are as quick
_MOST_ITERATIONS = 80  # it mostly takes 8 to 20
_REGULARISATION = 1e-9  # gives the matrix an LDLᵀ factorisation in any order of pivots
_FIRST_DAMPING, _DAMPING_DECAY = 0.1, 0.03  # the first steps know no multipliers, and so no curvature
_LEAST_SHIFT, _SHIFT_GROWTH = 1e-4, 8.0  # of the Hessian, where it is not convex along the constraints
_MOST_GROWTH = 10.0  # of the residual over the first: a step that gives more is halved
_PUSH = 0.05  # of a variable's size or range: how far inside its bounds it starts
_FIRST_PRODUCT = 0.1  # of each slack and its multiplier, where the objective's slope is 1
_TO_THE_BOUNDARY = 0.995  # the least share of the way that a step may go
_CENTRING = 1e-3  # of the constraints' miss: the products stay above it, or the iterates would jam
_NEAR = 1e-7  # a residual at which an iterate is worth checking


class TooDense(Exception):
    """The factorisation has too many operations to be written out."""


class Barrier:
    """Minimises f(z, q) within the limits of `variables` and `rows`, where all sizes are about 1.

    Each inequality gets a slack, so that w = (z, slacks) has bounds and the rows are equalities c(w) = 0.
    An iterate is w, the multipliers y of c, and the multipliers v of the bounds.
    """

    def __init__(self, variables: Rows, parameters: Expression, objective: Expression, rows: Rows) -> None:
        ranges = ~rows.equalities
        slacks = casadi.SX.sym("s", int(ranges.sum()))
        w, spread = (
            casadi.vertcat(variables.body, slacks),
            sparse.eye_array(len(rows), format="csc")[:, ranges],
        )
        c = rows.body - product(spread, slacks) - column(np.where(ranges, 0.0, rows.lower))
        lower, upper = np.r_[variables.lower, rows.lower[ranges]], np.r_[variables.upper, rows.upper[ranges]]
        identity, limits = sparse.eye_array(lower.size), np.r_[lower, -upper]
        signs = sparse.vstack([identity, -identity], format="csr")[np.isfinite(limits)]
        limits = limits[np.isfinite(limits)]

        y, v, shift = casadi.SX.sym("y", len(rows)), casadi.SX.sym("v", limits.size), casadi.SX.sym("shift")
        following, residual, convex = _iteration(w, y, v, shift, objective, c, signs, limits)
        self._step = Compiled.of([casadi.vertcat(w, y, v), parameters, shift], [following, residual, convex])
        self._solution = Compiled.of([casadi.vertcat(w, y, v)], [variables.body, y])

        z = _inside(variables.body, variables.lower, variables.upper)
        levels = casadi.substitute(product(spread.T, rows.body), variables.body, z)
        w = column([z, _inside(levels, rows.lower[ranges], rows.upper[ranges])])
        v = _FIRST_PRODUCT / (product(signs, w) - column(limits))
        y = -product(spread @ signs.T.tocsr()[len(variables) :], v)
        self._first = Compiled.of([variables.body, parameters], [casadi.vertcat(w, y, v)])

    def iterates(self, start: Array, parameters: Array) -> Iterator[list[Array]]:
        """Those near a minimum: z, and the multipliers of the rows."""
        (iterate,) = self._first(start, parameters)
        previous, shift, ceiling = None, _FIRST_DAMPING, np.inf
        for _ in range(_MOST_ITERATIONS):
            following, (residual,), (convex,) = self._step(iterate, parameters, shift)
            if not residual < ceiling:
                if previous is None:
                    return
                iterate = (previous + iterate) / 2
            elif not convex:
                shift = max(_SHIFT_GROWTH * shift, _LEAST_SHIFT)
            else:
                if residual < _NEAR:
                    yield self._solution(iterate)
                ceiling = _MOST_GROWTH * max(residual, 1.0) if previous is None else ceiling
                previous, iterate, shift = iterate, following, _DAMPING_DECAY * shift


def _iteration(
    w: Expression,
    y: Expression,
    v: Expression,
    shift: Expression,
    objective: Expression,
    c: Expression,
    signs: sparse.csr_array,
    limits: Array,
) -> tuple[Expression, Expression, Expression]:
    """The next iterate, this one's residual, and whether the pivots show a minimum's curvature."""
    n, m, count = w.numel(), c.numel(), max(limits.size, 1)
    room, jacobian = product(signs, w) - column(limits), casadi.jacobian(c, w)
    hessian, gradient = casadi.hessian(objective + casadi.dot(y, c), w)
    hessian += casadi.diag(product(abs(signs.T), v / room) + shift + _REGULARISATION)
    matrix = casadi.blockcat(hessian, jacobian.T, jacobian, -_REGULARISATION * casadi.SX.eye(m))
    if (np.diff(matrix.sparsity().ldl(True)[0].T.colind()) ** 2).sum() > _MOST_OPERATIONS:
        raise TooDense
    pivots, triangle, order = casadi.ldl(matrix, True)

    def newton(products: Expression) -> tuple[Expression, Expression, Expression]:
        """Towards room × v = products: the change of w and y, of the room, and of v."""
        right = casadi.vertcat(product(signs.T, products / room) - gradient, -c)
        change = casadi.ldl_solve(casadi.densify(right), pivots, triangle, order)
        moves = product(signs, change[:n])
        return change, moves, (products - v * moves) / room - v

    mean = casadi.dot(room, v) / count
    _, moves, pulls = newton(0 * v)
    primal, dual = _longest(room, moves, 1.0), _longest(v, pulls, 1.0)
    share = casadi.dot(room + primal * moves, v + dual * pulls) / count / mean
    target = casadi.fmax(share**3 * mean, casadi.fmin(mean, _CENTRING * _largest(c)))
    change, moves, pulls = newton(target - primal * dual * moves * pulls)

    fraction = casadi.fmax(_TO_THE_BOUNDARY, 1 - casadi.sqrt(mean))
    primal, dual = _longest(room, moves, fraction), _longest(v, pulls, fraction)
    following = casadi.vertcat(casadi.vertcat(w, y) + primal * change, v + dual * pulls)
    nearness = 1 / (1 + product(abs(signs.T), 1 / room))  # a slope may grow without limit towards a bound
    misses = casadi.vertcat((gradient - product(signs.T, v)) * nearness, c, room * v)
    return following, casadi.norm_2(misses) / np.sqrt(misses.numel()), casadi.sum1(pivots < 0) == m


def _longest(values: Expression, changes: Expression, fraction: Expression) -> Expression:
    """The step, up to 1, that goes at most this fraction of the way to where a value is 0."""
    return fraction / casadi.mmax(casadi.vertcat(fraction, -changes / values))


def _largest(values: Expression) -> Expression:
    return casadi.mmax(casadi.vertcat(0, casadi.fabs(values)))


def _inside(values: Expression, lower: Array, upper: Array) -> Expression:
    push = _PUSH * np.minimum(upper - lower, 1.0)
    return casadi.fmin(casadi.fmax(values, column(lower + push)), column(upper - push))
