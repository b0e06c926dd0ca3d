"""What a comparison found, as plain data. Its journal keeps them, so that showing them runs no simulator."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self, TextIO

import numpy as np

from qso.core.arrays import Array
from qso.experiment.metrics import GRID, Estimate
from qso.formats.spreadsheet import write_csv
from qso.storage.rundir import jsonable

FACT = "measures"
COLUMNS = ("measure", "problem", "solver", "at", "value", "lower", "upper")
_SUMMARY = {
    "area mean": "area under the progress curve",
    "terminal mean": "gap at the end",
    "objective area mean": "objective's area, e",
    "objective area variance": "its variance, v",
}


@dataclass(frozen=True)
class Results:
    name: str
    problems: list[str]
    solvers: list[str]
    reference: str
    macroreplications: int
    postreplications: int
    solve_tolerance: float
    quantile: float
    estimates: dict[str, Estimate]
    ends: Array
    """The share of the gap that each run left: by problem, solver and macroreplication."""

    @classmethod
    def described(cls, fact: Mapping[str, Any]) -> Self:
        estimates = {name: Estimate(*np.array(parts, float)) for name, parts in fact["estimates"].items()}
        return cls(**{**fact, "estimates": estimates, "ends": np.array(fact["ends"], float)})

    def description(self) -> dict[str, Any]:
        estimates = {name: np.array(parts) for name, parts in self.estimates.items()}
        return jsonable(vars(self) | {"estimates": estimates})

    @property
    def lead(self) -> str:
        return (
            f"{self.macroreplications} macroreplications of each solver on each problem, with "
            f"{self.postreplications} post-replications of each recommended point. Bands and bars are "
            "pointwise 95% intervals from a bootstrap of both."
        )

    def rows(self) -> Iterator[tuple[Any, ...]]:
        """Every number, under COLUMNS."""
        for name, estimate in self.estimates.items():
            by_problem = "profile" not in name
            for index in np.ndindex(estimate.value.shape):
                solver, *step = index[by_problem:]
                labels = (self.problems[index[0]] if by_problem else "", self.solvers[solver])
                at = round(float(GRID[step[0]]), 2) if step else None
                yield name, *labels, at, *(float(part[index]) for part in estimate)

    def write_table(self, stream: TextIO) -> None:
        write_csv(stream, COLUMNS, self.rows())

    def summary(self) -> list[list[str]]:
        """With a header."""

        def cell(name: str, p: int, s: int) -> str:
            return "{:.3g} ({:.3g} to {:.3g})".format(*(part[p, s] for part in self.estimates[name]))

        pairs = np.ndindex(len(self.problems), len(self.solvers))
        return [
            ["problem", "solver", *_SUMMARY.values()],
            *([self.problems[p], self.solvers[s], *(cell(n, p, s) for n in _SUMMARY)] for p, s in pairs),
        ]
