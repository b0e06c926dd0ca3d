"""A month at a walk-in clinic, with a rush each morning. Times are in minutes."""

import heapq

import numpy as np

ARRIVALS = (12, 14, 10, 8, 6, 8, 7, 5)  # in each hour of the day
FIRST = {
    "fifo": lambda arrival, need: arrival,
    "lifo": lambda arrival, need: -arrival,
    "shortest": lambda arrival, need: need,
}


def simulate(x, run, days=20):
    """`prepared` is the minutes of each visit that a nurse takes over beforehand."""
    rng, hours, waits = run.numpy(0), [], []
    for _ in range(days):
        hour = np.repeat(range(len(ARRIVALS)), rng.poisson(ARRIVALS))
        arrivals = np.sort(60 * (hour + rng.random(hour.size)))
        needs = rng.gamma(2, (20 - x["prepared"]) / 2, hour.size)
        hours += hour.tolist()
        waits += one_day(arrivals, needs, x["doctors"], FIRST[x.get("rule", "fifo")])
    totals, counts = np.bincount(hours, waits, len(ARRIVALS)), np.bincount(hours, None, len(ARRIVALS))
    return {"wait": np.mean(waits), "hourly_wait": totals / np.maximum(counts, 1)}


def one_day(arrivals, needs, doctors, first):
    free, queue, waits, coming = [0.0] * doctors, [], [0.0] * len(arrivals), 0
    while queue or coming < len(arrivals):
        now = max(heapq.heappop(free), arrivals[coming - 1 if queue else coming])
        while coming < len(arrivals) and arrivals[coming] <= now:
            heapq.heappush(queue, (first(arrivals[coming], needs[coming]), coming))
            coming += 1
        _, patient = heapq.heappop(queue)
        waits[patient] = now - arrivals[patient]
        heapq.heappush(free, now + needs[patient])
    return waits
