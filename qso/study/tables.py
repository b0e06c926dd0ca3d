"""Read columns of numbers from a table as people and spreadsheets save it."""

import csv
import io
import logging
import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from qso.arrays import Array
from qso.errors import ProblemError, suggest
from qso.numerals import GROUPED, read_number
from qso.text import read_text

MAX_BYTES = 64 * 2**20
_DELIMITERS = ",;\t| "
_TITLE_LINES = 50
_MISSING = {"", "na", "n/a", "#n/a", "null", "none"}
_FOOT_ROWS = 10
_TOTAL = re.compile(r"((grand|sub)[ -]?)?(totals?|sum|summe|gesamt|σ)( ?\(.*\))? ?:?")
_STATISTIC = re.compile(r"(average|avg|mean|median|min|minimum|max|maximum|count|std|stdev)\.? ?:?")

Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Columns:
    numbers: Array
    lines: list[int]
    other_names: list[str]
    others: list[list[str]]
    """The cells of the other named columns as text, those asked for first."""


def read_columns(
    file: Path, required: Sequence[str], optional: Sequence[str], most_rows: int, texts: Sequence[str] = ()
) -> Columns:
    """The named columns in order. All must be there, but an `optional` cell may be blank, for NaN."""
    names, text = [*required, *optional], read_text(file, MAX_BYTES)
    try:
        header, body, delimiter = _split(text, [*names, *texts])
        text_columns = [_column(header, name) for name in texts]
        columns = [_column(header, name) for name in names]
        rows = list(islice((row for row in body if row[1] != header), most_rows + _FOOT_ROWS + 1))
    except csv.Error as error:
        raise ProblemError(f"is no table: {error}; check its quotes") from None
    rows, foot = rows[: (end := _foot(rows, columns, text_columns))], rows[end:]
    for line, _ in foot:
        logging.getLogger("qso").warning("%s: line %d sums the table up, and is passed over", file, line)
    if len(rows) > most_rows:
        raise ProblemError(f"has more rows than the limit of {most_rows}")
    if not rows:
        raise ProblemError("has no rows below its header")
    width = max(i + 1 for i, name in enumerate(header) if name)
    for line, cells in rows:
        if any(cells[width:]) or len(cells) < width:
            fix = (
                "with decimal commas, separate the columns by semicolons"
                if len(cells) > width
                else "fill it in"
            )
            raise ProblemError(f"line {line} has {len(cells)} cells, but the header has {width}; {fix}")

    cells_read = [
        (line, name, cells[i]) for line, cells in rows for name, i in zip(names, columns, strict=True)
    ]
    comma = _decimal_comma(cells_read, delimiter)
    numbers = [_number(line, name, cell, comma, name in optional) for line, name, cell in cells_read]
    rest = text_columns + [i for i, name in enumerate(header) if name and i not in columns + text_columns]
    table = np.array(numbers).reshape(len(rows), len(names))
    return Columns(
        table,
        [line for line, _ in rows],
        [header[i] for i in rest],
        [[cells[i] for i in rest] for _, cells in rows],
    )


def present(file: Path, names: Sequence[str]) -> list[str]:
    """Those of the names that have a column."""
    header, _, _ = _split(read_text(file, MAX_BYTES), names)
    return [name for name in names if _plain(name) in map(_plain, header)]


def _split(text: str, names: Sequence[str]) -> tuple[list[str], Iterator[Row], str]:
    """The header is the first row, under any delimiter, that holds the most of the names."""
    wanted = {_plain(name) for name in names}
    starts = [
        (len(wanted & set(map(_plain, cells))), -position, -_DELIMITERS.index(delimiter), delimiter)
        for delimiter in _DELIMITERS
        for position, (_, cells) in enumerate(
            islice(_rows(text[:200_000], delimiter, strict=False), _TITLE_LINES)
        )
    ]
    found, position, _, delimiter = max(starts, default=(0, 0, 0, ","))
    if not found:
        raise ProblemError(f"has no header row; begin it with {','.join(names)}")
    rows = islice(_rows(text, delimiter, strict=True), -position, None)
    return next(rows)[1], rows, delimiter


def _rows(text: str, delimiter: str, strict: bool) -> Iterator[Row]:
    """With their line numbers, and without the empty ones and comments."""
    lines = (line.strip(" \n") + "\n" if delimiter == " " else line for line in io.StringIO(text))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells) and not re.match(r"#(\s|$)", row[0] + " " * (delimiter == " ")):
                if strict and any(
                    cell.count("\n") and re.search(rf"\n.*\d.*{re.escape(delimiter)}", cell) for cell in cells
                ):
                    raise csv.Error(f"a quote that ends on line {reader.line_num} swallows other rows")
                yield reader.line_num, cells
    except csv.Error:
        if strict:
            raise


def _foot(rows: list[Row], columns: list[int], text_columns: list[int]) -> int:
    """Where the closing rows begin: one labelled as a total, with any statistics beside it.

    A statistic alone is kept, since a scenario may well be called "average".
    """

    def labelled(position: int, label: re.Pattern[str]) -> bool:
        return any(
            label.fullmatch(_plain(cell))
            and (i not in text_columns or _adds_up(rows[: position + 1], columns))  # else it is a setting
            and not any(cells[i : i + 1] == [cell] for _, cells in rows[:position])  # else it is a category
            for i, cell in enumerate(rows[position][1])
        )

    start, total = len(rows), False
    while start > max(len(rows) - _FOOT_ROWS, 1):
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


def _plain(name: str) -> str:
    return unicodedata.normalize("NFKC", name).strip("\ufeff\u200b'# ").casefold()


def _column(header: list[str], name: str) -> int:
    matches = [i for i, cell in enumerate(header) if cell == name]
    matches = matches or [i for i, cell in enumerate(header) if _plain(cell) == _plain(name)]
    if not matches:
        raise ProblemError(f"has no column {name!r}; {suggest(name, filter(None, header))}")
    if len(matches) > 1:
        raise ProblemError(f"has {len(matches)} columns named {name!r}; keep one")
    return matches[0]


def _decimal_comma(cells: list[tuple[int, str, str]], delimiter: str) -> bool:
    """Decided by the numbers that can be read in only one way. A mark that nothing decides is refused."""
    marked = {mark: [(line, cell) for line, _, cell in cells if mark in cell] for mark in ".,"}
    sure = {
        mark: [(line, cell) for line, cell in found if not GROUPED.fullmatch(cell)]
        for mark, found in marked.items()
    }
    if marked["."] and marked[","]:
        (a, point), (b, comma) = marked["."][0], marked[","][0]
        raise ProblemError(
            f"mixes {point!r} (line {a}) with {comma!r} (line {b}); "
            "use one decimal mark and no thousands separator"
        )
    for mark in (",", ".") if delimiter == ";" else (",",):
        if marked[mark] and not sure[mark]:
            line, cell = marked[mark][0]
            raise ProblemError(
                f"line {line}: {cell!r} may hold a decimal mark or a thousands separator; "
                "save the table with decimal points and commas between the columns"
            )
    return bool(marked[","])


def _number(line: int, name: str, cell: str, comma: bool, optional: bool) -> float:
    number = math.nan if cell.lower() in _MISSING else read_number(cell, comma)
    if number is None or not (optional or math.isfinite(number)):
        raise ProblemError(
            f"line {line}, column {name}: {cell[:40]!r} is not a finite number; write it plainly"
        )
    return number
