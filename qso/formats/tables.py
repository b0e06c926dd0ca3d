"""Read columns of numbers from a table as people and spreadsheets save it. No row is left out in silence."""

import csv
import io
import logging
import math
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice, pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qso.core.arrays import Array
from qso.core.errors import ProblemError, at, listed, suggest
from qso.formats.dates import is_clock, is_date, read_times
from qso.formats.labels import Labels
from qso.formats.numerals import GROUPED, MISSING, read_number, ungrouped
from qso.formats.text import read_table_text
from qso.formats.totals import FOOT_ROWS, Row, foot

MAX_BYTES = 64 * 2**20
_DELIMITERS = ",;\t| "
_RULE = re.compile(r"[-=:+]*(---|===|```)[-=:+]*")
_UNIT = re.compile(r"(?:1 ?/|10\^|[^\d#+.,=-])(?:[^\d]|(?<=[^\W\d])\d|(?<=[\^*(\[-])\d)*|-?")
_TITLE_LINES = 50
_HEAD_CHARACTERS = 200_000  # at least, in which the header is looked for

log = logging.getLogger("qso")


@dataclass(frozen=True)
class Columns:
    numbers: Array
    lines: list[int]
    other_names: list[str]
    others: list[list[str]]
    """The cells of the other named columns as text, those asked for first."""
    times: dict[str, bool]
    """The columns that are now in seconds, each with whether it held dates, and so counts from 1970."""


class _Line(NamedTuple):
    number: int
    cells: list[str]
    comment: bool
    """It begins with # and a space. Its cells are those that it would have without them."""


def read_columns(
    file: Path,
    required: Sequence[str],
    optional: Sequence[str],
    most_rows: int,
    texts: Sequence[str] = (),
    times: Collection[str] = (),
    date_format: str | None = None,
) -> Columns:
    """The named columns in order. All must be there, but an `optional` cell may be blank, for NaN.

    Those among `times` may hold dates or times of day.
    """
    text, guessed = read_table_text(file, MAX_BYTES)
    warn = partial(log.warning, "%s: %s", file)
    table = columns_in(text, required, optional, most_rows, warn, texts, times, date_format)
    if guessed:
        for line, cells in zip(table.lines, table.others, strict=True):
            for name in (
                name
                for name, cell in zip(table.other_names[: len(texts)], cells, strict=False)
                if not cell.isascii()
            ):
                raise ProblemError(
                    f"line {line}, column {name}: is not UTF-8 text; save the file as CSV UTF-8"
                )
        log.warning("%s is not UTF-8, so its accents and signs are read as those of Windows-1252", file)
    return table


def columns_in(
    text: str,
    required: Sequence[str],
    optional: Sequence[str],
    most_rows: int,
    warn: Callable[[str], object],
    texts: Sequence[str] = (),
    times: Collection[str] = (),
    date_format: str | None = None,
) -> Columns:
    names = [*required, *optional]
    delimiter, position = _find_header(text, [*names, *texts])
    try:
        lines = _lines(text, delimiter, strict=True)
        *above, heading = islice(lines, position + 1)
        header, index = heading.cells, Labels(heading.cells)
        text_columns, columns = ([_column(header, index, name) for name in some] for some in (texts, names))
        rows, skipped = _body(lines, heading, columns, most_rows + FOOT_ROWS + 2)
    except csv.Error as error:
        raise ProblemError(f"is no table: {error}; check its quotes") from None

    def note(numbers: Sequence[int], what: str) -> None:
        if numbers:
            where = (
                f"line {numbers[0]}"
                if len(numbers) == 1
                else f"each of lines {listed(list(map(str, numbers)), 10)}"
            )
            warn(f"{where} {what}")

    early = [line.number for line in above if _fits(line.cells, header, columns)]
    note(early, "looks like a row, but is above the header and is ignored")
    note(skipped, "looks like a row, but begins with # and is ignored")
    if len(rows) > 1 and _holds_units(rows[0][1], columns):
        note([rows.pop(0)[0]], "is taken for a row of units, and is skipped")
    rows, totals = rows[: (end := foot(rows, columns, text_columns))], rows[end:]
    for line, _ in totals:
        note([line], "sums the table up, and is ignored")
    _check_shape(rows, header, most_rows)

    named, seconds, dated = dict(zip(names, columns, strict=True)), {}, {}
    for name in (name for name in named if name in times):
        own = [(line, cells[named[name]]) for line, cells in rows]
        if is_date(own[0][1]) or is_clock(own[0][1]) or (date_format and name in required):
            with at(f"column {name}", ", "):
                seconds[name] = read_times(own, None if is_clock(own[0][1]) else date_format)
            dated[name] = not is_clock(own[0][1])
    plain = [(name, i) for name, i in named.items() if name not in seconds]
    cells_read = [(line, name, cells[i]) for line, cells in rows for name, i in plain]
    comma, blanks = _decimal_comma(cells_read, delimiter), set(optional)
    numbers = [_number(line, name, cell, comma, name in blanks) for line, name, cell in cells_read]
    by_column = np.reshape(numbers, (len(rows), len(plain))).T
    read = {name: column for (name, _), column in zip(plain, by_column, strict=True)} | seconds
    table, taken = (
        np.reshape([read[name] for name in names], (len(names), len(rows))).T,
        {*columns, *text_columns},
    )
    rest = text_columns + [i for i, name in enumerate(header) if name and i not in taken]
    others = [[row[i] for i in rest] for _, row in rows]
    return Columns(table, [line for line, _ in rows], [header[i] for i in rest], others, dated)


def present(file: Path, names: Sequence[str]) -> list[str]:
    """Those of the names that have a column."""
    text, _ = read_table_text(file, MAX_BYTES)
    delimiter, position = _find_header(text, names)
    index = Labels(next(islice(_lines(text, delimiter, strict=False), position, None)).cells)
    return [name for name in names if index.find(name)]


def _find_header(text: str, names: Sequence[str]) -> tuple[str, int]:
    """The delimiter, and how many lines are above the header.

    A title may name the columns too, so a line counts for more if the next row has numbers under the names.
    """
    head = text[: max(_HEAD_CHARACTERS, 200 * len(names))]
    candidates = []
    for rank, delimiter in enumerate(_DELIMITERS):
        lines = list(islice(_lines(head, delimiter, strict=False), _TITLE_LINES + 2))
        for position, line in enumerate(lines[:_TITLE_LINES]):
            index = Labels(line.cells)
            if columns := [found[0] for name in names if (found := index.find(name))]:
                below = [other.cells for other in lines[position + 1 :] if not other.comment][:2]
                below = below[1:] if len(below) > 1 and _holds_units(below[0], columns) else below
                as_wide = bool(below) and _width(below[0]) <= _width(line.cells) <= len(below[0])
                fits = bool(below) and _fits(below[0], line.cells, columns)
                prose = delimiter == " " and not as_wide
                score = (not prose, len(columns), fits, as_wide, not line.comment, -position, -rank)
                candidates.append((score, delimiter, position))
    if not candidates:
        first = next(iter(re.findall(r".*\S.*", head[:2000])), "")
        fix = f", not {first.strip()[:60]!r}" * bool(re.search(r"[^\W\d]{2}", first))
        raise ProblemError(f"has no header row; begin it with {','.join(names[:30])}{fix}")
    _, delimiter, position = max(candidates)
    return delimiter, position


def _lines(text: str, delimiter: str, strict: bool) -> Iterator[_Line]:
    """Without the empty ones."""
    commented, fresh = False, True

    def prepared() -> Iterator[str]:
        nonlocal commented, fresh
        for line in io.StringIO(text):
            if fresh:  # else it goes on a quoted cell
                commented, fresh = bool(re.match(r" *#+( |$)", line)), False
                if commented:  # a comment's quotes need not be closed
                    line = (
                        line.lstrip(" #") if line.count('"') % 2 == 0 else line.lstrip(" #").replace('"', "")
                    )
            yield line.strip(" \n") + "\n" if delimiter == " " else line

    reader = csv.reader(prepared(), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells, fresh = [cell.strip() for cell in row], True
            if strict and any(
                re.search(rf"\n.*\d.*{re.escape(delimiter)}", cell) for cell in cells if "\n" in cell
            ):
                raise csv.Error(f"a quote that ends on line {reader.line_num} swallows other rows")
            if any(cells):
                cells = _with_units_joined(cells) if delimiter == " " else cells
                yield _Line(reader.line_num, cells, commented)
    except csv.Error:
        if strict:
            raise


def _with_units_joined(words: list[str]) -> list[str]:
    """Between spaces, a unit in brackets belongs to the name before it."""
    cells: list[str] = []
    for word in words:
        if cells and re.fullmatch(r"[\[(].*[\])]", word) and re.fullmatch(r"[^\W\d]\w*", cells[-1]):
            cells[-1] += f" {word}"
        else:
            cells.append(word)
    return cells


def _body(
    lines: Iterator[_Line], heading: _Line, columns: list[int], most: int
) -> tuple[list[Row], list[int]]:
    """The rows, and the numbers of the comments that would fit as rows. A repeated header is neither."""
    rows, skipped = list[Row](), []
    for line in lines:
        if line.comment:
            skipped += [line.number] * _fits(line.cells + [""] * len(heading.cells), heading.cells, columns)
        elif line.cells != heading.cells and not _RULE.fullmatch(max(line.cells, key=len)):
            rows.append((line.number, line.cells))
            if len(rows) == most:
                break
    return rows, skipped


def _width(cells: list[str]) -> int:
    return max((i + 1 for i, cell in enumerate(cells) if cell), default=0)


def _fits(cells: list[str], header: list[str], columns: list[int]) -> bool:
    """Whether the cells could be a row under the header."""
    if not _width(cells) <= _width(header) <= len(cells):
        return False
    return not columns or any(read_number(cells[i], True) is not None or is_date(cells[i]) for i in columns)


def _holds_units(cells: list[str], columns: list[int]) -> bool:
    """Such as 1/s, [mm] or a dash, under every column of numbers."""
    own = [cells[i] if i < len(cells) else "" for i in columns]
    no_value = all(
        cell in ("", "-") or (cell.lower() not in MISSING and read_number(cell, True) is None) for cell in own
    )
    is_unit = all(map(_UNIT.fullmatch, own))
    return any(own) and no_value and is_unit


def _check_shape(rows: list[Row], header: list[str], most_rows: int) -> None:
    if len(rows) > most_rows:
        raise ProblemError(f"has more rows than the limit of {most_rows}")
    if not rows:
        raise ProblemError("has no rows below its header")
    width = _width(header)
    for line, cells in rows:
        if any(cells[width:]) or len(cells) < width:
            fix = "fill it in"
            if len(cells) > width:
                digits = any(a[-1:].isdigit() and b.isdigit() for a, b in pairwise(cells))
                fix = "with decimal commas, separate the columns by semicolons; else " * digits
                fix += "name every column, also one of row names, and quote any text that holds the separator"
            raise ProblemError(f"line {line} has {len(cells)} cells, but the header has {width}; {fix}")


def _column(header: list[str], index: Labels, name: str) -> int:
    matches = index.find(name)
    if not matches:
        raise ProblemError(f"has no column {name!r}; {suggest(name, filter(None, header))}")
    if len(matches) > 1:
        raise ProblemError(f"has {len(matches)} columns named {name!r}; keep one")
    return matches[0]


def _decimal_comma(cells: list[tuple[int, str, str]], delimiter: str) -> bool:
    """Decided by the numbers that can be read in only one way. A mark that nothing decides is refused."""
    marked = {mark: [(line, cell) for line, _, cell in cells if mark in cell] for mark in ".,"}
    sure = {mark: any(not GROUPED.fullmatch(cell) for _, cell in found) for mark, found in marked.items()}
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
    number = math.nan if cell.lower() in MISSING else read_number(ungrouped(cell), comma)
    if number is None or not (optional or math.isfinite(number)):
        grouped = re.search(r"\d\D\d{3}", cell)
        fix = "remove its thousands separator" if grouped else "write it plainly" if cell else "fill it in"
        raise ProblemError(f"line {line}, column {name}: {cell[:40]!r} is not a finite number; {fix}")
    return number
