"""What `qso check` says of a simulator's own gradients."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from qso.core.arrays import Array
from qso.core.jacobian import Differentiated
from qso.core.outputs import Layout
from qso.simulators.external.command import MATCHES

_ALLOWANCE = 0.1  # of an output's change, for what neither gradient shows of the way between the two points
_MOST_WARNINGS = 3


def check_gradients(start: Any, nearby: Any, step: Array) -> tuple[dict[str, int], list[str]]:
    """How many derivatives are known and how many outputs bear theirs out, and a warning for the others."""
    layout = Layout.of(start.outputs)
    own = [i for i in range(layout.size) if not (layout.names and layout.name_at(i).startswith(MATCHES))]
    known = np.isfinite(start.jacobian[own])
    counts, warnings = {"known": int(known.sum()), "all": known.size, "agreeing": 0}, []
    if not known.any():
        warnings.append("jac is set, but the simulator gave no derivative")
    if not (isinstance(nearby, Differentiated) and Layout.of(nearby.outputs) == layout):
        return counts, warnings
    changes, moved = layout.vector(nearby.outputs) - layout.vector(start.outputs), step != 0
    before, after = (outcome.jacobian[:, moved] @ step[moved] for outcome in (start, nearby))
    expected = (before + after) / 2
    allowed = np.abs(after - before) / 2 + _ALLOWANCE * np.abs(changes)
    for i in (i for i in own if np.isfinite(changes[i] - expected[i])):
        if abs(changes[i] - expected[i]) <= allowed[i]:
            counts["agreeing"] += 1
        elif len(warnings) < _MOST_WARNINGS:
            warnings.append(
                f"{layout.label(i)} changes by {changes[i]:.4g} from the start to a nearby point, but by its "
                f"gradients it should change by {expected[i]:.4g}. They are wrong, or right only on average"
            )
    return counts, warnings


def gradient_lines(counts: dict[str, int] | None) -> Iterator[str]:
    if counts and counts["known"]:
        yield f"It gives {counts['known']} of its {counts['all']} derivatives."
    if counts and counts["agreeing"]:
        yield f"The gradients of {counts['agreeing']} of its outputs agree with the change to a nearby point."
