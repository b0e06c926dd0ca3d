"""Read the rows of a table as points of a study."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from qso.core.errors import ProblemError, at
from qso.core.variables import Coding, Variables
from qso.formats.tables import Columns, read_columns


def read_points(
    file: Path,
    variables: Variables,
    most_rows: int,
    numbers: Sequence[str] = (),
    texts: Sequence[str] = (),
    blanks: bool = True,
) -> Columns:
    """Its first columns are the solver's x. Then come the other `numbers`, which may be blank."""
    worded = [name for name, coding in variables.items() if not coding.is_numeric]
    plain = [name for name in variables if name not in worded]
    required, optional = (plain, numbers) if blanks else ([*plain, *numbers], ())
    table = read_columns(file, required, optional, most_rows, [*worded, *texts])
    columns = dict(zip([*plain, *numbers], table.numbers.T.tolist(), strict=True))
    columns |= {
        name: [_choice(variables[name], row[i]) for row in table.others] for i, name in enumerate(worded)
    }
    for name, coding in variables.items():
        for row, line in enumerate(table.lines if coding.is_coded else ()):
            with at(f"line {line}, column {name}"):
                columns[name][row] = coding.code(columns[name][row])
    codes = np.reshape([columns[name] for name in [*variables, *numbers]], (-1, len(table.lines))).T
    others = [row[len(worded) :] for row in table.others]
    return replace(table, numbers=codes, other_names=table.other_names[len(worded) :], others=others)


def check_points(table: Columns, variables: Variables) -> None:
    """The table's first columns are the variables."""
    for column, (name, coding) in zip(table.numbers.T, variables.items(), strict=False):
        for i in np.flatnonzero((column < coding.lower) | (column > coding.upper)):
            value, lower, upper = map(coding.relaxed, (float(column[i]), coding.lower, coding.upper))
            raise ProblemError(
                f"line {table.lines[i]}: {name} = {value} lies outside its bounds, {lower} to {upper}; "
                "change either"
            )
        for i in np.flatnonzero(coding.whole & (column % 1 != 0)):
            fault = "lies between two steps" if coding.step else "is not whole"
            raise ProblemError(
                f"line {table.lines[i]}: {name} = {coding.relaxed(float(column[i])):.15g} {fault}; round it"
            )


def _choice(coding: Coding, cell: str) -> object:
    """A spreadsheet writes true as TRUE, and qso's own tables put an apostrophe before a formula."""
    for each in coding.choices:
        if each in (cell, cell.removeprefix("'")) or (
            not isinstance(each, str) and str(each).lower() == cell.lower()
        ):
            return each
    return cell
