"""`qso check`: learn what can be learned of a study from two or three simulations."""

import json
import math
from contextlib import closing
from typing import Any

from qso.cli.opened import Opened, Request, opened
from qso.cli.summary import answer_lines, counted, duration, named_point
from qso.criteria import Criteria
from qso.errors import ProblemError, SimulationError
from qso.lattice import EmptyRegion
from qso.messages import Attempt, Failure, Task
from qso.outputs import Layout
from qso.rundir import jsonable
from qso.search import plan_for, space_for
from qso.session import Session


def check_study(request: Request, as_json: bool) -> None:
    with opened(request) as case:
        findings = _examine(case)
    print(json.dumps(jsonable(findings)) if as_json else "\n".join(_lines(case, findings)))


def _examine(case: Opened) -> dict[str, Any]:
    study = case.study
    try:
        space = space_for(study.problem, study.settings.method)
    except EmptyRegion:
        raise ProblemError(
            "problem.subject_to: no point meets the bounds and linear constraints; loosen one"
        ) from None
    x, seed = space.origin, study.settings.seed
    with (
        case.master(retries=0) as master,
        closing(master._session(study.simulator, study.settings.timeout)) as session,
    ):
        replications = [0, 0, 1] if study.simulator.takes_run else [0, 0]
        attempts = [_simulate(session, Task(tuple(x.tolist()), seed, r)) for r in replications]
        plan, workers = plan_for(study.settings, study.simulator, space, master), max(master.workers, 1)

    first, again, *other = (attempt.outcome for attempt in attempts)
    assert not isinstance(first, Failure)
    layout = Layout.of(first)
    criteria = Criteria(study.problem, layout, x, y := layout.vector(first))
    values, seconds = criteria(x, y), sum(attempt.seconds for attempt in attempts) / len(attempts)
    return {
        "x": named_point(study.variables, x.tolist(), study.integers),
        "fun": study.sign * values[0],
        "outputs": first if isinstance(first, dict) else y,
        "feasible": not criteria.violation(values),
        "seconds": seconds,
        "reproducible": first == again,
        "seed_matters": first != other[0] if other and first == again else None,
        "budget": plan.budget,
        "workers": workers,
        "total_seconds": seconds * math.ceil(plan.budget / min(workers, plan.batch)),
    }


def _simulate(session: Session, task: Task) -> Attempt:
    news: list[Any] = []
    session.run([task], news.extend)
    attempt = next(item for _, item in news if isinstance(item, Attempt) and item.final)
    if isinstance(attempt.outcome, Failure):
        raise SimulationError(f"the simulation of the start failed: {attempt.outcome.message}")
    return attempt


def _lines(case: Opened, found: dict[str, Any]) -> list[str]:
    study, stochastic = case.study, case.study.simulator.stochastic
    problem = {"lower": study.problem.lower, "upper": study.problem.upper}
    lines = [
        f"{case.request.study} is valid. Its start is {'feasible' if found['feasible'] else 'infeasible'}:",
        "",
    ]
    title = "to minimise" if study.sign > 0 else "to maximise"
    lines += [*answer_lines(problem, found["x"], found["fun"], found["outputs"], title), ""]
    lines.append(f"One simulation takes {duration(found['seconds'])}.")
    if not found["reproducible"]:
        lines.append("It is NOT reproducible: the same point and seed gave different outputs.")
        lines.append("qso will average that noise out, but needs far fewer simulations if the seed fixes it.")
    elif found["seed_matters"]:
        lines.append("It is reproducible, and the seed has an effect.")
        lines += ["It is not replicated, so one seed decides. Set stochastic = true to average."] * (
            not stochastic
        )
    elif stochastic:
        lines.append("It is reproducible, but the seed has NO effect at the start.")
        lines.append("See that the seed reaches the simulator, or set stochastic = false.")
    else:
        lines.append("It is reproducible, and no seed has any effect.")
    if study.settings.timeout and study.settings.timeout < 2 * found["seconds"]:
        lines.append(f"The timeout of {duration(study.settings.timeout)} leaves little room.")
    total, work = duration(found["total_seconds"]), duration(found["seconds"] * found["budget"])
    return [
        *lines,
        f"The budget of {found['budget']} simulations is {work} of work:",
        f"about {total} on {counted(found['workers'], 'worker')}.",
    ]
