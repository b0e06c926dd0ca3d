"""Optimise expensive, noisy black-box simulators.

The public names load on first use, so that importing qso costs neither SciPy nor Ray.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from qso.version import __version__

if TYPE_CHECKING:
    from qso.core.errors import JournalError, ProblemError, QsoError, SimulationError
    from qso.core.problem import Constraint
    from qso.core.result import Gradient, Result, Selection
    from qso.core.streams import Run
    from qso.driver.api import gradient, minimize
    from qso.driver.optimizer import Optimizer, Trial
    from qso.driver.scipy_adapter import scipy_method
    from qso.driver.selection import select
    from qso.experiment import compare
    from qso.master import Master
    from qso.report import figures
    from qso.simulators.external.command import Command

_HOMES = {
    "core.errors": ("JournalError", "ProblemError", "QsoError", "SimulationError"),
    "core.problem": ("Constraint",),
    "core.result": ("Gradient", "Result", "Selection"),
    "core.streams": ("Run",),
    "driver.api": ("gradient", "minimize"),
    "driver.optimizer": ("Optimizer", "Trial"),
    "driver.scipy_adapter": ("scipy_method",),
    "driver.selection": ("select",),
    "experiment": ("compare",),
    "master": ("Master",),
    "report": ("figures",),
    "simulators.external.command": ("Command",),
}

__all__ = [
    "Command",
    "Constraint",
    "Gradient",
    "JournalError",
    "Master",
    "Optimizer",
    "ProblemError",
    "QsoError",
    "Result",
    "Run",
    "Selection",
    "SimulationError",
    "Trial",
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
    for module in (module for module, names in _HOMES.items() if name in names):
        return getattr(import_module(f"qso.{module}"), name)
    raise AttributeError(f"module 'qso' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
