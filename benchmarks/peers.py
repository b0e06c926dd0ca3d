"""qso on its defaults beside other solvers on theirs, on eight of SimOpt's problems.

    python benchmarks/peers.py path|rounds [--seeds N]

`path` also runs NOMAD and CMA-ES if PyNomadBBO and cma are installed. docs/benchmarks.md gives the method.
"""

import argparse
import importlib.util
import logging
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import cache

os.environ.setdefault("MRG32K3A_BACKEND", "rust")
os.environ.setdefault("OMP_NUM_THREADS", "1")

import numpy as np
from scipy import optimize
from simopt.base import Solution
from simopt.directory import problem_directory
from tables import table

import qso

PROBLEMS = [
    "CNTNEWS-1",
    "PARAMESTI-1",
    "SSCONT-1",
    "IRONORECONT-1",
    "DYNAMNEWS-1",
    "SAN-1",
    "MM1-1",
    "AMBULANCE-1",
]
SHARES = np.array([0.1, 0.25, 0.5, 1.0])
PATH_LENGTH = 10


@cache
def setting(name):
    problem = problem_directory[name]()
    lower = np.maximum(
        problem.lower_bounds, 1e-3 if name == "MM1-1" else -np.inf
    )  # it cannot serve at rate 0
    return (
        problem,
        np.array(problem.factors["initial_solution"], float),
        optimize.Bounds(lower, problem.upper_bounds),
    )


def cost(name, x, run, count=1):
    problem, *_ = setting(name)
    solution = Solution(tuple(map(float, x)), problem)
    solution.attach_rngs([run.stream(source) for source in range(problem.model.n_rngs)], copy=False)
    problem.simulate(solution, count)
    return -problem.minmax[0] * solution.objectives.mean()


class Spent(Exception):
    pass


def path_values(name, solver, seed, batch=1):
    """The lowest value after each simulation, the start's first."""
    _, start, bounds = setting(name)
    budget, values = 50 * (start.size + 1) * min(batch, 4), []

    def f(x):
        if len(values) > budget:
            raise Spent
        values.append(cost(name, np.clip(x, bounds.lb, bounds.ub), qso.Run(seed + 3), PATH_LENGTH))
        return values[-1]

    f(start)
    if solver == "qso":
        qso.minimize(f, start, bounds=bounds, budget=budget, seed=seed, batch=batch)
    else:
        size = np.maximum(np.abs(start), 1)  # the peers' manuals ask for variables of about this size
        with suppress(Spent):
            PATH_PEERS[solver](
                lambda z: f(size * z), start / size, bounds.lb / size, bounds.ub / size, budget, seed
            )
    return np.pad(np.fmin.accumulate(values), (0, budget + 1 - len(values)), "edge")


def path(name, solver, seed):
    values = path_values(name, solver, seed)
    return values[[0, *(SHARES * (len(values) - 1)).astype(int)]]


def _scipy(method):
    def solve(f, z, lower, upper, budget, seed):
        optimize.minimize(
            f, z, method=method, bounds=optimize.Bounds(lower, upper), options={"maxfev": budget}
        )

    return solve


def _nomad(f, z, lower, upper, budget, seed):
    import PyNomad

    def answer(point):
        point.setBBO(b"%r" % float(f(np.array([point.get_coord(i) for i in range(z.size)]))))
        return 1

    settings = [f"MAX_BB_EVAL {budget}", f"SEED {seed}", "BB_OUTPUT_TYPE OBJ", "DISPLAY_DEGREE 0"]
    PyNomad.optimize(answer, z.tolist(), lower.tolist(), upper[np.isfinite(upper)].tolist(), settings)


def _cma(f, z, lower, upper, budget, seed):
    import cma

    n = max(z.size, 2)  # it needs two variables, so one alone gets an idle twin
    z0, low, high = (np.resize(v, n).tolist() for v in (z, lower, upper))
    strategy = cma.CMAEvolutionStrategy(z0, 0.3, {"bounds": [low, high], "seed": seed + 1, "verbose": -9})
    strategy.optimize(lambda v: f(v[: z.size]))


PATH_PEERS = {"COBYQA": _scipy("cobyqa"), "Nelder–Mead": _scipy("nelder-mead")}
PATH_PEERS |= {
    n: s for n, m, s in [("NOMAD", "PyNomad", _nomad), ("CMA-ES", "cma", _cma)] if importlib.util.find_spec(m)
}


def rounds(name, seed):
    """Rounds with batches of 1 and 16 until all but 1% of the improvement that batches of 1 reach is made."""
    curves = [list(enumerate(path_values(name, "qso", seed, batch))) for batch in (1, 16)]
    first, best = curves[0][0][1], curves[0][-1][1]
    spent = [
        next((n for n, value in curve if value <= best + 0.01 * (first - best)), np.inf) for curve in curves
    ]
    return spent[0], np.ceil(spent[1] / 16)


def quietly(job):
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    return job[0](*job[1:])


def gap_rows(pool, solvers, seeds):
    scores = []
    for name in PROBLEMS:
        jobs = [(path, name, solver, seed) for solver in solvers for seed in range(seeds)]
        values = np.reshape(list(pool.map(quietly, jobs)), (len(solvers), seeds, -1))
        best = values.min(axis=(0, 2), keepdims=True)
        gaps = np.minimum((values[..., 1:] - best) / np.maximum(values[..., :1] - best, 1e-12), 1)
        scores.append(np.column_stack([gaps.mean(axis=(1, 2)), gaps[..., -1].mean(axis=1)]))
        yield name, *(f"{mean:.3f} / {final:.3f}" for mean, final in scores[-1])
    overall = np.mean(scores, axis=0)
    yield "All", *(f"{mean:.3f} / {final:.3f}" for mean, final in overall)
    yield (
        "Over the best peer",
        *(f"{mean:.2f} / {final:.2f}" for mean, final in overall / overall[1:].min(axis=0)),
    )


def round_rows(pool, seeds):
    falls = []
    for name in (name for name in PROBLEMS if setting(name)[1].size >= 4):
        counts = np.array(list(pool.map(quietly, [(rounds, name, seed) for seed in range(seeds)])))
        falls += list(counts[:, 0] / counts[:, 1])
        yield (
            name,
            *(f"{count:.0f}" for count in np.median(counts, axis=0)),
            f"{np.median(falls[-seeds:]):.1f}",
        )
    yield "All runs", "", "", f"{np.median(falls):.1f}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("track", choices=["path", "rounds"])
    parser.add_argument("--seeds", type=int, default=3)
    given = parser.parse_args()
    with ProcessPoolExecutor() as processes:
        if given.track == "rounds":
            table(
                ["Problem", "Rounds, batch 1", "Rounds, batch 16", "Fall"],
                round_rows(processes, given.seeds),
            )
        else:
            names = ["qso", *PATH_PEERS]
            table(["Mean / final gap", *names], gap_rows(processes, names, given.seeds))
