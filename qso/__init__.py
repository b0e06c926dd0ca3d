"""Optimise expensive, noisy black-box simulators.

The public names load on first use, so that importing qso costs neither SciPy nor Ray.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from qso.version import __version__

if TYPE_CHECKING:
    from qso.errors import JournalError, ProblemError, QsoError, SimulationError
    from qso.experiment import compare
    from qso.master import Master
    from qso.optimize import gradient, minimize
    from qso.problem import Constraint
    from qso.report import figures
    from qso.result import Gradient, Result, Selection
    from qso.scipy_adapter import scipy_method
    from qso.selection import select
    from qso.simulators.external.command import Command
    from qso.streams import Run

_HOMES = {
    "Command": "simulators.external.command",
    "Constraint": "problem",
    "Gradient": "result",
    "JournalError": "errors",
    "Master": "master",
    "ProblemError": "errors",
    "QsoError": "errors",
    "Result": "result",
    "Run": "streams",
    "Selection": "result",
    "SimulationError": "errors",
    "select": "selection",
    "compare": "experiment",
    "figures": "report",
    "gradient": "optimize",
    "minimize": "optimize",
    "scipy_method": "scipy_adapter",
}

__all__ = [
    "Command",
    "Constraint",
    "Gradient",
    "JournalError",
    "Master",
    "ProblemError",
    "QsoError",
    "Result",
    "Run",
    "Selection",
    "SimulationError",
    "__version__",
    "compare",
    "figures",
    "gradient",
    "minimize",
    "scipy_method",
    "select",
]


def __getattr__(name: str) -> Any:
    if name == "nlp":
        return import_module("qso.nlp")
    if name not in _HOMES:
        raise AttributeError(f"module 'qso' has no attribute {name!r}")
    return getattr(import_module(f"qso.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
