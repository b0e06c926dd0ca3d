"""A simulator inside a Pyomo model (thesis §2.1 and §2.2).

The *links* are the model's variables that stand for the simulator's inputs and outputs. The *further*
variables are all others. qso searches the inputs alone, and its objective at given links is the optimum of
the *inner problem*, which is the model with those links fixed.

- link, verdict, presentation: `solve_pyomo`, what it says of the answer, and in which terms
- checks, ridge: whether the answer is feasible, and whether the inner solves or a kink stopped the search
- ends: the inputs and outputs that the user names
- reading, expressions: from Pyomo to a model in CasADi's expressions
- model, scaling: that model as plain data, and the sizes of its variables and constraints
- presolve, polyhedron: remove the further variables that need no optimising, and read the linear constraints
- reduced: the objective and constraints as functions of the links
- centre, blocks, gauge, facets: at which links the inner problem is feasible
- parametric, barrier, compiled: solve one program for many values of its parameters
"""

from importlib.util import find_spec

from qso.core.errors import QsoError

if missing := [name for name in ("pyomo", "casadi") if not find_spec(name)]:
    raise QsoError(
        f"solve_pyomo needs {' and '.join(missing)}: pip install {' '.join(missing)}, "
        "or qso with its extra `pyomo`"
    )
