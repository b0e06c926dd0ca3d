"""What a simulator's own gradients gain, and what wrong ones lose, under noise and without.

python benchmarks/gradients.py generated|network|exact [--first-seed N]
"""

import argparse
import itertools
import logging
import os
import zlib
from concurrent.futures import ProcessPoolExecutor

os.environ.setdefault("MRG32K3A_BACKEND", "rust")
os.environ.setdefault("OMP_NUM_THREADS", "1")

import numpy as np
import peers
from blackbox import SQUARES, Tally, least_squares_task
from mrg32k3a.mrg32k3a import MRG32k3a
from scipy import optimize
from simopt.directory import problem_directory, solver_directory
from tables import table

import qso
from qso.bridge import SimOptSolver

SHAPES = {  # each gives its value and its gradient
    "quadratic": lambda v: (v @ v / 2, v),
    "exponential": lambda v: ((np.exp(v / 2) - 1 - v / 2).sum() * 4, 2 * (np.exp(v / 2) - 1)),
    "flattening": lambda v: (np.sqrt(1 + v @ v) * 3 - 3, 3 * v / np.sqrt(1 + v @ v)),
    "kinked": lambda v: (v @ v / 4 + np.abs(v).sum() / 2, (v + np.sign(v)) / 2),
    "constrained": lambda v: (v @ v / 2 + v[0], v + (np.arange(v.size) == 0)),  # subject to v[0] ≥ 0
}
GRADIENTS = {  # what the simulator makes of the right one; b is a random vector with entries of about 1
    "right": lambda g, b: g,
    "a fifth unknown": lambda g, b: np.where(np.arange(g.size) % 5 == 1, np.nan, g),
    "reversed": lambda g, b: -g,
    "zero": lambda g, b: 0 * g,
    "shuffled": lambda g, b: np.roll(g, 1),
    "offset by 1": lambda g, b: g + b,
    "offset by 0.2": lambda g, b: g + 0.2 * b,
}
NOISES = ("common", "independent")
SIZES = ((30, 200), (3, 120))  # variables, and simulations
RUNS_EACH = 4
SHARES = np.array([0.01, 0.03, 0.1, 0.25, 0.5, 0.75, 1.0])
NETWORK_RUNS, POSTREPLICATIONS = 8, 5000


def run(n, budget, shape, noise, gradient, seed, **keywords):
    """The share of the start's gap that remains, and the verdict. The optimum is 0; the axes are random."""
    rng = np.random.default_rng([seed, n, zlib.crc32(shape.encode())])
    axes = np.linalg.qr(rng.normal(size=(n, n)))[0] * rng.uniform(0.3, 1.5, n)
    optimum, start, bias = rng.uniform(-1.5, 1.5, n), rng.uniform(-3, 3, n), rng.normal(size=n)
    size = rng.uniform(0.1, 0.6) * (noise != "none")

    def simulate(x, run):
        value, slope = SHAPES[shape](v := (x - optimum) @ axes)
        own = np.random.default_rng([run.seed, zlib.crc32(x.tobytes())]).normal(0, size, (2, n + 1))
        errors = own
        if noise == "common":  # each replication has a level and a tilt of its own
            shared = run.numpy(0).normal(0, size, (2, n + 1))
            errors = own / 20 + np.c_[shared @ np.r_[3, x], shared[:, 1:]]
        y = np.array([value, v[0]]) + errors[:, 0]
        jacobian = np.array([axes @ slope, axes[:, 0]]) + errors[:, 1:]
        return (y, [GRADIENTS[gradient](jacobian[0], bias), jacobian[1]]) if gradient else y

    def gap(x):
        """A miss of the constraint costs twice what it gains."""
        v = (x - optimum) @ axes
        return SHAPES[shape](v)[0] + 2 * max(-v[0], 0) * (shape == "constrained")

    result = qso.minimize(
        simulate if size else lambda x: simulate(x, qso.Run()),
        start,
        bounds=[(-4, 4)] * n,
        objective=lambda x, y: y[0],
        constraints=[qso.Constraint(lambda x, y: y[1], lower=0)] * (shape == "constrained"),
        budget=budget,
        seed=seed,
        jac=bool(gradient),
        **keywords,
    )
    covered = result.gap is not None and result.gap >= SHAPES[shape]((result.x - optimum) @ axes)[0]
    return gap(result.x) / gap(start), "disagree" in result.message, covered, result.success


def generated(pool, first):
    for n, budget in SIZES:
        cases = list(itertools.product(SHAPES, NOISES, range(first, first + RUNS_EACH)))
        found = {}
        for gradient in (None, *GRADIENTS):
            jobs = [(n, budget, shape, noise, gradient, seed) for shape, noise, seed in cases]
            found[gradient] = np.array(list(pool.map(run, *zip(*jobs, strict=True))))
        gaps = {name: own[:, 0].reshape(-1, RUNS_EACH).mean(axis=1) for name, own in found.items()}
        for name, own in found.items():
            ratios = gaps[name] / gaps[None]
            cells = [f"{np.exp(np.log(gaps[name]).mean()):.2g}", f"{np.exp(np.log(ratios).mean()):.2g}"]
            cells += [f"{ratios.max():.2g}", *(f"{share:.0%}" for share in own[:, 1:].mean(axis=0))]
            yield f"{n}, {budget}", name or "none", *cells


def network_run(solver, seed):
    """SAN-1's objective at each share of SimOpt's budget, on replications that no solver sees."""
    problem = problem_directory["SAN-1"]()
    ours = solver.startswith("qso")
    instance = (
        SimOptSolver(fixed_factors={"jac": solver != "qso without"}) if ours else solver_directory[solver]()
    )
    streams = [MRG32k3a(s_ss_sss_index=[seed + 3, i, 0]) for i in range(problem.model.n_rngs + 3)]
    instance.solution_progenitor_rngs = streams[:-3]
    instance.attach_rngs(streams[-3:])
    found = instance.run(problem)
    last = np.searchsorted(found["budget"], SHARES * problem.factors["budget"], "right") - 1
    return [peers.cost("SAN-1", found["solution"][i], qso.Run(), POSTREPLICATIONS) for i in last]


def network(pool, first):
    solvers, seeds = ("qso", "qso without", "ASTRODF"), range(first, first + NETWORK_RUNS)
    values = np.array([list(pool.map(network_run, [name] * len(seeds), seeds)) for name in solvers])
    for name, own in zip(solvers, values - values.min(), strict=True):
        errors = own.std(axis=0, ddof=1) / np.sqrt(len(seeds))
        yield (
            name,
            *(f"{mean:.3g} ± {error:.1g}" for mean, error in zip(own.mean(axis=0), errors, strict=True)),
        )


def exact_run(name):
    """Simulations to remove all but 10⁻⁵ of the gap. Central differences stand in for an adjoint."""
    residuals, x0, budget, goal = least_squares_task(name)

    def jacobian(x):
        return np.transpose([(residuals(x + h) - residuals(x - h)) / 2e-6 for h in 1e-6 * np.eye(x.size)])

    def of_the_sum(f):
        return lambda x: (f(x) @ f(x), 2 * f(x) @ jacobian(x))

    def ours(simulate, f, **keywords):
        qso.minimize(simulate, x0, jac=True, budget=budget, callback=f.stop, **keywords)

    solvers = (
        lambda f: ours(lambda x: (f(x), jacobian(x)), f, objective=lambda x, y: y @ y),
        lambda f: ours(of_the_sum(f), f),
        lambda f: optimize.minimize(of_the_sum(f), x0, jac=True, method="L-BFGS-B", tol=1e-14),
    )
    return [Tally(residuals, lambda x, y: y @ y <= goal, budget).run(solver) for solver in solvers]


def exact(pool):
    costs = np.array(list(pool.map(exact_run, SQUARES)))
    yield from ((name, *(f"{cost:.0f}" for cost in own)) for name, own in zip(SQUARES, costs, strict=True))
    ratios = np.exp(np.log(costs / costs[:, -1:]).mean(axis=0))
    yield "Geometric mean of the ratio to L-BFGS-B", *(f"{ratio:.2f}" for ratio in ratios)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("track", choices=["generated", "network", "exact"])
    parser.add_argument("--first-seed", type=int, default=1000, help="those below 100 guided the constants")
    given = parser.parse_args()
    with ProcessPoolExecutor(initializer=logging.disable, initargs=(logging.WARNING,)) as pool:
        if given.track == "network":
            table(["Above the best", *(f"{share:.0%}" for share in SHARES)], network(pool, given.first_seed))
        elif given.track == "exact":
            table(["Problem", "qso, residuals as outputs", "qso, the sum alone", "L-BFGS-B"], exact(pool))
        else:
            header = ["Variables, budget", "Gradient", "Gap", "Over none", "At worst"]
            table([*header, "Distrusted", "Covered", "Success"], generated(pool, given.first_seed))
