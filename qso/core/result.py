"""What a run gives back."""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np

from qso.core.arrays import Array
from qso.core.outputs import Indexed, labelled, names_of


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
    x: Array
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
    x: Array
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
        outputs = self.outputs
        rows = {
            "message": self.message,
            "success": self.success,
            "fun": f"{self.fun:.6g}"
            + (" (95%: {:.6g} to {:.6g})".format(*self.interval) if self.interval else ""),
            "gap": "unknown" if self.gap is None else f"at most {self.gap:.2g} (95%)",
            "x": _numbers(self.x),
            "outputs": _named(labelled(outputs))
            if isinstance(outputs, dict) or names_of(outputs)
            else _numbers(np.asarray(outputs)),
            "nfev": f"{self.nfev} in {self.rounds} rounds"
            + f", {self.failures} failed" * bool(self.failures),
        }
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


def _numbers(values: Array) -> str:
    return np.array2string(values, separator=", ", threshold=20, formatter={"float_kind": "{:.6g}".format})


def _named(values: dict[str, float]) -> str:
    shown = [f"{name} = {value:.6g}" for name, value in values.items()]
    return ", ".join(shown if len(shown) <= 10 else [*shown[:10], "..."])
