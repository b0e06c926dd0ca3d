"""Drives `qso.Optimizer` on a simulated clock, with uneven run times. The tests use this too."""

import heapq
import time

import numpy as np


def drive(optimizer, simulate, workers, duration, charged=False):
    """Returns the result, and the share of the workers' time that was used until the last start.

    `duration` takes a trial and its outputs. If the solver's time is `charged`, the clock runs meanwhile.
    """
    running, spans, now = [], [], 0.0
    while True:
        began = time.process_time()
        trials = optimizer.ask(workers - len(running))
        now += charged * (time.process_time() - began)
        for trial in trials:
            outputs = simulate(trial.x, trial.run)
            spans.append((now, now + duration(trial, outputs)))
            heapq.heappush(running, (spans[-1][1], trial.number, outputs))
        if not running:
            break
        now = max(now, running[0][0])
        while running and running[0][0] <= now:
            optimizer.tell(*heapq.heappop(running)[1:])
    starts, ends = np.array(spans).T
    return optimizer.result(), (np.minimum(ends, starts[-1]) - starts).sum() / (workers * starts[-1])


def lognormal(mean=1.0, sigma=1.0, seed=0):
    rng = np.random.default_rng(seed)
    return lambda trial, outputs: mean * rng.lognormal(-(sigma**2) / 2, sigma)
