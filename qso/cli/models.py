"""`qso models`: the built-in models and what is known about them."""

import json
from textwrap import fill
from typing import Any

from qso.models import MODELS, Model

_WIDTH = 100
_SIMOPT = 'model = "simopt:SAN-1" names a SimOpt problem; any with one objective will do (extra `simopt`).'


def show_models(as_json: bool) -> None:
    if as_json:
        print(json.dumps({name: _facts(model) for name, model in MODELS.items()}))
    else:
        print(*(_entry(name, model) for name, model in MODELS.items()), _SIMOPT, sep="\n\n")


def _facts(model: Model) -> dict[str, Any]:
    return {
        "summary": model.summary,
        "variables": model.variables,
        "dimension": model.dimension({}),
        "constraints": model.constraints,
        "optimum": model.optimum,
        "outputs": model.outputs,
        "parameters": model.parameters,
    }


def _entry(name: str, model: Model) -> str:
    # Values are written as a study takes them, and without spaces, so that no line breaks inside one.
    defaults = (f"{key}={json.dumps(value).replace(' ', '')}" for key, value in model.parameters.items())
    dimension = model.dimension({})
    rows = {
        "variables": f"{dimension} {model.variables}"
        if dimension
        else f"{model.variables}, number not fixed",
        "constraints": model.constraints,
        "optimum": model.optimum,
        "outputs": ", ".join(model.outputs),
        "parameters": ", ".join(defaults),
    }
    lines = (
        fill(text, _WIDTH, initial_indent=f"  {label:13}", subsequent_indent=" " * 15)
        for label, text in rows.items()
    )
    return "\n".join([f"{name}: {model.summary}", *lines])
