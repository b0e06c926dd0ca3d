"""The complementarity solver beside IPOPT and SLSQP.

python benchmarks/nlp.py hock-schittkowski FOLDER    # with hsNNN.nl and best.csv
python benchmarks/nlp.py large
"""

import argparse
import csv
import os
import time
import warnings
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

os.environ.setdefault("OMP_NUM_THREADS", "1")

import casadi
import numpy as np
from kkt_check import Model
from nlp_models import MODELS
from scipy import optimize
from tables import table

from qso.nlp import solver
from qso.nlp.derivatives import program_of
from qso.nlp.nlfile import read_nl
from qso.nlp.outcome import Options, Status

QUIET = {"print_time": False, "show_eval_warnings": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}


def ours(file, model, start, **options):
    nl = read_nl(file)
    nl.start[:] = start
    solution = solver.solve(program_of(nl), Options(**options))
    return solution.values.x, solution.status is Status.SOLVED, solution.iterations


def ipopt(file, model, start):
    tight = {"ipopt.bound_relax_factor": 0, "ipopt.tol": 1e-9}
    run = casadi.nlpsol("ipopt", "ipopt", model.symbols, QUIET | tight)
    x = run(**model.numbers | {"x0": start})["x"].full().ravel()
    return x, run.stats()["success"], run.stats()["iter_count"]


def slsqp(file, model, start):
    limits = model.numbers
    constraint = optimize.NonlinearConstraint(
        lambda x: model(x)[0][1:], limits["lbg"], limits["ubg"], lambda x: model(x)[1][1:]
    )
    with warnings.catch_warnings(action="ignore"):
        result = optimize.minimize(
            lambda x: model(x)[0][0],
            start,
            method="slsqp",
            jac=lambda x: model(x)[1][0],
            bounds=optimize.Bounds(limits["lbx"], limits["ubx"]),
            constraints=[constraint] * bool(limits["lbg"].size),
            options={"ftol": 1e-10, "maxiter": 3000},
        )
    return result.x, result.success, result.nit


SOLVERS = {
    "qso, γ = 0.3": ours,
    "qso, γ = 0": partial(ours, gamma=0),
    "qso, γ = 0.3, BFGS": partial(ours, hessian="bfgs"),
    "IPOPT": ipopt,
    "SLSQP": slsqp,
}


def outcome(solve, file, model, start, best):
    x, claimed, iterations = solve(file, model, start)
    objective, violation, residual = model.judge(x)
    kkt = violation <= 1e-6 and residual <= 1e-5
    reached = violation <= 1e-6 and objective <= best + 1e-5 * max(1, abs(best))
    return kkt, reached, claimed and not kkt, iterations


def hock_schittkowski(folder):
    with (folder / "best.csv").open() as file:
        best = {folder / f"{row['name']}.nl": float(row["best"]) for row in csv.DictReader(file)}
    models, rng = {file: Model(file) for file in best}, np.random.default_rng(2026)
    own = {file: model.numbers["x0"] for file, model in models.items()}
    moved = {file: x + rng.normal(0, np.maximum(np.abs(x), 1) / 2) for file, x in own.items()}
    rows = []
    for name, solve in SOLVERS.items():
        first, second = (
            np.array([outcome(solve, file, models[file], starts[file], best[file]) for file in best])
            for starts in (own, moved)
        )
        counts = [f"{a} ({b})" for a, b in zip(first.sum(axis=0), second.sum(axis=0), strict=True)]
        rows.append((name, *counts[:3], f"{np.median(first[:, 3]):.0f}"))
    print(f"{len(best)} problems; in brackets, from a random start")
    table(["Solver", "KKT point", "Best value", "Success claimed at no KKT point", "Median iterations"], rows)


def timed(action):
    began = time.perf_counter()
    return action(), time.perf_counter() - began


def read_for_ipopt(file):
    model = Model(file)
    return casadi.nlpsol("ipopt", "ipopt", model.symbols, QUIET), model.numbers


def read_for_qso(file):
    program = program_of(read_nl(file))
    program.hessian(program.start, 1.0, np.zeros(program.floor.size))  # the first call differentiates
    return program


def large(name, file):
    """The solvers take turns, and each one's quickest of three solves counts."""
    MODELS[name]().write(str(file))
    program, our_reading = timed(lambda: read_for_qso(file))
    (run, numbers), their_reading = timed(lambda: read_for_ipopt(file))
    turns = [
        (timed(lambda: solver.solve(program, Options())), timed(lambda: run(**numbers))) for _ in range(3)
    ]
    (solution, _), (result, _) = turns[0]
    our_time, their_time = (min(turn[i][1] for turn in turns) for i in (0, 1))
    difference = (solution.values.objective - float(result["f"])) / abs(float(result["f"]))
    return (
        name + f", {solution.status.message}" * (solution.status is not Status.SOLVED),
        f"{program.start.size:,} / {program.floor.size:,}",
        f"{solution.iterations} / {run.stats()['iter_count']}" + ", failed" * (not run.stats()["success"]),
        f"{our_time:.2f} / {their_time:.2f}",
        f"{our_time / their_time:.1f}",
        f"{(our_time + our_reading) / (their_time + their_reading):.1f}",
        f"{difference:.0e}",
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    suites = parser.add_subparsers(dest="suite", required=True)
    suites.add_parser("hock-schittkowski").add_argument("folder", type=Path)
    suites.add_parser("large")
    if (arguments := parser.parse_args()).suite == "large":
        header = ["Problem", "Variables / constraints", "Iterations, qso / IPOPT", "Seconds", "Ratio"]
        with TemporaryDirectory() as scratch:
            rows = (large(name, Path(scratch, "model.nl")) for name in MODELS)
            table([*header, "With reading", "Objective over IPOPT's"], rows)
    else:
        hock_schittkowski(arguments.folder)
