"""Links to other tools, each with an extra of its name: SimOpt in both directions, gest-api and Pyomo."""

from importlib import import_module
from typing import Any

PREFIX = "simopt:"
_HOMES = {"SimOptSolver": "solver", "GestGenerator": "gest", "solve_pyomo": "algebraic.link"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'qso.bridge' has no attribute {name!r}")
    return getattr(import_module(f"qso.bridge.{_HOMES[name]}"), name)
