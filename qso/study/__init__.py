"""Read a study file into the pieces of one run."""

import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from qso.bridge import PREFIX
from qso.bridge.problems import SimOptModel
from qso.core.errors import ProblemError, at, listed, suggest
from qso.core.outputs import UnusableOutputs, checked
from qso.core.problem import Problem
from qso.core.settings import read_table
from qso.core.variables import Variables
from qso.core.warmstart import MAX_WARM_START, Evaluations
from qso.driver.planning import Settings
from qso.formats.expressions import doubtful_commas, normal, words_in
from qso.formats.tables import present
from qso.formats.toml import read_toml
from qso.numerics.scales import implied_bounds, typical_changes
from qso.simulators.function import Simulator
from qso.solvers.methods import choose
from qso.study.calibration import read_observations, with_series
from qso.study.points import read_points
from qso.study.schema import Document
from qso.study.simulators import build_simulator
from qso.study.statement import stated_problem
from qso.study.thesis_options import read_options

log = logging.getLogger("qso")


@dataclass(frozen=True)
class Study:
    document: Document
    simulator: Simulator
    problem: Problem
    settings: Settings
    warnings: Sequence[str] = ()
    """What is allowed, but probably not meant."""

    @property
    def variables(self) -> list[str]:
        return list(self.document.variables)

    @property
    def codings(self) -> Variables:
        return self.document.codings

    @property
    def objectives(self) -> list[dict[str, Any]]:
        """Each with its text as `name`, and the `sign` between it and what is minimised."""
        stated = self.document.problem.objectives
        return [
            {"name": " ".join(text.split()), "sign": 1 if key == "minimize" else -1} for key, text in stated
        ]

    @property
    def sign(self) -> int:
        """The factor between the study's objective and the one that is minimised."""
        return self.objectives[0]["sign"] if self.objectives else 1

    def check_plain(self, command: str) -> None:
        """For a command that scores each replication on its own."""
        problem = self.problem
        kinds = {"a trade-off": problem.objectives > 1, "a calibration": problem.observations}
        for what in (what for what, found in (kinds | dict(problem.risks)).items() if found):
            raise ProblemError(
                f"{command} takes one objective of the outputs' means, and not {what}; use qso run"
            )


def read_document(file: Path, parameters: Mapping[str, Any] | None = None) -> Document:
    """`parameters` take the place of the file's."""
    tables = read_toml(file)
    if "problems" in tables and "solvers" in tables:
        raise ProblemError("is an experiment, not a study; run it with qso compare")
    if parameters and isinstance(section := tables.get("simulator"), dict):
        section["parameters"] = {**section.get("parameters", {}), **parameters}
    return document_from(tables)


def document_from(tables: dict[str, Any]) -> Document:
    """A problem of SimOpt's brings its own variables, objective and budget, where the study gives none."""
    section = tables.get("simulator")
    if isinstance(section, dict) and str(section.get("model")).startswith(PREFIX):
        given = read_table(Document, {"variables": {}, **tables})
        with at("simulator.model"):
            model = SimOptModel(section["model"].removeprefix(PREFIX), given.simulator.parameters)
            own = model.study_tables(list(given.variables))
        tables = own | tables | {"solver": own["solver"] | tables.get("solver", {})}
    return read_table(Document, tables)


def build_study(document: Document, folder: Path, failures: Path | None = None) -> Study:
    """This imports the user's simulator. A mistake is raised as "key: what is wrong; the likely fix"."""
    solver, section = document.solver, document.problem
    if not document.variables:
        raise ProblemError("variables: there are none; add for instance rate = { start = 1.0, lower = 0.0 }")
    variables = document.codings
    start, lower, upper = np.array([(v.start, v.lower, v.upper) for v in variables.values()], dtype=float).T
    start_inside = np.clip(start, lower, upper)
    settings = _settings(document, folder, float(typical_changes(start_inside, lower, upper).max()))
    observations = read_observations(document, folder)
    stated = [*(text for _, text in section.objectives), *section.subject_to]
    words = {word for text in stated for word in words_in(text)}
    words |= {normal(name) for name in observations.names} if observations else set()
    sources = with_series(document, observations)
    needed = _needed(sources, words) if section.objectives or observations else None
    simulator, outputs = build_simulator(sources, folder, start_inside, failures, needed)
    _check_names(
        document, [name for name in outputs or () if not (observations and name in observations.names)]
    )

    problem = stated_problem(document, outputs)
    if observations:
        for name in (name for name in observations.names if outputs and name not in outputs):
            raise ProblemError(
                f"calibration: {name!r} is not among simulator.outputs; {suggest(name, outputs or ())}"
            )
        problem = replace(problem, objective=observations.sum_of_squares, observations=observations)
    if solver.warm_start:
        with at(f"solver.warm_start: {solver.warm_start}"):
            earlier = _evaluations(
                folder / solver.warm_start, variables, outputs, needed, simulator.failure_value
            )
        problem = replace(problem, warm_start=earlier)
    if solver.options_file and not any(problem.log):  # its lengths are in the variables' own units
        units = typical_changes(start_inside, *implied_bounds(problem))
        problem = replace(problem, log=(False,) * len(variables), units=units)
    in_expressions = frozenset(name for name in document.simulator.parameters if normal(name) in words)
    simulator, problem = simulator.for_problem(problem, needed, in_expressions)
    if document.simulator.jac or solver.jac:
        with at("simulator", "."):
            simulator = simulator.with_jacobian(problem)
    warnings = [doubt for text in stated for doubt in doubtful_commas(text)]
    warnings += simulator.inputs.warnings(len(variables)) if simulator.inputs else ()
    return Study(document, simulator, problem, settings, warnings)


def _needed(document: Document, words: set[str]) -> frozenset[str]:
    """The outputs that the expressions use. If none are listed, any other name is an output."""
    if outputs := document.simulator.outputs or document.simulator.patterns:
        listed_words = {*outputs, *(words if document.simulator.series else ())}
        return frozenset(name for name in listed_words if normal(name) in words)
    return frozenset(words - {"pi", "e", *map(normal, [*document.variables, *document.simulator.parameters])})


def _settings(document: Document, folder: Path, scale: float) -> Settings:
    solver = document.solver
    stated = solver.model_dump(
        by_alias=True,
        include={"method", "budget", "replications", "seed", "batch", "validation", "starts", "options"},
    )
    if solver.options_file:
        with at(f"solver.options_file: {solver.options_file}"):
            if solver.method not in ("auto", "gradient"):
                raise ProblemError('its options are the gradient method\'s; set method = "gradient"')
            options, meaningless = read_options(folder / solver.options_file, scale)
            read_table(choose("gradient").options, options | solver.options)
        stated |= {"method": "gradient", "options": options | solver.options}
        if meaningless:
            log.warning("%s: these have no meaning here: %s", solver.options_file, ", ".join(meaningless))
    with at("solver", "."):
        timeout = solver.timeout or document.simulator.timeout
        return Settings.stated(
            **stated, timeout=timeout, asynchronous=solver.asynchronous, time_limit=solver.time_limit
        )


def _evaluations(
    file: Path,
    variables: Variables,
    outputs: list[str] | None,
    needed: frozenset[str] | None,
    failure_value: float | None,
) -> Evaluations:
    """Rows that lack a needed output are those of failed simulations, and are left out."""
    if not outputs:
        raise ProblemError("its columns cannot be told without simulator.outputs; list them")
    there = set(present(file, [*variables, *outputs]))
    columns = [name for name in outputs if name in there or needed is None or name in needed]
    table, evaluations, failed = read_points(file, variables, MAX_WARM_START, columns), [], []
    for line, row in zip(table.lines, table.numbers, strict=True):
        y = dict.fromkeys(outputs, np.nan) | dict(zip(columns, row[len(variables) :].tolist(), strict=True))
        try:
            evaluations.append((row[: len(variables)] + 0.0, checked(y, needed, failure_value)))
        except UnusableOutputs:
            failed.append(str(line))
    if not evaluations:
        raise ProblemError("no row has all its outputs; fill them in")
    if failed:
        log.warning("%s: these lines lack an output, and are left out: %s", file.name, listed(failed, 10))
    return tuple(evaluations)


def _check_names(document: Document, outputs: Sequence[str]) -> None:
    seen = {normal(name): "a parameter" for name in document.simulator.parameters}
    for kind, names in (("an output", outputs), ("a variable", document.variables)):
        for name in names:
            key = f"variables.{name}" if kind == "a variable" else "simulator.outputs"
            if not name.isidentifier():
                fix = re.sub(r"\W+|^(?=\d)", "_", name)
                raise ProblemError(
                    f"{key}: {name!r} cannot stand in an expression; rename it, say to {fix!r}"
                )
            if normal(name) in seen:
                raise ProblemError(f"{key}: {name!r} is also {seen[normal(name)]}; rename one of them")
            seen[normal(name)] = kind
