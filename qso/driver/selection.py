"""`qso.select`: the best of a few candidates, which need not be numbers."""

import math
import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from qso.core.arrays import Array
from qso.core.errors import ProblemError, QsoError, SimulationError, whole
from qso.core.messages import Failure, PlainOutcome, Task
from qso.core.outputs import LARGEST, Indexed, Layout
from qso.core.result import Selection
from qso.core.streams import Run
from qso.driver.loop import Context, open_run
from qso.driver.screening import Cases, Finding, Simulate, screen, screen_exactly
from qso.master import Master
from qso.simulators.function import Simulator
from qso.simulators.identity import NUMBERED, differences, digest
from qso.solvers.protocol import Asking, gather
from qso.solvers.ranking import FIRST_STAGE, Observations, Rule, kim_nelson, ocba

MAX_CANDIDATES = 2000


@dataclass(frozen=True)
class _ByIndex:
    """Lets a task name a candidate by its number."""

    entries: Sequence[tuple[Simulator, Any]]

    def __call__(self, x: Array, run: Run) -> Any:
        simulator, candidate = self.entries[int(x[0])]
        return simulator(candidate.copy() if isinstance(candidate, np.ndarray) else candidate, run)


def select(
    simulate: Callable[..., Any],
    candidates: Iterable[Any],
    delta: float | None = None,
    confidence: float = 0.95,
    *,
    budget: int | None = None,
    objective: Callable[[Any, Any], float] | None = None,
    seed: int = 0,
    workers: int | Master = 0,
    batch: int | None = None,
    timeout: float | None = None,
    run_dir: str | os.PathLike[str] | None = None,
) -> Selection:
    """Select the candidate with the lowest mean, on common random numbers.

    Args:
        simulate: Called as `simulate(candidate, run)`. A list of numbers arrives as an array.
        delta: The least difference that matters. With it, Kim and Nelson's procedure runs until
            it has the best with probability `confidence`, or one within delta of it.
        budget: The most simulations. Without delta, OCBA spends it as well as it can.
        objective: f(candidate, y) of one replication's outputs; by default the only output.
            The other arguments are as for `minimize`.
    """
    simulator, given = Simulator.of(simulate), [_as_argument(candidate) for candidate in candidates]
    score = objective and (lambda i, y: objective(given[i], y))
    entries = [(simulator, candidate) for candidate in given]
    where = None if run_dir is None else Path(run_dir).absolute()
    rule = Rule.stated(delta, confidence, budget)
    context = Context(workers, where, whole("seed", seed, 0), timeout)
    return choose_best(entries, score, rule, batch, context)[0]


def choose_best(
    entries: Sequence[tuple[Simulator, Any]],
    score: Callable[[int, Indexed], float] | None,
    rule: Rule,
    batch: int | None,
    context: Context,
    watch: Callable[[int], None] = lambda spent: None,
    ruled_out: Mapping[int, Finding] | None = None,
    constrained: Cases | None = None,
) -> tuple[Selection, dict[int, Finding]]:
    """Each entry is a candidate with its simulator. Also returns what is known of their feasibility.

    Those `ruled_out` are never simulated. If the others are `constrained`, they are screened first.
    """
    if not 1 <= len(entries) <= MAX_CANDIDATES:
        raise ProblemError(f"there are {len(entries)} candidates, but there must be 1 to {MAX_CANDIDATES}")
    simulator = _combined(entries, identified=context.run_dir is not None)
    findings, stochastic = dict(ruled_out or {}), simulator.stochastic
    rivals = [i for i in range(len(entries)) if i not in findings]
    if not rivals:
        raise QsoError(_none_feasible(findings))
    screened = bool(constrained) and stochastic
    least = len(rivals) * (1 if not stochastic else FIRST_STAGE if rule.delta else 2) * (1 + screened)
    if rule.budget is not None and rule.budget < least:
        raise ProblemError(f"budget: a first look at {len(rivals)} candidates takes {least} simulations")
    budget = rule.budget or math.inf
    done: dict[tuple[int, int], PlainOutcome] = {}

    def simulate(wanted: list[tuple[int, int]]) -> Asking[list[PlainOutcome]]:
        if new := [pair for pair in wanted if pair not in done]:
            outcomes = yield from gather([Task((float(i),), context.seed, r) for i, r in new])
            done.update(zip(new, outcomes, strict=True))
        watch(len(done))
        return [done[pair] for pair in wanted]

    with open_run(simulator, replace(context, variables=["candidate"])) as run:
        problem = {"lower": [0], "upper": [len(entries) - 1], "integers": [True], **context.statement}
        run.note(problem=problem, settings={"budget": rule.budget}, result=None)
        if constrained:
            if screened:  # screening and ranking share the chance of an error, and the budget
                findings |= run.finish(screen(simulate, constrained, (1 - rule.confidence) / 2, budget / 2))
                budget -= len(done)
            else:
                findings |= run.finish(screen_exactly(simulate, constrained))
            rivals = [i for i in rivals if i in findings and not findings[i].broken]
        samples = _samples(simulate, score, rivals, budget)
        batch = max(run.master.workers, 1) if batch is None else whole("batch", batch, 1)
        best, success, message = run.finish(_rank(samples, rule, batch, stochastic, screened))
        broken = {i for i, finding in findings.items() if finding.broken}
        failed = len(entries) - len(broken) - len(samples.sound())
        failure = next((outcome for outcome in done.values() if isinstance(outcome, Failure)), None)
        if best is None and failed:
            cause = failure.message if failure else f"the objective is NaN, or beyond {LARGEST:g}"
            raise SimulationError(f"every candidate failed{' or is infeasible' * bool(broken)}: {cause}")
        if best is None:
            success, message = False, _none_feasible(findings)
        else:
            if failed:
                message += f"; {failed} failed and were left out" + (
                    f" ({failure.headline})" if failure else ""
                )
            message = "; ".join([message, *_caveats(findings, rivals[best])])
            success = success and findings.get(rivals[best], Finding()).established
        winner = "" if best is None else f"candidate {rivals[best]}: "
        run.note(result={"status": int(not success), "message": winner + message})
    if best is None:
        raise QsoError(message)
    means, counts = np.full(len(entries), math.nan), Counter(i for i, _ in done)
    for k in samples.sound():
        means[rivals[k]] = np.mean(samples.values[k])
    replications = [counts[i] for i in range(len(entries))]
    return Selection(rivals[best], means, replications, len(done), success, message), findings


def _samples(
    simulate: Simulate, score: Callable[[int, Indexed], float] | None, rivals: list[int], budget: float
) -> Observations:
    def observe(wanted: list[tuple[int, int]]) -> Asking[list[float]]:
        own = [(rivals[k], r) for k, r in wanted]
        outcomes = yield from simulate(own)
        pairs = zip(own, outcomes, strict=True)
        return [math.nan if isinstance(y, Failure) else _value(score, i, y) for (i, _), y in pairs]

    return Observations(observe, len(rivals), budget)


def _none_feasible(findings: Mapping[int, Finding]) -> str:
    counts = Counter(name for finding in findings.values() for name in finding.broken)
    causes = ", ".join(f"{name} rules out {count}" for name, count in counts.most_common(3))
    return f"no candidate is found to meet the constraints: {causes}"


def _caveats(findings: Mapping[int, Finding], best: int) -> Iterator[str]:
    if broken := [finding for finding in findings.values() if finding.broken]:
        doubtful = sum(not finding.established for finding in broken)
        narrowly = f", {doubtful} of them too narrowly to be sure" * bool(doubtful)
        yield f"{len(broken)} missed the constraints and were left out{narrowly}"
    if not findings.get(best, Finding()).established:
        yield "its feasibility is not established"


def _rank(
    samples: Observations, rule: Rule, batch: int, stochastic: bool, screened: bool
) -> Asking[tuple[int | None, bool, str]]:
    if not samples.values:
        return None, False, ""
    if not stochastic:
        yield from samples.extend(dict.fromkeys(range(len(samples.values)), 1))
        best = min(samples.sound(), key=samples.values.__getitem__, default=None)
        return best, True, "the simulator is deterministic"
    if rule.delta is None:
        best = yield from ocba(samples, batch)
        return best, True, "the best that the budget could tell, with no stated probability"
    confidence = (1 + rule.confidence) / 2 if screened else rule.confidence
    best, finished = yield from kim_nelson(samples, rule.delta, confidence, batch)
    if not finished:
        return best, False, "the budget ran out before the best was established"
    return best, True, f"the best or within {rule.delta:g} of it, with probability {rule.confidence:g}"


def _combined(entries: Sequence[tuple[Simulator, Any]], identified: bool) -> Simulator:
    distinct = list({id(simulator): simulator for simulator, _ in entries}.values())
    first, identity = distinct[0], None
    if identified and first.identity is not None:  # else the callable itself is looked at, candidates and all
        varied = sorted({part for s in distinct for part in differences(first.identity, s.identify(), set())})
        candidates = [([s.identify().get(part) for part in varied], c) for s, c in entries]
        identity = first.identity | {f"{NUMBERED}candidates": digest(candidates)}
    files = tuple({file for simulator in distinct for file in simulator.files})
    function = _ByIndex(entries)
    return Simulator(function, True, first.stochastic, identity, files, first.external, first.needed)


def _as_argument(candidate: Any) -> Any:
    listed = isinstance(candidate, list | tuple)
    numeric = listed and all(isinstance(v, int | float | np.number) for v in candidate)
    return np.array(candidate, dtype=float) if numeric else candidate


def _value(score: Callable[[int, Indexed], float] | None, candidate: int, outputs: Any) -> float:
    layout = Layout.of(outputs)
    if score:
        value = float(score(candidate, layout.indexed(layout.vector(outputs))))
        return value if abs(value) < LARGEST else math.nan
    if layout.size > 1:
        raise ProblemError(
            f"the simulator has several outputs ({layout}), so say what to minimise: objective="
        )
    return float(layout.vector(outputs)[0])
