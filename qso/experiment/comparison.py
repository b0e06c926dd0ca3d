"""The results of an experiment: its numbers, as they are read from Python and written to files."""

import os
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from qso.core.arrays import Array
from qso.core.errors import ProblemError, suggest
from qso.experiment.design import Design
from qso.experiment.metrics import GRID, Estimate, Scores, area, estimates
from qso.formats.spreadsheet import write_csv

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLUMNS = ("measure", "problem", "solver", "at", "value", "lower", "upper")


class Comparison:
    def __init__(self, design: Design, scores: list[Scores]) -> None:
        self._design, self._scores = design, scores
        self.problems = [case.name for case in design.cases]
        self.solvers = [contender.name for contender in design.contenders]

    def __repr__(self) -> str:
        areas, ends = (self._estimates[name].value for name in ("area mean", "terminal mean"))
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
        return [dict(zip(_COLUMNS, row, strict=True)) for row in self._rows()]

    def figures(self) -> "dict[str, Figure]":
        return {name: plot.figure for name, plot in self._plots().items()}

    def write(self, folder: str | os.PathLike[str]) -> None:
        """Write report.html, measures.csv and curves.csv."""
        from qso.report.page import gallery

        tables, target = self._design.tables, Path(folder)
        target.mkdir(parents=True, exist_ok=True)
        with (target / "measures.csv").open("w", encoding="utf-8", newline="") as file:
            write_csv(file, _COLUMNS, self._rows())
        with (target / "curves.csv").open("w", encoding="utf-8", newline="") as file:
            steps = (
                (problem, solver, m, *step)
                for problem in self.problems
                for solver in self.solvers
                for m, curve in enumerate(self.curves(problem, solver))
                for step in np.column_stack(curve).tolist()
            )
            write_csv(file, ("problem", "solver", "macroreplication", "budget", "gap"), steps)
        lead = (
            f"{tables.macroreplications} macroreplications of each solver on each problem, with "
            f"{tables.postreplications} post-replications of each recommended point. Bands and bars are "
            "pointwise 95% intervals from a bootstrap of both."
        )
        page = gallery(self._design.name, lead, self._plots, self._summary())
        (target / "report.html").write_text(page, encoding="utf-8")

    @cached_property
    def _estimates(self) -> dict[str, Estimate]:
        """The objective's own area is in the problem's sense and over its budget, as in the 2006 paper."""
        found = estimates(self._scores, self._design.tables, self._design.reference)
        factor = np.array([[case.study.sign * case.budget] for case in self._design.cases], dtype=float)
        for name, by in (("objective area mean", factor), ("objective area variance", factor**2)):
            value, *ends = (by * part for part in found[name])
            found[name] = Estimate(value, np.minimum(*ends), np.maximum(*ends))
        return found

    def _plots(self) -> dict[str, Any]:
        from qso.experiment.plots import plots

        ends = [[[curve[1][-1] for curve in self.curves(p, s)] for s in self.solvers] for p in self.problems]
        return plots(self._design, self._estimates, np.array(ends))

    def _rows(self) -> Iterator[tuple[Any, ...]]:
        for name, estimate in self._estimates.items():
            by_problem = "profile" not in name
            for index in np.ndindex(estimate.value.shape):
                solver, *step = index[by_problem:]
                labels = (self.problems[index[0]] if by_problem else "", self.solvers[solver])
                at = round(float(GRID[step[0]]), 2) if step else None
                yield name, *labels, at, *(float(part[index]) for part in estimate)

    def _summary(self) -> list[list[str]]:
        names = ("area mean", "terminal mean", "objective area mean", "objective area variance")

        def cell(name: str, p: int, s: int) -> str:
            return "{:.3g} ({:.3g} to {:.3g})".format(*(part[p, s] for part in self._estimates[name]))

        header = [
            "problem",
            "solver",
            "area under the progress curve",
            "gap at the end",
            "objective's area, e",
            "its variance, v",
        ]
        pairs = np.ndindex(len(self.problems), len(self.solvers))
        return [
            header,
            *([self.problems[p], self.solvers[s], *(cell(n, p, s) for n in names)] for p, s in pairs),
        ]


def _index(name: str, names: list[str]) -> int:
    if name not in names:
        raise ProblemError(f"there is no {name!r} in this experiment; {suggest(name, names)}")
    return names.index(name)
