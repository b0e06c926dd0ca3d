"""Every simulation of a run, as CSV or JSON."""

import json
from collections.abc import Iterator, Sequence
from typing import Any, TextIO

from qso.formats.spreadsheet import write_csv
from qso.report.record import Attempt, Run
from qso.storage.rundir import jsonable

_DETAILS = ("round", "worker", "platform", "started", "seconds")


def write_table(run: Run, stream: TextIO) -> None:
    """An error is cut to its first line, so that a simulation takes one line."""
    n, outputs = len(run.variables), run.output_names
    users = _distinct([*run.variables, *outputs], [], exact=True)
    replication, *own = _distinct(["replication", "error", *_DETAILS], users, exact=False)
    rows = (
        [*x, a.replication, *map(a.outputs.get, outputs), a.headline or a.failure, *_details(a).values()]
        for x, a in _simulations(run)
    )
    write_csv(stream, [*users[:n], replication, *users[n:], *own], rows)


def write_json(run: Run, stream: TextIO) -> None:
    """An array with one simulation on each line."""
    stream.write("[")
    for i, (x, attempt) in enumerate(_simulations(run)):
        row = {
            "x": dict(zip(run.variables, x, strict=True)),
            "replication": attempt.replication,
            "outputs": jsonable(attempt.outputs) or None,
            "failure": attempt.failure,
            "error": attempt.error,
        }
        stream.write((",\n" if i else "\n") + json.dumps(row | _details(attempt)))
    stream.write("\n]\n")


def _simulations(run: Run) -> Iterator[tuple[Sequence[float | None], Attempt]]:
    integers = run.integers.tolist()
    for attempt in run.simulations:
        if len(attempt.x) != len(integers):  # the variables may change until a simulation has succeeded
            yield [None] * len(integers), attempt
        else:
            pairs = zip(attempt.x, integers, strict=True)
            yield [int(x) if whole and x % 1 == 0 else x for x, whole in pairs], attempt


def _details(attempt: Attempt) -> dict[str, Any]:
    return {name: getattr(attempt, name) for name in _DETAILS}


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
