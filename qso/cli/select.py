"""`qso select`: each row of a table sets some of the variables and parameters."""

import json
import logging
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qso.cli.opened import Opened, opened
from qso.cli.progress import notices, progress
from qso.cli.summary import sentence
from qso.cli.terminal import Request
from qso.core.errors import ProblemError, at
from qso.core.outputs import Indexed
from qso.core.result import Selection
from qso.core.variables import Variables
from qso.driver.screening import Finding
from qso.driver.selection import MAX_CANDIDATES, choose_best
from qso.formats.tables import present
from qso.solvers.ranking import Rule
from qso.storage.rundir import jsonable
from qso.study import Study, build_study, read_document
from qso.study.feasibility import Conditions
from qso.study.points import check_points, read_points
from qso.study.schema import Document

_SHOWN = 20


def select_candidate(request: Request, table: Path, rule: Rule, as_json: bool) -> None:
    with at(request.study):
        document = read_document(request.study)
    with at(table), notices():
        rows, lines = _read(table, document)
    with opened(replace(request, table=table), suffix=f".{table.stem}.select") as case:
        found, findings = _select(case, rows, rule)
    means = case.study.sign * found.means
    if as_json:
        fields = {
            name: getattr(found, name) for name in ("best", "replications", "nfev", "success", "message")
        }
        if document.problem.subject_to:
            known = [findings.get(i) for i in range(len(rows))]
            fields["feasible"] = [not f.broken if f and f.established else None for f in known]
        print(json.dumps(jsonable(fields | {"candidate": rows[found.best], "means": means})))
        return
    print(f"Candidate {found.best}, on line {lines[found.best]} of {table}. {sentence(found.message)}")
    print("\n  candidate  line          mean  replications")
    order = sorted(
        range(len(rows)),
        key=lambda i: (i != found.best, np.isnan(means[i]), -found.replications[i], found.means[i]),
    )
    for i in order[:_SHOWN]:
        settings = ", ".join(f"{name} = {value}" for name, value in rows[i].items())
        mean = "" if np.isnan(means[i]) else f"{means[i]:.6g}"
        note = _note(findings.get(i, Finding()), failed=not mean)
        print(f"  {i:9}  {lines[i]:4}  {mean:>12}  {found.replications[i]:12}  {settings}  {note}".rstrip())
    print(f"\n{found.nfev} simulations. Journal: {case.run_dir}")


def _note(finding: Finding, failed: bool) -> str:
    if finding.broken:
        return f"({'misses' if finding.established else 'seems to miss'} {'; '.join(finding.broken)})"
    return "(failed)" if failed else "" if finding.established else "(feasibility is not established)"


def _read(file: Path, document: Document) -> tuple[list[dict[str, Any]], list[int]]:
    """The rows and their lines. A parameter's column is read as the type that the study gives it."""
    parameters = document.simulator.parameters
    names = present(file, [*document.variables, *parameters])
    variables = Variables({name: coding for name, coding in document.codings.items() if name in names})
    numeric = [name for name in names if type(parameters.get(name)) in (int, float)]
    texts = [name for name in names if name not in numeric and name not in variables]
    table = read_points(file, variables, MAX_CANDIDATES, numeric, texts, blanks=False)
    check_points(table, variables)
    if unused := table.other_names[len(texts) :]:
        logging.getLogger("qso").warning("these columns are no variable or parameter: %s", ", ".join(unused))
    rows = []
    for line, numbers, cells in zip(table.lines, table.numbers.tolist(), table.others, strict=True):
        row = variables.named(numbers[: len(variables)])
        for name, value in zip(numeric, numbers[len(variables) :], strict=True):
            row[name] = int(value) if type(parameters[name]) is int and value.is_integer() else value
        for name, cell in zip(texts, cells, strict=False):
            try:
                row[name] = cell if isinstance(parameters[name], str) else _parsed(cell)
            except ValueError:
                raise ProblemError(
                    f"line {line}: {name} is {cell!r}; write it like {json.dumps(parameters[name])}"
                ) from None
        rows.append(row)
    return rows, table.lines


def _parsed(cell: str) -> Any:
    """JSON, with true and false in any letter case, as spreadsheets and Python write them."""
    return json.loads(
        re.sub(r'"(?:[^"\\]|\\.)*"|[A-Za-z]+', lambda m: m[0] if m[0][0] == '"' else m[0].lower(), cell)
    )


def _select(case: Opened, rows: list[dict[str, Any]], rule: Rule) -> tuple[Selection, dict[int, Finding]]:
    base, built = case.study, dict[str, Study]()
    base.check_plain("qso select")

    def study_for(row: dict[str, Any]) -> Study:
        section = base.document.simulator
        parameters = {name: row.get(name, value) for name, value in section.parameters.items()}
        if (key := repr(parameters)) not in built:
            document = base.document.model_copy(
                update={"simulator": section.model_copy(update={"parameters": parameters})}
            )
            built[key] = build_study(document, Path.cwd(), case.absolute_run_dir / "failures")
        return built[key]

    studies = list(map(study_for, rows))
    inside = np.clip(base.problem.start, base.problem.lower, base.problem.upper)
    codings = base.codings
    start = codings.named(np.where([own.is_coded for own in codings.values()], inside.round(), inside))
    points = [codings.codes(start | row) for row in rows]

    conditions = {id(study): Conditions(study.document) for study in built.values()}
    plain = {
        i: Finding(conditions[id(study)].broken(codings.relaxed(x)))
        for i, (study, x) in enumerate(zip(studies, points, strict=True))
    }
    ruled_out = {i: finding for i, finding in plain.items() if finding.broken}
    on_outputs = any(each.outputs for each in conditions.values())
    constrained = {i: (studies[i].problem, points[i]) for i in plain if on_outputs and i not in ruled_out}

    def score(i: int, y: Indexed) -> float:
        objective = studies[i].problem.objective
        assert objective
        return objective(points[i], y)

    with case.master() as master, progress() as show:
        found, findings = choose_best(
            [(study.simulator, x) for study, x in zip(studies, points, strict=True)],
            score if base.problem.objective else None,
            rule,
            base.settings.batch,
            case.context(master),
            lambda spent: show(spent, rule.budget or spent, "selecting"),
            ruled_out,
            constrained,
        )
    return found, findings if on_outputs else plain
