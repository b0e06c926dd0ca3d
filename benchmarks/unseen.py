"""qso beside Bayesian and other peers, on problems that guided none of its constants.

    python benchmarks/unseen.py families|bbob

Do not tune on these. Every solver runs on its defaults, with a budget of 30(n + 1).
"""

import logging
import os
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

os.environ.setdefault("OMP_NUM_THREADS", "1")

import families
import numpy as np
from scipy import optimize
from tables import table

import qso

SEEDS = range(8)
GROUPS = {
    "Separable": range(1, 6),
    "Moderately conditioned": range(6, 10),
    "Ill-conditioned": range(10, 15),
    "Multimodal, with a trend": range(15, 20),
    "Multimodal, with little trend": range(20, 25),
}
DIMENSIONS, TARGETS = (2, 5), np.logspace(2, -8, 51)


def bads(f, u0, budget, seed, noisy):
    """In the unit box. Its manual asks for a start within plausible bounds."""
    from pybads import BADS

    options = {"uncertainty_handling": noisy, "max_fun_evals": budget, "noise_final_samples": 0}
    options |= {"display": "off", "random_seed": seed}
    zero, start = np.zeros_like(u0), np.clip(u0, 0.06, 0.94)
    solver = BADS(lambda u: f(np.ravel(u)), start, zero, zero + 1, zero + 0.05, zero + 0.95, options=options)
    return np.ravel(solver.optimize()["x"])


def cma_es(f, u0, budget, seed):
    """`f` also gets the number of the generation. The answer is the mean of the distribution."""
    import cma

    strategy = cma.CMAEvolutionStrategy(u0, 0.25, {"bounds": [0, 1], "seed": seed + 1, "verbose": -9})
    for generation in range(budget // strategy.popsize):
        points = strategy.ask()
        strategy.tell(points, [f(u, generation) for u in points])
    return strategy.result.xfavorite


def family_gaps(family, seed):
    case, calls = families.instance(family, seed), iter(range(10**6))
    noise = np.std([case.replicate(case.u0, 10**6 + r) for r in range(10)])  # PyBADS expects about 1
    size = max(noise, 1e-3)
    answers = (
        bads(lambda u: case.replicate(u, next(calls)) / size, case.u0, case.budget, seed, True),
        cma_es(case.replicate, case.u0, case.budget, seed),
    )
    return families.score(family, seed), families.score(family, seed, 16), *map(case.gap, answers)


def targets_reached(function, n):
    """COCO's measure: the share of 51 distances from the optimum, from 100 down to 10⁻⁸."""
    import cocoex

    problem, budget = cocoex.BareProblem("bbob", function, n, 1), 30 * (n + 1)
    u0, box, values = np.random.default_rng([function, n]).uniform(0.1, 0.9, n), [(0, 1)] * n, []

    def f(u, generation=0):
        values.append(float(problem(10 * u - 5)))
        return values[-1]

    def reached(solve):
        values.clear()
        solve()
        return np.mean(min(values[:budget]) - problem.best_value() <= TARGETS)

    return [
        reached(lambda: qso.minimize(lambda u: f(u), u0, bounds=box, budget=budget)),
        reached(lambda: bads(f, u0, budget, 0, False)),
        reached(lambda: optimize.minimize(f, u0, method="cobyqa", bounds=box, options={"maxfev": budget})),
        reached(lambda: cma_es(f, u0, budget, 0)),
    ]


def family_rows(pool):
    means = []
    for family in families.HELD_OUT:
        means.append(np.mean(list(pool.map(family_gaps, [family] * len(SEEDS), SEEDS)), axis=0))
        yield family, *(f"{gap:.3f}" for gap in means[-1])
    yield "Geometric mean", *(f"{gap:.3f}" for gap in families.overall(means))


def bbob_rows(pool):
    shares = []
    for name, functions in GROUPS.items():
        cases = [(function, n) for function in functions for n in DIMENSIONS]
        shares += pool.map(targets_reached, *zip(*cases, strict=True))
        yield name, *(f"{share:.0%}" for share in np.mean(shares[-len(cases) :], axis=0))
    yield "All", *(f"{share:.0%}" for share in np.mean(shares, axis=0))


def quiet():
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)


if __name__ == "__main__":
    with ProcessPoolExecutor(initializer=quiet) as processes:
        if sys.argv[1:] == ["bbob"]:
            table(["Functions", "qso", "PyBADS", "COBYQA", "CMA-ES"], bbob_rows(processes))
        else:
            table(["Family", "qso", "qso, batches of 16", "PyBADS", "CMA-ES"], family_rows(processes))
