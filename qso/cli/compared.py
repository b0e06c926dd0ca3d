"""`qso status`, `qso report` and `qso export` on the directory of a comparison.

Its journal holds whole runs of solvers, not simulations, and its results are files beside that.
"""

import csv
import json
from pathlib import Path

from qso.cli.terminal import output_to
from qso.core.errors import JournalError
from qso.storage.journal import FILE, Reader

_RESULTS = {"report": "report.html", "measures": "measures.csv", "curves": "curves.csv"}
_LABELS = ("measure", "problem", "solver")
_HEADLINES = {
    "finished": "The comparison is finished.",
    "running": "The comparison is running.",
    "interrupted": "The comparison was interrupted; the same command resumes it.",
}
_UNWRITTEN = "qso compare writes its results there, as does the method `write` in Python"


def is_comparison(run_dir: Path) -> bool:
    if not (run_dir / FILE).exists():  # `Comparison.write` takes any folder
        return all((run_dir / name).is_file() for name in _RESULTS.values())
    with Reader(run_dir) as journal:
        return bool((journal.fact("problem") or {}).get("comparison"))


def show_comparison(run_dir: Path, as_json: bool) -> None:
    state, tasks = _progress(run_dir)
    files = {
        key: str(run_dir / name)
        for key, name in _RESULTS.items()
        if state == "finished" and (run_dir / name).is_file()
    }
    if as_json:
        print(json.dumps({"state": state, "tasks": tasks, **files}))
        return
    print(_HEADLINES[state] + f" {tasks} tasks are done." * bool(tasks))
    for key, file in files.items():
        print(f"{key.capitalize()}: {file}")
    if state == "finished" and not files:
        print(f"{run_dir} has no report yet: {_UNWRITTEN}.")


def report_comparison(run_dir: Path, output: Path | None) -> None:
    page = _result(run_dir, "report")
    if output:
        with output_to(output) as stream:
            stream.write(page.read_text(encoding="utf-8"))
    print(output or page)


def export_comparison(run_dir: Path, output: Path | None, as_json: bool) -> None:
    with (
        _result(run_dir, "measures").open(encoding="utf-8", newline="") as table,
        output_to(output) as stream,
    ):
        if not as_json:
            stream.write(table.read())
            return
        rows = (
            {name: cell if name in _LABELS else float(cell) if cell else None for name, cell in row.items()}
            for row in csv.DictReader(table)
        )
        stream.write("[\n" + ",\n".join(map(json.dumps, rows)) + "\n]\n")


def _progress(run_dir: Path) -> tuple[str, int | None]:
    if not (run_dir / FILE).exists():
        return "finished", None
    with Reader(run_dir) as journal:
        totals = journal.totals()
        return journal.progress(), totals["nfev"] - totals["failures"]


def _result(run_dir: Path, key: str) -> Path:
    """Until a comparison is finished, any files beside it are those of an earlier experiment."""
    if (state := _progress(run_dir)[0]) != "finished":
        raise JournalError(
            f"{run_dir} holds a comparison that is {state}; it has results once qso compare ends"
        )
    if not (file := run_dir / _RESULTS[key]).is_file():
        raise JournalError(f"{run_dir} holds a comparison, but no {file.name}; {_UNWRITTEN}")
    return file
