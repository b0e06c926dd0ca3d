"""Built-in simulators, each a module with `simulate(x, run, **parameters)` and `OUTPUTS`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from qso.models import mm1, tandem, telemarketing

__all__ = ["MODELS", "Model", "mm1", "tandem", "telemarketing"]


@dataclass(frozen=True)
class Model:
    """A simulator, and what can be known about it without running it."""

    simulate: Callable[..., dict[str, float]]
    outputs: tuple[str, ...]
    dimension: Callable[[Mapping[str, Any]], int | None]
    """The number of variables needed, given the parameters that the user set. None for any."""


MODELS: dict[str, Model] = {
    "mm1": Model(mm1.simulate, mm1.OUTPUTS, lambda _: 1),
    "telemarketing": Model(telemarketing.simulate, telemarketing.OUTPUTS, lambda _: None),
    "tandem": Model(tandem.simulate, tandem.OUTPUTS, lambda given: len(given.get("mvtf", tandem.MVTF))),
}
