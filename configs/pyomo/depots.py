"""Three depots supply 100 towns. A linear program routes the goods, and a simulator gives the queueing.

The simulator sees only the three depots' loads. The 300 shipments cost no simulations.
"""

import numpy as np
import pyomo.environ as pyo

from qso.bridge import solve_pyomo

DOCK_RATES = np.array([14.0, 12.0, 10.0])  # lorries that each depot can load in a day
LORRIES, WAITING_COST = 5000, 3.0


def docks(load, run):
    """One replication: the mean number of lorries at each depot, by Lindley's recursion and Little's law."""
    gaps = run.numpy(0).exponential(size=(LORRIES, 3)) / load
    service = run.numpy(1).exponential(size=(LORRIES, 3)) / DOCK_RATES
    walk = np.cumsum(service - gaps, axis=0)
    queued = walk - np.minimum.accumulate(np.minimum(walk, 0), axis=0)
    return {"lorries": load * (queued.mean(axis=0) + 1 / DOCK_RATES)}


rng = np.random.default_rng(0)
depots, towns, demand = rng.random((3, 2)), rng.random((100, 2)), rng.uniform(0.1, 0.4, 100)
distance = np.linalg.norm(depots[:, None] - towns, axis=2)

m = pyo.ConcreteModel()
m.depots, m.towns = pyo.RangeSet(0, 2), pyo.RangeSet(0, 99)
m.sent = pyo.Var(m.depots, m.towns, within=pyo.NonNegativeReals)
m.loading = pyo.Var(m.depots, bounds=lambda m, i: (1, 0.9 * DOCK_RATES[i]))
m.lorries = pyo.Var(m.depots)
m.served = pyo.Constraint(m.towns, rule=lambda m, j: sum(m.sent[:, j]) == demand[j])
m.loaded = pyo.Constraint(m.depots, rule=lambda m, i: sum(m.sent[i, :]) == m.loading[i])
m.haulage = pyo.Expression(expr=sum(10 * distance[i, j] * m.sent[i, j] for i, j in m.sent))
m.cost = pyo.Objective(expr=m.haulage + WAITING_COST * sum(m.lorries.values()))

result = solve_pyomo(m, docks, m.loading, m.lorries, budget=60)
print(result)
print(f"haulage = {m.haulage():.2f}, on {sum(z() > 1e-6 for z in m.sent.values())} of {len(m.sent)} routes")
