"""The table of methods, with what each can do."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from qso.core.errors import ProblemError, suggest
from qso.core.settings import Table
from qso.numerics.space import Space
from qso.quadfit import coefficient_count
from qso.solvers import choices, compass, front, gradient, mixed, random, spsa, trust
from qso.solvers.protocol import Asking, Stop
from qso.solvers.search import Search
from qso.solvers.trust.constants import MOST_VARIABLES


@dataclass(frozen=True)
class Method:
    name: str
    solve: Callable[[Search, Space, Any], Asking[Stop]]
    options: type[Table]
    default_budget: Callable[[int], int]
    """For one replication a point, given the dimension."""
    max_dimension: int
    integers: bool = True
    constraints: bool = True
    """Whether it takes those that are not linear."""
    asynchronous: bool = False


def _default(search: Search, space: Space, options: trust.Options) -> Asking[Stop]:
    if search.problem.objectives > 1:
        return front.solve(search, space)
    return (choices if space.choices else mixed).solve(search, space, options)


METHODS = {
    method.name: method
    for method in [
        Method(
            "trust-region",
            _default,
            trust.Options,
            lambda n: 100 * (n + 1),
            MOST_VARIABLES,
            asynchronous=True,
        ),
        Method(
            "gradient",
            gradient.solve,
            gradient.Options,
            lambda n: 100 * coefficient_count(n),
            50,
            integers=False,
        ),
        Method("compass", compass.solve, compass.Options, lambda n: 100 * (n + 1), 100),
        Method(
            "spsa",
            spsa.solve,
            spsa.Options,
            lambda n: 400 + 20 * n,
            1000,
            integers=False,
            constraints=False,
        ),
        Method("random", random.solve, Table, lambda n: 100 * (n + 1), 1000),
    ]
}


def choose(name: str) -> Method:
    if (name := str(name).lower()) == "auto":
        return METHODS["trust-region"]
    if name not in METHODS:
        raise ProblemError(f"method: there is no {name!r}; {suggest(name, ['auto', *METHODS])}")
    return METHODS[name]
