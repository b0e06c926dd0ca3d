"""The program of an .nl file, with CasADi's automatic derivatives of its expressions."""

from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from scipy import sparse

from qso.core.arrays import Array
from qso.core.errors import QsoError
from qso.nlp.nlfile import NlFile
from qso.nlp.program import Program, Values

try:
    import casadi
except ImportError:
    raise QsoError(
        "reading .nl files needs CasADi: pip install casadi, or qso with its extra `nlp`"
    ) from None


def program_of(nl: NlFile) -> Program:
    """A maximisation becomes the minimisation of −f."""
    x, f, c = _expressions(nl)
    m, n = c.numel(), x.numel()
    sign = -1.0 if nl.maximise else 1.0
    linear = nl.linear.tocsr()
    cost, matrix = linear[[0]].toarray().ravel(), linear[1:].tocoo()
    first = _Compiled([x], [*map(casadi.densify, (f, casadi.gradient(f, x), c)), casadi.jacobian(c, x)])
    places = tuple(np.r_[ours, theirs] for ours, theirs in zip(matrix.coords, first.places, strict=True))

    def functions(x: Array) -> Values:
        (objective,), gradient, constraints, slopes = first(x)
        jacobian = sparse.csr_array((np.r_[matrix.data, slopes], places), (m, n))
        objective, gradient = sign * (objective + cost @ x), sign * (gradient + cost)
        return Values(x, float(objective), gradient, constraints + matrix @ x, jacobian)

    @cache
    def second() -> _Compiled:
        weights = casadi.SX.sym("w", 1 + m)
        return _Compiled([x, weights], [casadi.hessian(casadi.dot(weights, casadi.vertcat(f, c)), x)[0]])

    def hessian(x: Array, weight: float, weights: Array) -> sparse.coo_array:
        (entries,) = second()(x, np.r_[sign * weight, weights])
        return sparse.coo_array((entries, second().places), (n, n))

    (lower, upper), (floor, ceiling) = nl.bounds, nl.limits
    return Program(nl.start, lower, upper, floor, ceiling, functions, hessian)


def _expressions(nl: NlFile) -> tuple[Any, Any, Any]:
    """x, and the nonlinear parts of f and c, as scalar graphs: CasADi evaluates those fastest."""
    model = casadi.NlpBuilder()
    with TemporaryDirectory() as folder:
        (file := Path(folder, "expressions.nl")).write_text(nl.expressions)
        model.import_nl(str(file))
    x = casadi.SX.sym("x", nl.start.size)
    f, c = casadi.Function("model", [casadi.vcat(model.x)], [model.f, casadi.vcat(model.g)])(x)
    return x, f, casadi.vec(c)


class _Compiled:
    """Returns the nonzeros of each output. Buffers spare conversions that take longer than the sums."""

    def __init__(self, inputs: list[Any], outputs: list[Any]) -> None:
        buffer, self._run = casadi.Function("compiled", inputs, outputs).buffer()
        self._buffer: Any = buffer  # CasADi's stubs give it the arguments of C++
        self._sizes = [output.nnz() for output in outputs]
        self.places = tuple(np.array(index, np.int32) for index in outputs[-1].sparsity().get_triplet())
        """The rows and columns of the last output's nonzeros."""

    def __call__(self, *inputs: Array) -> list[Array]:
        arguments = [np.array(value, float) for value in inputs]
        results: list[Array] = [np.empty(size) for size in self._sizes]
        for i, argument in enumerate(arguments):
            self._buffer.set_arg(i, argument.data)
        for i, result in enumerate(results):
            self._buffer.set_res(i, result.data)
        self._run()
        return results
