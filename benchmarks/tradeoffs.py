"""qso beside pymoo and Optuna, on deterministic problems with two objectives.

    python benchmarks/tradeoffs.py tuning|held-out

The measure is the share of a dense front's hypervolume that is missing after 200 simulations. That front
spans the unit square, and the reference point is (1.1, 1.1). All solvers get the same seeded start.
A peer is judged on every feasible point that it simulated, and qso on the front that it returns.
Optuna's GP sampler is slow, and runs on the held-out problems only.
"""

import functools
import itertools
import os
import zlib

os.environ.setdefault("OMP_NUM_THREADS", "1")

import numpy as np
from cached import arguments, cached, fill, processes
from tables import table
from tradeoff_held_out import HELD_OUT
from tradeoff_problems import TUNING

import qso

PROBLEMS = TUNING | HELD_OUT
POPULATIONS, SAMPLERS = {"pymoo-20": 20, "pymoo-100": 100}, ("NSGAII", "TPE", "GP")
PEERS, SEEDS, GP_SEEDS = (*POPULATIONS, *SAMPLERS), {"tuning": 5, "held-out": 3}, 2
BUDGET, CORNER, TOLERANCE, FLOOR = 200, 1.1, 1e-6, 0.001


def outputs(problem, x):
    return np.array(PROBLEMS[problem](np.asarray(x, float)), float)


def start(problem, seed):
    lower, upper = np.transpose(PROBLEMS[problem].bounds)
    rng = np.random.default_rng([seed, zlib.crc32(problem.encode())])
    return lower + (upper - lower) * rng.uniform(0.1, 0.9, lower.size)


def front_of(problem, points):
    """The objectives of those that are feasible and not dominated, in the order of the first."""
    front = []
    for first, second, *limited in sorted(outputs(problem, x).tolist() for x in points):
        if max(limited, default=0) <= TOLERANCE and (not front or second < front[-1][1]):
            front.append([first, second])
    return front


def by_qso(problem, seed, batch):
    x0 = start(problem, seed)
    limits = [qso.Constraint(lambda x, y: y[2:], upper=0)] if outputs(problem, x0).size > 2 else []
    return qso.tradeoff(
        lambda x: outputs(problem, x),
        x0,
        [lambda x, y: y[0], lambda x, y: y[1]],
        bounds=PROBLEMS[problem].bounds,
        constraints=limits,
        budget=BUDGET,
        seed=seed,
        batch=batch,
    ).x


def by_pymoo(problem, seed, population, budget=BUDGET):
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.core.problem import Problem
    from pymoo.optimize import minimize

    (lower, upper), x0, points = np.transpose(PROBLEMS[problem].bounds), start(problem, seed), []

    class Stated(Problem):
        def _evaluate(self, generation, out, *args, **kwargs):
            points.extend(generation.copy())
            values = np.array([outputs(problem, x) for x in generation])
            out["F"], out["G"] = values[:, :2], values[:, 2:]

    stated = Stated(n_var=x0.size, n_obj=2, n_ieq_constr=outputs(problem, x0).size - 2, xl=lower, xu=upper)
    first = np.vstack([x0, np.random.default_rng(seed).uniform(lower, upper, (population - 1, x0.size))])
    minimize(stated, NSGA2(pop_size=population, sampling=first), ("n_eval", budget), seed=seed)
    return points[:budget]


def by_optuna(problem, seed, sampler):
    import optuna

    def objectives(trial):
        points.append([trial.suggest_float(f"x{i}", *ends) for i, ends in enumerate(bounds)])
        first, second, *limited = outputs(problem, points[-1]).tolist()
        for i, value in enumerate(limited):
            trial.set_constraint(f"limit {i}", value)
        return first, second

    points, bounds = [], PROBLEMS[problem].bounds
    sampler = getattr(optuna.samplers, f"{sampler}Sampler")(seed=seed)
    study = optuna.create_study(directions=["minimize"] * 2, sampler=sampler)
    study.enqueue_trial({f"x{i}": value for i, value in enumerate(start(problem, seed).tolist())})
    study.optimize(objectives, n_trials=BUDGET)
    return points


def front(solver, problem, seed, batch=None):
    def run():
        if solver in POPULATIONS:
            return front_of(problem, by_pymoo(problem, seed, POPULATIONS[solver]))
        return front_of(problem, by_optuna(problem, seed, solver))

    if solver == "qso":
        return front_of(problem, by_qso(problem, seed, batch))
    return cached(f"tradeoff.{problem}", solver, seed, run)


@functools.cache
def reference(problem):
    """The true front where it is known, and otherwise that of a long run of NSGA-II."""
    if efficient := PROBLEMS[problem].efficient:
        return front_of(problem, map(efficient, np.linspace(0, 1, 20_001)))
    return cached(
        f"tradeoff.{problem}", "reference", 0, lambda: front_of(problem, by_pymoo(problem, 0, 300, 90_000))
    )


def missing(found, dense):
    ideal, nadir = np.min(dense, axis=0), np.max(dense, axis=0)

    def hypervolume(points):
        first, second = np.minimum((np.reshape(points, (-1, 2)) - ideal) / (nadir - ideal), CORNER).T
        return np.diff(first, append=CORNER) @ (CORNER - second)

    return max(1 - hypervolume(found) / hypervolume(dense), 0)


def seeds_of(solver, options):
    return range(min(options.seeds, GP_SEEDS) if solver == "GP" else options.seeds)


def rows(pool, problems, samplers, populations, options):
    def row(label, shares):
        ours, pymoo, optuna = shares[0], shares[1], min(shares[2:], default=np.nan)
        return label, *(f"{share:.2%}" for share in shares), f"{ours / pymoo:.2f}", f"{ours / optuna:.2f}"

    means, references = [], pool.map(reference, problems)
    for problem, dense in zip(problems, references, strict=True):
        runs = {
            solver: [pool.submit(front, solver, problem, s, options.batch) for s in seeds_of(solver, options)]
            for solver in ("qso", *populations, *samplers)
        }
        share = {solver: np.mean([missing(r.result(), dense) for r in runs[solver]]) for solver in runs}
        pymoo = min(map(share.get, populations), default=np.nan)
        means.append([share["qso"], pymoo, *map(share.get, samplers)])
        yield row(problem, means[-1])
    yield row("Mean", np.mean(means, axis=0))
    yield row(f"Geometric mean, plus {FLOOR:.1%}", np.exp(np.log(np.add(means, FLOOR)).mean(axis=0)))


def main():
    options = arguments(__doc__, SEEDS, PEERS)
    problems, skipped = (TUNING, ["GP"]) if options.track == "tuning" else (HELD_OUT, [])
    peers = [peer for peer in PEERS if peer not in skipped + options.skip]
    with processes(options) as pool:
        if options.peers_only:
            fill(pool, reference, [(problem,) for problem in problems])
            for peer in peers:
                jobs = itertools.product(seeds_of(peer, options), problems)
                fill(pool, front, [(peer, problem, seed) for seed, problem in jobs])
            return
        samplers, populations = [p for p in peers if p in SAMPLERS], [p for p in peers if p in POPULATIONS]
        names = {"NSGAII": "NSGA-II", "TPE": "TPE", "GP": f"GP, {len(seeds_of('GP', options))} seeds"}
        header = [f"Missing hypervolume, {options.seeds} seeds", "qso", "pymoo NSGA-II, better population"]
        header += [f"Optuna {names[sampler]}" for sampler in samplers]
        header += ["qso / pymoo (target: 0.5)", "qso / Optuna's best (target: 1)"]
        table(header, rows(pool, problems, samplers, populations, options))


if __name__ == "__main__":
    main()
