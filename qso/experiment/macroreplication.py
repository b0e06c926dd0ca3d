"""What a worker does for an experiment: run one solver once, or post-replicate its recommendations.

The streams are SimOpt's (Eckman and others 2023, §6): macroreplication m has stream m + 3, and
stream 0 is reserved for post-replications.
"""

import zlib
from collections.abc import Callable, Sequence
from contextlib import chdir, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qso.core.arrays import Array
from qso.core.errors import ProblemError
from qso.core.functions import FEASIBILITY_TOLERANCE, ProblemFunctions
from qso.core.outputs import Layout
from qso.core.problem import Linear, point
from qso.core.streams import Run, Stream, solver_generator
from qso.driver.loop import Context
from qso.driver.optimisation import optimise
from qso.experiment.design import Case, Contender
from qso.master import Master
from qso.numerics.intervals import pseudo_values
from qso.simulators import workdir
from qso.simulators.function import Simulator

SOLVE, RESCORE = 0.0, 1.0
_FIRST_STREAM = 3
_BLOCK = 2**32  # replications apart, where the number of a model's sources is not known

Trail = list[tuple[int, Sequence[float]]]
"""Each recommended point, after how many simulations."""


@dataclass(frozen=True)
class Work:
    """The simulator of an experiment. A task's x says what to do, and to which problem and solver."""

    cases: dict[float, Case]
    contenders: dict[float, Contender]

    def __call__(self, order: Array) -> list[float]:
        kind, case = order[0], self.cases[order[1]]
        with chdir(folder if (folder := workdir.current.locate(case.folder)).is_dir() else "."):
            if kind == SOLVE:
                trail = _solve(case, self.contenders[order[2]], _FIRST_STREAM + int(order[3]))
                return [float(v) for spent, x in trail if spent <= case.budget for v in (spent, *x)]
            block, first, stride, count = map(int, order[2:6])
            points = order[6:].reshape(-1, case.study.problem.start.size)
            done: dict[tuple[bytes, int], list[float]] = {}
            keys = [(x.tobytes(), first + i * stride) for i, x in enumerate(points)]
            for x, key in zip(points, keys, strict=True):
                done[key] = done.get(key) or _rescore(case, x, block, key[1], count)
            return [value for key in keys for value in done[key]]


class _Spent(BaseException):
    """Ends a user's solver, even one that catches Exception."""


class Trial:
    """What a user's own solver is handed."""

    def __init__(self, case: Case, simulator: Simulator, seed: int) -> None:
        problem = self._problem = case.study.problem
        self.x0, self.lower, self.upper = problem.start.copy(), problem.lower.copy(), problem.upper.copy()
        self.integers = np.isin(np.arange(self.x0.size), problem.integers)
        self.budget, self.used = case.budget, 0
        self.rng = solver_generator(seed)
        self.trail: Trail = [(0, problem.start.tolist())]
        self._simulator, self._seed = simulator, seed

    def simulate(self, x: Any, replication: int = 0) -> float:
        """One replication of the objective, to be minimised. Beyond the budget, this ends the solver."""
        if self.used == self.budget:
            raise _Spent
        self.used += 1
        outputs = self._simulator(x := self._checked(x), Run(self._seed, replication))
        y = (layout := Layout.of(outputs)).vector(outputs)
        return float(ProblemFunctions(self._problem, layout, x, y)(x, y)[0])

    def recommend(self, x: Any) -> None:
        self.trail.append((self.used, self._checked(x).tolist()))

    def _checked(self, given: Any) -> Array:
        x = point("x", given)
        if x.shape != self.x0.shape or ((x < self._problem.lower) | (x > self._problem.upper)).any():
            raise ProblemError(f"the solver's point {x} lies outside the bounds")
        if (x[list(self._problem.integers)] % 1).any():
            raise ProblemError(f"the solver's point {x} is not whole where trial.integers is true")
        return x


def _solve(case: Case, contender: Contender, seed: int) -> Trail:
    study = case.study
    if case.simopt and isinstance(contender.implementation, type):
        return _solve_with_simopt(case.simopt.build(), contender, seed)
    simulator = _with_or_without_gradients(case, contender.jac)
    simulator = simulator if contender.common else _independent(simulator, seed)
    if contender.settings is None:
        with suppress(_Spent):
            contender.implementation(trial := Trial(case, simulator, seed), **contender.options)
        return trial.trail
    settings = replace(contender.settings, budget=case.budget, seed=seed)
    with Master(0, retries=0) as master:
        result = optimise(simulator, study.problem, settings, Context(master))
    return [(0, study.problem.start.tolist()), *((step.nfev, step.x.tolist()) for step in result.history)]


def _solve_with_simopt(problem: Any, contender: Contender, stream: int) -> Trail:
    solver = contender.implementation(
        fixed_factors={"crn_across_solns": contender.common, **contender.options}
    )
    sources = problem.model.n_rngs
    streams = [Stream(s_ss_sss_index=[stream, i, 0]) for i in range(sources + 3)]
    solver.solution_progenitor_rngs = streams[:sources]
    solver.attach_rngs(streams[sources:])
    table = solver.run(problem)
    return list(zip(table["budget"], table["solution"], strict=True))


def _with_or_without_gradients(case: Case, jac: bool | None) -> Simulator:
    """A problem of SimOpt's that has none is solved without."""
    simulator = case.study.simulator
    if jac and not simulator.jac and case.simopt and case.simopt.adapter.problem.gradient_available:
        return simulator.with_jacobian(case.study.problem)
    return simulator.without_jacobian() if jac is False else simulator


def _independent(simulator: Simulator, seed: int) -> Simulator:
    def simulate(x: Array, run: Run) -> Any:
        return simulator.outcome(x, Run(seed, (zlib.crc32(x.tobytes()) % 2**24) * 2**22 + run.replication))

    return replace(simulator, function=simulate, takes_run=True, variables=None)


def _rescore(case: Case, x: Array, block: int, first: int, count: int) -> list[float]:
    """Whether x is feasible on average, then the objective to minimise for each post-replication."""
    simulator, problem = case.study.simulator, case.study.problem
    if case.simopt:
        adapter = case.simopt.adapter
        sources = adapter.problem.model.n_rngs
        streams = [Stream(s_ss_sss_index=[0, sources * block + i, first]) for i in range(sources)]
        layout, rows = (
            Layout(len(adapter.outputs), tuple(adapter.outputs)),
            adapter.replicate(x, streams, count),
        )
    else:
        replications = range(first, first + (count if simulator.stochastic else 1))
        outputs = [simulator(x.copy(), Run(0, block * _BLOCK + r)) for r in replications]
        layout = Layout.of(outputs[0])
        rows = np.resize([layout.vector(y) for y in outputs], (count, layout.size))
    functions = ProblemFunctions(problem, layout, x, mean := rows.mean(axis=0))
    objective: Callable[[Array], Array] = lambda y: functions(x, y)[:1]  # noqa: E731
    feasible = _meets(problem.linear, x) and not functions.violation(functions(x, mean))
    return [float(feasible), *pseudo_values(objective, rows)[:, 0].tolist()]


def _meets(linear: Linear, x: Array) -> bool:
    """qso's own methods keep to linear constraints, but other solvers need not."""
    values = linear.matrix @ x
    nearest = values.clip(linear.lower, linear.upper)
    return np.allclose(values, nearest, rtol=FEASIBILITY_TOLERANCE, atol=FEASIBILITY_TOLERANCE)
