"""qso beside SciPy's COBYQA on smooth problems that are treated as black boxes.

python benchmarks/blackbox.py squares
python benchmarks/blackbox.py hock-schittkowski FOLDER    # with hsNNN.nl and best.csv
"""

import csv
import logging
import os
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")

import numpy as np
from scipy import optimize
from tables import table

import qso


class Solved(Exception):
    """Ends a run: it has reached the goal, or its budget."""


class Tally:
    """Counts distinct points, up to the first that is good enough."""

    def __init__(self, function, good_enough, budget):
        self.function, self.good_enough, self.budget = function, good_enough, budget
        self.seen, self.cost = {}, np.inf

    def __call__(self, x):
        if (key := x.tobytes()) not in self.seen:
            with np.errstate(all="ignore"):
                self.seen[key] = y = self.function(x)
            if len(self.seen) <= self.budget and self.good_enough(x, y):
                self.cost = min(self.cost, len(self.seen))
        return self.seen[key]

    def stop(self, *_):
        if self.cost < np.inf or len(self.seen) >= self.budget:
            raise Solved

    def run(self, minimize):
        logging.disable(logging.WARNING)
        with suppress(Solved), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            minimize(self)
        return self.cost


# Least squares, from Moré, Garbow and Hillstrom (1981): residuals and start.


def _box(x, t=0.1 * np.arange(1, 11)):  # noqa: B008
    return np.exp(-t * x[0]) - np.exp(-t * x[1]) - x[2] * (np.exp(-t) - np.exp(-10 * t))


def _helix(x):
    turn = np.arctan(x[1] / x[0]) / (2 * np.pi) + 0.5 * (x[0] < 0)
    return np.array([10 * (x[2] - 10 * turn), 10 * (np.hypot(x[0], x[1]) - 1), x[2]])


def _powell(x):
    a, b, c, d = x
    return np.array([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def _wood(x):
    a, b, c, d = x
    return np.array(
        [10 * (b - a * a), 1 - a, 90**0.5 * (d - c * c), 1 - c, 10**0.5 * (b + d - 2), (b - d) / 10**0.5]
    )


def _brown_dennis(x, t=np.arange(1, 21) / 5):  # noqa: B008
    return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2


def _watson(x, t=np.arange(1, 30) / 29):  # noqa: B008
    polynomial = np.polynomial.Polynomial(x)
    return np.r_[polynomial.deriv()(t) - polynomial(t) ** 2 - 1, x[0], x[1] - x[0] ** 2 - 1]


def _broyden(x):
    return (3 - 2 * x) * x - np.r_[0, x[:-1]] - 2 * np.r_[x[1:], 0] + 1


SQUARES = {
    "Rosenbrock": (lambda x: np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]]), [-1.2, 1]),
    "Beale": (lambda x: np.array([1.5, 2.25, 2.625]) - x[0] * (1 - x[1] ** np.arange(1, 4)), [1, 1]),
    "Helical valley": (_helix, [-1, 0, 0]),
    "Box": (_box, [0, 10, 20]),
    "Powell singular": (_powell, [3, -1, 0, 1]),
    "Wood": (_wood, [-3, -1, -3, -1]),
    "Brown and Dennis": (_brown_dennis, [25, 5, -5, -1]),
    "Watson": (_watson, [0] * 6),
    "Brown almost-linear": (lambda x: np.r_[(x + x.sum() - x.size - 1)[:-1], x.prod() - 1], [0.5] * 10),
    "Broyden tridiagonal": (_broyden, [-1] * 12),
}


def least_squares_task(name):
    """The residuals, start and budget; and the value at 10⁻⁵ of the gap to SciPy's least_squares."""
    residuals, start = SQUARES[name]
    x0, budget = np.array(start, dtype=float), 200 * (len(start) + 1)
    best = 2 * optimize.least_squares(residuals, x0, xtol=1e-14).cost
    return residuals, x0, budget, best + 1e-5 * (residuals(x0) @ residuals(x0) - best)


def squares(name):
    """Simulations to reach the goal."""
    residuals, x0, budget, goal = least_squares_task(name)
    solvers = (
        lambda f: qso.minimize(f, x0, objective=lambda x, y: y @ y, budget=budget, callback=f.stop),
        lambda f: qso.minimize(lambda x: f(x) @ f(x), x0, budget=budget, callback=f.stop),
        lambda f: optimize.minimize(lambda x: f(x) @ f(x), x0, method="cobyqa", options={"maxfev": budget}),
    )
    return [Tally(residuals, lambda x, y: y @ y <= goal, budget).run(solver) for solver in solvers]


def hock_schittkowski(file, best):
    """Simulations to a point within 10⁻⁵ of the best known value that misses no constraint by 10⁻⁶."""
    import casadi

    nlp = casadi.NlpBuilder()
    nlp.import_nl(str(file))
    if len(nlp.x) > 15:
        return None
    function = casadi.Function("fg", [casadi.vertcat(*nlp.x)], [casadi.vertcat(nlp.f, *nlp.g)])
    bounds, lower, upper = optimize.Bounds(nlp.x_lb, nlp.x_ub), np.array(nlp.g_lb), np.array(nlp.g_ub)
    x0, budget = np.clip(nlp.x_init, nlp.x_lb, nlp.x_ub), 100 * (len(nlp.x) + 1)

    def good_enough(x, y):
        missed = np.r_[lower - y[1:], y[1:] - upper, bounds.lb - x, x - bounds.ub].max()
        return missed <= 1e-6 and y[0] <= best + 1e-5 * max(1, abs(best))

    def ours(f):
        constraints = [qso.Constraint(lambda x, y: y[1:], lower, upper)] * bool(nlp.g)
        qso.minimize(
            f,
            x0,
            bounds=bounds,
            objective=lambda x, y: y[0],
            constraints=constraints,
            budget=budget,
            callback=f.stop,
        )

    def theirs(f):
        constraints = [optimize.NonlinearConstraint(lambda x: f(x)[1:], lower, upper)] * bool(nlp.g)
        options = {"maxfev": budget}
        optimize.minimize(
            lambda x: f(x)[0],
            x0,
            method="cobyqa",
            bounds=bounds,
            constraints=constraints,
            options=options,
            callback=f.stop,
        )

    return [Tally(lambda x: function(x).full().ravel(), good_enough, budget).run(s) for s in (ours, theirs)]


def report_squares(pool):
    costs = np.array(list(pool.map(squares, SQUARES)))
    rows = [
        (name, len(SQUARES[name][1]), *(f"{c:.0f}" for c in row))
        for name, row in zip(SQUARES, costs, strict=True)
    ]
    both = np.isfinite(costs).all(axis=1)
    ratios = np.exp(np.log(costs[both] / costs[both, -1:]).mean(axis=0))
    rows.append(("Geometric mean of the ratio to COBYQA", "", *(f"{ratio:.2f}" for ratio in ratios)))
    table(["Problem", "Variables", "qso, residuals as outputs", "qso, the sum alone", "COBYQA"], rows)


def report_hock_schittkowski(pool, folder):
    with (folder / "best.csv").open() as file:
        best = {row["name"]: float(row["best"]) for row in csv.DictReader(file)}
    results = pool.map(hock_schittkowski, [folder / f"{name}.nl" for name in best], best.values())
    results = {name: costs for name, costs in zip(best, results, strict=True) if costs}
    costs = np.array(list(results.values()))
    both = costs[np.isfinite(costs).all(axis=1)]
    rows = [
        (
            solver,
            f"{np.isfinite(column).sum()} of {len(costs)}",
            f"{np.median(shared):.0f}",
            " ".join(name[2:] for name, cost in zip(results, column, strict=True) if cost == np.inf),
        )
        for solver, column, shared in zip(("qso", "COBYQA"), costs.T, both.T, strict=True)
    ]
    table(["Solver", "Solved", "Median simulations where both succeed", "Not solved"], rows)


if __name__ == "__main__":
    with ProcessPoolExecutor() as processes:
        if sys.argv[1:2] == ["hock-schittkowski"]:
            report_hock_schittkowski(processes, Path(sys.argv[2]))
        else:
            report_squares(processes)
