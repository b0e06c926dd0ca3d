"""A SimOpt problem as a simulator, with its bounds and constraints."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from qso.core.arrays import Array
from qso.core.errors import ProblemError, suggest
from qso.core.outputs import UnusableOutputs
from qso.core.streams import Run

Rule = tuple[Sequence[float], float, float]
"""lower ≤ row · x ≤ upper, as (row, lower, upper)."""


def directory(kind: str, name: str) -> Any:
    """SimOpt's class for a "problem" or a "solver"."""
    try:
        import simopt.directory
    except ImportError as error:
        raise ProblemError("SimOpt is not installed; install qso's extra `simopt`, or simoptlib") from error
    known = getattr(simopt.directory, f"{kind}_directory")
    if name not in known:
        raise ProblemError(f"SimOpt has no {kind} {name!r}; {suggest(name, known)}")
    return known[name]


def configured(kind: Any, **factors: Any) -> Any:
    try:
        return kind(**factors)
    except (ValueError, TypeError, OSError) as error:
        raise ProblemError(f"SimOpt refuses it: {' '.join(str(error).split())[:200]}") from error


class Adapter:
    """What qso needs to know of a SimOpt problem object."""

    def __init__(self, problem: Any) -> None:
        if problem.n_objectives != 1:
            raise ProblemError(f"{problem.name} has several objectives, and qso takes one")
        self.problem = problem
        self.sign = -problem.minmax[0]
        self.start = np.array(problem.factors["initial_solution"], dtype=float)
        self.bounds = list(
            zip(map(float, problem.lower_bounds), map(float, problem.upper_bounds), strict=True)
        )
        self.outputs = ["objective", *(f"g{i + 1}" for i in range(problem.n_stochastic_constraints))]
        kind, inventory = problem.variable_type.name, problem.class_name_abbr == "IRONORE-1"
        self.integers = [kind == "DISCRETE" or (inventory and i == 1) for i in range(self.start.size)]

    def rules(self) -> list[Rule]:
        """SimOpt only tests deterministic constraints. These are known to be linear, so can be kept."""
        factors, model, n = self.problem.factors, self.problem.model.factors, self.start.size
        match self.problem.class_name_abbr:
            case "FACSIZE-2":
                return [(factors["installation_costs"], -np.inf, factors["installation_budget"])]
            case "NETWORK-1":
                return [([1.0] * n, 1.0, 1.0)]
            case "AMUSEMENTPARK-1":
                return [([1.0] * n, -np.inf, model["park_capacity"])]
            case "TABLEALLOCATION-1":
                return [(model["table_cap"], -np.inf, model["capacity"])]
            case "RMITD-1":
                return [(row, 0.0, np.inf) for row in (np.eye(n - 1, n) - np.eye(n - 1, n, 1)).tolist()]
        return []

    def point(self, x: Array) -> tuple[float, ...]:
        return tuple(round(v) if whole else v for v, whole in zip(x.tolist(), self.integers, strict=True))

    def replicate(self, x: Array, streams: list[Any], count: int = 1) -> Array:
        """One row of outputs for each replication, on successive subsubstreams."""
        return self._rows(self._solution(x, streams, count), count)

    def simulate(self, x: Array, streams: list[Any], jac: bool = False) -> Any:
        # The start is always simulated: CNTNEWS-1's breaks its own strict bound.
        if not (np.array_equal(x, self.start) or self.problem.check_deterministic_constraints(self.point(x))):
            raise UnusableOutputs("the point breaks the problem's deterministic constraints")
        solution = self._solution(x, streams, 1)
        outputs = dict(zip(self.outputs, self._rows(solution, 1)[0].tolist(), strict=True))
        if not jac:
            return outputs
        recorded = (solution.objectives_gradients, solution.stoch_constraints_gradients)
        gradients = [row for own in recorded if len(own) for row in own[0]]
        return outputs, dict(zip(self.outputs, gradients, strict=False))

    def _solution(self, x: Array, streams: list[Any], count: int) -> Any:
        from simopt.base import Solution

        solution = Solution(self.point(x), self.problem)
        solution.attach_rngs(streams, copy=False)
        self.problem.simulate(solution, count)
        return solution

    def _rows(self, solution: Any, count: int) -> Array:
        sides = [np.array(solution.stoch_constraints)[:count]] if len(self.outputs) > 1 else []
        return np.hstack([np.array(solution.objectives)[:count], *sides])


@dataclass(frozen=True)
class SimOptModel:
    """A problem by name, which each worker builds for itself, with factors of its own or its model's."""

    name: str
    factors: Mapping[str, Any]
    jac: bool = False

    def __getstate__(self) -> dict[str, Any]:
        return {"name": self.name, "factors": self.factors} | ({"jac": True} if self.jac else {})

    def __call__(self, x: Array, run: Run) -> Any:
        streams = [run.stream(i) for i in range(self.adapter.problem.model.n_rngs)]
        return self.adapter.simulate(x, streams, self.jac)

    def _with_jacobian(self) -> "SimOptModel":
        if not self.adapter.problem.gradient_available:
            raise ProblemError(f"jac: {self.name} gives no gradients; remove it")
        return replace(self, jac=True)

    def _with_parameters(self, values: Mapping[str, Any]) -> "SimOptModel":
        return replace(self, factors={**self.factors, **values}) if values else self

    @cached_property
    def adapter(self) -> Adapter:
        return Adapter(self.build())

    def build(self) -> Any:
        kind = directory("problem", self.name)
        own, models = kind.specifications, kind.model_class.specifications
        for name in self.factors.keys() - own.keys() - models.keys():
            raise ProblemError(f"{self.name} has no factor {name!r}; {suggest(name, [*own, *models])}")
        return configured(
            kind,
            fixed_factors={name: value for name, value in self.factors.items() if name in own},
            model_fixed_factors={name: value for name, value in self.factors.items() if name not in own},
        )

    def study_tables(self, names: Sequence[str] | None) -> dict[str, Any]:
        """The problem as a study would state it, in variables with these names or x1, x2, …."""
        adapter = self.adapter
        names = names or [f"x{i + 1}" for i in range(adapter.start.size)]
        if len(names) != adapter.start.size:
            raise ProblemError(f"{self.name} has {adapter.start.size} variables, but {len(names)} are given")
        limits = [f"{name} <= 0" for name in adapter.outputs[1:]]
        for row, lower, upper in adapter.rules():
            total = " + ".join(f"{a} * {name}" for a, name in zip(row, names, strict=True) if a)
            limits.append(
                f"{total} == {lower}"
                if lower == upper
                else f"{total} <= {upper}"
                if upper < np.inf
                else f"{total} >= {lower}"
            )
        columns = zip(names, adapter.start.tolist(), adapter.bounds, adapter.integers, strict=True)
        return {
            "variables": {
                n: {"start": x, "lower": b[0], "upper": b[1], "integer": whole} for n, x, b, whole in columns
            },
            "problem": {"minimize" if adapter.sign > 0 else "maximize": "objective", "subject_to": limits},
            "solver": {"budget": adapter.problem.factors["budget"]},
        }
