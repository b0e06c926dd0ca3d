"""Both directions between qso and SimOpt (the `simopt` extra), whose problems are used as they are."""

from typing import Any

PREFIX = "simopt:"


def __getattr__(name: str) -> Any:
    if name != "SimOptSolver":
        raise AttributeError(f"module 'qso.bridge' has no attribute {name!r}")
    from qso.bridge.solver import SimOptSolver

    return SimOptSolver
