"""The input file of each protocol. Pure."""

import json
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

from qso.simulators.external.placeholders import written


def input_text(
    protocol: str,
    variables: Mapping[str, float],
    parameters: Mapping[str, Any],
    outputs: Sequence[str],
    seed: int,
    replication: int,
) -> str:
    if protocol == "json":
        content = {"variables": variables, "parameters": parameters, "seed": seed, "replication": replication}
        return json.dumps(content, default=str) + "\n"
    if protocol == "dakota":
        return _dakota(variables, outputs, seed)
    return (" " if protocol == "nomad" else "\n").join(map(written, variables.values())) + "\n"


def _dakota(variables: Mapping[str, float], outputs: Sequence[str], seed: int) -> str:
    continuous = [
        (i, name) for i, (name, value) in enumerate(variables.items(), 1) if isinstance(value, float)
    ]
    # Drivers use the id to name files. It comes from the task, so that a retry has the same one.
    evaluation = 1 + zlib.crc32(repr((variables, seed)).encode()) % (2**31 - 1)
    rows = [
        (len(variables), "variables"),
        *(
            (f"{value:.16e}" if isinstance(value, float) else value, name)
            for name, value in variables.items()
        ),
        (len(outputs), "functions"),
        *((1, f"ASV_{i}:{name}") for i, name in enumerate(outputs, 1)),
        (len(continuous), "derivative_variables"),
        *((index, f"DVV_{i}:{name}") for i, (index, name) in enumerate(continuous, 1)),
        (0, "analysis_components"),
        (evaluation, "eval_id"),
        (0, "metadata"),
    ]
    return "".join(f"{value!s:>43} {tag}\n" for value, tag in rows)
