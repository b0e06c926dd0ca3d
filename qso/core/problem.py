"""The problem as plain data: minimise f(x, y) subject to bounds, limits on Ax and limits on c(x, y)."""

import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qso.core.arrays import Array
from qso.core.errors import ProblemError
from qso.core.observations import Observations
from qso.core.outputs import LARGEST, Outputs
from qso.core.risk import Risk, read_risks
from qso.core.variables import Variables

Function = Callable[[Array, Any], Any]
Rounding = Callable[[float], float]

MOST_OBJECTIVES = 3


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

    def inequalities(self) -> tuple[Array, Array]:
        """The same as rows · x ≤ limits, for the limits that are finite."""
        rows, limits = np.vstack([self.matrix, -self.matrix]), np.concatenate([self.upper, -self.lower])
        return rows[np.isfinite(limits)], limits[np.isfinite(limits)]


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
    log: tuple[bool | None, ...] = ()
    """Whether each variable is searched on a log scale. None, or no entries, leaves that to qso."""
    units: Array | None = None
    """A typical change of each variable, or of its logarithm, if that is known already."""
    rounding: tuple[Rounding, ...] = ()
    """For each variable, the value that a program reads when it is handed one."""
    variables: Variables | None = None
    """What the entries of x stand for, if the variables have names."""
    by_name: bool = False
    """Whether the user sees x as name → value."""
    risks: Mapping[str, Risk] = field(default_factory=dict)
    """Further outputs, which come after the simulator's."""
    observations: Observations | None = None
    objectives: int = 1
    """In a trade-off, those after the first are the first constraints, and have no limits."""

    @property
    def choices(self) -> tuple[int, ...]:
        """The positions of the whole variables whose values have no order."""
        return tuple(i for i, coding in enumerate((self.variables or {}).values()) if not coding.ordered)

    @classmethod
    def over(
        cls,
        variables: Variables,
        objective: Function | None,
        linear: Linear,
        constraints: tuple[Constraint, ...],
    ) -> "Problem":
        """`linear` is in the variables' values, and the functions take the solver's x."""
        codings = list(variables.values())
        start, lower, upper = np.array([(v.start, v.lower, v.upper) for v in codings], float).T
        for name, coding, column in zip(variables, codings, linear.matrix.T, strict=True):
            if coding.choices and column.any():
                raise ProblemError(
                    f"{name} is a choice, so a linear constraint cannot hold it; use qso.Constraint"
                )
        shift = linear.matrix @ [v.offset for v in codings]
        linear = Linear(
            linear.matrix * [v.step or 1 for v in codings], linear.lower - shift, linear.upper - shift
        )
        whole, log = tuple(i for i, v in enumerate(codings) if v.whole), tuple(v.log for v in codings)
        return cls(
            start, lower, upper, objective, linear, constraints, integers=whole, log=log, variables=variables
        )

    @classmethod
    def stated(
        cls,
        x0: Any,
        bounds: Any = None,
        objective: Function | None = None,
        constraints: Any = (),
        integers: Any = None,
        log: Any = None,
        risks: Any = None,
    ) -> "Problem":
        """Read a problem with named variables, or in any of the forms that SciPy's users write."""
        if objective is not None and not callable(objective):
            raise ProblemError(f"objective must be a function f(x, y), not {objective!r}{_hint(objective)}")
        if isinstance(x0, Mapping):
            for name in (
                n for n, v in {"bounds": bounds, "integers": integers, "log": log}.items() if v is not None
            ):
                raise ProblemError(
                    f"{name}: named variables state that themselves, as in qso.Integer(2, 1, 12)"
                )
            return cls._named(Variables.stated(x0), objective, constraints, read_risks(risks))
        start = point("x0", x0)
        linear, nonlinear = _sort_constraints(constraints, start.size)
        lower, upper = read_bounds(bounds, start.size)
        whole = tuple(i for i, flag in enumerate(_read_flags("integers", integers, start.size)) if flag)
        flags = _read_flags("log", log, start.size)
        for i in (i for i, flag in enumerate(flags) if flag and lower[i] <= 0):
            raise ProblemError(f"log: variable {i} needs a lower bound above 0, but has {lower[i]:g}")
        return cls(
            start,
            lower,
            upper,
            objective,
            linear,
            nonlinear,
            integers=whole,
            log=flags,
            risks=read_risks(risks),
        )

    @classmethod
    def _named(
        cls, variables: Variables, objective: Function | None, constraints: Any, risks: Mapping[str, Risk]
    ) -> "Problem":
        def typed(function: Any) -> Any:
            return variables.typed(function) if callable(function) else function

        linear, nonlinear = _sort_constraints(constraints, len(variables))
        problem = cls.over(
            variables, typed(objective), linear, tuple(replace(c, fun=typed(c.fun)) for c in nonlinear)
        )
        return replace(
            problem, by_name=True, risks={name: replace(r, of=typed(r.of)) for name, r in risks.items()}
        )

    def with_objectives(self, others: Sequence[Constraint]) -> "Problem":
        """A trade-off between its objective and these."""
        if not 1 <= len(others) < MOST_OBJECTIVES:
            raise ProblemError(
                f"a trade-off takes from 2 to {MOST_OBJECTIVES} objectives, not {1 + len(others)}"
            )
        for constraint in (c for c in self.constraints if np.any(np.equal(c.lower, c.upper))):
            raise ProblemError(
                f"a trade-off takes equalities only if they are linear in the variables; give "
                f"{constraint.name or 'the constraint'} a range"
            )
        return replace(self, constraints=(*others, *self.constraints), objectives=1 + len(others))


def point(name: str, value: ArrayLike) -> Array:
    """`value` as a vector of finite floats."""
    try:
        x = np.array(np.ma.filled(value, np.nan) if np.ma.is_masked(value) else value, dtype=float, ndmin=1)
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
        numbers = [missing if entry is None else np.asarray(entry, float).item() for entry in entries.flat]
        return np.broadcast_to(np.array(numbers, float), size).copy()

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
        pairs = list(np.asarray(bounds) if hasattr(bounds, "columns") else bounds)
        one_pair = len(pairs) == 2 and not any(isinstance(entry, Iterable) for entry in pairs)
        lower, upper = zip(*([pairs] if one_pair else pairs), strict=True)
    except (TypeError, ValueError):
        raise ProblemError("bounds must be one (lower, upper) pair for each variable") from None
    if len(lower) not in (1, size):
        raise ProblemError(f"bounds has {len(lower)} pairs, but there are {size} variables")
    return limits("bounds", lower, upper, size)


def _read_flags(name: str, given: Any, size: int) -> tuple[bool | None, ...]:
    """One for each variable, or one for all."""
    flags = np.array(given, dtype=object)
    if flags.shape not in ((), (size,)) or any(flag not in (True, False, None) for flag in flags.flat):
        raise ProblemError(f"{name} must hold one True or False for each of the {size} variables")
    return tuple(None if flag is None else bool(flag) for flag in np.broadcast_to(flags, size))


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
        elif isinstance(given, dict) and str(given.get("type")).lower() in ("eq", "ineq") and "fun" in given:
            upper = 0.0 if given["type"].lower() == "eq" else np.inf
            nonlinear.append(Constraint(_of_x_alone(given["fun"], *given.get("args", ())), 0.0, upper))
        elif isinstance(given, Constraint) and callable(given.fun):
            if all(np.ndim(v) == 0 and v in (None, -np.inf, np.inf) for v in (given.lower, given.upper)):
                logging.getLogger("qso").warning(f"{name} has no effect; give it lower= or upper=")
            nonlinear.append(given)
        else:
            raise ProblemError(
                f"{name} must be a qso.Constraint(fun, lower, upper), a LinearConstraint "
                f"or a NonlinearConstraint, not {given!r}{_hint(getattr(given, 'fun', given))}"
            )
    return Linear(*map(np.concatenate, zip(*linear, strict=True))), tuple(nonlinear)


def _hint(given: Any) -> str:
    return '; give it a name in risks={"name": …}, and read it as y["name"]' * isinstance(given, Risk)


def _of_x_alone(fun: Callable[..., Any], *args: Any) -> Function:
    return lambda x, _: fun(x, *args)
