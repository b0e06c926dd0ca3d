"""The mistakes in a study or an experiment that show without running its code, each as "key: cause".

The checks are those of the commands. `qso check` finds the rest.
"""

import os
from collections.abc import Callable, Iterator, Mapping
from copy import deepcopy
from functools import partial
from inspect import signature
from pathlib import Path
from typing import Any

from qso.bridge import PREFIX
from qso.core.errors import ProblemError, at, suggest
from qso.core.settings import read_table
from qso.driver.planning import Settings
from qso.experiment.design import ProblemEntry, SolverEntry, Tables
from qso.formats.toml import parse_toml
from qso.models import MODELS
from qso.study.schema import Document
from qso.study.statement import stated_problem
from qso.ui import catalogue
from qso.ui.contents import Kind, list_in, table_in
from qso.ui.edits import longhand
from qso.ui.folder import Folder
from qso.ui.named_paths import paths_outside
from qso.ui.rewrite import KeyPath, dotted, value_at

_MOST = 30  # from one check, which is repeated for each
_SETTINGS = signature(Settings.stated).parameters.keys() - {"timeout"}  # which the schema turns into seconds
_STATEMENT: tuple[str, ...] = ("simulator", "variables", "problem", "calibration")


def mistakes_in(folder: Folder, file: Path, kind: Kind, text: str) -> list[str]:
    try:
        tables = parse_toml(text)
    except ProblemError as error:
        return [str(error)]
    outside = paths_outside(folder, file, tables)
    exists = (lambda name: True) if outside else (lambda name: os.path.isfile(file.parent / name))
    return [*outside, *(_in_study if kind == "study" else _in_experiment)(tables, exists)]


def is_about(mistake: str, key: str) -> bool:
    return mistake.startswith((f"{key}:", f"{key}.", f"{key}["))


def _in_study(tables: dict[str, Any], exists: Callable[[str], bool]) -> Iterator[str]:
    simulator = table_in(tables, "simulator")
    from_simopt = str(simulator.get("model")).startswith(PREFIX)
    if not (table_in(tables, "variables") or from_simopt):
        yield "variables: there are none; add one"
    if isinstance(model := simulator.get("model"), str):
        yield from _in_model(
            model, table_in(simulator, "parameters"), "simulator.model", "simulator.parameters"
        )
    yield from _missing_files(tables, exists)
    tables = {"variables": {}, **tables}
    yield from (in_schema := _each(partial(read_table, Document), tables))
    solver = table_in(tables, "solver")
    stated = {key: solver[key] for key in solver.keys() & _SETTINGS}
    if solver.get("options_file"):
        stated["method"] = "gradient"
    faulty = {key for key in stated for mistake in in_schema if is_about(mistake, f"solver.{key}")}
    yield from _each(
        _check_settings, {"solver": {key: stated[key] for key in sorted(stated.keys() - faulty)}}
    )
    parts = {key: tables[key] for key in _STATEMENT if key in tables}
    if tables["variables"] and not any(is_about(mistake, key) for mistake in in_schema for key in parts):
        yield from _each(_check_expressions, parts)


def _check_settings(tables: dict[str, Any]) -> None:
    with at("solver", "."):
        Settings.stated(**tables["solver"])


def _check_expressions(tables: dict[str, Any]) -> None:
    document = read_table(Document, tables)
    section = document.simulator
    outputs = MODELS[section.model].outputs if section.model in MODELS else section.outputs
    further = section.series or document.calibration  # which have outputs that need not be listed
    stated_problem(document, None if further else outputs or list(section.patterns or ()) or None)


def _in_model(name: str, factors: Mapping[str, Any], key: str, factors_key: str) -> Iterator[str]:
    if not (offer := catalogue.model_named(name)):
        yield _unknown(key, name, catalogue.simopt_problems() if name.startswith(PREFIX) else MODELS)
        return
    yield from (
        _unknown(f"{factors_key}.{own}", own, offer.factors) for own in factors if own not in offer.factors
    )


def _unknown(key: str, name: str, known: Mapping[str, Any]) -> str:
    if name.startswith(PREFIX) and not known:
        return f"{key}: SimOpt is not installed; install qso's extra `simopt`"
    return f"{key}: there is no {name!r}; {suggest(name, known)}"


def _missing_files(tables: dict[str, Any], exists: Callable[[str], bool]) -> Iterator[str]:
    source = str(value_at(tables, ("simulator", "python"))).rpartition(":")[0].strip().replace("\\", "/")
    names: dict[KeyPath, Any] = {
        ("simulator", "python"): source if source.endswith(".py") else None,
        **{key: value_at(tables, key) for key in (("calibration", "observations"), ("solver", "warm_start"))},
    }
    for key, name in names.items():
        if isinstance(name, str) and not exists(name):
            yield f"{dotted(key)}: there is no file {name}; paths are relative to the study"


def _in_experiment(tables: dict[str, Any], exists: Callable[[str], bool]) -> Iterator[str]:
    entries = {
        key: [longhand((key, i), entry) for i, entry in enumerate(list_in(tables, key))]
        for key in ("problems", "solvers")
    }
    if empty := [key for key in entries if tables.get(key, []) == []]:
        yield from (f"{key}: there are none; add one" for key in empty)
    spelt_out: dict[str, Any] = tables | {
        key: [{}] if key in empty else own or tables[key] for key, own in entries.items()
    }
    yield from (in_schema := _each(partial(read_table, Tables), spelt_out))
    if any(is_about(mistake, key) for mistake in in_schema for key in entries):
        return
    problems = [ProblemEntry(**entry) for entry in entries["problems"]]
    solvers = [SolverEntry(**entry) for entry in entries["solvers"]]
    for i, problem in enumerate(problems):
        yield from (f"problems[{i}]{mistake}" for mistake in _in_problem(problem, exists))
    for i, solver in enumerate(solvers):
        yield from (f"solvers[{i}]{mistake}" for mistake in _in_solver(solver))
    yield from _namesakes("problems", [problem.title for problem in problems])
    yield from _namesakes("solvers", [own.name or (own.method or "").removeprefix(PREFIX) for own in solvers])


def _in_problem(entry: ProblemEntry, exists: Callable[[str], bool]) -> Iterator[str]:
    if (entry.model is None) == (entry.study is None):
        yield ": give either a model or a study"
    elif entry.model is not None:
        yield from _in_model(entry.model, entry.factors, ".model", ".factors")
    elif not exists(str(entry.study)):
        yield f".study: there is no file {entry.study}; paths are relative to the experiment"


def _in_solver(entry: SolverEntry) -> Iterator[str]:
    if (entry.method is None) == (entry.python is None):
        yield ': give either a method, or a function of your own as in "my.py:solve"'
    elif entry.method is None:
        return
    elif not entry.method.startswith(PREFIX):
        stated = entry.model_dump(include=_SETTINGS)
        yield from (f".{mistake}" for mistake in _each(lambda own: Settings.stated(**own), stated))
    elif offer := catalogue.method_named(entry.method):
        unknown = (name for name in entry.options if name not in offer.factors)
        yield from (_unknown(f".options.{name}", name, offer.factors) for name in unknown)
    else:
        yield _unknown(".method", entry.method, catalogue.simopt_solvers())


def _namesakes(key: str, names: list[str]) -> Iterator[str]:
    for i, name in enumerate(names):
        if name and name in names[:i]:
            yield f"{key}[{i}].name: another is also called {name!r}; give it a name of its own"


def _each(check: Callable[[dict[str, Any]], object], tables: dict[str, Any]) -> list[str]:
    """A check stops at the first mistake. To find the next, it is run again without the key at fault."""
    found: dict[KeyPath, str] = {}
    tables = deepcopy(tables)
    while len(found) < _MOST:
        try:
            check(tables)
            break
        except ProblemError as error:
            mistake = str(error)
        path = _path_of(mistake, tables)
        if not any(earlier[: len(path)] == path for earlier in found):  # or else it follows from a removal
            found[path] = mistake
        if not path:
            break
        _leave_out(tables, path)
    return list(found.values())


def _path_of(mistake: str, value: Any, path: KeyPath = ()) -> KeyPath:
    """That of the innermost key that is there, and that the mistake is about."""
    for part in value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ():
        if is_about(mistake, dotted((*path, part))):
            return _path_of(mistake, value[part], (*path, part))
    return path


def _leave_out(tables: dict[str, Any], path: KeyPath) -> None:
    """An entry takes its whole list along, or the others' positions would change."""
    while isinstance(path[-1], int):
        path = path[:-1]
    del value_at(tables, path[:-1])[path[-1]]
