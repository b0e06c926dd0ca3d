"""`qso status`: a run as its journal shows it."""

import json
import time
from pathlib import Path
from typing import Any

from qso.cli.compared import is_comparison, show_comparison
from qso.cli.summary import (
    answer_lines,
    calibration_lines,
    counted,
    duration,
    front_lines,
    named_calibration,
    objective_title,
    sentence,
)
from qso.core.errors import JournalError, at
from qso.core.result import gap_sentence
from qso.core.variables import Variables
from qso.driver.presentation import own_outputs
from qso.report.front import stated_front
from qso.storage.journal import Reader
from qso.storage.rundir import jsonable, run_dir_of


def run_directory(given: Path) -> Path:
    """A study stands for its run."""
    if not (given.suffix == ".toml" and given.is_file()):
        return given
    from qso.formats.toml import read_toml  # which is slow to import

    with at(given):
        solver = read_toml(given).get("solver")
    named = solver.get("run_dir") if isinstance(solver, dict) else None
    return run_dir_of(given, str(named) if named else None)


def show_run(run_dir: Path, as_json: bool) -> None:
    if is_comparison(run_dir := run_directory(run_dir)):
        show_comparison(run_dir, as_json)
        return
    with Reader(run_dir) as journal:
        if (problem := journal.fact("problem")) is None:
            raise JournalError(f"the run in {run_dir} has not begun")
        status, lines = _status(journal, problem)
    print(json.dumps(jsonable(status)) if as_json else "\n".join(_lines(status, lines)))


def _status(journal: Reader, problem: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """For JSON; and the lines that show its answer."""
    state, result = journal.progress(), journal.fact("result") or {}
    status = {
        "state": state,
        "message": result.get("message"),
        "budget": journal.fact("settings")["budget"],
        **journal.totals(),
    }
    variables = Variables.described(journal.fact("simulator")["variables"], problem)
    if objectives := problem.get("objectives"):
        names, front = (
            [own["name"] for own in objectives],
            stated_front(journal.fact("front"), variables, objectives),
        )
        return status | {"objectives": names, "front": front}, front_lines(
            names, front, journal.fact("settings")["stochastic"]
        ) if front else []
    if not (steps := journal.recommendations()):
        return status, []
    best, sign, calibration = steps[-1], -1 if problem.get("maximize") else 1, result.get("calibration")
    status |= {
        "x": variables.named(best.x),
        "fun": sign * best.fun,
        "outputs": own_outputs(best.outputs),
        "feasible": not best.violation,
    }
    if result.get("x"):  # rescored, if the run was validated
        status |= {
            "fun": sign * result["fun"],
            "outputs": own_outputs(result["outputs"]),
            "gap": result.get("gap"),
        }
    status |= named_calibration(calibration, list(variables)) if calibration else {}
    objective, bounds = (
        {objective_title(sign, "observations" in problem): status["fun"]},
        (problem["lower"], problem["upper"]),
    )
    return status, [
        *["  No feasible point yet. The nearest:"] * (not status["feasible"]),
        *answer_lines(variables, best.x, bounds, objective, status["outputs"], calibration),
        *calibration_lines(calibration),
        *([] if status.get("gap") is None else ["", gap_sentence(status["gap"])]),
    ]


def _lines(status: dict[str, Any], answer: list[str]) -> list[str]:
    headlines = {"running": "running", "interrupted": "interrupted; the same command resumes it"}
    lines = [sentence(headlines.get(status["state"]) or status["message"]), "", *answer, *[""] * bool(answer)]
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
