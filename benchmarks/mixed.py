"""qso beside Optuna, on problems with real, whole and unordered variables.

    python benchmarks/mixed.py tuning|held-out

Every solver runs on its defaults from the same start, with a budget of 30(n + 1). The gap is the share
of the possible gain that an answer misses, without noise. Under noise, each of Optuna's trials is a new
replication, and its answer is its best trial. Optuna's GP sampler runs on the held-out problems only.
"""

import functools
import itertools
import os
import zlib

os.environ.setdefault("OMP_NUM_THREADS", "1")

import families
import numpy as np
from cached import arguments, cached, fill, processes
from mixed_held_out import HELD_OUT
from mixed_problems import TUNING, Number
from scipy import optimize
from tables import table

import qso

PROBLEMS = TUNING | HELD_OUT
PEERS, SEEDS = ("TPE", "GP"), {"tuning": 10, "held-out": 3}
COMMON, INDEPENDENT = 0.03, 0.02  # the noise's deviations, as shares of the start's gap
TARGET = 0.75


def numbers_of(cost):
    return {name: v for name, v in cost.variables.items() if isinstance(v, Number)}


def placed(v, u):
    """The value at u in [0, 1]."""
    if v.step:
        steps = round((v.upper - v.lower) / v.step)
        return v.lower + v.step * np.minimum(np.floor(u * (steps + 1)), steps)
    return v.lower * (v.upper / v.lower) ** u if v.log else v.lower + (v.upper - v.lower) * u


def evolved(cost, levels, generations, seed=0):
    """The least cost that differential evolution finds at these levels."""
    numbers = numbers_of(cost)

    def f(u):
        return cost(**levels, **{k: placed(v, row) for (k, v), row in zip(numbers.items(), u, strict=True)})

    settings = {"strategy": "rand1bin", "popsize": 25, "tol": 1e-8, "polish": False, "updating": "deferred"}
    box = [(0, 1)] * len(numbers)
    return optimize.differential_evolution(
        f, box, maxiter=generations, rng=seed, vectorized=True, **settings
    ).fun


@functools.cache
def optimum(problem):
    """A short search at every combination of levels, and a long one at the best three."""
    cost = PROBLEMS[problem]
    choices = {name: v for name, v in cost.variables.items() if not isinstance(v, Number)}
    levels = [dict(zip(choices, row, strict=True)) for row in itertools.product(*choices.values())]
    levels.sort(key=lambda chosen: evolved(cost, chosen, 15))
    return float(min(evolved(cost, chosen, 200) for chosen in levels[:3]))


class Instance:
    """A problem whose levels are shuffled by the seed. The first of each choice is the start."""

    def __init__(self, problem, seed):
        self.cost, self._key = PROBLEMS[problem], [seed, zlib.crc32(problem.encode())]
        rng = np.random.default_rng(self._key)
        self.variables = {
            name: v if isinstance(v, Number) else rng.permutation(v).tolist()
            for name, v in self.cost.variables.items()
        }
        self.start = {name: v.start if isinstance(v, Number) else v[0] for name, v in self.variables.items()}
        self.budget, self._best = families.BUDGET * (len(self.variables) + 1), optimum(problem)
        self._gain = self.mean(self.start) - self._best

    def mean(self, x):
        return float(self.cost(**x))

    def replicate(self, x, replication):
        """What a replication shares between points lifts the cost, and tilts it a little."""
        u = np.array([(x[k] - v.lower) / (v.upper - v.lower) for k, v in numbers_of(self.cost).items()])
        point = u.round(12).tolist(), [x[k] for k, v in self.variables.items() if not isinstance(v, Number)]
        common = np.random.default_rng([*self._key, 1, replication])
        own = np.random.default_rng([*self._key, 2, replication, zlib.crc32(repr(point).encode())])
        shared = common.normal() + common.normal(size=u.size) @ (u - 0.5) / np.sqrt(u.size)
        return self.mean(x) + self._gain * float(COMMON * shared + INDEPENDENT * own.normal())

    def gap(self, x):
        return max(self.mean(x) - self._best, 0) / self._gain


def by_qso(case, noisy, seed, batch):
    def stated(v):
        if not isinstance(v, Number):
            return qso.Choice(v)
        if v.whole:
            return qso.Integer(v.start, v.lower, v.upper)
        return qso.Real(v.start, v.lower, v.upper, step=v.step, log=v.log)

    simulate = (lambda x, run: case.replicate(x, run.replication)) if noisy else (lambda x: case.mean(x))
    variables = {name: stated(v) for name, v in case.variables.items()}
    return qso.minimize(simulate, variables, budget=case.budget, seed=seed, batch=batch).x


def by_optuna(case, noisy, seed, sampler):
    import optuna

    def suggested(trial, name, v):
        if not isinstance(v, Number):
            return trial.suggest_categorical(name, v)
        if v.whole:
            return trial.suggest_int(name, v.lower, v.upper)
        return trial.suggest_float(name, v.lower, v.upper, step=v.step, log=bool(v.log))

    def objective(trial):
        x = {name: suggested(trial, name, v) for name, v in case.variables.items()}
        return case.replicate(x, trial.number) if noisy else case.mean(x)

    study = optuna.create_study(sampler=getattr(optuna.samplers, f"{sampler}Sampler")(seed=seed))
    study.enqueue_trial(case.start)
    study.optimize(objective, n_trials=case.budget)
    return study.best_params


def gap(solver, problem, noisy, seed, batch=None):
    def run():
        case = Instance(problem, seed)
        x = by_qso(case, noisy, seed, batch) if solver == "qso" else by_optuna(case, noisy, seed, solver)
        return {"x": x, "gap": case.gap(x)}

    key = f"mixed.{problem}.{'noisy' if noisy else 'exact'}"
    return (run() if solver == "qso" else cached(key, solver, seed, run))["gap"]


def rows(pool, problems, peers, noisy, options):
    def row(label, gaps):
        best = min(gaps[1:], default=0)
        return label, *(f"{g:.4f}" for g in gaps), f"{gaps[0] / best:.2f}" if best > 1e-6 else "–"

    means = []
    for problem in problems:
        runs = [
            [pool.submit(gap, solver, problem, noisy, seed, options.batch) for seed in range(options.seeds)]
            for solver in ("qso", *peers)
        ]
        means.append([np.mean([run.result() for run in seeds]) for seeds in runs])
        yield row(problem, means[-1])
    yield row(f"Mean (target: {TARGET})", np.mean(means, axis=0))
    yield row(f"Geometric mean, plus {families.FLOOR}", families.overall(means))


def main():
    options = arguments(__doc__, SEEDS, PEERS)
    problems, peers = (TUNING, PEERS[:1]) if options.track == "tuning" else (HELD_OUT, PEERS)
    peers = [peer for peer in peers if peer not in options.skip]
    with processes(options) as pool:
        if options.peers_only:
            jobs = itertools.product(peers, range(options.seeds), problems, (False, True))
            fill(pool, gap, [(peer, problem, noisy, seed) for peer, seed, problem, noisy in jobs])
            return
        for noisy in (False, True):
            title = f"{'With' if noisy else 'Without'} noise, {options.seeds} seeds"
            header = [title, "qso", *(f"Optuna {peer}" for peer in peers), "qso / better peer"]
            table(header, rows(pool, problems, peers, noisy, options))


if __name__ == "__main__":
    main()
