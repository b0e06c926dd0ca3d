"""An answer in words."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from qso.core.outputs import by_name, in_words, labelled, names_of
from qso.core.variables import Variables, value_in_words

_MOST_OUTPUTS, _MOST_CHECKS = 12, 30
_MOST_POINTS = 15  # of a front
_WIDEST = 20  # characters: a longer value, such as a series, does not widen its column


def answer_lines(
    variables: Variables,
    x: Sequence[float],
    bounds: tuple[Sequence[float | None], Sequence[float | None]],
    objectives: Mapping[str, float],
    outputs: Any,
    calibration: Mapping[str, Any] | None = None,
) -> list[str]:
    """`x` and its `bounds` are the solver's, and `calibration` is as the journal has it."""
    rows = [*((name, f"{value:.6g}", "") for name, value in objectives.items()), ("", "", "")]
    for i, ((name, coding), code, lower, upper) in enumerate(zip(variables.items(), x, *bounds, strict=True)):
        ends = {lower: "at its lower bound", upper: "at its upper bound"} if coding.ordered else {}
        notes = [
            _error(calibration, i) if calibration else "",
            "fixed" if lower == upper == code else ends.get(code),
        ]
        rows.append((name, value_in_words(coding.value(code)), ", ".join(filter(None, notes))))
    shown = (
        by_name(outputs) if names_of(outputs) or len(labelled(outputs)) > _MOST_OUTPUTS else labelled(outputs)
    )
    lines = [
        ("", "", ""),
        *((name, in_words(value), "output") for name, value in shown.items()),
    ]
    rows += lines[: _MOST_OUTPUTS + 1] + [("...", "", "see --json for all outputs")] * (
        len(lines) > _MOST_OUTPUTS + 1
    )
    names, values = (
        max(len(row[column]) for row in rows if len(row[column]) < _WIDEST or not column) for column in (0, 1)
    )
    return [f"  {name:{names}}  {value:{values}}  {note}".rstrip() for name, value, note in rows]


def objective_title(sign: int, calibrates: bool) -> str:
    return "sum of squares" if calibrates else "maximum" if sign < 0 else "minimum"


def named_calibration(calibration: Mapping[str, Any], names: Sequence[str]) -> dict[str, Any]:
    """For JSON."""
    return {
        "errors": dict(zip(names, calibration["errors"], strict=True)),
        "correlation": calibration["correlation"],
        **{key: [names[i] for i in calibration[key]] for key in ("undetermined", "at_bounds")},
        "warnings": calibration["warnings"],
    }


def calibration_lines(calibration: Mapping[str, Any] | None) -> list[str]:
    return [f"\nWarning: {warning}." for warning in calibration["warnings"]] if calibration else []


def front_lines(names: Sequence[str], points: Sequence[Mapping[str, Any]], noisy: bool) -> list[str]:
    """A table of points that have their `x` by name, and `fun` and `intervals` for the named objectives."""
    count = min(len(points), _MOST_POINTS)
    rows = [[*names, *points[0]["x"], ""]]
    for point in (points[round(i * (len(points) - 1) / max(count - 1, 1))] for i in range(count)):
        intervals = point["intervals"] or [None] * len(names)
        values = [
            f"{y:.6g}" if not ends or ends[0] == ends[1] else "{:.4g} ({:.4g} to {:.4g})".format(y, *ends)
            for y, ends in zip(point["fun"], intervals, strict=True)
        ]
        rows.append(
            [
                *values,
                *map(value_in_words, point["x"].values()),
                "feasibility is not established" * (not point["established"]),
            ]
        )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    title = f"The front has {counted(len(points), 'point')}" + f", of which {count} are shown" * (
        count < len(points)
    )
    if points[0]["intervals"]:
        title += (
            f", with 95% intervals from {min(point['replications'] for point in points)} fresh replications"
        )
    elif noisy:
        title += ", with a model's estimates that have not been rescored"
    return [f"{title}:", "", *("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)]


def _error(calibration: Mapping[str, Any], variable: int) -> str:
    error = calibration["errors"][variable]
    notes = [] if error is None or not math.isfinite(error) else [f"standard error {error:.2g}"]
    return ", ".join(notes + ["not determined"] * (variable in calibration["undetermined"]))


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
    checks = validation["constraints"]
    shown = (
        checks
        if len(checks) <= _MOST_CHECKS
        else sorted(checks, key=lambda c: c["established"])[:_MOST_CHECKS]
    )
    rows += [(c["name"], c["interval"], "" if c["established"] else "not established") for c in shown]
    width = max(len(name) for name, _, _ in rows)
    title = "{confidence:.0%} intervals from {replications} fresh replications:".format(**validation)
    return [
        "",
        title,
        *(f"  {name:{width}}  {low:.6g} to {high:.6g}  {note}".rstrip() for name, (low, high), note in rows),
        *[f"  and {len(checks) - len(shown)} more; see --json"] * (len(shown) < len(checks)),
    ]


def sentence(message: str) -> str:
    return f"{message[:1].upper()}{message[1:]}."


def counted(number: int, thing: str) -> str:
    return f"{number} {thing}" + "s" * (number != 1)


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.3g} s" if seconds < 1 else f"{seconds:.1f} s"
    return f"{seconds / 60:.1f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
