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
from qso.core.arrays import Array
from qso.core.errors import ProblemError, at, listed, suggest
from qso.core.outputs import UnusableOutputs, checked
from qso.core.problem import Constraint, Function, Linear, Problem
from qso.core.settings import read_table
from qso.core.warmstart import MAX_WARM_START, Evaluations
from qso.driver.planning import Settings
from qso.formats.expressions import Expression, Parser, doubtful_commas, normal, words_in
from qso.formats.tables import present, read_columns
from qso.formats.toml import read_toml
from qso.numerics.scales import implied_bounds, typical_changes
from qso.simulators.function import Simulator
from qso.solvers.methods import choose
from qso.study.schema import Document
from qso.study.simulators import build_simulator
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
    def integers(self) -> list[bool]:
        return [variable.integer for variable in self.document.variables.values()]

    @property
    def sign(self) -> int:
        """The factor between the study's objective and the one that is minimised."""
        return 1 if self.document.problem.maximize is None else -1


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
    variables, solver = document.variables, document.solver
    if not variables:
        raise ProblemError("variables: there are none; add for instance rate = { start = 1.0, lower = 0.0 }")
    integers = tuple(i for i, variable in enumerate(variables.values()) if variable.integer)
    start, lower, upper = np.array([(v.start, v.lower, v.upper) for v in variables.values()], dtype=float).T
    start_inside = np.clip(start, lower, upper)
    settings = _settings(document, folder, float(typical_changes(start_inside, lower, upper).max()))
    section = document.problem
    stated = [text for text in (section.minimize, section.maximize, *section.subject_to) if text is not None]
    words = {word for text in stated for word in words_in(text)}
    has_objective = section.minimize is not None or section.maximize is not None
    needed = _needed(document, words) if has_objective else None
    simulator, outputs = build_simulator(document, folder, start_inside, failures, needed)
    _check_names(document, outputs or ())

    numbers = {n: float(v) for n, v in document.simulator.parameters.items() if type(v) in (int, float)}
    parser = Parser([*variables, *(outputs or ())], numbers, open_ended=outputs is None)
    objective = _objective(document, parser, outputs)
    with at(f"solver.warm_start: {solver.warm_start}"):
        file = solver.warm_start and folder / solver.warm_start
        earlier = _evaluations(file, [*variables], outputs, needed, simulator.failure_value) if file else ()
    problem = Problem(start, lower, upper, objective, *_constraints(document, parser), earlier, integers)
    problem = replace(problem, log=tuple(variable.log for variable in variables.values()))
    if solver.options_file and not any(problem.log):  # its lengths are in the variables' own units
        units = typical_changes(start_inside, *implied_bounds(problem))
        problem = replace(problem, log=(False,) * len(variables), units=units)
    in_expressions = frozenset(name for name in document.simulator.parameters if normal(name) in words)
    simulator, problem = simulator.for_problem(problem, needed, in_expressions)
    warnings = [doubt for text in stated for doubt in doubtful_commas(text)]
    warnings += simulator.inputs.warnings(len(variables)) if simulator.inputs else ()
    return Study(document, simulator, problem, settings, warnings)


def _needed(document: Document, words: set[str]) -> frozenset[str]:
    """The outputs that the expressions use. If none are listed, any other name is an output."""
    if outputs := document.simulator.outputs or document.simulator.patterns:
        return frozenset(name for name in outputs if normal(name) in words)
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
    variables: list[str],
    outputs: list[str] | None,
    needed: frozenset[str] | None,
    failure_value: float | None,
) -> Evaluations:
    """Rows that lack a needed output are those of failed simulations, and are left out."""
    if not outputs:
        raise ProblemError("its columns cannot be told without simulator.outputs; list them")
    there = set(present(file, [*variables, *outputs]))
    columns = [name for name in outputs if name in there or needed is None or name in needed]
    table, evaluations, failed = read_columns(file, variables, columns, MAX_WARM_START), [], []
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


def _objective(document: Document, parser: Parser, outputs: list[str] | None) -> Function | None:
    section = document.problem
    key, text = ("minimize", section.minimize) if section.maximize is None else ("maximize", section.maximize)
    if text is None:
        if outputs and len(outputs) > 1:
            raise ProblemError(f'problem.minimize: missing; add for instance minimize = "{outputs[0]}"')
        return None
    with at(f"problem.{key}"):
        expression = parser.expression(text)
    function = _Bound(expression, list(document.variables), f"problem.{key}")
    return function if key == "minimize" else lambda x, y: -function(x, y)


def _constraints(document: Document, parser: Parser) -> tuple[Linear, tuple[Constraint, ...]]:
    """Those that are linear in the variables are set apart, for they hold at every simulated point."""
    names = list(document.variables)
    rows, nonlinear = [], []
    for i, text in enumerate(document.problem.subject_to):
        with at(key := f"problem.subject_to[{i}]"):
            comparisons = parser.comparisons(text)
        for comparison in comparisons:
            expression, lower, upper = comparison.expression, comparison.lower, comparison.upper
            if expression.slopes is not None and expression.names <= set(names):
                shift = expression(dict.fromkeys(names, 0.0))
                slopes = [expression.slopes.get(name, 0.0) for name in names]
                rows.append([*slopes, lower - shift, upper - shift])
            else:
                function = _Bound(expression, names, key)
                nonlinear.append(Constraint(function, lower, upper, " ".join(text.split())))
    table = np.array(rows).reshape(len(rows), len(names) + 2)
    return Linear(table[:, :-2], table[:, -2], table[:, -1]), tuple(nonlinear)


@dataclass(frozen=True)
class _Bound:
    """An expression as a function of (x, y)."""

    expression: Expression
    variables: list[str]
    key: str

    def __call__(self, x: Array, y: Any) -> float:
        known = y.keys() if hasattr(y, "keys") else ()
        outputs = {name: float(y[name]) for name in self.expression.names if name in known}
        values = outputs | dict(zip(self.variables, x.tolist(), strict=True))
        for name in sorted(self.expression.names - values.keys()):  # unlisted outputs are known only now
            fix = suggest(name, [*known, *values]) if known else "name the outputs in simulator.outputs"
            raise ProblemError(f"{self.key}: {name!r} is no variable, output or parameter; {fix}")
        for name in sorted(outputs.keys() & set(self.variables)):
            raise ProblemError(f"variables.{name}: {name!r} is also an output; rename one of them")
        return self.expression(values)
