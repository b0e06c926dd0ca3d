"""What a form can offer: built-in models, methods, SimOpt's problems and solvers, and their factors."""

from collections.abc import Mapping
from functools import cache
from typing import Any, NamedTuple

from qso.bridge import PREFIX
from qso.models import MODELS
from qso.solvers.methods import METHODS


class Factor(NamedTuple):
    default: Any
    description: str = ""


class Offer(NamedTuple):
    description: str
    factors: dict[str, Factor]


def models() -> dict[str, Offer]:
    return {
        name: Offer(
            f"{model.summary} Its outputs: {', '.join(model.outputs)}.",
            {key: Factor(default) for key, default in model.parameters.items()},
        )
        for name, model in MODELS.items()
    }


def methods() -> dict[str, Offer]:
    return {
        name: Offer(
            "",
            {
                key: Factor(own.default, own.description or "")
                for key, own in method.options.model_fields.items()
            },
        )
        for name, method in {"auto": METHODS["trust-region"], **METHODS}.items()
    }


def model_named(name: object) -> Offer | None:
    return (simopt_problems() if str(name).startswith(PREFIX) else models()).get(str(name))


def method_named(name: object) -> Offer | None:
    text = str(name)
    return simopt_solvers().get(text) if text.startswith(PREFIX) else methods().get(text.lower())


@cache
def simopt_problems() -> dict[str, Offer]:
    """Empty without SimOpt, which takes seconds to import."""
    return {
        PREFIX + name: Offer(kind.class_name, _factors(kind.model_class.specifications | kind.specifications))
        for name, kind in _directory("problem")
        if kind.n_objectives == 1
    }


@cache
def simopt_solvers() -> dict[str, Offer]:
    return {
        PREFIX + name: Offer(kind.class_name, _factors(kind.specifications))
        for name, kind in _directory("solver")
    }


def _directory(kind: str) -> list[tuple[str, Any]]:
    try:
        import simopt.directory
    except ImportError:
        return []
    return sorted(getattr(simopt.directory, f"{kind}_directory").items())


def _factors(specifications: Mapping[str, Any]) -> dict[str, Factor]:
    return {
        name: Factor(own.get("default"), own.get("description") or "") for name, own in specifications.items()
    }
