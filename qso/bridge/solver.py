"""qso as a solver in SimOpt's own experiments. Importing this module imports SimOpt."""

from typing import Any, ClassVar

from pydantic import Field
from scipy.optimize import LinearConstraint
from simopt.base import ConstraintType, ObjectiveType, Solution, Solver, SolverConfig, VariableType

from qso.bridge.problems import Adapter
from qso.core.arrays import Array
from qso.core.problem import Constraint
from qso.core.streams import Run, Stream
from qso.driver.api import minimize
from qso.master import Master


class _Factors(SolverConfig):  # type: ignore[misc]
    method: str = Field(default="auto", description="qso's method")
    replications: int = Field(default=0, ge=0, description="replications per solution; 0 leaves it to qso")
    jac: bool = Field(default=False, description="use the problem's own gradients, if it has any")
    options: dict = Field(default={}, description="the method's options")  # type: ignore[type-arg]


class SimOptSolver(Solver):  # type: ignore[misc]
    """Spends SimOpt's budget, on the streams that SimOpt gives it, and leaves rescoring to SimOpt."""

    name = "QSO"
    class_name_abbr: ClassVar[str] = "QSO"
    class_name: ClassVar[str] = "qso"
    config_class: ClassVar[type] = _Factors
    objective_type: ClassVar[Any] = ObjectiveType.SINGLE
    constraint_type: ClassVar[Any] = ConstraintType.STOCHASTIC
    variable_type: ClassVar[Any] = VariableType.MIXED
    gradient_needed: ClassVar[bool] = False

    def solve(self, problem: Any) -> None:
        adapter, factors = Adapter(problem), self.config
        jac = factors.jac and problem.gradient_available
        addresses: dict[bytes, list[tuple[int, ...]]] = {}

        def simulate(x: Array, run: Run) -> Any:
            if (
                x.tobytes() not in addresses
            ):  # without common random numbers, each solution moves the streams on
                addresses[x.tobytes()] = [tuple(rng.s_ss_sss_index) for rng in self.solution_progenitor_rngs]
                if not factors.crn_across_solns:
                    self.create_new_solution(adapter.point(x), problem)
            self.budget.request(1)
            streams = [
                Stream(s_ss_sss_index=[s, ss, sss + run.replication]) for s, ss, sss in addresses[x.tobytes()]
            ]
            return adapter.simulate(x, streams, jac)

        def recommend(x: Array) -> None:
            self.recommended_solns.append(Solution(adapter.point(x), problem))
            self.intermediate_budgets.append(self.budget.used)

        recommend(adapter.start)
        limits = [Constraint(lambda x, y: [y[name] for name in adapter.outputs[1:]], upper=0.0)] * (
            len(adapter.outputs) > 1
        )
        with Master(0, retries=0) as master:
            minimize(
                simulate,
                adapter.start,
                bounds=adapter.bounds,
                objective=lambda x, y: adapter.sign * y["objective"],
                constraints=[
                    *limits,
                    *(LinearConstraint([row], low, high) for row, low, high in adapter.rules()),
                ],
                integers=adapter.integers,
                budget=self.budget.remaining,
                method=factors.method,
                replications=factors.replications or "auto",
                seed=int(self.rng_list[1].random() * 2**31),
                workers=master,
                validate=0,
                callback=lambda step: recommend(step.x),
                jac=jac,
                options=factors.options,
            )
