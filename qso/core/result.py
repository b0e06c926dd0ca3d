"""What a run gives back."""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np

from qso.core.arrays import Array
from qso.core.outputs import Indexed, by_name, in_words, names_of


class Status(IntEnum):
    CONVERGED = 0
    BUDGET = 1
    INFEASIBLE = 2
    STOPPED = 3
    INTERRUPTED = 4
    UNBOUNDED = 5
    FAILING = 6
    UNCERTAIN = 7
    RUNNING = 8


@dataclass(frozen=True)
class Step:
    """A recommended point, and the simulations spent when it became so."""

    nfev: int
    x: Any
    fun: float
    outputs: Indexed
    violation: float
    """0 if the point is feasible."""


@dataclass(frozen=True)
class ConstraintCheck:
    name: str
    value: float
    interval: tuple[float, float]
    lower: float
    upper: float
    established: bool
    """The whole interval lies within the limits."""


@dataclass(frozen=True)
class Validation:
    """The answer on fresh replications, which played no part in finding it."""

    replications: int
    confidence: float
    interval: tuple[float, float]
    improvement: tuple[float, float] | None
    """Of the objective over the start's, on the same random numbers. Positive is better."""
    constraints: list[ConstraintCheck]
    feasible: bool
    """Every constraint is established."""


@dataclass(frozen=True)
class Selection:
    best: int
    """An index into the candidates."""
    means: Array
    """NaN for a candidate whose simulation failed."""
    replications: list[int]
    nfev: int
    success: bool
    message: str


@dataclass(frozen=True, repr=False)
class Result:
    x: Any
    """An array, or name → value if the variables have names."""
    fun: float
    outputs: Indexed
    status: int
    message: str
    nfev: int
    failures: int = 0
    """How many of the `nfev` simulations failed."""
    rounds: int = 0
    """Batches that were waited for in sequence."""
    interval: tuple[float, float] | None = None
    history: list[Step] = field(default_factory=list)
    validation: Validation | None = None
    gap: float | None = None
    """An upper 95% bound on what could still be gained near x, if the simulations give one."""

    @property
    def success(self) -> bool:
        """The answer is feasible, and its gap is small."""
        return self.status == Status.CONVERGED

    def __repr__(self) -> str:
        return "\n".join(f"{name:>8}: {value}" for name, value in self._rows().items())

    def _rows(self) -> dict[str, Any]:
        return {
            "message": self.message,
            "success": self.success,
            "fun": f"{self.fun:.6g}"
            + (" (95%: {:.6g} to {:.6g})".format(*self.interval) if self.interval else ""),
            "gap": "unknown" if self.gap is None else f"at most {self.gap:.2g} (95%)",
            "x": _listed(self.x),
            "outputs": _listed(self.outputs),
            "nfev": _spent(self.nfev, self.rounds, self.failures),
        }


@dataclass(frozen=True, repr=False)
class Calibration(Result):
    """`fun` is the weighted sum of squares."""

    errors: Any = None
    """Standard errors, in the form of x: infinite if `undetermined`, and NaN for what was not estimated."""
    correlation: Array = field(default_factory=lambda: np.empty((0, 0)))
    fitted: Any = None
    """The outputs at x, in the form of the observations."""
    undetermined: list[Any] = field(default_factory=list)
    """The names or positions of the variables that the data do not determine."""
    at_bounds: list[Any] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    """Why the errors may mislead."""

    def _rows(self) -> dict[str, Any]:
        rows = super()._rows()
        spent = {"nfev": rows.pop("nfev")}
        del rows["outputs"]
        rows |= {} if self.errors is None else {"errors": _listed(self.errors)}
        return rows | spent | ({"warnings": "; ".join(self.warnings)} if self.warnings else {})


@dataclass(frozen=True, repr=False)
class Front:
    """The points at which no objective can be lowered without raising another, by the first objective."""

    x: Any
    """A row for each point, or name → value for each if the variables have names."""
    fun: Array
    outputs: list[Indexed]
    status: int
    message: str
    nfev: int
    failures: int = 0
    rounds: int = 0
    intervals: Array | None = None
    """Points × objectives × 2: 95% intervals from fresh replications, which `fun` then comes from too."""
    established: list[bool] | None = None
    """For each point, whether those replications show that it is feasible."""
    replications: int = 0

    @property
    def success(self) -> bool:
        """The front is feasible, and had all but stopped growing."""
        return self.status == Status.CONVERGED

    def __repr__(self) -> str:
        ranges = [f"{column.min():.6g} to {column.max():.6g}" for column in self.fun.T if column.size]
        rows = {"message": self.message, "success": self.success, "points": len(self.fun)}
        rows |= {"fun": ", ".join(ranges), "nfev": _spent(self.nfev, self.rounds, self.failures)}
        return "\n".join(f"{name:>8}: {value}" for name, value in rows.items())


@dataclass(frozen=True)
class Gradient:
    """A gradient estimate. Each statistic has one entry for each output."""

    x: Array
    outputs: Indexed
    """The simulation's values at x, not the model's."""
    jacobian: Array
    hessian: Array = field(repr=False)
    radius: float
    """Of the last fit. Variable i was varied by up to radius × scale[i]."""
    scale: Array
    accepted: bool
    r_squared: Array
    adjusted_r_squared: Array
    w_squared: Array
    skewness: Array
    points: int
    nfev: int
    _memory: Any = field(default=None, repr=False, compare=False)


def gap_sentence(gap: float) -> str:
    return f"The gap, or what could still be gained nearby, is at most {gap:.2g} with 95% confidence."


def _spent(nfev: int, rounds: int, failures: int) -> str:
    return f"{nfev} in {rounds} rounds" + f", {failures} failed" * bool(failures)


def _listed(values: Any) -> str:
    if not (isinstance(values, dict) or names_of(values)):
        numbers = np.asarray(values)
        return np.array2string(
            numbers, separator=", ", threshold=20, formatter={"float_kind": "{:.6g}".format}
        )
    pairs = by_name(values).items()
    shown = [f"{name} = {in_words(v) if isinstance(v, float | np.ndarray) else repr(v)}" for name, v in pairs]
    return ", ".join(shown if len(shown) <= 10 else [*shown[:10], "..."])
