"""qso as a method of `scipy.optimize.minimize`."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from qso.core.result import Step
from qso.driver.api import minimize

_KEYWORDS = inspect.signature(minimize).parameters.keys() - {"simulate", "x0", "objective", "options"}


def scipy_method(
    fun: Callable[..., float],
    x0: ArrayLike,
    args: tuple[Any, ...] = (),
    *,
    callback: Callable[..., Any] | None = None,
    **options: Any,
) -> Any:
    """For `scipy.optimize.minimize(fun, x0, method=qso.scipy_method)`.

    SciPy's `options` may hold the keywords of `qso.minimize`, the method's own options, `maxfev`
    (the budget) and `disp`. `tol` is the smallest radius. `jac` is used, but no Hessian.
    """
    jac = options.pop("jac", None)  # SciPy makes a function of jac=True, and None of "2-point"
    if given := [name for name in ("hess", "hessp") if options.pop(name, None)]:
        warnings.warn(f"qso does not use {' or '.join(given)}", RuntimeWarning, stacklevel=3)
    for theirs, ours in {"maxfev": "budget", "tol": "tolerance"}.items():
        if (value := options.pop(theirs, None)) is not None:
            options.setdefault(ours, value)
    if iterations := options.pop("maxiter", None):  # elsewhere an iteration costs a gradient's simulations
        options.setdefault("budget", iterations * (np.size(x0) + 1))
    display = options.pop("disp", False)
    keywords = {name: options.pop(name) for name in _KEYWORDS & options.keys()}

    def report(step: Step) -> object:
        assert callback
        if set(inspect.signature(callback).parameters) == {"intermediate_result"}:
            return callback(intermediate_result=OptimizeResult(x=step.x.copy(), fun=step.fun, nfev=step.nfev))
        return callback(step.x.copy())

    def simulate(x: Any) -> Any:
        return (fun(x, *args), jac(x, *args)) if callable(jac) else fun(x, *args)

    keywords |= {"callback": callback and report, "options": options, "jac": callable(jac)}
    result = minimize(simulate, x0, **keywords)
    if display:
        print(result)
    fields = {name: getattr(result, name) for name in ("x", "fun", "nfev", "success", "status", "message")}
    return OptimizeResult(fields, nit=result.rounds)
