"""The input file of each protocol. Pure."""

import json
import math
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

from qso.formats.numerals import WIDTH
from qso.simulators.external.placeholders import written

FILE_NAMES = {
    "plain": ("input.txt", "output.txt"),
    "json": ("input.json", "output.json"),
    "dakota": ("params.in", "results.out"),
    "nomad": ("input.txt", "output.txt"),
}
"""Of each protocol's input and results."""

_VALUE, _GRADIENT = 1, 2  # the bits of Dakota's active set vector


def values_text(variables: Mapping[str, float], separator: str) -> str:
    return separator.join(map(written, variables.values())) + "\n"


def json_text(
    variables: Mapping[str, float],
    parameters: Mapping[str, Any],
    seed: int,
    replication: int,
    jac: bool = False,
) -> str:
    variables, parameters = (
        {name: float(written(v)) if isinstance(v, float) else v for name, v in values.items()}
        for values in (variables, parameters)
    )
    content = {"variables": variables, "parameters": parameters, "seed": seed, "replication": replication}
    return json.dumps(content | ({"jac": True} if jac else {}), default=str) + "\n"


def state_variables(parameters: Mapping[str, Any]) -> dict[str, float | str]:
    """The parameters that Dakota's file can hold, in its order: reals, integers, then strings."""
    return {
        name: int(value) if kind is int else value
        for kind in (float, int, str)
        for name, value in parameters.items()
        if isinstance(value, kind) and (kind is not str or "\n" not in str(value))
    }


def derivative_variables(variables: Mapping[str, Any]) -> list[str]:
    """Those for which Dakota's gradients have entries: the continuous ones."""
    return [name for name, value in variables.items() if isinstance(value, float)]


def dakota_text(
    variables: Mapping[str, float],
    state: Mapping[str, Any],
    outputs: Sequence[str],
    seed: int,
    aprepro: bool,
    jac: bool = False,
) -> str:
    continuous = [(list(variables).index(name) + 1, name) for name in derivative_variables(variables)]
    # Drivers use the id to name files. It comes from the task, so that a retry has the same one.
    evaluation = 1 + zlib.crc32(repr((variables, seed)).encode()) % (2**31 - 1)

    def heading(value: int, standard: str, in_aprepro: str) -> tuple[object, str]:
        return value, in_aprepro if aprepro else standard

    rows = [
        heading(len(variables) + len(state), "variables", "DAKOTA_VARS"),
        *((_dakota_value(value, aprepro), name) for name, value in {**variables, **state}.items()),
        heading(len(outputs), "functions", "DAKOTA_FNS"),
        *((_VALUE + _GRADIENT * jac, f"ASV_{i}:{name}") for i, name in enumerate(outputs, 1)),
        heading(len(continuous), "derivative_variables", "DAKOTA_DER_VARS"),
        *((index, f"DVV_{i}:{name}") for i, (index, name) in enumerate(continuous, 1)),
        heading(0, "analysis_components", "DAKOTA_AN_COMPS"),
        heading(evaluation, "eval_id", "DAKOTA_EVAL_ID"),
        heading(0, "metadata", "DAKOTA_METADATA"),
    ]
    line = " " * 20 + "{{ {tag:<15} = {value!s:>22} }}\n" if aprepro else "{value!s:>43} {tag}\n"
    return "".join(line.format(value=value, tag=tag) for value, tag in rows)


def _dakota_value(value: float | str, aprepro: bool) -> str:
    """A real has an exponent, as Dakota writes it, unless that leaves too little room for its digits."""
    if isinstance(value, str):
        return f'"{value}"' if aprepro else value
    text = written(value)
    if isinstance(value, float) and math.isfinite(value):
        scientific = f"{float(text):.13e}"
        return scientific if len(scientific) <= WIDTH and float(scientific) == float(text) else text
    return text
