"""`qso status`: a run as its journal shows it."""

import json
import time
from pathlib import Path
from typing import Any

from qso.cli.compared import is_comparison, show_comparison
from qso.cli.summary import answer_lines, counted, duration, named_point, sentence
from qso.core.errors import JournalError, at
from qso.core.result import gap_sentence
from qso.storage.journal import Reader
from qso.storage.rundir import jsonable


def run_directory(given: Path) -> Path:
    """A study stands for its run."""
    if not (given.suffix == ".toml" and given.is_file()):
        return given
    from qso.formats.toml import read_toml  # which is slow to import

    with at(given):
        solver = read_toml(given).get("solver")
    named = solver.get("run_dir") if isinstance(solver, dict) else None
    return given.parent / str(named or f"{given.stem}.qso")


def show_run(run_dir: Path, as_json: bool) -> None:
    if is_comparison(run_dir := run_directory(run_dir)):
        show_comparison(run_dir, as_json)
        return
    with Reader(run_dir) as journal:
        if (problem := journal.fact("problem")) is None:
            raise JournalError(f"the run in {run_dir} has not begun")
        status = _status(journal, -1 if problem.get("maximize") else 1)
    print(json.dumps(jsonable(status)) if as_json else "\n".join(_lines(status, problem)))


def _status(journal: Reader, sign: int) -> dict[str, Any]:
    state, result = journal.progress(), journal.fact("result")
    status = {
        "state": state,
        "message": result and result["message"],
        "budget": journal.fact("settings")["budget"],
        **journal.totals(),
    }
    for best in journal.recommendations()[-1:]:
        integers = journal.fact("problem").get("integers") or [False] * len(best.x)
        x = named_point(journal.fact("simulator")["variables"], best.x, integers)
        status |= {"x": x, "fun": sign * best.fun, "outputs": best.outputs, "feasible": not best.violation}
    if result and result.get("x"):  # rescored, if the run was validated
        status |= {"fun": sign * result["fun"], "outputs": result["outputs"], "gap": result.get("gap")}
    return status


def _lines(status: dict[str, Any], problem: dict[str, Any]) -> list[str]:
    headlines = {"running": "running", "interrupted": "interrupted; the same command resumes it"}
    lines = [sentence(headlines.get(status["state"]) or status["message"]), ""]
    if "x" in status:
        lines += ["  No feasible point yet. The nearest:"] * (not status["feasible"])
        lines += [*answer_lines(problem, status["x"], status["fun"], status["outputs"]), ""]
        lines += [] if status.get("gap") is None else [gap_sentence(status["gap"]), ""]
    lines.append(
        "{nfev}{of} simulations, {failures} failed, {retries} retries.".format(
            **status, of=f" of {status['budget']}" * bool(status["budget"])
        )
    )
    if status["seconds_per_simulation"] is not None:
        each, ago = (
            duration(status["seconds_per_simulation"]),
            duration(max(time.time() - status["last_result_at"], 0)),
        )
        lines.append(f"{each} each on {counted(status['workers'], 'worker')}; the last ended {ago} ago.")
    if status["last_failure"]:
        lines.append(f"Last failure: {status['last_failure'].splitlines()[0]}")
    return lines
