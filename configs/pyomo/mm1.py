"""The service rate of an M/M/1 queue (thesis §2.5.1).

In the long run the time in system is 1 / (mu - 3), which puts the optimum at mu = 4.29716 with the value
0.85922. One sample path of a million customers comes within about 0.01 of both.
"""

import pyomo.environ as pyo

from qso.bridge import solve_pyomo
from qso.models import mm1

m = pyo.ConcreteModel()
m.mu = pyo.Var(bounds=(3, 10), initialize=3)
m.wait = pyo.Var()
m.cost = pyo.Objective(expr=(m.mu - 4) ** 2 + m.wait)

result = solve_pyomo(m, mm1.simulate, m.mu, m.wait, budget=20, replications=1, validate=0, seed=1)
print(result.message)
print(f"mu = {m.mu():.4f}, wait = {m.wait():.4f}, cost = {m.cost():.4f}")
