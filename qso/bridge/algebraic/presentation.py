"""Put a result in the model's own terms, for the user and for the run directory."""

import re
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from qso.bridge.algebraic.model import Rows
from qso.bridge.algebraic.reading import Source
from qso.core.result import Result
from qso.storage.journal import Journal
from qso.storage.rundir import jsonable

ROWS = "the model's constraints"
"""The search knows them as one vector of this name."""


def statement(source: Source) -> dict[str, Any]:
    """The problem in words, as a study gives it to the journal."""
    return {"minimize" if source.sign > 0 else "maximize": source.objective}


def named(result: Result, rows: Rows) -> Result:
    """With the constraints' own names and units."""
    message = re.sub(rf"{ROWS}(?:\[(\d+)\])?", lambda found: rows.names[int(found[1] or 0)], result.message)
    if validation := result.validation:
        checks = [
            replace(
                c,
                name=name,
                value=unit * c.value,
                interval=_times(unit, c.interval),
                lower=unit * c.lower,
                upper=unit * c.upper,
            )
            for c, name, unit in zip(validation.constraints, rows.names, rows.unit.tolist(), strict=True)
        ]
        validation = replace(validation, constraints=checks)
    return replace(result, message=message, validation=validation)


def signed(result: Result, sign: int) -> Result:
    """With the objective as it was stated, and not as it was minimised."""
    validation = result.validation
    return replace(
        result,
        fun=sign * result.fun,
        interval=result.interval and _times(sign, result.interval),
        history=[replace(step, fun=sign * step.fun) for step in result.history],
        validation=validation and replace(validation, interval=_times(sign, validation.interval)),
    )


def note_verdict(run_dir: Path, result: Result) -> None:
    """It replaces the search's own, so that a report claims no more than the result."""
    fields = {name: getattr(result, name) for name in ("status", "message", "fun", "outputs", "gap")}
    fields["validation"] = result.validation and asdict(result.validation)
    with Journal(run_dir) as journal:
        journal.state(result=(journal.fact("result") or {}) | jsonable(fields))


def _times(factor: float, ends: tuple[float, float]) -> tuple[float, float]:
    low, high = sorted(float(factor * end) for end in ends)
    return low, high
