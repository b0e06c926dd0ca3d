"""SimOpt's problems with chance constraints or linear equalities. Answers are rescored on another stream.

python benchmarks/constrained.py [SEEDS]
"""

import os
import sys
from concurrent.futures import ProcessPoolExecutor

os.environ.setdefault("MRG32K3A_BACKEND", "rust")
os.environ.setdefault("OMP_NUM_THREADS", "1")

import numpy as np
from scipy.optimize import LinearConstraint
from simopt.base import Solution
from simopt.directory import problem_directory
from tables import table

import qso

NAMES = ("FACSIZE-1", "FACSIZE-2", "CONTAM-2", "NETWORK-1")


def replicate(problem, x, run):
    """The objective to minimise, then the left sides of the constraints E[g] ≤ 0."""
    solution = Solution(tuple(x), problem)
    solution.attach_rngs([run.stream(i) for i in range(problem.model.n_rngs)], copy=False)
    problem.simulate(solution, 1)
    sides = solution.stoch_constraints[0] if problem.n_stochastic_constraints else []
    return [-problem.minmax[0] * solution.objectives[0, 0], *sides]


def solve(name, seed):
    problem = problem_directory[name]()
    start, factors = np.array(problem.factors["initial_solution"], float), problem.factors
    constraints = [qso.Constraint(lambda x, y: y[1:], upper=0)] * bool(problem.n_stochastic_constraints)
    if name == "FACSIZE-2":
        constraints = [LinearConstraint([factors["installation_costs"]], ub=factors["installation_budget"])]
    if name == "NETWORK-1":
        constraints = [LinearConstraint(np.ones((1, start.size)), 1, 1)]
    result = qso.minimize(
        lambda x, run: replicate(problem, x, run),
        start,
        bounds=list(zip(problem.lower_bounds, problem.upper_bounds, strict=True)),
        objective=lambda x, y: y[0],
        constraints=constraints,
        budget=factors["budget"],
        seed=seed,
        validate=0,
    )
    count = 200 if name == "NETWORK-1" else 20_000
    first, last = (
        np.mean([replicate(problem, x, qso.Run(10**6, r)) for r in range(count)], axis=0)
        for x in (start, result.x)
    )
    return first[0], last[0], max(first[1:], default=0.0), max(last[1:], default=0.0), result.success


def row(pool, name, seeds):
    start, end, start_missed, missed, success = np.array(
        list(pool.map(solve, [name] * seeds, range(seeds)))
    ).T
    return (
        name,
        f"{start[0]:.4g}" + " (infeasible)" * bool(start_missed[0] > 0),
        f"{np.median(end):.4g} ({end.max():.4g})",
        f"{((missed <= 0) & (success > 0)).sum()} of {seeds}",
        f"{missed.max():.4f}" if missed.any() else "",
    )


if __name__ == "__main__":
    seeds = int(sys.argv[1]) if sys.argv[1:] else 4
    with ProcessPoolExecutor() as pool:
        header = ["Problem", "Start", "Answer: median (worst)", "Feasible", "Largest E[g]"]
        table(header, (row(pool, name, seeds) for name in NAMES))
