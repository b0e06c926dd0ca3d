"""The forms of a study and of an experiment: their sections, and the field that each mistake belongs to."""

import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, get_args

from qso.bridge import PREFIX
from qso.experiment.design import ProblemEntry, SolverEntry, Tables
from qso.simulators.external.protocols import FILE_NAMES
from qso.study.schema import COMMAND_KEYS, Document, Variable
from qso.ui import catalogue
from qso.ui.catalogue import Factor, Offer
from qso.ui.contents import contents_of, list_in, source_at, table_in
from qso.ui.edits import longhand
from qso.ui.fields import HELP, Field, fields_of, keys_of, unused
from qso.ui.folder import Folder
from qso.ui.mistakes import is_about
from qso.ui.rewrite import KeyPath, dotted

_FIRST_COLUMNS = ("start", "lower", "upper")
_IN_EITHER = ("jac", "timeout")
_OF_ANY_SOLVER = ("name", "method", "python", "options")


@dataclass(frozen=True)
class Row:
    """A variable, a problem or a solver."""

    path: KeyPath
    fields: list[Field]
    title: str = ""
    note: str = ""

    @property
    def key(self) -> str:
        return dotted(self.path)


@dataclass(frozen=True)
class Section:
    key: str
    fields: list[Field] = field(default_factory=list)
    folds: dict[str, list[Field]] = field(default_factory=dict)
    rows: list[Row] = field(default_factory=list)
    offers: dict[str, dict[str, str]] = field(default_factory=dict)
    """What can be added as a row: by group, each label with the text that adds it."""
    new_row: KeyPath = ()

    @property
    def about(self) -> dict[str, Any]:
        return {"title": self.key.capitalize(), "lead": "", "optional": False} | HELP.get(self.key, {})

    @property
    def all_fields(self) -> list[Field]:
        return [*self.fields, *(own for fold in self.folds.values() for own in fold)]

    def places(self) -> Iterator[str]:
        yield from (self.key, *(row.key for row in self.rows))
        for own in (*self.all_fields, *(own for row in self.rows for own in row.fields)):
            yield from own.places()


def study_form(tables: Mapping[str, Any]) -> list[Section]:
    adapters: dict[str, Callable[[dict[str, Field]], Section]] = {
        "simulator": _simulator,
        "problem": _problem,
        "solver": _solver,
    }
    schemas = {
        key: (get_args(own.annotation) or (own.annotation,))[0] for key, own in keys_of(Document).items()
    }
    fields = {
        key: fields_of(schema, (key,), table_in(tables, key), key)
        for key, schema in schemas.items()
        if key != "variables"
    }
    _show_once(fields["simulator"], fields["solver"])
    return [
        adapters.get(key, partial(_section, key))(fields[key])
        if key in fields
        else _variables(table_in(tables, key))
        for key in schemas
    ]


def experiment_form(folder: Folder, file: Path, tables: Mapping[str, Any]) -> list[Section]:
    studies = [
        os.path.relpath(own.file, file.parent) for own in contents_of(folder).sources if own.kind == "study"
    ]
    problems = {
        "Your studies": {name: name for name in studies},
        "SimOpt": _labelled(catalogue.simopt_problems()),
    }
    solvers = {
        "qso": _labelled(catalogue.methods()),
        "SimOpt": _labelled(catalogue.simopt_solvers()),
        "Your own": {"a Python function": '{ python = "my.py:solve" }'},
    }
    scoring = fields_of(Tables, (), tables, "scoring")
    return [
        Section(
            "problems",
            rows=[_case(folder, file, *own) for own in _entries(tables, "problems")],
            offers=problems,
        ),
        Section("solvers", rows=[_contender(*own) for own in _entries(tables, "solvers")], offers=solvers),
        _section("scoring", {key: own for key, own in scoring.items() if key not in ("problems", "solvers")}),
    ]


def placed(mistakes: Iterable[str], sections: Iterable[Section]) -> dict[str, list[str]]:
    """By the key of the innermost part of the form that they are about; under "" if there is none."""
    keys = sorted({key for section in sections for key in section.places()}, key=len, reverse=True)
    found = defaultdict(list)
    for mistake in dict.fromkeys(mistakes):
        key = next((key for key in keys if is_about(mistake, key)), "")
        rest = re.sub(r"^\[(\d+)\]", lambda entry: f"line {int(entry[1]) + 1}", mistake.removeprefix(key))
        found[key].append(rest.lstrip(".: "))
    return dict(found)


def has_mistakes(fields: Iterable[Field], mistakes: Mapping[str, list[str]]) -> bool:
    return any(key in mistakes for own in fields for key in own.places())


def _section(key: str, fields: Mapping[str, Field]) -> Section:
    folded = HELP.get(key, {}).get("folded", ())
    more = [own for name, own in fields.items() if name in folded]
    shown = sorted((own for name, own in fields.items() if name not in folded), key=lambda own: own.is_table)
    return Section(key, shown, {"More settings": more} if more else {})


def _show_once(simulator: dict[str, Field], solver: dict[str, Field]) -> None:
    """A key that may stand in either table shows under the simulator, and twice only if it is set twice."""
    for key in _IN_EITHER:
        if solver[key].value is None:
            del solver[key]
        elif simulator[key].value is None:
            simulator[key] = replace(solver.pop(key), help=simulator[key].help)


def _simulator(fields: dict[str, Field]) -> Section:
    model = fields["model"].text
    models = catalogue.simopt_problems() if model.startswith(PREFIX) else catalogue.models()
    fields["model"] = replace(fields["model"], options=tuple(models))
    fields["protocol"] = replace(fields["protocol"], widget="menu", options=tuple(FILE_NAMES))
    if offer := models.get(model):
        fields["model"] = replace(fields["model"], help=offer.description)
        fields["parameters"] = replace(fields["parameters"], factors=offer.factors)
    of_program = [own for name, own in fields.items() if name in COMMAND_KEYS]
    section = _section("simulator", {name: own for name, own in fields.items() if name not in COMMAND_KEYS})
    if fields["command"].text or any(own.value is not None for own in of_program):
        return replace(section, folds=section.folds | {"The program's input and results": of_program})
    return section


def _problem(fields: dict[str, Field]) -> Section:
    senses = {key: replace(fields[key], widget="objectives") for key in ("minimize", "maximize")}
    return _section("problem", fields | senses)


def _solver(fields: dict[str, Field]) -> Section:
    methods = catalogue.methods()
    offer = methods.get(fields["method"].text.lower() or fields["method"].default)
    fields["method"] = replace(fields["method"], widget="menu", options=tuple(methods))
    fields["options"] = replace(fields["options"], factors=offer.factors if offer else None)
    return _section("solver", fields)


def _variables(variables: Mapping[str, Any]) -> Section:
    rows = []
    for name, stated in variables.items():
        table = longhand(path := ("variables", name), stated)
        fields = fields_of(Variable, path, table if isinstance(table, dict) else {}, "variables")
        columns = dict.fromkeys([*_FIRST_COLUMNS, *keys_of(Variable)])
        rows.append(Row(path, [fields[key] for key in columns], name))
    return Section("variables", rows=rows, new_row=("variables", unused("x", variables)))


def _entries(tables: Mapping[str, Any], key: str) -> Iterator[tuple[KeyPath, dict[str, Any]]]:
    for i, entry in enumerate(list_in(tables, key)):
        yield (key, i), table if isinstance(table := longhand((key, i), entry), dict) else {}


def _case(folder: Folder, file: Path, path: KeyPath, entry: dict[str, Any]) -> Row:
    fields = _one_of(fields_of(ProblemEntry, path, entry, "problems"), "model", "study")
    offer = (
        catalogue.model_named(entry["model"])
        if "model" in entry
        else _study(folder, file, entry.get("study"))
    )
    if offer:  # the entry has a budget of its own
        factors = {name: own for name, own in offer.factors.items() if name != "budget"}
        fields["factors"] = replace(fields["factors"], factors=factors if "model" in entry else offer.factors)
    title = entry.get("name") or entry.get("model") or entry.get("study") or "A problem"
    return Row(path, list(fields.values()), str(title), offer.description if offer else "")


def _study(folder: Folder, experiment: Path, name: object) -> Offer | None:
    """A study's factors are its parameters."""
    if not (
        isinstance(name, str) and folder.holds(file := experiment.parent / name) and os.path.isfile(file)
    ):
        return None
    simulator = table_in((source := source_at(file)).tables, "simulator")
    model = catalogue.model_named(simulator.get("model"))
    own = {key: Factor(value) for key, value in table_in(simulator, "parameters").items()}
    return Offer(source.summary, (model.factors if model else {}) | own)


def _contender(path: KeyPath, entry: dict[str, Any]) -> Row:
    fields = _one_of(fields_of(SolverEntry, path, entry, "solvers"), "method", "python")
    if offer := catalogue.method_named(entry.get("method")):
        fields["options"] = replace(fields["options"], factors=offer.factors)
    if "python" in entry or str(entry.get("method")).startswith(PREFIX):  # only qso's methods take the others
        fields = {key: own for key, own in fields.items() if key in entry or key in _OF_ANY_SOLVER}
    title = entry.get("name") or entry.get("method") or entry.get("python") or "A solver"
    return Row(path, list(fields.values()), str(title), offer.description if offer else "")


def _one_of(fields: dict[str, Field], *rivals: str) -> dict[str, Field]:
    """Once one of the rivals is given, the other is hidden."""
    unset = [key for key in rivals if fields[key].value is None]
    return {key: own for key, own in fields.items() if [key] != unset}


def _labelled(offers: Mapping[str, Offer]) -> dict[str, str]:
    return {
        ": ".join(filter(None, (name.removeprefix(PREFIX), own.description))): name
        for name, own in offers.items()
    }
