"""How time and memory grow with the number of outputs, the size of a deck and the size of a log.

Each case runs at two sizes, one ten times the other, each in a process of its own.
"""

import logging
import os
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")

import numpy as np
from tables import table

import qso

REPEATS = 3


def search(size, named, all_used):
    """30 simulations of a decay curve. The simulator's own time is left out."""
    t, spent = np.linspace(0, 1, size), 0.0
    names = [f"t{i}" for i in range(size)]

    def simulate(x):
        nonlocal spent
        started = time.process_time()
        y = x[0] * np.exp(-x[1] * t) + x[2] - 2 * np.exp(-3 * t) - 1
        y[0] = y[0] if all_used else y @ y / size
        outputs = dict(zip(names, y.tolist(), strict=True)) if named else y
        spent += time.process_time() - started
        return outputs

    objective = (lambda x, y: y @ y / size) if all_used else lambda x, y: y["t0" if named else 0]
    started = time.process_time()
    result = qso.minimize(simulate, [3, 2, 2], bounds=(0, 9), objective=objective, budget=30)
    assert result.fun < 1e-3
    return time.process_time() - started - spent


def program(folder, text, deck=None, **keys):
    (folder / "text").write_text(text)
    started = time.process_time()
    command = qso.Command(["cat", str(folder / "text")], templates=deck, directory=folder, **keys)
    command([1.0])
    return time.process_time() - started


def deck(folder, size):
    (folder / "deck").write_text(("${HOME} {x1} " + "1.0 " * 22 + "\n") * size)
    return program(folder, "1", {"in": "deck"})


def log(folder, size):
    steps = "".join(f"step {i}: t = {i / 100:.3f} residual = {1 / (i + 1):.6e}\n" for i in range(size))
    return program(folder, steps + "wait = 1\n", outputs=["wait"])


CASES = {
    "30 simulations, named outputs, one in use": (1000, lambda _, n: search(n, True, False)),
    "30 simulations, an array, one entry in use": (1000, lambda _, n: search(n, False, False)),
    "30 simulations, an array, all in use": (1000, lambda _, n: search(n, False, True)),
    "Reading named outputs": (1000, lambda f, n: program(f, "".join(f"t{i} = {i}\n" for i in range(n)))),
    "Filling a deck, lines of 100 bytes": (10_000, deck),
    "Reading a log, lines of 50 bytes": (100_000, log),
}


def measure(case, size):
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as folder:
        seconds = min(CASES[case][1](Path(folder), size) for _ in range(REPEATS))
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def row(case):
    size = CASES[case][0]
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        (small, _), (large, memory) = pool.map(measure, [case] * 2, [size, 10 * size])
    return (
        case,
        f"{size:,}, {10 * size:,}",
        f"{small:.3f}, {large:.3f}",
        f"{large / small:.1f}",
        f"{memory:.0f}",
    )


if __name__ == "__main__":
    table(["Case", "Sizes", "Seconds", "Ratio", "Peak MiB at the larger"], map(row, CASES))
