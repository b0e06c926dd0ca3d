"""Estimate the size of each variable and constraint, so that no tolerance depends on the user's units.

The logarithms of the sizes are fitted by least squares, so that the terms of each constraint are alike
(the method of Curtis and Reid). The constants, bounds and initial values tie them to absolute sizes.
"""

from dataclasses import replace

import casadi
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from qso.bridge.algebraic.compiled import jacobian_at, value_at
from qso.bridge.algebraic.model import Model
from qso.core.arrays import Array, Indices, Mask
from qso.numerics.scales import DECADES_RATIO

_HINT = 0.3  # the weight of a cost, a bound or an initial value, which may be a penalty or a placeholder
_LAST_RESORT = 1e-3  # the weight of the guess that a size is 1
_PLACEHOLDER = 1e8  # a larger bound is more likely to stand for no limit than to show a size
_PASSES = 4  # nonlinear terms have their slopes taken at a guess, which in turn follows the sizes
_UNEVEN = (0.8, 1.0)  # guesses differ, since a symmetric start may be a saddle


def scaled(model: Model) -> Model:
    """With a start for every variable, and sizes that are powers of 2, so that scaling rounds nothing."""
    guessed = np.ones(len(model.variables))
    for _ in range(_PASSES):
        size = _sizes(model, _start(model, guessed))
        guessed = np.sqrt(guessed * size)  # for a square, a whole step would overshoot by as much
    return with_sizes(model, size, _start(model, _power_of_2(size)))


def with_sizes(model: Model, size: Array, start: Array) -> Model:
    """Of the variables. Each constraint gets that of its largest term."""
    variables, rows, count, size = model.variables, model.rows, len(model.links), _power_of_2(size)
    terms = (abs(jacobian_at(rows.body, variables.body, start)) * size).tocoo()
    np.maximum.at(largest := np.zeros(len(rows)), terms.row, terms.data)
    variables = replace(variables, size=size, start=start)
    links, further = variables.at(slice(count)), variables.at(slice(count, None))
    return replace(model, links=links, further=further, rows=replace(rows, size=_power_of_2(largest)))


def _start(model: Model, size: Array) -> Array:
    """Without a value, an input starts midway, and any other variable about a size inside its bounds."""
    variables = model.variables
    lower, upper = variables.lower, variables.upper
    nearest = np.clip(0.0, lower, upper)
    step = np.minimum(np.maximum(np.abs(nearest), np.minimum(size, 1.0)), (upper - lower) / 2)
    step *= np.random.default_rng(0).uniform(*_UNEVEN, size.size)
    guess = np.where(nearest + step < upper, nearest + step, nearest - step)
    decades = (lower > 0) & (upper > DECADES_RATIO * lower)
    middle = np.where(decades, np.sqrt(lower * upper), (lower + upper) / 2)
    guess = np.where((np.arange(size.size) < model.inputs) & (upper - lower < _PLACEHOLDER), middle, guess)
    return np.clip(np.where(variables.given, variables.start, guess), lower, upper)


def _sizes(model: Model, start: Array) -> Array:
    """The unknowns are the logarithms of the variables' sizes, the constraints' and the objective's."""
    variables, rows = model.variables, model.rows
    n, m = len(variables), len(rows)
    unknown = sparse.eye_array(n + m + 1, format="csr")
    of_variables, of_rows, of_objective = unknown[:n], unknown[n:-1], unknown[[-1] * n]

    further, inputs = np.arange(n) >= len(model.links), np.where(np.arange(n) < model.inputs, 1.0, _HINT)
    terms = jacobian_at(rows.body, variables.body, start).tocoo()
    slopes = terms.data * _shared(2 * terms.row + (terms.data > 0), further[terms.col])
    constants = np.where(np.isfinite(rows.upper), rows.upper, rows.lower)
    constants -= value_at(rows.body, variables.body, np.zeros(n))
    gradient = casadi.gradient(model.objective, variables.body)
    costs = value_at(gradient, variables.body, start)
    curvatures = jacobian_at(gradient, variables.body, start).diagonal()
    shares = _shared(np.zeros(n, int), further & ((costs != 0) | (curvatures != 0)))
    bounds = np.abs([variables.lower, variables.upper])
    # A combination of the unknowns, the numbers whose logarithms it should be, and their weights.
    evidence: list[tuple[sparse.csr_array, Array, Array | float]] = [
        (of_rows[terms.row] - of_variables[terms.col], slopes, 1.0),
        (of_rows, constants, 1.0),
        (of_objective - of_variables, shares * costs, _HINT),
        (of_objective - 2 * of_variables, shares * curvatures, _HINT),
        (of_variables, np.where(bounds < _PLACEHOLDER, bounds, 0.0).max(axis=0), inputs),
        (of_variables, start * variables.given, inputs),
        (unknown, np.ones(n + m + 1), _LAST_RESORT),
    ]
    matrix = sparse.vstack([combination for combination, _, _ in evidence], format="csr")
    numbers = np.abs(np.concatenate([values for _, values, _ in evidence]))
    weights = np.concatenate([np.broadcast_to(weight, len(values)) for _, values, weight in evidence])
    usable = np.isfinite(numbers) & (numbers > 0)
    weighted = matrix[usable].T * weights[usable] ** 2
    logarithms = spsolve(sparse.csc_array(weighted @ matrix[usable]), weighted @ np.log(numbers[usable]))
    largest = bounds.max(axis=0)
    return np.minimum(np.exp(logarithms[:n]), np.where(largest > 0, largest, np.inf))


def _shared(sums: Indices, further: Mask) -> Array:
    """For the term of a further variable, how many such terms make up its sum. For any other, 1."""
    return np.where(further, np.bincount(sums, further)[sums], 1.0)


def _power_of_2(sizes: Array) -> Array:
    return 2.0 ** np.round(np.log2(np.where(sizes > 0, sizes, 1.0)))
