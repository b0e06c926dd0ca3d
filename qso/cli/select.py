"""`qso select`: each row of a table sets some of the variables and parameters."""

import json
import logging
from pathlib import Path
from typing import Any

import numpy as np

from qso.cli.opened import Opened, Request, opened
from qso.cli.progress import progress
from qso.cli.summary import sentence
from qso.errors import ProblemError, at
from qso.outputs import Indexed
from qso.ranking import Rule
from qso.result import Selection
from qso.rundir import jsonable, set_aside
from qso.selection import MAX_CANDIDATES, choose_best
from qso.study import Study, build_study, read_document
from qso.study.points import check_points
from qso.study.schema import Document
from qso.study.tables import present, read_columns

_SHOWN = 20


def select_candidate(request: Request, table: Path, rule: Rule, as_json: bool) -> None:
    with at(request.study):
        document = read_document(request.study)
    with at(table):
        rows = _read(table, document)
    with opened(request, suffix=f".{table.stem}.select") as case:
        found = _select(case, rows, rule)
    means = case.study.sign * found.means
    if as_json:
        fields = {
            name: getattr(found, name) for name in ("best", "replications", "nfev", "success", "message")
        }
        print(json.dumps(jsonable(fields | {"candidate": rows[found.best], "means": means})))
        return
    print(f"Candidate {found.best + 1}. {sentence(found.message)}\n\n  row          mean  replications")
    for i in sorted(
        range(len(rows)), key=lambda i: (i != found.best, -found.replications[i], found.means[i])
    )[:_SHOWN]:
        settings = ", ".join(f"{name} = {value}" for name, value in rows[i].items())
        print(f"  {i + 1:3}  {means[i]:12.6g}  {found.replications[i]:12}  {settings}")
    print(f"\n{found.nfev} simulations. Journal: {case.run_dir}")


def _read(file: Path, document: Document) -> list[dict[str, Any]]:
    """A parameter's column is read as the type that the study gives it."""
    parameters = document.simulator.parameters
    names = present(file, [*document.variables, *parameters])
    variables = {name: document.variables[name] for name in names if name in document.variables}
    numeric = [*variables, *(name for name in names if type(parameters.get(name)) in (int, float))]
    texts = [name for name in names if name not in numeric]
    table = read_columns(file, numeric, (), MAX_CANDIDATES, texts)
    check_points(table, variables)
    if unused := table.other_names[len(texts) :]:
        logging.getLogger("qso").warning("these columns are no variable or parameter: %s", ", ".join(unused))
    rows = []
    for line, numbers, cells in zip(table.lines, table.numbers.tolist(), table.others, strict=True):
        row: dict[str, Any] = dict(zip(numeric, numbers, strict=True))
        row |= {
            name: int(v) for name, v in row.items() if type(parameters.get(name)) is int and v.is_integer()
        }
        for name, cell in zip(texts, cells, strict=False):
            try:
                row[name] = cell if isinstance(parameters[name], str) else json.loads(cell.lower())
            except ValueError:
                raise ProblemError(
                    f"line {line}: {name} is {cell!r}; write it like {json.dumps(parameters[name])}"
                ) from None
        rows.append(row)
    return rows


def _select(case: Opened, rows: list[dict[str, Any]], rule: Rule) -> Selection:
    base, built = case.study, dict[str, Study]()
    if base.document.problem.subject_to:
        logging.getLogger("qso").warning("selection compares the objective alone, and ignores subject_to")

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
    start = dict(
        zip(base.variables, np.clip(base.problem.start, base.problem.lower, base.problem.upper), strict=True)
    )
    points = [np.array([row.get(name, value) for name, value in start.items()]) for row in rows]

    def score(i: int, y: Indexed) -> float:
        objective = studies[i].problem.objective
        assert objective
        return objective(points[i], y)

    if case.request.fresh:
        set_aside(case.absolute_run_dir)
    with case.master() as master, progress() as show:
        return choose_best(
            [(study.simulator, x) for study, x in zip(studies, points, strict=True)],
            score if base.problem.objective else None,
            rule,
            master,
            base.settings.seed,
            base.settings.batch,
            base.settings.timeout,
            case.absolute_run_dir,
            case.same_simulator,
            lambda spent: show(spent, rule.budget or spent, "selecting"),
        )
