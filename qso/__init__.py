"""Optimise expensive, noisy black-box simulators.

The public names load on first use, so that importing qso costs neither SciPy nor Ray.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from qso.version import __version__

if TYPE_CHECKING:
    from qso.core.errors import JournalError, ProblemError, QsoError, SimulationError
    from qso.core.problem import Constraint
    from qso.core.result import Calibration, Front, Gradient, Result, Selection
    from qso.core.risk import expectation, probability, quantile, std
    from qso.core.streams import Run
    from qso.core.variables import Choice, Integer, Real
    from qso.driver.api import calibrate, gradient, minimize, tradeoff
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
    "core.result": ("Calibration", "Front", "Gradient", "Result", "Selection"),
    "core.risk": ("expectation", "probability", "quantile", "std"),
    "core.streams": ("Run",),
    "core.variables": ("Choice", "Integer", "Real"),
    "driver.api": ("calibrate", "gradient", "minimize", "tradeoff"),
    "driver.optimizer": ("Optimizer", "Trial"),
    "driver.scipy_adapter": ("scipy_method",),
    "driver.selection": ("select",),
    "experiment": ("compare",),
    "master": ("Master",),
    "report": ("figures",),
    "simulators.external.command": ("Command",),
}

__all__ = [
    "Calibration",
    "Choice",
    "Command",
    "Constraint",
    "Front",
    "Gradient",
    "Integer",
    "JournalError",
    "Master",
    "Optimizer",
    "ProblemError",
    "QsoError",
    "Real",
    "Result",
    "Run",
    "Selection",
    "SimulationError",
    "Trial",
    "__version__",
    "calibrate",
    "compare",
    "expectation",
    "figures",
    "gradient",
    "minimize",
    "probability",
    "quantile",
    "scipy_method",
    "select",
    "std",
    "tradeoff",
]


def __getattr__(name: str) -> Any:
    if name == "nlp":
        return import_module("qso.nlp")
    for module in (module for module, names in _HOMES.items() if name in names):
        return getattr(import_module(f"qso.{module}"), name)
    raise AttributeError(f"module 'qso' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
