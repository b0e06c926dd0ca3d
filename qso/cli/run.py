"""`qso run`."""

import json
import logging
import time
from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

from qso.cli.opened import Opened, opened
from qso.cli.progress import progress, search_state
from qso.cli.summary import answer_lines, counted, duration, named_point, sentence, validation_lines
from qso.cli.terminal import Request, exit_status
from qso.core.result import Result, Status, gap_sentence
from qso.driver.asktell import AskTell
from qso.driver.optimisation import optimise, time_limit_for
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
    print(json.dumps(answer) if as_json else _summary(case, answer, time.monotonic() - started))
    for text in advice:
        print(f"\n{sentence(text)}")
    return status


def _search(case: Opened, started: float, advise: Callable[[str], object]) -> Result:
    study = case.study
    statement = study.document.problem.model_dump(exclude_none=True) | {"inputs": case.inputs}
    with case.master() as master, progress() as show:

        def watch(search: Search, run: AskTell) -> None:
            state = search_state(search, run.replayed, study.sign)
            show(search.nfev + len(run.arrived), search.plan.budget, state)

        context = replace(
            case.context(master), statement=statement, time_limit=time_limit_for(study.settings, started)
        )
        return optimise(study.simulator, study.problem, study.settings, context, watch=watch, advise=advise)


def _answer(case: Opened, result: Result) -> Any:
    plain = ("outputs", "nfev", "failures", "rounds", "success", "status", "message")
    return jsonable(
        {
            "x": named_point(case.study.variables, result.x.tolist(), case.study.integers),
            "fun": case.study.sign * result.fun,
            **{name: getattr(result, name) for name in plain},
            "gap": result.gap,
            "interval": result.interval and sorted(case.study.sign * end for end in result.interval),
            "validation": result.validation
            and {k: v for k, v in asdict(result.validation).items() if k != "interval"},
            "run_dir": str(case.run_dir),
        }
    )


def _summary(case: Opened, answer: dict[str, Any], seconds: float) -> str:
    if answer["fun"] is None:
        return sentence(answer["message"])
    problem = {
        "lower": case.study.problem.lower,
        "upper": case.study.problem.upper,
        "maximize": case.study.sign < 0,
    }
    failed = " ({failures} failed)".format(**answer) * bool(answer["failures"])
    simulations, rounds = counted(answer["nfev"], "simulation"), counted(answer["rounds"], "round")
    return "\n".join(
        [
            sentence(answer["message"]),
            "",
            *answer_lines(problem, answer["x"], answer["fun"], answer["outputs"]),
            *([] if answer["gap"] is None else ["", gap_sentence(answer["gap"])]),
            *validation_lines(answer["interval"], answer["validation"]),
            "",
            f"{simulations}{failed} in {rounds}, {duration(seconds)}.",
            f"Journal: {case.run_dir}",
        ]
    )
