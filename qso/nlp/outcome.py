"""What the solvers are asked for, and what they answer."""

from dataclasses import dataclass
from enum import Enum
from typing import Literal

from pydantic import Field

from qso.core.arrays import Array
from qso.core.settings import Table
from qso.nlp.program import Values


class Stopping(Table):
    tol: float = Field(default=1e-6, gt=0, lt=1)
    maxiter: int = Field(default=3000, ge=0, le=10**9)

    @property
    def aim(self) -> float:
        """The last digits cost a step or two, and leave room for those who check in another way."""
        return self.tol / 100


class Options(Stopping):
    gamma: float = Field(default=0.3, ge=0, lt=1)
    hessian: Literal["exact", "bfgs"] = "exact"


class Status(Enum):
    """With AMPL's result codes."""

    SOLVED = 0, "solved"
    ROUNDED = 100, "solved, but rounding keeps a constraint from being met within tol"
    INFEASIBLE = 200, "the constraints cannot be met: their violation has a local minimum here"
    CROSSED = 210, "the constraints cannot be met: a lower limit is above its upper one"
    UNBOUNDED = 300, "the objective improves without limit"
    LIMIT = 400, "reached the iteration limit"
    STALLED = 500, "stalled short of a solution"
    UNDEFINED = 510, "the functions or their derivatives are not finite at the start, or near it"

    def __init__(self, code: int, message: str) -> None:
        self.code, self.message = code, message


@dataclass(frozen=True)
class Solution:
    status: Status
    values: Values
    multipliers: Array
    iterations: int = 0
