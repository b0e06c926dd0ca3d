"""The two solvers for Python's users, with SciPy's bounds, constraints and result."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeResult

from qso.core.arrays import Array
from qso.core.errors import ProblemError
from qso.core.problem import limits, point, read_bounds
from qso.core.settings import read_table
from qso.nlp import newton, solver
from qso.nlp.outcome import Options, Status, Stopping
from qso.nlp.program import Program, Values, starts

Function = Callable[[Array], Any]


def minimize(
    fun: Function,
    x0: ArrayLike,
    *,
    jac: Function,
    hess: Function | None = None,
    bounds: Any = None,
    constraints: Any = (),
    options: Mapping[str, Any] | None = None,
) -> OptimizeResult:
    """Minimise a smooth function whose derivatives are known. Matrices may be dense or sparse.

    Unless `fun` and every NonlinearConstraint have a `hess`, BFGS stands in. The result's
    `multipliers` and `bound_multipliers` are the rates at which the minimum changes with each limit.
    """
    settings, start = read_table(Options, options or {}, "options"), point("x0", x0)
    if not callable(jac):
        raise ProblemError(f"jac must be a function that returns the gradient, not {jac!r}")
    if not (hess is None or callable(hess)):
        raise ProblemError(f"hess must be a function that returns the Hessian, or None, not {hess!r}")
    n, (lower, upper) = start.size, read_bounds(bounds, start.size)
    given = constraints if isinstance(constraints, Sequence) else [constraints] * (constraints is not None)
    blocks = [_Block(f"constraint {i}", c, np.clip(start, lower, upper)) for i, c in enumerate(given)]
    floor, ceiling = np.hstack([np.empty((2, 0)), *(block.limits for block in blocks)])

    def jacobian_at(x: Array) -> sparse.csr_array:
        rows = [block.jacobian(x) for block in blocks] or [sparse.csr_array((0, n))]
        return sparse.vstack(rows, "csr") if rows[1:] else rows[0]

    constant = jacobian_at(start) if all(block.linear for block in blocks) else None

    def functions(x: Array) -> Values | None:
        if not np.isfinite(objective := _vector("fun", fun(x.copy()), 1)[0]):
            return None
        values = np.concatenate([[], *(block.values(x) for block in blocks)])
        gradient = _vector("jac", jac(x.copy()), n)
        return Values(x, float(objective), gradient, values, jacobian_at(x) if constant is None else constant)

    def hessian(x: Array, weight: float, weights: Array) -> sparse.coo_array:
        assert hess
        shares = np.split(weights, np.cumsum([block.size for block in blocks], dtype=int))
        terms = (b.hessian(x, share) for b, share in zip(blocks, shares, strict=False) if not b.linear)
        own = _matrix("hess", hess(x.copy()), n, n)
        own.data *= weight
        return sum(terms, own).tocoo(copy=False)

    exact = callable(hess) and all(block.has_hessian for block in blocks)
    program = Program(start, lower, upper, floor, ceiling, functions, hessian if exact else None)
    solution = solver.solve(program, settings)
    values, multipliers = solution.values, solution.multipliers
    return _result(
        solution.status,
        x=values.x,
        fun=values.objective,
        nit=solution.iterations,
        multipliers=multipliers,
        bound_multipliers=values.gradient - values.jacobian.T @ multipliers,
    )


def complementarity(
    fun: Function,
    x0: ArrayLike,
    *,
    jac: Function,
    bounds: Any = None,
    options: Mapping[str, Any] | None = None,
) -> OptimizeResult:
    """Find x within the bounds at which each `fun(x)[i]` is 0, or presses x[i] against a bound.

    That is, it may be positive at a lower bound, and negative at an upper one.
    """
    stop, start = read_table(Stopping, options or {}, "options"), point("x0", x0)
    n, (lower, upper) = start.size, read_bounds(bounds, start.size)

    def evaluate(z: Array) -> newton.State | None:
        f = _vector("fun", fun(z.copy()), n)
        return newton.State(z, f) if np.isfinite(f).all() else None

    def jacobian(state: newton.State) -> sparse.coo_array:
        matrix = _matrix("jac", jac(state.z.copy()), n, n).tocoo()
        return sparse.coo_array((np.nan_to_num(matrix.data, posinf=0.0, neginf=0.0), matrix.coords), (n, n))

    system = newton.System(lower, upper, evaluate, jacobian)
    start, iterations = np.clip(start, lower, upper), 0
    with np.errstate(all="ignore"):
        if not (best := next(filter(None, map(evaluate, starts(start, lower, upper))), None)):
            return _result(Status.UNDEFINED, x=start, fun=start * np.nan, nit=0)
        for state in islice(newton.iterate(system, best), stop.maxiter):
            best, iterations = min(best, state, key=system.error), iterations + 1
            if system.error(best) <= stop.aim:
                break
    failure = Status.LIMIT if iterations == stop.maxiter else Status.STALLED
    status = Status.SOLVED if system.error(best) <= stop.tol else failure
    return _result(status, x=best.z, fun=best.f, nit=iterations)


class _Block:
    """One of SciPy's constraints, with the shapes of what it returns checked."""

    def __init__(self, name: str, given: Any, x: Array) -> None:
        self.linear = isinstance(given, LinearConstraint)
        if self.linear:
            matrix = _matrix(name, given.A, given.A.shape[0], x.size)
            given = NonlinearConstraint(matrix.dot, given.lb, given.ub, lambda _: matrix)
        if not isinstance(given, NonlinearConstraint) or not callable(given.jac):
            raise ProblemError(
                f"{name} must be a LinearConstraint, or a NonlinearConstraint with a function as jac"
            )
        self._name, self._given = name, given
        with np.errstate(all="ignore"):
            self.size = np.size(given.fun(x.copy()))
        self.limits = limits(name, given.lb, given.ub, self.size)
        self.has_hessian = self.linear or callable(given.hess)

    def values(self, x: Array) -> Array:
        return _vector(self._name, self._given.fun(x.copy()), self.size)

    def jacobian(self, x: Array) -> sparse.csr_array:
        return _matrix(f"{self._name}: jac", self._given.jac(x.copy()), self.size, x.size)

    def hessian(self, x: Array, weights: Array) -> sparse.csr_array:
        return _matrix(f"{self._name}: hess", self._given.hess(x.copy(), weights), x.size, x.size)


def _vector(name: str, returned: Any, size: int) -> Array:
    with suppress(TypeError, ValueError):
        if returned is not None:
            return np.array(returned, float).reshape(size)
    raise ProblemError(f"{name} must give {size} number{'s' * (size != 1)}, not {returned!r}")


def _matrix(name: str, returned: Any, rows: int, columns: int) -> sparse.csr_array:
    with suppress(TypeError, ValueError):
        entries = returned if sparse.issparse(returned) else np.array(returned, float, ndmin=2)
        if entries.shape == (rows, columns) and returned is not None:
            if sparse.issparse(entries):
                return sparse.csr_array(entries, dtype=float, copy=True)
            row, column = entries.nonzero()  # SciPy would go by way of another format
            ends = row.searchsorted(np.arange(rows + 1)).astype(np.int32)
            return sparse.csr_array((entries[row, column], column.astype(np.int32), ends), (rows, columns))
    raise ProblemError(f"{name} must give a matrix of shape {(rows, columns)}, not {returned!r}")


def _result(status: Status, **fields: Any) -> OptimizeResult:
    success = status is Status.SOLVED
    return OptimizeResult(success=success, status=status.code, message=status.message, **fields)
