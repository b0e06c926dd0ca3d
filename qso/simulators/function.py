"""A Python callable as a simulator."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from qso.arrays import Array
from qso.errors import ProblemError
from qso.simulators.identity import identify
from qso.streams import Run

_POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)


@dataclass(frozen=True)
class Simulator:
    """A callable, with what is known of how to call it."""

    function: Callable[..., Any]
    takes_run: bool
    stochastic: bool
    identity: dict[str, str] | None = None  # where more is known of it than the callable shows
    files: tuple[Path, ...] = ()  # that must go with it to other machines
    external: bool = False  # it starts programs, which only a worker's guard can be sure to end

    @classmethod
    def of(cls, simulate: Any) -> "Simulator":
        """`simulate(x)` is deterministic, and `simulate(x, run)` is stochastic."""
        if isinstance(simulate, cls):
            return simulate
        if hasattr(type(simulate), "_simulator"):  # a Command, which knows all this itself
            return simulate._simulator()
        if not callable(simulate):
            raise ProblemError(f"the simulator must be a function, not {simulate!r}")
        required = required_arguments(simulate)
        if len(required) > 2 or any(argument.kind not in _POSITIONAL for argument in required):
            names = ", ".join(argument.name for argument in required)
            raise ProblemError(
                f"the simulator must take (x) or (x, run), but requires ({names}); "
                "give the others values, for instance with functools.partial"
            )
        return cls(simulate, takes_run=len(required) == 2, stochastic=len(required) == 2)

    def __call__(self, x: Array, run: Run) -> Any:
        return self.function(x, run) if self.takes_run else self.function(x)

    def with_integers(self, positions: Sequence[int]) -> "Simulator":
        """A program is handed whole variables as integers."""
        if not (positions and hasattr(self.function, "_with_integers")):
            return self
        return replace(self, function=self.function._with_integers(positions))

    def with_parameters(self, values: Mapping[str, Any]) -> "Simulator":
        """For a study's simulator, which takes its parameters as keywords or knows how to change them."""
        change = getattr(self.function, "_with_parameters", None)
        return replace(self, function=change(values) if change else partial(self.function, **values))

    def identify(self) -> dict[str, str]:
        return identify(self.function) if self.identity is None else self.identity


def required_arguments(function: Callable[..., Any]) -> list[inspect.Parameter]:
    try:
        arguments = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # compiled functions may have no signature
        return []
    return [a for a in arguments if a.default is a.empty and a.kind not in (a.VAR_POSITIONAL, a.VAR_KEYWORD)]
