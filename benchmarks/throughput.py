"""How busy the master keeps its workers, with the journal on, each beside its baseline.

python benchmarks/throughput.py local|ray
"""

import itertools
import logging
import os
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, redirect_stdout
from pathlib import Path

import numpy as np
from tables import table
from testcluster import private_cluster

import qso
from qso.core.problem import Problem
from qso.driver.loop import Context, open_run
from qso.simulators.function import Simulator
from qso.solvers.search import Plan, Search

REPEATS = 5
_fresh = itertools.count()


def empty(x):
    return 0.0


@contextmanager
def batches_through(master, simulate):
    """Yields a function that times one batch of new points, along the same road as a solver's."""
    simulator = Simulator.of(simulate)
    with (
        tempfile.TemporaryDirectory(dir=".") as folder,
        open_run(simulator, Context(master, Path(folder), variables=["x"])) as run,
    ):
        search = Search(Problem.stated([0.0]), Plan(10**9, 1, 0, 1))

        def batch(size):
            requests = [(np.array([float(next(_fresh))]), 0) for _ in range(size)]
            return timed(lambda: run.finish(search.simulate(requests)))

        yield batch


def timed(work):
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def warmed(master):
    """Waits until every worker has answered, and returns their process ids."""
    pids = set()
    while len(pids) < master.workers:
        pids.update(master.evaluate(lambda x: time.sleep(0.05) or os.getpid(), range(2 * master.workers)))
    return sorted(pids)


def sleeping(make):
    with make(16) as master, batches_through(master, lambda x: time.sleep(0.1) or 0.0) as batch:
        warmed(master)
        batch(64)
        seconds = np.median([batch(64) for _ in range(4 * REPEATS)])
    return (
        "16 workers, 100 ms sleeps, batches of 64",
        f"{seconds:.3f} s",
        "0.400 s, the ideal",
        f"{0.4 / seconds:.1%}",
    )


def empties(make, baseline, name, count):
    with make(2) as master, batches_through(master, empty) as batch, baseline() as theirs:
        warmed(master)
        pairs = [(batch(count), timed(lambda: theirs(count))) for _ in range(REPEATS + 1)][1:]
    ours, peer = count / np.median(pairs, axis=0)
    return (
        "2 workers, empty tasks",
        f"{ours:,.0f} a second",
        f"{peer:,.0f} a second, {name}",
        f"{ours / peer:.2f}×",
    )


def one_slow(make, size):
    def run(copies):
        with make(8, copies=copies) as master:
            slow = warmed(master)[0]
            with batches_through(
                master, lambda x: time.sleep(1.0 if os.getpid() == slow else 0.1) or 0.0
            ) as batch:
                return np.mean([batch(size) for _ in range(2 * REPEATS)])

    ideal, ours = size * 0.1 / 7.1, run(copies=True)
    baseline = f"{ideal:.3f} s, the ideal; {run(copies=False):.3f} s without copies"
    return (
        f"1 of 8 workers 10× slower, batches of {size}",
        f"{ours:.3f} s",
        baseline,
        f"{ours / ideal:.2f}× the ideal",
    )


def held(make):
    def run(master):
        with batches_through(master, lambda x: time.sleep(0.1) or 0.0) as batch:
            batch(8)

    def anew():
        with make(4) as master:
            run(master)

    def kept():
        with make(4) as master:
            for _ in range(10):
                run(master)

    ours, theirs = timed(kept), sum(timed(anew) for _ in range(10))
    baseline = f"{theirs:.1f} s with a pool for each batch"
    return "4 workers, 10 batches of 8 × 100 ms", f"{ours:.1f} s", baseline, f"{theirs / ours:.1f}× faster"


@contextmanager
def process_pool():
    with ProcessPoolExecutor(2) as pool:
        yield lambda count: list(pool.map(empty, range(count)))


@contextmanager
def bare_actors():
    import ray

    @ray.remote(num_cpus=1)
    class Bare:
        def run(self, x):
            return 0.0

    actors = [Bare.remote() for _ in range(2)]
    yield lambda count: ray.get([actors[i % 2].run.remote(i) for i in range(count)])
    for actor in actors:
        ray.kill(actor)


def rows(make, *peer):
    yield empties(make, *peer)
    yield sleeping(make)
    yield one_slow(make, 32)
    yield one_slow(make, 64)
    yield held(make)


def ray_rows():
    with private_cluster(num_cpus=16) as cluster:
        import ray

        ray.init(cluster.address, logging_level=logging.ERROR)
        on_ray = lambda workers, **options: qso.Master(workers, ray=cluster.address, **options)  # noqa: E731
        yield from rows(on_ray, bare_actors, "bare actors, pipelined", 4000)


def show(measurements):
    with redirect_stdout(sys.stderr):  # Ray prints warnings, which between two rows would end the table
        measured = list(measurements)
    table(["Case", "qso", "Baseline", "Ratio"], measured)


if __name__ == "__main__":
    if sys.argv[1:] == ["ray"]:
        show(ray_rows())
    else:
        show(rows(qso.Master, process_pool, "ProcessPoolExecutor", 10_000))
