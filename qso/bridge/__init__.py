"""Links to other tools: SimOpt in both directions (the `simopt` extra), and gest-api (the `gest` extra)."""

from importlib import import_module
from typing import Any

PREFIX = "simopt:"
_HOMES = {"SimOptSolver": "solver", "GestGenerator": "gest"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'qso.bridge' has no attribute {name!r}")
    return getattr(import_module(f"qso.bridge.{_HOMES[name]}"), name)
