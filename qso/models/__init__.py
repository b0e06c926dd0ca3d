"""Built-in simulators, each a module with `simulate(x, run, **parameters)` and `OUTPUTS`."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from qso.models import ambulance, call_centre, estimation, mm1, newsvendor, rosenbrock, tandem, telemarketing

__all__ = [
    "MODELS",
    "Model",
    "ambulance",
    "call_centre",
    "estimation",
    "mm1",
    "newsvendor",
    "rosenbrock",
    "tandem",
    "telemarketing",
]


@dataclass(frozen=True)
class Model:
    """A simulator, and what can be known about it without running it."""

    simulate: Callable[..., Any]
    outputs: tuple[str, ...]
    dimension: Callable[[Mapping[str, Any]], int | None]
    """The number of variables needed, given the parameters that the user set. None if it is not fixed."""
    summary: str
    optimum: str
    """Of the model's usual problem, which is its study in configs/, with the default parameters."""
    variables: Literal["continuous", "integer"] = "continuous"
    constraints: Literal["bounds", "linear", "stochastic"] = "bounds"
    """The hardest kind in that problem."""

    @property
    def parameters(self) -> dict[str, Any]:
        """With their defaults."""
        arguments = inspect.signature(self.simulate).parameters.values()
        return {
            each.name: each.default
            for each in arguments
            if each.kind is each.KEYWORD_ONLY and each.name != "jac"
        }

    @property
    def gradients(self) -> bool:
        """Whether it gives its own, with `jac`."""
        return "jac" in inspect.signature(self.simulate).parameters


MODELS: dict[str, Model] = {
    "mm1": Model(
        mm1.simulate,
        mm1.OUTPUTS,
        lambda _: 1,
        summary="The service rate of a queue with one server.",
        optimum="minimum 0.85922 at 4.29716",
    ),
    "telemarketing": Model(
        telemarketing.simulate,
        telemarketing.OUTPUTS,
        lambda _: None,
        summary="The service rates of operators whose callers may be lost, on a rough sample path.",
        optimum="minimum about 1.183 near (1.64, 0.5, 0.5, 0.5)",
    ),
    "tandem": Model(
        tandem.simulate,
        tandem.OUTPUTS,
        lambda given: len(given.get("mvtf", tandem.MVTF)),
        summary="The flow rates along a line of machines that fail.",
        constraints="linear",
        optimum="minimum about 3.394 near (0.32, 0.31, 0.336, 0.30, 0.30)",
    ),
    "newsvendor": Model(
        newsvendor.simulate,
        newsvendor.OUTPUTS,
        lambda _: 1,
        summary="How many copies to buy before the day's demand is known.",
        variables="integer",
        optimum="maximum 3681.1 at 100",
    ),
    "call_centre": Model(
        call_centre.simulate,
        call_centre.OUTPUTS,
        lambda _: call_centre.SHIFTS,
        summary="The cheapest shifts that answer calls promptly in every hour of the day.",
        variables="integer",
        constraints="stochastic",
        optimum="unknown",
    ),
    "ambulance": Model(
        ambulance.simulate,
        ambulance.OUTPUTS,
        lambda _: None,
        summary="Where to base ambulances, two coordinates each, so that they reach calls soonest.",
        optimum="unknown",
    ),
    "estimation": Model(
        estimation.simulate,
        estimation.OUTPUTS,
        lambda _: 2,
        summary="The two parameters of a bivariate gamma distribution, by maximum likelihood.",
        optimum="maximum at (2, 5)",
    ),
    "rosenbrock": Model(
        rosenbrock.simulate,
        rosenbrock.OUTPUTS,
        lambda _: None,
        summary="Rosenbrock's valley for each pair of variables, with independent noise at every point.",
        optimum="minimum 0 at (1, ..., 1)",
    ),
}
