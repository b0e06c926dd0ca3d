"""A Python callable as a simulator."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from qso.core.arrays import Array
from qso.core.errors import ProblemError
from qso.core.jacobian import Differentiated, as_pair, outputs_of, read_jacobian
from qso.core.outputs import Layout, Outputs, checked
from qso.core.problem import Problem
from qso.core.returned import plain
from qso.core.streams import Run
from qso.core.variables import Coding, Variables
from qso.simulators.identity import NUMBERED, digest, digest_objects, identify, identify_entries

if TYPE_CHECKING:
    from qso.simulators.external.inputs import Inputs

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
    needed: frozenset[str] | None = None  # the outputs without which a simulation has failed; None for all
    failure_value: float | None = None
    variables: Variables | None = None  # where it is not handed x as it stands
    by_name: bool | None = None
    jac: tuple[str, ...] | None = None  # if it returns a Jacobian too: the names of its columns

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

    def __getstate__(self) -> dict[str, Any]:
        """A journal's digest of a selection covers this state, so later fields count only where set."""
        later = ("needed", "failure_value", "variables", "by_name", "jac")
        return {name: value for name, value in vars(self).items() if name not in later or value is not None}

    def __call__(self, x: Array, run: Run) -> Outputs:
        return outputs_of(self.outcome(x, run))

    def outcome(self, x: Array, run: Run) -> Outputs | Differentiated:
        given: Any = x
        if self.variables and not self.external:
            given = self.variables.named(x)
            given = given if self.by_name else np.array(list(given.values()), float)
        return self.read(self.function(given, run) if self.takes_run else self.function(given))

    def read(self, returned: Any) -> Outputs | Differentiated:
        """Derivatives by a variable with a step become those by its count. A choice has none."""
        if self.jac is None:
            return checked(plain(returned), self.needed, self.failure_value)
        returned, given = as_pair(returned)
        outputs = checked(plain(returned), self.needed, self.failure_value)
        steps = [np.nan if c.choices else c.step or 1 for c in (self.variables or {}).values()]
        return Differentiated(outputs, read_jacobian(given, Layout.of(outputs), self.jac) * (steps or 1))

    @property
    def inputs(self) -> "Inputs | None":
        """What it is handed, if it is a program."""
        return self.function._inputs if hasattr(type(self.function), "_simulator") else None  # type: ignore[attr-defined]

    @property
    def outputs(self) -> tuple[str, ...] | None:
        """The names that a program's outputs are known to have."""
        return self.function._names if self.inputs else None  # type: ignore[attr-defined]

    def for_problem(
        self, problem: Problem, needed: frozenset[str] | None, in_expressions: frozenset[str] = frozenset()
    ) -> tuple["Simulator", Problem]:
        """It learns what the entries of x stand for, and the problem learns a program's rounding."""
        by_name = self.by_name or problem.by_name or None
        variables = (
            problem.variables if problem.variables and (by_name or problem.variables.meanings()) else None
        )
        if self.inputs is None:
            return replace(self, needed=needed, variables=variables, by_name=by_name), problem
        if problem.variables and (own := self.inputs.variables) and own != tuple(problem.variables):
            raise ProblemError(
                f"the command's variables must be x0's, in their order: {list(problem.variables)}"
            )
        codings = (problem.variables or {}).values() or [
            Coding(whole=i in problem.integers) for i in range(problem.start.size)
        ]
        command: Any = self.function
        command = command._with(needed, codings=tuple(codings), in_expressions=in_expressions)
        simulator = replace(
            command._simulator(), needed=needed, failure_value=self.failure_value, variables=variables
        )
        return simulator, replace(problem, rounding=command._inputs.rounding(problem.start.size))

    def with_failure_value(self, value: float | None) -> "Simulator":
        if value is None:
            return self
        if isinstance(value, bool) or not isinstance(value, Real):
            raise ProblemError(f"failure_value: must be a number, not {value!r}")
        return replace(self, failure_value=float(value))

    def with_jacobian(self, problem: Problem) -> "Simulator":
        """It returns its Jacobian too, and is told so if it can be. This comes after `for_problem`."""
        size = problem.start.size
        names = (
            self.inputs.names(size) if self.inputs else problem.variables or [f"x{i}" for i in range(size)]
        )
        return replace(self, function=asked_for_jacobian(self.function), jac=tuple(names))

    def without_jacobian(self) -> "Simulator":
        """It may still work its Jacobian out, but that is dropped."""
        return replace(self, function=self, takes_run=True, variables=None, jac=None) if self.jac else self

    def with_parameters(self, values: Mapping[str, Any]) -> "Simulator":
        """For a study's simulator, which takes its parameters as keywords or knows how to change them."""
        change = getattr(self.function, "_with_parameters", None)
        return replace(self, function=change(values) if change else partial(self.function, **values))

    def identify(self) -> dict[str, str]:
        parts = identify(self.function) if self.identity is None else self.identity
        for name, coding in (self.variables or {}).items():
            if coding.is_coded:
                parts = parts | {
                    f"{NUMBERED}values of {name}": digest_objects(
                        [coding.step, coding.offset, coding.choices]
                    )
                }
        if self.failure_value is None or self.external:  # a program's identity has its own
            return parts
        return parts | {"the failure value": digest(self.failure_value)}

    def identify_entries(self) -> dict[str, str]:
        return identify_entries(self.function) if self.identity is None else {}


def asked_for_jacobian(function: Any) -> Callable[..., Any]:
    """A function with an argument `jac` works its derivatives out only on request."""
    if hasattr(type(function), "_with_jacobian"):
        return function._with_jacobian()
    with suppress(TypeError, ValueError):  # compiled functions may have no signature
        if "jac" in inspect.signature(function).parameters:
            return partial(function, jac=True)
    return function


def required_arguments(function: Callable[..., Any]) -> list[inspect.Parameter]:
    try:
        arguments = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # compiled functions may have no signature
        return []
    return [a for a in arguments if a.default is a.empty and a.kind not in (a.VAR_POSITIONAL, a.VAR_KEYWORD)]
