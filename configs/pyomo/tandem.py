"""Share out flow rates along a line of five machines that fail (thesis §2.5.3, case 6a).

The best time per unit is about 3.395.
"""

import pyomo.environ as pyo

from qso.bridge import solve_pyomo
from qso.models import tandem

m = pyo.ConcreteModel()
m.machines = pyo.RangeSet(5)
m.rate = pyo.Var(m.machines, bounds=(0.05, None), initialize={1: 0.8, 2: 0.06, 3: 0.106, 4: 0.07, 5: 0.53})
m.time_per_unit = pyo.Var()
m.upstream = pyo.Constraint(expr=m.rate[1] + m.rate[2] + m.rate[3] == 0.966)
m.downstream = pyo.Constraint(expr=m.rate[4] + m.rate[5] == 0.6)
m.time = pyo.Objective(expr=m.time_per_unit)

result = solve_pyomo(m, tandem.simulate, m.rate, m.time_per_unit, budget=200, replications=1, seed=1)
print(result)
m.rate.display()
