"""`qso sweep`: data farming over a study's variables and parameters."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qso.cli.evaluate import (
    MAX_SIMULATIONS,
    as_handed_over,
    named,
    replications_of,
    simulate_points,
    tell_failures,
)
from qso.cli.opened import opened
from qso.cli.overwriting import refuse_to_overwrite
from qso.cli.terminal import Request, output_to
from qso.core.errors import ProblemError, at
from qso.core.messages import Failure, PlainOutcome
from qso.core.outputs import Layout, by_name
from qso.core.variables import Coding, Variables
from qso.formats.spreadsheet import write_csv
from qso.report.effects import main_effects
from qso.report.page import gallery
from qso.simulators.identity import NUMBERED, digest
from qso.study import read_document
from qso.study.feasibility import Conditions
from qso.study.inputs import files_of
from qso.study.sweep import Factor, Varied, design_of, factors_of


def sweep_study(request: Request, output: Path | None) -> int:
    """Returns the exit status."""
    with at(request.study):
        document = read_document(request.study)
    refuse_to_overwrite(output, files_of(request.study, document))
    with output_to(output) as stream:
        with opened(request, suffix=".sweep") as case:
            study, section = case.study, case.study.document.sweep
            factors = factors_of(study.document)
            design = as_handed_over(study.problem, design_of(factors, section, study.settings.seed))
            count = replications_of(case, section.replications)
            if count * len(design) > MAX_SIMULATIONS:
                raise ProblemError(
                    f"sweep: that is more than {MAX_SIMULATIONS} simulations; use fewer points"
                )
            swept = factors[len(study.variables) :]
            conditions = Conditions(study.document, [factor.name for factor in swept])
            levels = {f"{NUMBERED}levels of {f.name}": digest(f.levels) for f in swept if f.categorical}
            varied = Varied(study.simulator, swept)
            identity = study.simulator.identify() | levels
            simulator = replace(
                study.simulator, function=varied, takes_run=True, identity=identity, variables=None, jac=None
            )
            codings = Variables(
                {f.name: f.coding or Coding(whole=f.whole or f.categorical, log=f.log) for f in factors}
            )
            outcomes = simulate_points(case, simulator, codings, design, count)

        points = [list(map(Factor.value, factors, row)) for row in design.tolist()]
        outputs = list(map(named, outcomes))
        names = list(dict.fromkeys(name for row in outputs for name in row))
        means = {n: np.reshape([row.get(n, np.nan) for row in outputs], (-1, count)).mean(1) for n in names}
        header, verdicts = [*(factor.name for factor in factors), "replication", *names, "error"], []
        if study.document.problem.subject_to:
            with at(request.study):
                verdicts = _feasibility(conditions, factors, points, outcomes)
            header.append("feasible")
            while header[-1] in header[:-1]:
                header[-1] += "_"
        rows = (
            [
                *points[k // count],
                k % count,
                *map(row.get, names),
                y.headline if isinstance(y, Failure) else None,
                *verdicts[k // count : k // count + 1],
            ]
            for k, (y, row) in enumerate(zip(outcomes, outputs, strict=True))
        )
        write_csv(stream, header, rows)

    columns: dict[str, Any] = {
        f.name: [p[i] for p in points] for i, f in enumerate(factors) if np.ptp(design[:, i])
    }
    lead = f"Main effects over {len(design)} points ({section.design}), from {len(outcomes)} simulations."
    if verdicts:
        judged = f", judged by means of {count} replications" * bool(conditions.outputs and count > 1)
        share = f"{verdicts.count('true')} of {len(design)} points meet subject_to{judged}"
        if open_ones := verdicts.count(None):
            share += f", and {'a risk' if conditions.risks else 'a failure'} leaves {open_ones} undecided"
        print(f"{share}; see the column {header[-1]}.", file=sys.stderr)
        lead += f" {share}, but all are shown."
    log = [factor.name for factor in factors if factor.log]
    page = gallery(request.study.name, lead, lambda: main_effects(columns, means, log) if columns else {})
    (case.absolute_run_dir / "effects.html").write_text(page, encoding="utf-8")
    print(f"Main effects: {case.run_dir / 'effects.html'}", file=sys.stderr)
    return tell_failures(outcomes)


def _feasibility(
    conditions: Conditions, factors: list[Factor], points: list[list[Any]], outcomes: list[PlainOutcome]
) -> list[str | None]:
    """A cell for each point, which is empty if a failure or a risk leaves the matter open."""
    if names := {name for y in outcomes if not isinstance(y, Failure) for name in by_name(y)}:
        conditions.check_outputs(names)
    cells, count = list[str | None](), len(outcomes) // len(points)
    for k, point in enumerate(points):
        values = {
            name: y
            for name, y in _mean(outcomes[k * count : (k + 1) * count]).items()
            if not np.isnan(y).any()
        }
        values |= {
            f.name: float(v) if type(v) is int else v
            for f, v in zip(factors, point, strict=True)
            if f.coding or type(v) in (int, float)
        }
        known = conditions.outputs <= values.keys() and not conditions.risks
        cells.append("false" if conditions.broken(values) else "true" if known else None)
    return cells


def _mean(outcomes: list[PlainOutcome]) -> dict[str, Any]:
    if len(good := [y for y in outcomes if not isinstance(y, Failure)]) < len(outcomes):
        return {}
    layout = Layout.of(good[0])
    return by_name(layout.shown(np.mean([layout.vector(y) for y in good], axis=0))) if layout.names else {}
