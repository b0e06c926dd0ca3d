"""`qso check`: learn what can be learned of a study from a few simulations."""

import json
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from qso.cli.check_gradients import check_gradients, gradient_lines
from qso.cli.opened import Opened, opened
from qso.cli.summary import answer_lines, counted, duration
from qso.cli.terminal import Request
from qso.core.arrays import Array
from qso.core.derived import derived
from qso.core.errors import ProblemError, SimulationError
from qso.core.functions import ProblemFunctions
from qso.core.jacobian import outputs_of
from qso.core.messages import Attempt, Failure, Task
from qso.core.observations import Observations
from qso.core.outputs import Layout, UnusableOutputs, labelled, names_of, why_unusable
from qso.core.risk import summary
from qso.core.variables import Variables
from qso.driver.loop import Run, open_run
from qso.driver.planning import plan_for, review, space_for, tell_log_scales
from qso.numerics.polytope import EmptyRegion
from qso.numerics.space import Space
from qso.simulators.external.command import MATCHES
from qso.solvers.protocol import gather
from qso.storage.rundir import jsonable

_NEARBY = 0.05  # of each variable's scale: a tenth of a search's first step
_LARGE_CHANGE = 0.1  # of an output; beyond it, the length of the numbers may be the cause
_SHORT_DIGITS = 4
_MISREAD = 10.0  # times more change with long numbers than with short ones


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
    review(study.simulator, study.problem, space, study.variables)
    tell_log_scales(study.problem, space, study.variables)
    x, seed, simulator = space.origin, study.settings.seed, study.simulator
    if simulator.inputs:
        simulator = replace(simulator, function=simulator.function._counting_matches())  # type: ignore[attr-defined]
    with (
        case.master(retries=0) as master,
        open_run(simulator, replace(case.context(master), run_dir=None)) as run,
    ):
        replications = [0, 0, 1] if simulator.takes_run else [0, 0]
        attempts = [_simulate_start(run, seed, x, r) for r in replications]
        (first, matches), (again, _), *others = (_split(attempt) for attempt in attempts)
        try:
            layout = Layout.of(outputs := derived(study.problem, x, first))
        except UnusableOutputs as error:
            raise ProblemError(str(error)) from None
        y = summary(layout.vector(outputs)[None], list(study.problem.risks.values()))
        functions = ProblemFunctions(study.problem, layout, x, y)
        for i in functions.missing(x, y):
            raise SimulationError(
                f"the simulation of the start failed: {why_unusable(layout.label(int(i)), y[i])}"
            )
        reproducible = _same(first, again)
        simulate = cache(lambda point: _simulate(run, seed, np.array(point)))
        responds, doubt = _try_nearby(space, study.codings, first, reproducible, lambda x: simulate(tuple(x)))
        derivatives = None
        if simulator.jac:
            near = _nearby(space)
            other = simulate(tuple(near)).outcome if reproducible else None
            derivatives, disagreements = check_gradients(attempts[0].outcome, other, near - x)
            doubt += disagreements
        plan, workers = (
            plan_for(study.settings, simulator, study.problem, space, None, master.workers),
            max(master.workers, 1),
        )

    values, seconds = functions(x, y), sum(attempt.seconds for attempt in attempts) / len(attempts)
    signs = np.array([objective["sign"] for objective in study.objectives])
    return {
        "x": study.codings.named(x),
        "fun": study.sign * values[0] if study.problem.objectives == 1 else signs * values[: signs.size],
        "outputs": first if names_of(first) else Layout.of(first).vector(first),
        "feasible": not functions.violation(values),
        "seconds": seconds,
        "reproducible": reproducible,
        "seed_matters": not _same(first, others[0][0]) if others and reproducible else None,
        "responds": responds,
        **({"derivatives": derivatives} if derivatives else {}),
        "matches": matches,
        "log": [name for name, log in zip(study.variables, space.log, strict=True) if log],
        "warnings": [*study.warnings, *doubt],
        "budget": plan.budget,
        "workers": workers,
        "total_seconds": seconds * math.ceil(plan.budget / min(workers, study.settings.batch or workers)),
    }


def _simulate(run: Run, seed: int, x: Array, replication: int = 0) -> Attempt:
    attempts: list[Attempt] = []
    run.inspect = lambda _, attempt: attempts.append(attempt) or attempt  # type: ignore[func-returns-value]
    run.finish(gather([Task(tuple(x.tolist()), seed, replication)]))
    return attempts[-1]


def _simulate_start(run: Run, seed: int, x: Array, replication: int) -> Attempt:
    if isinstance((attempt := _simulate(run, seed, x, replication)).outcome, Failure):
        raise SimulationError(f"the simulation of the start failed: {attempt.outcome.message}")
    return attempt


def _split(attempt: Attempt) -> tuple[Any, dict[str, int]]:
    """The simulator's own outputs, and how often each pattern matched."""
    if not isinstance(outputs := outputs_of(attempt.outcome), dict):
        return outputs, {}
    counts = {name.removeprefix(MATCHES): int(n) for name, n in outputs.items() if name.startswith(MATCHES)}
    return {name: value for name, value in outputs.items() if not name.startswith(MATCHES)}, counts


def _same(one: Any, other: Any) -> bool:
    return bool(jsonable(labelled(one)) == jsonable(labelled(other)))


def _try_nearby(
    space: Space, variables: Variables, first: Any, reproducible: bool, simulate: Callable[[Array], Attempt]
) -> tuple[bool | None, list[str]]:
    """Whether the outputs change near the start, and any warning. A start's short numbers hide faults."""
    if not space.dimension:
        return None, []
    x = _nearby(space)
    where = "[" + ", ".join(map(repr, variables.named(x).values())) + "]"
    if isinstance((attempt := simulate(x)).outcome, Failure):
        return None, [f"the simulation FAILED at the nearby point {where}: {attempt.outcome.message}"]
    if not reproducible:
        return None, []
    start, there = labelled(first), labelled(_split(attempt)[0])
    if _same(start, there):
        return False, [
            f"nothing changed at the nearby point {where}: every output is as at the start. "
            "See that the variables reach the simulator, and that it prints enough digits"
        ]
    jumped = [name for name, y in start.items() if abs(there.get(name, y) - y) > _LARGE_CHANGE * abs(y)]
    short = np.array([float(f"{value:.{_SHORT_DIGITS}g}") for value in x])
    near_enough = np.abs(space.z(short) - space.z(x)).max() < _NEARBY / _MISREAD
    if not (jumped and near_enough and space.holds(short)):
        return True, []
    if not isinstance((other := simulate(short)).outcome, Failure):
        rounded = labelled(_split(other)[0])
        for name in (name for name in jumped if name in rounded):
            if abs(there[name] - rounded[name]) > _MISREAD * abs(rounded[name] - start[name]):
                return True, [
                    f"{name} is {there[name]:.6g} at the nearby point {where}, but {rounded[name]:.6g} "
                    f"if that is rounded to {_SHORT_DIGITS} digits. The simulator may misread long numbers; "
                    "give the placeholders a width, as in {NAME:10}"
                ]
    return True, []


def _nearby(space: Space) -> Array:
    """A point as a search would propose it: every variable moved, and with all its digits."""
    rng, origin = np.random.default_rng(0), np.zeros(space.dimension)
    size = np.where(space.origin != 0, np.minimum(np.abs(space.origin), space.scale), space.scale)
    steps = _NEARBY * size * rng.uniform(0.5, 1.0, size.size)
    steps[space.integers] = np.maximum(steps[space.integers], 1.0)
    return space.x(space.region_at(origin).fold(space.z(space.origin + steps)[None])[0])


def _lines(case: Opened, found: dict[str, Any]) -> list[str]:
    study = case.study
    bounds = study.problem.lower.tolist(), study.problem.upper.tolist()
    verdict = "is valid, but see the warnings" if found["warnings"] else "is valid"
    if study.problem.objectives > 1:
        objectives = {own["name"]: value for own, value in zip(study.objectives, found["fun"], strict=True)}
    else:
        title = (
            "sum of squares"
            if study.problem.observations
            else "to minimise"
            if study.sign > 0
            else "to maximise"
        )
        objectives = {title: found["fun"]}
    start = f"Its start is {'feasible' if found['feasible'] else 'infeasible'}"
    start = "One replication of its start, which says little of any risk" if study.problem.risks else start
    total, work = duration(found["total_seconds"]), duration(found["seconds"] * found["budget"])
    tight = study.settings.timeout and study.settings.timeout < 2 * found["seconds"]
    return [
        f"{case.request.study} {verdict}. {start}:",
        "",
        *answer_lines(
            study.codings, study.codings.codes(found["x"]).tolist(), bounds, objectives, found["outputs"]
        ),
        "",
        *_match_lines(found["matches"], study.document.simulator.patterns or {}),
        *_observation_lines(study.problem.observations),
        f"One simulation takes {duration(found['seconds'])}.",
        *_seed_lines(found, study.simulator.stochastic),
        *["The outputs respond to the variables."] * bool(found["responds"]),
        *gradient_lines(found.get("derivatives")),
        *[f"The timeout of {duration(study.settings.timeout or 0)} leaves little room."] * bool(tight),
        f"The budget of {found['budget']} simulations is {work} in the simulator:",
        f"about {total} on {counted(found['workers'], 'worker')}.",
        *(f"\nWarning: {warning}" for warning in found["warnings"] if warning not in study.warnings),
    ]


def _observation_lines(observations: Observations | None) -> Iterator[str]:
    if observations:
        for series, own in zip(observations.series, observations.split(observations.counted), strict=True):
            yield f"It fits {series.name} to {counted(int(own.sum()), 'observation')}."


def _match_lines(matches: dict[str, int], patterns: dict[str, Any]) -> Iterator[str]:
    for name, count in matches.items():
        take = patterns[name].get("take") if isinstance(patterns[name], dict) else None
        choice = f", and take = {json.dumps(take)}" if take else ", and the LAST counts; choose with take"
        yield f"The pattern of {name} matched {counted(count, 'time')}{choice * (count > 1)}."


def _seed_lines(found: dict[str, Any], stochastic: bool) -> Iterator[str]:
    if not found["reproducible"]:
        yield "It is NOT reproducible: the same point and seed gave different outputs."
        yield "qso will average that noise out, but needs far fewer simulations if the seed fixes it."
    elif found["seed_matters"]:
        yield "It is reproducible, and the seed has an effect."
        if not stochastic:
            yield "It is not replicated, so one seed decides. Set stochastic = true to average."
    elif stochastic:
        yield "It is reproducible, but the seed has NO effect at the start."
        yield "See that the seed reaches the simulator, or set stochastic = false."
    else:
        yield "It is reproducible, and no seed has any effect."
