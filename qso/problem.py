"""The problem as plain data: minimise f(x, y) subject to bounds, limits on Ax and limits on c(x, y)."""

import logging
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qso.arrays import Array
from qso.errors import ProblemError
from qso.outputs import LARGEST, Layout, Outputs, UnusableOutputs, plain

MAX_WARM_START = 100_000

Function = Callable[[Array, Any], Any]


@dataclass(frozen=True)
class Constraint:
    """lower ≤ fun(x, y) ≤ upper, where y holds the simulator's outputs. `fun` may return a vector."""

    fun: Function
    lower: ArrayLike = -np.inf
    upper: ArrayLike = np.inf
    name: str = ""


@dataclass(frozen=True)
class Linear:
    """lower ≤ matrix · x ≤ upper."""

    matrix: Array
    lower: Array
    upper: Array


@dataclass(frozen=True)
class Problem:
    start: Array
    lower: Array
    upper: Array
    objective: Function | None
    linear: Linear
    constraints: tuple[Constraint, ...]
    warm_start: tuple[tuple[Array, Outputs], ...] = ()
    """Earlier evaluations, which cost nothing."""
    integers: tuple[int, ...] = ()
    """The positions of the variables that are whole."""

    @classmethod
    def stated(
        cls,
        x0: ArrayLike,
        bounds: Any = None,
        objective: Function | None = None,
        constraints: Any = (),
        warm_start: Any = None,
        integers: Any = None,
    ) -> "Problem":
        """Read a problem in any of the forms that SciPy's users write."""
        start = point("x0", x0)
        if objective is not None and not callable(objective):
            raise ProblemError(f"objective must be a function f(x, y), not {objective!r}")
        linear, nonlinear = _sort_constraints(constraints, start.size)
        return cls(
            start,
            *read_bounds(bounds, start.size),
            objective,
            linear,
            nonlinear,
            _read_evaluations(warm_start, start.size),
            _read_integers(integers, start.size),
        )


def point(name: str, value: ArrayLike) -> Array:
    """`value` as a vector of finite floats."""
    try:
        x = np.array(value, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise ProblemError(f"{name} must be a sequence of numbers, not {value!r}") from None
    if x.ndim != 1 or x.size == 0:
        raise ProblemError(f"{name} must hold one number for each variable, but has shape {x.shape}")
    if not np.isfinite(x).all():
        raise ProblemError(f"{name} must be finite, but is {x}")
    return x


def limits(name: str, lower: Any, upper: Any, size: int) -> tuple[Array, Array]:
    """`size` lower and upper limits, where None or a huge number stands for no limit."""

    def side(values: Any, missing: float) -> Array:
        entries = np.array(values, dtype=object, ndmin=1)
        return np.broadcast_to(np.array([missing if v is None else v for v in entries], float), size).copy()

    try:
        low, high = side(lower, -np.inf), side(upper, np.inf)
    except (TypeError, ValueError):
        raise ProblemError(f"{name}: expected {size} lower and {size} upper limits, as numbers") from None
    for i in np.flatnonzero(~(low <= high) | (low == np.inf) | (high == -np.inf)):
        raise ProblemError(f"{name}: no value lies between {low[i]} and {high[i]} (entry {i})")
    return np.where(low <= -LARGEST, -np.inf, low), np.where(high >= LARGEST, np.inf, high)


def read_bounds(bounds: Any, size: int) -> tuple[Array, Array]:
    if bounds is None:
        return limits("bounds", None, None, size)
    if hasattr(bounds, "lb"):
        return limits("bounds", bounds.lb, bounds.ub, size)
    try:
        lower, upper = zip(*bounds, strict=True)
    except (TypeError, ValueError):
        raise ProblemError("bounds must be one (lower, upper) pair for each variable") from None
    if len(lower) != size:
        raise ProblemError(f"bounds has {len(lower)} pairs, but there are {size} variables")
    return limits("bounds", lower, upper, size)


def _read_integers(flags: Any, size: int) -> tuple[int, ...]:
    if flags is None:
        return ()
    if np.shape(flags) != (size,) or not np.isin(flags, (0, 1)).all():
        raise ProblemError(f"integers must hold one True or False for each of the {size} variables")
    return tuple(np.flatnonzero(flags).tolist())


def _sort_constraints(constraints: Any, size: int) -> tuple[Linear, tuple[Constraint, ...]]:
    from scipy.optimize import LinearConstraint, NonlinearConstraint

    if isinstance(constraints, dict) or not isinstance(constraints, Iterable):
        constraints = [] if constraints is None else [constraints]
    linear: list[tuple[Array, Array, Array]] = [(np.empty((0, size)), np.empty(0), np.empty(0))]
    nonlinear = []
    for i, given in enumerate(constraints):
        name = f"constraint {i}"
        if isinstance(given, LinearConstraint):
            matrix = np.array(given.A.toarray() if hasattr(given.A, "toarray") else given.A, float, ndmin=2)
            if matrix.shape[1] != size or not np.isfinite(matrix).all():
                raise ProblemError(f"{name}: its matrix needs {size} columns of finite numbers")
            linear.append((matrix, *limits(name, given.lb, given.ub, len(matrix))))
        elif isinstance(given, NonlinearConstraint):
            nonlinear.append(Constraint(_of_x_alone(given.fun), given.lb, given.ub))
        elif isinstance(given, dict) and given.get("type") in ("eq", "ineq") and "fun" in given:
            upper = 0.0 if given["type"] == "eq" else np.inf
            nonlinear.append(Constraint(_of_x_alone(given["fun"], *given.get("args", ())), 0.0, upper))
        elif isinstance(given, Constraint) and callable(given.fun):
            if all(np.ndim(v) == 0 and v in (None, -np.inf, np.inf) for v in (given.lower, given.upper)):
                logging.getLogger("qso").warning(f"{name} has no effect; give it lower= or upper=")
            nonlinear.append(given)
        else:
            raise ProblemError(
                f"{name} must be a qso.Constraint(fun, lower, upper), a LinearConstraint "
                f"or a NonlinearConstraint, not {given!r}"
            )
    return Linear(*map(np.concatenate, zip(*linear, strict=True))), tuple(nonlinear)


def _read_evaluations(given: Any, size: int) -> tuple[tuple[Array, Outputs], ...]:
    """Rows with NaN or None for an output are those of failed simulations, and are left out."""
    if given is None:
        return ()
    try:
        points, outputs = given
        if hasattr(outputs, "keys"):  # a mapping or a data frame, with one column for each output
            names = list(outputs.keys())
            outputs = [
                dict(zip(names, row, strict=True)) for row in zip(*(outputs[n] for n in names), strict=True)
            ]
        rows = list(zip(np.asarray(points, dtype=float), outputs, strict=True))
    except (TypeError, ValueError):
        raise ProblemError(
            "warm_start must be (points, outputs), with one entry of each for each evaluation"
        ) from None
    if len(rows) > MAX_WARM_START:
        raise ProblemError(f"warm_start has {len(rows)} evaluations, over the limit of {MAX_WARM_START}")
    evaluations = []
    for i, (x, y) in enumerate(rows):
        if (x := point(f"warm_start: point {i}", x)).size != size:
            raise ProblemError(f"warm_start: point {i} has {x.size} values, but there are {size} variables")
        with suppress(UnusableOutputs):
            evaluations.append((x + 0.0, plain(y)))
    if rows and not evaluations:
        raise ProblemError("warm_start: none of its outputs are finite numbers")
    if len({Layout.of(y) for _, y in evaluations}) > 1:
        raise ProblemError("warm_start: its evaluations do not all have the same outputs")
    return tuple(evaluations)


def _of_x_alone(fun: Callable[..., Any], *args: Any) -> Function:
    return lambda x, _: fun(x, *args)
