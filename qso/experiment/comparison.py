"""The results of an experiment: its numbers, as they are read from Python and written to files."""

import os
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from qso.core.arrays import Array
from qso.core.errors import ProblemError, suggest
from qso.experiment.design import Design
from qso.experiment.metrics import Estimate, Scores, area, estimates
from qso.experiment.results import COLUMNS, Results
from qso.formats.spreadsheet import write_csv

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Comparison:
    def __init__(self, design: Design, scores: list[Scores]) -> None:
        self._design, self._scores = design, scores
        self.problems = [case.name for case in design.cases]
        self.solvers = [contender.name for contender in design.contenders]

    def __repr__(self) -> str:
        areas, ends = (self._results.estimates[name].value for name in ("area mean", "terminal mean"))
        rows = [["", *self.solvers]]
        for name, area_row, end_row in zip(
            [*self.problems, "all"], [*areas, areas.mean(0)], [*ends, ends.mean(0)], strict=True
        ):
            rows.append([name, *(f"{a:.3f} / {end:.3f}" for a, end in zip(area_row, end_row, strict=True))])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = (
            "  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)) for row in rows
        )
        return "\n".join(["Share of the gap left: on average over the budget / at its end", *lines])

    def curves(self, problem: str, solver: str) -> list[tuple[Array, Array]]:
        """For each macroreplication: the shares of the budget spent, and of the gap left."""
        scores = self._scores[_index(problem, self.problems)]
        return [
            (course.times, scores.progress(course)) for course in scores.courses[_index(solver, self.solvers)]
        ]

    def areas(self, problem: str, solver: str) -> list[float]:
        return [area(*curve) for curve in self.curves(problem, solver)]

    def rows(self) -> list[dict[str, Any]]:
        """Every number of the report, with its interval."""
        return [dict(zip(COLUMNS, row, strict=True)) for row in self._results.rows()]

    def figures(self) -> "dict[str, Figure]":
        from qso.experiment.plots import plots

        return {name: plot.figure for name, plot in plots(self._results).items()}

    def write(self, folder: str | os.PathLike[str]) -> None:
        """Write report.html, measures.csv and curves.csv."""
        from qso.experiment.plots import page

        target = Path(folder)
        target.mkdir(parents=True, exist_ok=True)
        with (target / "measures.csv").open("w", encoding="utf-8", newline="") as file:
            self._results.write_table(file)
        with (target / "curves.csv").open("w", encoding="utf-8", newline="") as file:
            steps = (
                (problem, solver, m, *step)
                for problem in self.problems
                for solver in self.solvers
                for m, curve in enumerate(self.curves(problem, solver))
                for step in np.column_stack(curve).tolist()
            )
            write_csv(file, ("problem", "solver", "macroreplication", "budget", "gap"), steps)
        (target / "report.html").write_text(page(self._results), encoding="utf-8")

    @cached_property
    def _results(self) -> Results:
        design, tables = self._design, self._design.tables
        ends = [[[curve[1][-1] for curve in self.curves(p, s)] for s in self.solvers] for p in self.problems]
        return Results(
            design.name,
            self.problems,
            self.solvers,
            self.solvers[design.reference],
            tables.macroreplications,
            tables.postreplications,
            tables.solve_tolerance,
            tables.quantile,
            self._estimates(),
            np.array(ends),
        )

    def _estimates(self) -> dict[str, Estimate]:
        """The objective's own area is in the problem's sense and over its budget, as in the 2006 paper."""
        found = estimates(self._scores, self._design.tables, self._design.reference)
        factor = np.array([[case.study.sign * case.budget] for case in self._design.cases], dtype=float)
        for name, by in (("objective area mean", factor), ("objective area variance", factor**2)):
            value, *ends = (by * part for part in found[name])
            found[name] = Estimate(value, np.minimum(*ends), np.maximum(*ends))
        return found


def _index(name: str, names: list[str]) -> int:
    if name not in names:
        raise ProblemError(f"there is no {name!r} in this experiment; {suggest(name, names)}")
    return names.index(name)
