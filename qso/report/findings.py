"""The page's words and numbers, as plain text."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qso.core.outputs import by_name, in_words, labelled, names_of
from qso.core.result import Status, gap_sentence
from qso.core.variables import value_in_words
from qso.driver.presentation import own_outputs
from qso.report.record import Attempt, Run
from qso.report.usage import time_unit

_LONGEST_ERROR, _MOST_UNNAMED, _MOST_CORRELATED = 4000, 40, 12
_NUMBER = re.compile(r"0x[0-9a-f]+|-?\d+\.?\d*(e[-+]?\d+)?")


class Verdict(NamedTuple):
    good: bool
    text: str


class FailureGroup(NamedTuple):
    kind: str
    headline: str
    attempts: int
    final: int
    where: str
    error: str


def number(value: float | None) -> str:
    return "–" if value is None or np.isnan(value) else f"{value + 0.0:.6g}"


def between(ends: Sequence[float | None] | None) -> str:
    return " to ".join(map(number, ends)) if ends else "–"


def headline(run: Run) -> str:
    if run.state == "running":
        return "The run is still going. Run qso report again to bring this page up to date."
    if run.state == "interrupted":
        return "The run stopped before its end. The command that began it resumes it."
    message = str(run.result.get("message") or "finished")
    return f"{message[:1].upper()}{message[1:]}."


def counts(run: Run) -> dict[str, str]:
    budget = run.settings.get("budget")
    found = {
        "simulations": f"{len(run.simulations):,}" + (f" of {budget:,}" if budget else ""),
        "failed": f"{sum(a.failed for a in run.simulations):,}",
        "retries": f"{sum(a.failed and not a.final for a in run.attempts):,}",
    }
    if run.attempts:
        usage = run.usage
        unit, length = time_unit(usage.span)
        found |= {
            "time": f"{usage.span / length:.3g} {unit}",
            "workers": f"{len(usage.lanes):,}",
            "idle": f"{1 - usage.busy_share:.0%}",
        }
    return found | {key: str(run.settings[key]) for key in ("method", "batch", "seed") if key in run.settings}


def verdicts(run: Run) -> list[Verdict]:
    """What is established about the answer, and what is not."""
    if run.answer is None:
        return []
    found, validation = [], run.validation
    if run.result.get("status") == Status.INFEASIBLE or (run.answer.violation and not validation):
        found.append(
            Verdict(False, "This point is infeasible. It is the nearest to feasible that was found.")
        )
    if (gap := run.result.get("gap")) is not None:
        found.append(Verdict(run.result.get("status") == Status.CONVERGED, gap_sentence(gap)))
    found += [
        Verdict(False, f"{text[:1].upper()}{text[1:]}.") for text in run.calibration.get("warnings", ())
    ]
    if not validation:
        if run.settings.get("stochastic", any(attempt.replication for attempt in run.attempts)):
            text = "The answer has not been rescored on fresh replications, so its value may be optimistic."
            found.append(Verdict(False, text))
        return found
    if improvement := validation.get("improvement"):
        if run.has_improved:
            found.append(Verdict(True, f"It improves on the start by {between(improvement)}."))
        elif improvement[1] is not None and improvement[1] < 0:
            found.append(
                Verdict(
                    False, f"Its objective is worse than the start's: the gain is {between(improvement)}."
                )
            )
        elif run.result.get("status") != Status.INFEASIBLE:
            text = f"Improvement over the start is not established: the gain is {between(improvement)}."
            found.append(Verdict(False, text))
    else:
        found.append(Verdict(False, "Improvement over the start is not established: it was not measured."))
    doubtful = not all(constraint.get("established") for constraint in validation.get("constraints") or ())
    if doubtful or validation.get("feasible") is False:
        text = "Feasibility is not established: a constraint's interval is not within its limits."
        found.append(Verdict(False, text))
    elif validation.get("constraints"):
        found.append(Verdict(True, "Feasibility is established: each interval is within its limits."))
    return found


def variable_rows(run: Run) -> list[tuple[str, str, str, str, str, str]]:
    """Name, value, standard error, start, bounds, and a note."""
    if run.answer is None:
        return []
    rows, errors = [], run.calibration.get("errors") or [None] * len(run.variables)
    stated = (run.stated("start", np.nan), run.stated("lower", -np.inf), run.stated("upper", np.inf))
    for i, ((name, coding), x, start, low, high) in enumerate(
        zip(run.codings.items(), run.answer.x, *map(np.ndarray.tolist, stated), strict=True)
    ):
        at_a_bound = (x in (low, high) and coding.ordered) or i in run.calibration.get("at_bounds", ())
        note = "fixed" if low == high else "at a bound" * at_a_bound
        note = "not determined" if i in run.calibration.get("undetermined", ()) else note
        listed = f"{len(coding.choices)} choices" if not (coding.ordered and coding.is_numeric) else ""
        bounds = listed or _limits(coding.relaxed(low), coding.relaxed(high))
        error = "–" if errors[i] is None else f"{errors[i]:.2g}"
        rows.append(
            (
                name,
                value_in_words(coding.value(x)),
                error,
                "–" if np.isnan(start) else value_in_words(coding.value(start)),
                bounds,
                note,
            )
        )
    return rows


def output_rows(run: Run) -> list[tuple[str, str]]:
    outputs = own_outputs(run.answer.outputs) if run.answer else {}
    shown = (
        by_name(outputs) if names_of(outputs) or len(labelled(outputs)) > _MOST_UNNAMED else labelled(outputs)
    )
    return [(name, in_words(y).replace("nan", "–")) for name, y in shown.items()]


def correlation_rows(run: Run) -> list[list[str]]:
    """With a header. Of many variables, those that are most correlated with another."""
    if not run.calibration:
        return []
    matrix = np.array(run.calibration["correlation"], float)
    known = np.flatnonzero(np.isfinite(np.diag(matrix)))
    strength = np.abs(matrix - np.eye(len(matrix)))[np.ix_(known, known)].max(axis=1, initial=0.0)
    shown = np.sort(known[np.argsort(-strength, kind="stable")[:_MOST_CORRELATED]])
    rows = [
        [run.variables[i], *(f"{matrix[i, j]:.2f}" if j < i else "" for j in shown[:-1])] for i in shown[1:]
    ]
    return [["correlation", *(run.variables[j] for j in shown[:-1])], *rows] if rows else []


def front_rows(run: Run) -> list[list[str]]:
    """With a header."""
    rows = [[*(objective["name"] for objective in run.objectives), *run.variables, ""]]
    for point in run.front:
        pairs = zip(point["fun"], point["intervals"] or [None] * len(point["fun"]), strict=True)
        values = [
            number(value) + f" ({between(ends)})" * bool(ends and ends[0] != ends[1]) for value, ends in pairs
        ]
        rows.append(
            [
                *values,
                *map(value_in_words, point["x"].values()),
                "feasibility is not established" * (not point["established"]),
            ]
        )
    return rows if run.front else []


def constraint_rows(run: Run) -> list[tuple[str, str, str, str, bool]]:
    """Name, value, interval, limits, and whether it is established."""
    constraints: list[dict[str, Any]] = run.validation.get("constraints") or []
    return [
        (
            str(c.get("name", "")),
            number(c.get("value")),
            between(c.get("interval")),
            _limits(c.get("lower"), c.get("upper")),
            bool(c.get("established")),
        )
        for c in constraints
    ]


def failure_groups(run: Run) -> list[FailureGroup]:
    """Failures whose first lines differ only in their numbers are one group. The largest comes first."""
    groups: dict[tuple[str, str], list[Attempt]] = defaultdict(list)
    for attempt in run.attempts:
        if attempt.failed:
            groups[attempt.failure or "", _NUMBER.sub("0", attempt.headline)].append(attempt)
    found = []
    for (kind, _), members in sorted(groups.items(), key=lambda item: -len(item[1])):
        last = members[-1]
        point = ", ".join(
            f"{name} = {coding.value(x)!r}"
            for (name, coding), x in zip(run.codings.items(), last.x, strict=False)
        )
        where = f"{_cut(point, _LONGEST_ERROR)}; replication {last.replication}, on {last.worker}"
        final, error = sum(a.final for a in members), _cut(last.error or "", _LONGEST_ERROR)
        found.append(FailureGroup(kind, _cut(last.headline, 240), len(members), final, where, error))
    return found


def worker_rows(run: Run) -> list[tuple[str, str, str, str]]:
    """Name, attempts, failed attempts, and the share of the time that it was busy."""
    if not run.attempts:
        return []
    usage = run.usage
    attempts, failed, seconds = (
        np.bincount(usage.lane, weights)
        for weights in (None, [attempt.failed for attempt in run.attempts], usage.end - usage.start)
    )
    return [
        (name, f"{attempts[i]:,}", f"{failed[i]:,.0f}", f"{min(seconds[i] / usage.span, 1.0):.0%}")
        for i, name in enumerate(usage.lanes)
    ]


def _limits(lower: float | None, upper: float | None) -> str:
    low, high = (number(end) if end is not None and np.isfinite(end) else "" for end in (lower, upper))
    if low and high:
        return f"= {low}" if lower == upper else f"{low} to {high}"
    return f"≥ {low}" if low else f"≤ {high}" if high else "–"


def _cut(text: str, room: int) -> str:
    return text if len(text) <= room else f"{text[: room // 2]} … {text[-room // 2 :]}"
