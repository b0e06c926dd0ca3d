"""Tell the rows that sum a table up from its data."""

import re

import numpy as np

from qso.formats.numerals import read_number

FOOT_ROWS = 10
_TOTAL = re.compile(r"((grand|sub)[ -]?)?(totals?|sum|summe|gesamt|σ)( ?\(.*\))? ?:?")
_STATISTIC = re.compile(r"(average|avg|mean|median|min|minimum|max|maximum|count|std|stdev)\.? ?:?")

Row = tuple[int, list[str]]
"""A line number, and the cells."""


def foot(rows: list[Row], columns: list[int], text_columns: list[int]) -> int:
    """Where the closing rows begin: one labelled as a total, with any statistics beside it.

    A statistic alone is kept, since a scenario may well be called "average".
    """

    def labelled(position: int, label: re.Pattern[str]) -> bool:
        return any(
            label.fullmatch(cell.strip("'# ").casefold())
            and (i not in text_columns or _adds_up(rows[: position + 1], columns))  # else it is a setting
            and not any(cells[i : i + 1] == [cell] for _, cells in rows[:position])  # else it is a category
            for i, cell in enumerate(rows[position][1])
        )

    start, total = len(rows), False
    while start > max(len(rows) - FOOT_ROWS, 1):
        if labelled(start - 1, _TOTAL):
            total = True
        elif not labelled(start - 1, _STATISTIC):
            break
        start -= 1
    if not total:
        return len(rows)
    first = next(position for position in range(start, len(rows)) if labelled(position, _TOTAL))
    return start if _adds_up([*rows[:start], rows[first]], columns) else first


def _adds_up(rows: list[Row], columns: list[int]) -> bool:
    """Whether each number in the last row is the sum of those above it, but for rounding."""
    table = [[read_number("".join(cells[i : i + 1]), True) for i in columns] for _, cells in rows]
    numbers = np.array(table, dtype=float)
    close = np.isclose(np.nansum(numbers[:-1], axis=0), numbers[-1], rtol=0.01, atol=0.0)
    return bool(columns) and bool((close | np.isnan(numbers[-1])).all())
