"""Every simulation of a run, or its front, as CSV or JSON."""

import itertools
import json
from collections.abc import Iterator, Sequence
from typing import Any, TextIO

from qso.formats.spreadsheet import write_csv
from qso.report.record import Attempt, Run
from qso.storage.rundir import jsonable

_DETAILS = ("round", "worker", "platform", "started", "seconds")


def write_table(run: Run, stream: TextIO) -> None:
    """An error is cut to its first line, so that a simulation takes one line."""
    n, outputs, front = len(run.variables), run.output_names, _points_of_front(run)
    users = _distinct([*run.variables, *outputs], [], exact=True)
    replication, *own = _distinct(
        ["replication", "error", *_DETAILS, *["front"] * bool(run.objectives)], users, exact=False
    )
    rows = (
        [
            *x,
            a.replication,
            *map(a.outputs.get, outputs),
            a.headline or a.failure,
            *_details(a, front).values(),
        ]
        for x, a in _simulations(run)
    )
    write_csv(stream, [*users[:n], replication, *users[n:], *own], rows)


def write_json(run: Run, stream: TextIO) -> None:
    """An array with one simulation on each line."""
    front = _points_of_front(run)
    stream.write("[")
    for i, (x, attempt) in enumerate(_simulations(run)):
        row = {
            "x": dict(zip(run.variables, x, strict=True)),
            "replication": attempt.replication,
            "outputs": jsonable(attempt.outputs) or None,
            "failure": attempt.failure,
            "error": attempt.error,
        }
        stream.write((",\n" if i else "\n") + json.dumps(row | _details(attempt, front)))
    stream.write("\n]\n")


def write_front(run: Run, stream: TextIO, as_json: bool) -> None:
    names = [objective["name"] for objective in run.objectives]
    if as_json:
        stream.write(json.dumps({"objectives": names, "front": run.front}) + "\n")
        return
    noisy = any(point["intervals"] for point in run.front)
    outputs = [
        name
        for name in dict.fromkeys(name for point in run.front for name in point["outputs"])
        if name not in names
    ]
    intervals = [*(f"{name} ({end})" for name in names for end in ("lower", "upper")), "established"] * noisy
    rows = (
        [
            *point["x"].values(),
            *point["fun"],
            *([*itertools.chain(*point["intervals"]), str(point["established"]).lower()] if noisy else ()),
            *map(point["outputs"].get, outputs),
        ]
        for point in run.front
    )
    write_csv(stream, _distinct([*run.variables, *names, *intervals, *outputs], [], exact=True), rows)


def _simulations(run: Run) -> Iterator[tuple[Sequence[Any], Attempt]]:
    for attempt in run.simulations:
        same = len(attempt.x) == len(
            run.variables
        )  # the variables may change until a simulation has succeeded
        yield list(run.codings.named(attempt.x).values()) if same else [None] * len(run.variables), attempt


def _points_of_front(run: Run) -> set[tuple[float, ...]] | None:
    return {tuple(point["x"]) for point in run.front_facts or ()} if run.objectives else None


def _details(attempt: Attempt, front: set[tuple[float, ...]] | None) -> dict[str, Any]:
    details = {name: getattr(attempt, name) for name in _DETAILS}
    return details if front is None else details | {"front": int(tuple(attempt.x) in front)}


def _distinct(names: Sequence[str], taken: Sequence[str], exact: bool) -> list[str]:
    """Add underscores to a name that is taken, until it is like no other."""
    key = str if exact else str.casefold
    used, wanted = set(map(key, taken)), set(map(key, names))
    distinct = []
    for name in names:
        if key(name) in used:
            while key(name) in used or key(name) in wanted:
                name += "_"
        used.add(key(name))
        distinct.append(name)
    return distinct
