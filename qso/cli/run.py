"""`qso run`."""

import json
import logging
import time
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

from qso.cli.opened import Opened, opened
from qso.cli.progress import progress, search_state
from qso.cli.summary import (
    answer_lines,
    calibration_lines,
    counted,
    duration,
    front_lines,
    named_calibration,
    objective_title,
    sentence,
    validation_lines,
)
from qso.cli.terminal import Request, exit_status
from qso.core.result import Calibration, Front, Result, Status, gap_sentence
from qso.driver.asktell import AskTell
from qso.driver.optimisation import optimise, time_limit_for
from qso.report.front import stated_front
from qso.solvers.search import Search
from qso.storage.rundir import jsonable


def run_study(request: Request, as_json: bool, started: float) -> int:
    """Returns the exit status. The command `started` at that time, by `time.monotonic`."""
    advice: list[str] = []
    with opened(request) as case:
        try:
            result = _search(case, started, logging.getLogger("qso").warning if as_json else advice.append)
            status = int(result.status == Status.INFEASIBLE)
        except KeyboardInterrupt as interrupt:
            if not hasattr(interrupt, "result"):
                raise
            result, status = interrupt.result, exit_status(interrupt)
    answer = _answer(case, result)
    print(json.dumps(answer) if as_json else _summary(case, result, answer, time.monotonic() - started))
    for text in advice:
        print(f"\n{sentence(text)}")
    return status


def _search(case: Opened, started: float, advise: Callable[[str], object]) -> Result | Front:
    study = case.study
    statement: dict[str, Any] = {"subject_to": study.document.problem.subject_to, "inputs": case.inputs}
    statement |= (
        {"objectives": study.objectives} if study.objectives[1:] else dict(study.document.problem.objectives)
    )
    with case.master() as master, progress() as show:

        def watch(search: Search, run: AskTell) -> None:
            state = search_state(search, run.replayed, study.sign)
            show(search.nfev + len(run.arrived), search.plan.budget, state)

        context = replace(
            case.context(master), statement=statement, time_limit=time_limit_for(study.settings, started)
        )
        return optimise(study.simulator, study.problem, study.settings, context, watch=watch, advise=advise)


def _answer(case: Opened, result: Result | Front) -> Any:
    study = case.study
    plain = {
        name: getattr(result, name) for name in ("nfev", "failures", "rounds", "success", "status", "message")
    }
    if isinstance(result, Front):
        names = [objective["name"] for objective in study.objectives]
        front = stated_front(_points(result), study.codings, study.objectives)
        return jsonable({"objectives": names, "front": front, **plain, "run_dir": str(case.run_dir)})
    answer = {
        "x": study.codings.named(result.x),
        "fun": study.sign * result.fun,
        "outputs": result.outputs,
        **plain,
        "gap": result.gap,
        "interval": result.interval and sorted(study.sign * end for end in result.interval),
        "validation": result.validation
        and {k: v for k, v in asdict(result.validation).items() if k != "interval"},
        "run_dir": str(case.run_dir),
    }
    if isinstance(result, Calibration) and result.errors is not None:
        answer |= named_calibration(vars(result), study.variables) | {"fitted": result.fitted}
    return jsonable(answer)


def _points(front: Front) -> list[dict[str, Any]]:
    count = len(front.fun)
    columns = {
        "x": front.x,
        "fun": front.fun,
        "intervals": [None] * count if front.intervals is None else front.intervals.tolist(),
        "established": front.established or [True] * count,
        "replications": [front.replications] * count,
        "outputs": front.outputs,
    }
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _summary(case: Opened, result: Result | Front, answer: dict[str, Any], seconds: float) -> str:
    study = case.study
    if isinstance(result, Front):
        lines = (
            front_lines(answer["objectives"], answer["front"], study.simulator.stochastic)
            if answer["front"]
            else []
        )
    elif answer["fun"] is None:
        lines = []
    else:
        calibration = vars(result) if "errors" in answer else None
        objective = {objective_title(study.sign, bool(study.problem.observations)): answer["fun"]}
        bounds = study.problem.lower.tolist(), study.problem.upper.tolist()
        lines = [
            *answer_lines(
                study.codings, result.x.tolist(), bounds, objective, answer["outputs"], calibration
            ),
            *calibration_lines(calibration),
            *([] if answer["gap"] is None else ["", gap_sentence(answer["gap"])]),
            *validation_lines(answer["interval"], answer["validation"]),
        ]
    if not lines:
        return sentence(answer["message"])
    failed = " ({failures} failed)".format(**answer) * bool(answer["failures"])
    simulations, rounds = counted(answer["nfev"], "simulation"), counted(answer["rounds"], "round")
    spent = f"{simulations}{failed} in {rounds}, {duration(seconds)}."
    return "\n".join([sentence(answer["message"]), "", *lines, "", spent, f"Journal: {case.run_dir}"])
