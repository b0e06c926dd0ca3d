"""Write CSV that a spreadsheet shows as it is."""

import csv
import math
import re
from collections.abc import Iterable, Sequence
from typing import Any, TextIO

from qso.formats.text import printable

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?%?", re.ASCII)


def write_csv(stream: TextIO, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Numbers read back exactly, and None or NaN leaves a cell empty."""
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(map(_cell, header))
    writer.writerows(map(_cell, row) for row in rows)


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return repr(float(value)) if math.isfinite(value) else None
    if not isinstance(value, str):
        return value
    if _NUMBER.fullmatch(value):
        return value
    # A spreadsheet runs a cell that begins with one of these signs. It may also split cells at
    # semicolons, tabs and line ends, so the same goes for what follows those.
    return re.sub(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@＝＋－＠])", r"\1'", printable(value).replace("\r", "\n"))
