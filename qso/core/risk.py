"""Statistics across replications. Each is a further output, which is summed up in its own way."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

import numpy as np

from qso.core.arrays import Array
from qso.core.errors import ProblemError, suggest

Quantity = str | Callable[[Any, Any], Any]

_FOR_A_SPREAD = 5  # replications, below which a standard deviation or a share says next to nothing
_TAIL_RISK = 0.025  # that a quantile lies beyond one end of its 95% interval


@dataclass(frozen=True)
class Risk:
    kind: Literal["quantile", "probability", "std", "expectation"]
    of: Quantity
    """The name of an output, or a function of x and one replication's outputs."""
    level: float = 0.5

    def __post_init__(self) -> None:
        if not (isinstance(self.of, str) or callable(self.of)):
            raise ProblemError(f"{self.kind} takes an output's name or a function of (x, y), not {self.of!r}")
        if isinstance(self.level, bool) or not isinstance(self.level, Real) or not 0 < self.level < 1:
            raise ProblemError(
                f"a quantile's level must lie between 0 and 1, as 0.95 does, not {self.level!r}"
            )

    @property
    def least_to_estimate(self) -> int:
        """Replications. A quantile needs one in its tail."""
        if self.kind == "quantile":
            return math.ceil(round(1 / min(self.level, 1 - self.level), 6))
        return 1 if self.kind == "expectation" else _FOR_A_SPREAD

    @property
    def least_to_validate(self) -> int:
        """With fewer, even the extreme replication is no bound on a quantile."""
        if self.kind == "quantile":
            return math.ceil(math.log(_TAIL_RISK) / math.log(max(self.level, 1 - self.level)))
        return 1 if self.kind == "expectation" else 2 * _FOR_A_SPREAD

    def observed(self, name: str, x: Any, y: Any) -> float:
        """In one replication."""
        try:
            with np.errstate(all="ignore"):
                value = np.asarray(y[self.of] if isinstance(self.of, str) else self.of(x, y))
        except ArithmeticError:
            return math.nan
        except (KeyError, IndexError) as error:
            if not isinstance(error, KeyError) and not isinstance(self.of, str):
                raise
            missing = self.of if isinstance(self.of, str) else str(error.args[0])
            fix = (
                suggest(missing, y.keys()) if hasattr(y, "keys") else "give a function, as they have no names"
            )
            raise ProblemError(f"{name} asks for {missing!r}, which is no output; {fix}") from error
        if value.size != 1 or value.dtype.kind not in "biuf":
            found = f"{value.size} values" if value.size != 1 else repr(value.item())
            raise ProblemError(f"{name} needs one number from each replication, but got {found}")
        if self.kind == "probability" and not (value.item() in (0, 1) or np.isnan(value).item()):
            raise ProblemError(f"{name} needs True or False from each replication, but got {value.item()!r}")
        return float(value.item())

    def estimate(self, values: Array) -> float:
        """Nearly unbiased from few values too, since a model averages many such estimates."""
        count = values.size
        if self.kind == "quantile":
            return float(np.quantile(values, self.level, method="hazen"))
        if self.kind == "std":
            return float(values.std(ddof=1)) * (1 + 0.25 / (count - 1)) if count > 1 else 0.0
        return float(values.mean())


def quantile(of: Quantity, level: float) -> Risk:
    """What an output, or a function of (x, y), stays below in this share of the replications."""
    return Risk("quantile", of, level)


def probability(event: Quantity) -> Risk:
    """The share of the replications in which event(x, y) is true."""
    return Risk("probability", event)


def std(of: Quantity) -> Risk:
    """The standard deviation of an output, or of a function of (x, y), across replications."""
    return Risk("std", of)


def expectation(of: Quantity) -> Risk:
    """The mean of a function of each replication's outputs, which is not that function of their means."""
    return Risk("expectation", of)


def read_risks(given: Any) -> dict[str, Risk]:
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(
        isinstance(name, str) and isinstance(risk, Risk) for name, risk in given.items()
    ):
        raise ProblemError('risks: give each a name, as in {"long_wait": qso.quantile("wait", 0.9)}')
    return dict(given)


def summary(rows: Array, risks: Sequence[Risk]) -> Array:
    """The mean of each column, but for the last ones, which are those of the risks."""
    y = np.mean(rows, axis=0)
    for column, risk in enumerate(risks, y.size - len(risks)):
        y[column] = risk.estimate(rows[:, column])
    return np.asarray(y)
