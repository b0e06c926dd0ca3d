"""Hold the rows of a table against a study's variables."""

import numpy as np

from qso.core.errors import ProblemError
from qso.formats.tables import Columns
from qso.study.schema import Variable


def check_points(table: Columns, variables: dict[str, Variable]) -> None:
    """The table's first columns are the variables."""
    for column, (name, variable) in zip(table.numbers.T, variables.items(), strict=False):
        for i in np.flatnonzero((column < variable.lower) | (column > variable.upper)):
            raise ProblemError(
                f"line {table.lines[i]}: {name} = {column[i]} lies outside its bounds, "
                f"{variable.lower} to {variable.upper}; change either"
            )
        for i in np.flatnonzero(variable.integer & (column % 1 != 0)):
            raise ProblemError(f"line {table.lines[i]}: {name} = {column[i]} is not whole; round it")
