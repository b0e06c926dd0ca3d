"""Read a study file into the pieces of one run."""

import keyword
import logging
import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from qso.arrays import Array
from qso.bridge import PREFIX
from qso.bridge.problems import SimOptModel
from qso.errors import ProblemError, at, suggest
from qso.outputs import Outputs, overflowed
from qso.problem import MAX_WARM_START, Constraint, Function, Linear, Problem
from qso.search import Settings
from qso.settings import read_table
from qso.simulators.function import Simulator
from qso.solvers.methods import choose
from qso.space import typical_changes
from qso.study.expressions import Expression, Parser, normal
from qso.study.schema import Document
from qso.study.simulators import build_simulator
from qso.study.tables import read_columns
from qso.study.thesis_options import read_options
from qso.text import read_text

log = logging.getLogger("qso")

MAX_BYTES = 2**20


@dataclass(frozen=True)
class Study:
    document: Document
    simulator: Simulator
    problem: Problem
    settings: Settings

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


def read_toml(file: Path) -> dict[str, Any]:
    text = read_text(file, MAX_BYTES)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ProblemError("is nested too deep") from None
    except ValueError as error:
        raise ProblemError(_toml_mistake(text, str(error))) from None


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
    settings = _settings(
        document, folder, float(typical_changes(np.clip(start, lower, upper), lower, upper).max())
    )
    simulator, outputs = build_simulator(document, folder, np.clip(start, lower, upper), failures)
    _check_names(document, outputs or ())

    numbers = {n: float(v) for n, v in document.simulator.parameters.items() if type(v) in (int, float)}
    parser = Parser([*variables, *(outputs or ())], numbers, open_ended=outputs is None)
    objective = _objective(document, parser, outputs)
    with at(f"solver.warm_start: {solver.warm_start}"):
        earlier = (
            _evaluations(folder / solver.warm_start, list(variables), outputs) if solver.warm_start else ()
        )
    return Study(
        document,
        simulator.with_integers(integers),
        Problem(start, lower, upper, objective, *_constraints(document, parser), earlier, integers),
        settings,
    )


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
        return Settings.stated(**stated, timeout=solver.timeout or document.simulator.timeout)


def _evaluations(
    file: Path, variables: list[str], outputs: list[str] | None
) -> tuple[tuple[Array, Outputs], ...]:
    """Rows whose outputs are blank, NaN or huge are those of failed simulations, and are left out."""
    if not outputs:
        raise ProblemError("its columns cannot be told without simulator.outputs; list them")
    table = read_columns(file, variables, outputs, MAX_WARM_START).numbers
    table = table[np.isfinite(overflowed(table[:, len(variables) :])).all(axis=1)]
    if not len(table):
        raise ProblemError("no row has all its outputs; fill them in")
    rows = zip(table[:, : len(variables)], table[:, len(variables) :], strict=True)
    return tuple((x + 0.0, dict(zip(outputs, y.tolist(), strict=True))) for x, y in rows)


def _check_names(document: Document, outputs: Sequence[str]) -> None:
    seen = {normal(name): "a parameter" for name in document.simulator.parameters}
    for kind, names in (("an output", outputs), ("a variable", document.variables)):
        for name in names:
            key = f"variables.{name}" if kind == "a variable" else "simulator.outputs"
            if not name.isidentifier() or keyword.iskeyword(name):
                fix = re.sub(r"\W|^(?=\d)", "_", name) + "_" * keyword.iskeyword(name)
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
                rows.append(
                    [*(expression.slopes.get(name, 0.0) for name in names), lower - shift, upper - shift]
                )
            else:
                nonlinear.append(
                    Constraint(_Bound(expression, names, key), lower, upper, " ".join(text.split()))
                )
    table = np.array(rows).reshape(len(rows), len(names) + 2)
    return Linear(table[:, :-2], table[:, -2], table[:, -1]), tuple(nonlinear)


@dataclass(frozen=True)
class _Bound:
    """An expression as a function of (x, y)."""

    expression: Expression
    variables: list[str]
    key: str

    def __call__(self, x: Array, y: Any) -> float:
        outputs = {name: float(value) for name, value in y.items()} if isinstance(y, dict) else {}
        values = outputs | dict(zip(self.variables, x.tolist(), strict=True))
        for name in sorted(self.expression.names - values.keys()):  # unlisted outputs are known only now
            fix = suggest(name, values) if outputs else "name the outputs in simulator.outputs"
            raise ProblemError(f"{self.key}: {name!r} is no variable, output or parameter; {fix}")
        for name in sorted(self.expression.names & outputs.keys() & set(self.variables)):
            raise ProblemError(f"variables.{name}: {name!r} is also an output; rename one of them")
        return self.expression(values)


def _toml_mistake(text: str, message: str) -> str:
    """tomllib's message, with the line that it means and a likely fix."""
    lines = text.split("\n")
    number = (
        int(found[1]) if (found := re.search(r"at line (\d+)", message)) else len(text.rstrip().split("\n"))
    )
    line, cause = lines[number - 1].strip(), message.partition(" (at ")[0]
    hints = {
        "[“”‘’„]": 'use straight quotes (")',
        "[\u00a0\u200b\u202f]": "replace the no-break or invisible space by a plain one",
        r"=\s*-?\d+,\d": "write decimals with a point",
        r"=\s*-?(\.\d|\d+\.(?!\d))": "put a digit on both sides of the point",
        r"=\s*(True|False|TRUE|FALSE)\b": "write true and false in lower case",
        r'"[^"]*\\': "write / in paths",
        r"^\w+\s*:": "write key = value",
        r"=\s*(?!true|false|inf)[A-Za-z(]|=\s*\d+[a-df-z]": "put text in quotes",
    }
    fix = next(
        (fix for pattern, fix in hints.items() if re.search(pattern, lines[number - 1])),
        "check its TOML syntax",
    )
    if "twice" in cause or "overwrite" in cause:
        fix = "give each key and table once"
    return f"line {number}, {line[:60]!r}: {cause[:1].lower()}{cause[1:]}; {fix}"
