"""Asynchronous search when run times are lognormal with σ = 1. docs/benchmarks.md gives the method.

python benchmarks/asynchronous.py local|many|intervals
.ci/offline python benchmarks/asynchronous.py ray
"""

import logging
import os
import sys
import time
import zlib
from concurrent.futures import ProcessPoolExecutor

os.environ.setdefault("OMP_NUM_THREADS", "1")

import numpy as np
import uneven
from tables import table

import qso

WORKERS, SIMULATIONS, MEAN = 16, 2400, 0.25
N = 5
BOUNDS = [(-5, 5)] * N
RUNS = 300


def exact(x):
    v = x - np.linspace(-1, 2, x.size)
    return float(np.sqrt(1 + v @ v + (v[0] + v[-1]) ** 2) - 1)


def noisy(x, run):
    return exact(x) + run.numpy(0).normal(0, 0.2) * (1 + 0.1 * x[0])


def sleep_for(x, replication):
    rng = np.random.default_rng([replication, zlib.crc32(x.tobytes())])
    time.sleep(MEAN * rng.lognormal(-0.5, 1))


def by_the_clock(name, solve):
    """One worker would take the sum of the sleeps, whose mean is known."""
    started = time.monotonic()
    x, count = solve()
    seconds = time.monotonic() - started
    return name, count, f"{seconds:.1f}", f"{count * MEAN / seconds:.1f}", f"{exact(np.array(x)):.1e}"


def with_qso(master, stochastic, **settings):
    def simulate(x, run):
        sleep_for(x, run.replication)
        return noisy(x, run) if stochastic else exact(x)

    settings |= {"bounds": BOUNDS, "budget": SIMULATIONS, "workers": master, "options": {"restarts": 1000}}
    result = qso.minimize(simulate if stochastic else lambda x: simulate(x, qso.Run()), [3.0] * N, **settings)
    return result.x, result.nfev


def with_optuna():
    import optuna

    def objective(trial):
        x = np.array([trial.suggest_float(str(i), *limits) for i, limits in enumerate(BOUNDS)])
        sleep_for(x, trial.number)
        return noisy(x, qso.Run(0, trial.number))

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=0))
    study.optimize(objective, SIMULATIONS, n_jobs=WORKERS)
    return list(study.best_params.values()), SIMULATIONS


def clock_rows(master, peers):
    master.evaluate(lambda x: time.sleep(8) or 0.0, np.arange(WORKERS)[:, None])  # until all have started
    yield by_the_clock("qso, asynchronous", lambda: with_qso(master, True, asynchronous=True))
    yield by_the_clock("qso, asynchronous, without noise", lambda: with_qso(master, False, asynchronous=True))
    if peers:
        yield by_the_clock("qso, in batches", lambda: with_qso(master, True))
        yield by_the_clock("Optuna's TPE, 16 jobs", with_optuna)


def many(n, stochastic):
    """256 workers, and simulations of a minute."""
    optimizer = qso.Optimizer(
        [3.0] * n, bounds=BOUNDS[:1] * n, stochastic=stochastic, budget=6000, options={"restarts": 1000}
    )
    simulate = noisy if stochastic else lambda x, run: exact(x)
    result, busy = uneven.drive(optimizer, simulate, 256, uneven.lognormal(60), charged=True)
    return n, "yes" if stochastic else "no", result.nfev, f"{busy:.1%}", f"{exact(result.x):.1e}"


def covers(seed):
    """A replication that costs one standard deviation more takes e times as long."""

    def simulate(x, run):
        return exact(x) + run.numpy(0).normal(0, 0.3) * (1 + 0.1 * x[0])

    optimizer = qso.Optimizer([3.0], bounds=BOUNDS[:1], stochastic=True, budget=110, validate=30, seed=seed)
    result, _ = uneven.drive(
        optimizer,
        simulate,
        WORKERS,
        lambda trial, y: np.exp(qso.Run(seed, trial.run.replication).numpy(0).normal()),
    )
    truth = exact(result.x)
    claims = [(truth, result.interval), (exact(np.array([3.0])) - truth, result.validation.improvement)]
    return [*(low <= value <= high for value, (low, high) in claims), result.fun - truth]


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    header = ["Solver", "Simulations", "Seconds", "Times as fast as one worker", "Gap"]
    match sys.argv[1:]:
        case ["local"]:
            with qso.Master(WORKERS) as local:
                table(header, clock_rows(local, peers=True))
        case ["ray"]:
            from testcluster import private_cluster

            with private_cluster(num_cpus=WORKERS) as cluster, qso.Master(ray=cluster.address) as remote:
                table(header, list(clock_rows(remote, peers=False)))
        case ["many"]:
            with ProcessPoolExecutor() as pool:
                rows = pool.map(many, [5, 5, 20, 20], [False, True] * 2)
                table(["Variables", "Noise", "Simulations", "Busy", "Gap"], rows)
        case ["intervals"]:
            with ProcessPoolExecutor() as pool:
                *shares, errors = np.array(list(pool.map(covers, range(RUNS)))).T
            bias = f"{errors.mean():.4f} ± {errors.std() / RUNS**0.5:.4f}"
            row = [*(f"{share.mean():.1%}" for share in shares), bias]
            table(["Objective covered", "Improvement covered", "Bias of the estimate"], [row])
        case _:
            sys.exit(__doc__)
