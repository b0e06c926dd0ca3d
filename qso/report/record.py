"""Read a whole journal into memory. Only the tables are relied on: any fact may be missing."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qso.core.arrays import Array, Mask
from qso.core.errors import JournalError
from qso.core.observations import Observations
from qso.core.outputs import labelled
from qso.core.result import Status
from qso.core.variables import Variables
from qso.report.front import stated_front
from qso.report.usage import Usage, usage_of
from qso.storage.journal import Reader

_ROUND_OFF = 1e-12


class Attempt(NamedTuple):
    round: int
    x: list[float]
    replication: int
    outputs: dict[str, float]  # empty if it failed
    failure: str | None
    error: str | None
    final: bool
    worker: str
    platform: str
    started: float
    seconds: float

    @property
    def failed(self) -> bool:
        """A copy that lost a race has no outputs, but nothing went wrong with it."""
        return self.failure not in (None, "superseded")

    @property
    def headline(self) -> str:
        return (self.error or "").strip().partition("\n")[0]


class Step(NamedTuple):
    nfev: int
    x: list[float]
    fun: float  # as minimised
    outputs: Any
    violation: float


@dataclass(frozen=True)
class Run:
    name: str
    state: str  # "running", "interrupted" or "finished"
    variables: list[str]
    problem: dict[str, Any]
    settings: dict[str, Any]
    result: dict[str, Any]
    steps: list[Step]  # of the last leg, since earlier ones may have had another objective
    fits: Array  # columns: nfev, radius, R², W², skewness
    attempts: list[Attempt]
    front_facts: list[dict[str, Any]] | None = None

    @cached_property
    def codings(self) -> Variables:
        return Variables.described(self.variables, self.problem)

    @property
    def objectives(self) -> list[dict[str, Any]]:
        """Those of a trade-off, which has a front and no one answer."""
        return self.problem.get("objectives") or []

    @cached_property
    def front(self) -> list[dict[str, Any]]:
        return stated_front(self.front_facts, self.codings, self.objectives)

    @cached_property
    def observations(self) -> Observations | None:
        return Observations.described(facts) if (facts := self.problem.get("observations")) else None

    @property
    def calibration(self) -> dict[str, Any]:
        return self.result.get("calibration") or {}

    @property
    def has_improved(self) -> bool:
        """Whether fresh replications show a feasible gain over the start, and one beyond round-off."""
        least = (self.validation.get("improvement") or [None])[0]
        feasible = self.result.get("status") != Status.INFEASIBLE
        return least is not None and feasible and least > _ROUND_OFF * abs(self.result.get("fun") or 0.0)

    def drawn(self, variable: int, codes: ArrayLike) -> Array:
        """Where an axis shows these entries of x: at their values, or for a choice at its position."""
        coding, codes = self.codings[self.variables[variable]], np.asarray(codes, float)
        if not (coding.is_coded and coding.ordered and coding.is_numeric):
            return codes
        return np.array([coding.relaxed(code) for code in codes.ravel().tolist()], float).reshape(codes.shape)

    @property
    def sign(self) -> int:
        """Turns an objective as minimised into the objective as stated."""
        return -1 if self.problem.get("maximize") else 1

    @property
    def validation(self) -> dict[str, Any]:
        return self.result.get("validation") or {}

    @cached_property
    def simulations(self) -> list[Attempt]:
        return [attempt for attempt in self.attempts if attempt.final]

    @cached_property
    def usage(self) -> Usage:
        """For a run that has attempts."""
        return usage_of(self.attempts)

    @cached_property
    def successes(self) -> list[Attempt]:
        return [a for a in self.simulations if a.outputs and len(a.x) == len(self.variables)]

    @cached_property
    def output_names(self) -> list[str]:
        return list(dict.fromkeys(name for attempt in self.simulations for name in attempt.outputs))

    @cached_property
    def points(self) -> Array:
        """A row for each success."""
        return np.array([a.x for a in self.successes], float).reshape(
            len(self.successes), len(self.variables)
        )

    @cached_property
    def answer(self) -> Step | None:
        """The result, and where that is silent the last recommendation."""
        last = self.steps[-1] if self.steps else None
        if self.objectives or self.result.get("x") is None or self.result.get("fun") is None:
            return last
        x = self.result["x"]
        violation = next((step.violation for step in reversed(self.steps) if step.x == x), 0.0)
        outputs = self.result.get("outputs") or {}
        return Step(len(self.simulations), x, self.result["fun"], outputs, violation)

    @property
    def integers(self) -> Mask:
        return self.stated("integers", 0.0) != 0

    @property
    def log(self) -> Mask:
        """The variables that were searched on a log scale."""
        return self.stated("log", 0.0) != 0

    def coordinates(self, points: ArrayLike) -> Array:
        """With the logarithm of each variable that is on a log scale."""
        points = np.asarray(points, float)
        return np.where(self.log, np.log(np.maximum(points, 1e-300)), points)

    @property
    def units(self) -> Array:
        """The search's unit of length along each of those coordinates."""
        units = self.stated("units" if "units" in self.problem else "scale", 1.0)
        return np.where(units > 0, units, 1.0)

    def stated(self, key: str, default: float) -> Array:
        """One of the problem's numbers for each variable."""
        values = self.problem.get(key) or [None] * len(self.variables)
        return np.array([default if value is None else value for value in values], float)

    def interval(self) -> tuple[float, float] | None:
        """That of the objective as stated."""
        ends = self.validation.get("interval")
        if not ends or None in ends:
            return None
        low, high = sorted(self.sign * end for end in ends)
        return low, high


def read_run(directory: Path, earlier: Run | None = None) -> Run:
    """An `earlier` reading of the same directory spares decoding the attempts that it holds."""
    with Reader(directory) as journal:
        state = journal.progress()
        simulator, problem, settings, result = (
            journal.fact(name) or {} for name in ("simulator", "problem", "settings", "result")
        )
        if problem.get("comparison"):
            raise JournalError(f"{directory} holds a comparison; use figures() of what qso.compare returns")
        front = journal.fact("front")
        steps = [] if problem.get("objectives") else [Step(*step) for step in journal.recommendations()]
        fits = journal.fits()
        attempts = list(_attempts(journal, earlier.attempts if earlier else ()))
    return Run(
        problem.get("name") or directory.resolve().name,
        state,
        simulator.get("variables") or [f"x{i}" for i in range(len(attempts[-1].x) if attempts else 0)],
        problem,
        settings,
        result,
        steps,
        np.array(fits, float).reshape(-1, 5),
        attempts,
        front,
    )


def _attempts(journal: Reader, known: Sequence[Attempt]) -> Iterator[Attempt]:
    """A journal only grows, but its failures may be reopened, and a new run may take its place."""
    olds = iter(known)
    for (
        round_,
        x,
        replication,
        y,
        kind,
        error,
        final,
        worker,
        platform,
        started,
        seconds,
    ) in journal.attempts():
        if (old := next(olds, None)) and (old.started, old.worker, old.final) == (started, worker, final):
            yield old
        else:
            outcome = (named(y and json.loads(y)), kind, error, final == 1)
            yield Attempt(round_, json.loads(x), replication, *outcome, worker, platform, started, seconds)


def named(outputs: Any) -> dict[str, float]:
    return {} if outputs is None else labelled(outputs)
