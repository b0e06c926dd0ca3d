"""Evaluate CasADi's expressions many times over, and read their structure."""

from collections.abc import Sequence
from typing import Any

import casadi
import numpy as np
from scipy import sparse

from qso.core.arrays import Array

Expression = Any
"""A column of CasADi's scalar expressions, of type SX."""


class Compiled:
    """A function from vectors to vectors. Buffers spare conversions that take longer than the sums."""

    def __init__(self, function: Any) -> None:
        self._buffer, self._run = function.buffer()
        self._arguments = [np.zeros(function.nnz_in(i)) for i in range(function.n_in())]
        self._results = [np.zeros(function.nnz_out(i)) for i in range(function.n_out())]
        for i, argument in enumerate(self._arguments):
            self._buffer.set_arg(i, argument.data)
        for i, result in enumerate(self._results):
            self._buffer.set_res(i, result.data)

    @classmethod
    def of(cls, symbols: Sequence[Expression], expressions: Sequence[Expression]) -> "Compiled":
        return cls(casadi.Function("f", list(symbols), [casadi.densify(casadi.SX(e)) for e in expressions]))

    def __call__(self, *values: Array | float) -> list[Array]:
        """Any arguments that are left out are 0."""
        for argument, value in zip(self._arguments, values, strict=False):
            argument[:] = value
        self._run()
        return [result.copy() for result in self._results]


def column(values: Any) -> Expression:
    """Of numbers or expressions. It is a column even if it is empty."""
    if isinstance(values, np.ndarray):
        return casadi.SX(casadi.DM(values.astype(float))) if values.size else casadi.SX(0, 1)
    return casadi.vertcat(casadi.SX(0, 1), *values)


def entries(expression: Expression, which: Any) -> Expression:
    """Those at some positions, or under a mask."""
    return expression[np.arange(expression.numel())[which].tolist(), 0].reshape((-1, 1))


def product(matrix: Any, expression: Expression) -> Expression:
    """With no terms for the matrix's zeros."""
    return casadi.densify(casadi.mtimes(casadi.DM(sparse.csc_matrix(matrix, dtype=float)), expression))


def value_at(expression: Expression, symbols: Expression, point: Array) -> Array:
    return Compiled.of([symbols], [expression])(point)[0]


def jacobian_at(expression: Expression, symbols: Expression, point: Array) -> sparse.csr_array:
    """An entry that is not finite counts as 0."""
    jacobian = casadi.jacobian(expression, symbols)
    (values,) = Compiled(casadi.Function("jacobian", [symbols], [jacobian]))(point)
    return _matrix(jacobian, np.nan_to_num(values, posinf=0.0, neginf=0.0))


def coefficients(expression: Expression, symbols: Expression) -> sparse.csr_array:
    """The Jacobian, with NaN for each entry that is not a constant."""
    jacobian: Expression = casadi.jacobian(expression, symbols)
    return _matrix(jacobian, np.array([float(e) if e.is_constant() else np.nan for e in jacobian.nonzeros()]))


def are_linear(matrix: sparse.csr_array) -> Any:
    """Which rows of `coefficients` hold only constants."""
    return np.isfinite(abs(matrix).sum(axis=1))


def _matrix(jacobian: Expression, values: Array) -> sparse.csr_array:
    places = tuple(np.array(index, np.int32) for index in jacobian.sparsity().get_triplet())
    matrix = sparse.csr_array((values, places), jacobian.shape, dtype=float)
    matrix.eliminate_zeros()
    return matrix
