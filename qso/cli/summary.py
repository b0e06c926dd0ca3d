"""An answer in words."""

from collections.abc import Mapping, Sequence
from typing import Any

from qso.core.outputs import labelled

_MOST_OUTPUTS = 12


def named_point(names: Sequence[str], x: Sequence[float], integers: Sequence[bool]) -> dict[str, float]:
    """With each whole variable as an int, which JSON writes without a decimal point."""
    entries = zip(names, x, integers, strict=True)
    return {name: int(value) if whole and value % 1 == 0 else value for name, value, whole in entries}


def answer_lines(
    problem: Mapping[str, Any],
    x: Mapping[str, float],
    fun: float,
    outputs: Mapping[str, float] | Sequence[float],
    title: str = "",
) -> list[str]:
    """`problem` is as the journal describes it."""
    outputs = labelled(outputs)
    rows = [(title or ("maximum" if problem.get("maximize") else "minimum"), f"{fun:.6g}", ""), ("", "", "")]
    for (name, value), lower, upper in zip(x.items(), problem["lower"], problem["upper"], strict=True):
        note = (
            "fixed"
            if lower == upper == value
            else {lower: "at its lower bound", upper: "at its upper bound"}.get(value)
        )
        rows.append((name, str(value) if isinstance(value, int) else f"{value:.6g}", note or ""))
    rows += [("", "", ""), *((name, f"{value:.6g}", "output") for name, value in outputs.items())][
        : _MOST_OUTPUTS + 1
    ]
    if len(outputs) > _MOST_OUTPUTS:
        rows.append(("...", "", "see --json for all outputs"))
    names, values = (max(len(row[column]) for row in rows) for column in (0, 1))
    return [f"  {name:{names}}  {value:{values}}  {note}".rstrip() for name, value, note in rows]


def validation_lines(interval: Sequence[float] | None, validation: Mapping[str, Any] | None) -> list[str]:
    if not (interval and validation):
        return []
    rows = [("objective", interval, "")]
    if gain := validation["improvement"]:
        rows.append(
            (
                "gain over the start",
                gain,
                "" if gain[0] > 0 else "a loss" if gain[1] < 0 else "not established",
            )
        )
    rows += [
        (c["name"], c["interval"], "" if c["established"] else "not established")
        for c in validation["constraints"]
    ]
    width = max(len(name) for name, _, _ in rows)
    title = "{confidence:.0%} intervals from {replications} fresh replications:".format(**validation)
    return [
        "",
        title,
        *(f"  {name:{width}}  {low:.6g} to {high:.6g}  {note}".rstrip() for name, (low, high), note in rows),
    ]


def sentence(message: str) -> str:
    return f"{message[:1].upper()}{message[1:]}."


def counted(number: int, thing: str) -> str:
    return f"{number} {thing}" + "s" * (number != 1)


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.3g} s" if seconds < 1 else f"{seconds:.1f} s"
    return f"{seconds / 60:.1f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
