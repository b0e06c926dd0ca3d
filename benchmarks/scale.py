"""The cost of the scheduler for each task as workers grow, and of the journal as rows grow."""

import random
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
from clockwork import Clockwork
from tables import table

from qso.core.messages import Attempt, Done, Failure, Gone, Task
from qso.core.problem import Problem
from qso.driver.loop import Context, open_run
from qso.simulators.function import Simulator
from qso.solvers.search import Plan, Search
from qso.storage.rundir import RunDirectory

TASKS = 100_000


def scheduler_cost(workers):
    """One host in eight is five times slower, and 1% of attempts lose their worker."""
    rng = random.Random(0)

    def behave(host, request):
        seconds = rng.uniform(50, 70) * (5 if int(host) % 8 == 7 else 1)
        return [(seconds, Gone(Failure("lost", "")) if rng.random() < 0.01 else Done(0.0, seconds))]

    clock, spent = Clockwork(behave), 0.0
    handle = clock.scheduler.handle

    def timed(event, now):
        nonlocal spent
        started = time.process_time()
        instructions = handle(event, now)
        spent += time.process_time() - started
        return instructions

    for worker in range(workers):
        clock.join(str(worker // 4))
    clock.run()
    clock.scheduler.handle = timed
    for _ in range(TASKS // (5 * workers)):
        clock.submit(range(5 * workers))
        clock.run()
    assert len(clock.finals()) == TASKS
    return spent / TASKS


def journal_cost(rows):
    """Seconds to write in batches of 50, seconds to replay, and the replay's peak memory."""
    simulator, batches = Simulator.of(np.sum), np.random.default_rng(0).random((rows // 50, 50, 5))

    def replay(folder):
        with open_run(simulator, Context(run_dir=folder, variables=list("abcde"))) as run:
            search = Search(Problem.stated(np.zeros(5)), Plan(rows, 50, 0, 1))
            for batch in batches:
                run.finish(search.simulate((x, 0) for x in batch))
        assert run.replayed == rows

    with tempfile.TemporaryDirectory(dir=".") as name:
        started = time.perf_counter()
        with RunDirectory(Path(name), simulator, list("abcde"), 0, False) as kept:
            for round_, batch in enumerate(batches.tolist()):
                attempts = [Attempt(0, x[:2], True, "node:1234", "linux-x86_64", 1.8e9, 1.0) for x in batch]
                kept.record(round_, [(Task(tuple(x), 0, 0), a) for x, a in zip(batch, attempts, strict=True)])
        written = time.perf_counter()
        replay(Path(name))
        replayed = time.perf_counter()
        tracemalloc.start()
        replay(Path(name))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    return written - started, replayed - written, peak / 2**20


if __name__ == "__main__":
    costs = {workers: scheduler_cost(workers) for workers in (100, 1000, 10_000)}
    table(
        ["Workers", "Scheduler time a task", "Ratio"],
        [(f"{n:,}", f"{1e6 * cost:.0f} µs", f"{cost / costs[100]:.2f}") for n, cost in costs.items()],
    )
    small, large = (np.median([journal_cost(rows) for _ in range(3)], axis=0) for rows in (10_000, 100_000))
    names = ("Writing, s", "Replaying, s", "Peak memory of a replay, MiB")
    table(
        ["Journal", "10,000 rows", "100,000 rows", "Ratio"],
        [
            (name, f"{a:.2f}", f"{b:.2f}", f"{b / a:.1f}")
            for name, a, b in zip(names, small, large, strict=True)
        ],
    )
