"""`qso run`."""

import json
import os
import signal
import sys
import time
from contextlib import chdir
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from qso.cli.progress import progress
from qso.cli.summary import answer_lines, duration, sentence
from qso.cli.terminal import interrupt_on_signals, prints_to_stderr
from qso.master import Master
from qso.result import Result, Status
from qso.rundir import jsonable, set_aside
from qso.search import Context, search
from qso.study import Study, build_study, read_document
from qso.study.keys import at


@dataclass(frozen=True)
class Request:
    """The command line."""

    study: Path
    workers: int | None
    run_dir: Path | None
    ray: str | None
    fresh: bool
    same_simulator: bool


def run_study(request: Request, as_json: bool) -> int:
    """Returns the exit status."""
    os.environ.setdefault("RAY_SCHEDULER_EVENTS", "0")  # qso itself says what it waits for
    started, file = time.monotonic(), request.study
    interrupt_on_signals()
    with at(file):
        document = read_document(file)
    run_dir = request.run_dir or file.parent / (document.solver.run_dir or f"{file.stem}.qso")
    folder, where = file.absolute().parent, run_dir.absolute()
    try:
        with prints_to_stderr(), chdir(folder), at(file):  # a simulator finds its files beside the study
            study = build_study(document, folder)
            result = _search(study, request, where)
        status = int(result.status == Status.INFEASIBLE)
    except KeyboardInterrupt as interrupt:
        status = 128 + getattr(interrupt, "number", signal.SIGINT)
        print("qso: interrupted; the same command resumes the run", file=sys.stderr)
        if not hasattr(interrupt, "result"):
            return status
        result = interrupt.result

    answer = _answer(study, result, run_dir)
    print(json.dumps(answer) if as_json else _summary(study, result, run_dir, time.monotonic() - started))
    return status


def _search(study: Study, request: Request, run_dir: Path) -> Result:
    simulator, solver = study.document.simulator, study.document.solver
    workers = solver.workers if request.workers is None else request.workers
    if request.fresh and (kept := set_aside(run_dir)):
        print(f"qso: the earlier run is now in {kept}", file=sys.stderr)
    settings = replace(study.settings, same_simulator=request.same_simulator or study.settings.same_simulator)
    master = Master(
        1 if workers == 0 and settings.timeout else workers,
        ray=request.ray,
        copies=solver.copies,
        **simulator.model_dump(include={"cpus", "resources", "labels", "files", "retries"}),
    )
    statement = study.document.problem.model_dump(exclude_none=True)
    with master, progress(study.sign) as watch:
        context = Context(run_dir, None, watch, request.study.name, study.variables, statement)
        return search(study.simulator, study.problem, settings, master, context)


def _answer(study: Study, result: Result, run_dir: Path) -> Any:
    return jsonable(
        {
            "x": dict(zip(study.variables, result.x.tolist(), strict=True)),
            "fun": study.sign * result.fun,
            **{
                name: getattr(result, name)
                for name in (
                    "outputs",
                    "interval",
                    "nfev",
                    "failures",
                    "rounds",
                    "success",
                    "status",
                    "message",
                )
            },
            "run_dir": str(run_dir),
        }
    )


def _summary(study: Study, result: Result, run_dir: Path, seconds: float) -> str:
    if not result.nfev:
        return sentence(result.message)
    answer = _answer(study, result, run_dir)
    problem = {"lower": study.problem.lower, "upper": study.problem.upper, "maximize": study.sign < 0}
    failed = f" ({result.failures} failed)" * bool(result.failures)
    return "\n".join(
        [
            sentence(result.message),
            "",
            *answer_lines(problem, answer["x"], answer["fun"], answer["outputs"]),
            "",
            f"{result.nfev} simulations{failed} in {result.rounds} rounds, {duration(seconds)}.",
            f"Journal: {run_dir}",
        ]
    )
