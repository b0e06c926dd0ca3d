"""Read series from the columns of the tables that a program writes. Pure."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from qso.core.errors import ProblemError
from qso.formats.tables import columns_in
from qso.simulators.external.tokens import Unreadable

MOST_ENTRIES = 1_000_000


@dataclass(frozen=True)
class SeriesColumns:
    files: Mapping[str, str | None]
    """For each series, the file with its column, or None for the results."""
    date_format: str | None = None

    @classmethod
    def stated(cls, given: Any, date_format: str | None) -> "SeriesColumns":
        given = [given] if isinstance(given, str) else given or ()
        files: dict[Any, Any] = (
            dict(given)
            if isinstance(given, Mapping)
            else dict.fromkeys(given)
            if isinstance(given, Iterable)
            else {None: None}
        )
        if not all(isinstance(name, str) and isinstance(file, str | None) for name, file in files.items()):
            raise ProblemError(
                'series: list the columns, as in ["flow"], or give their files, as in {flow = "flow.csv"}'
            )
        return cls(files, date_format)

    def read(
        self, text_of: Callable[[str | None], str], needed: Collection[str] | None, notes: list[str]
    ) -> dict[str, Any]:
        """Those that are not `needed` are NaN if their table cannot be read."""
        series = dict[str, Any]()
        for file in dict.fromkeys(self.files.values()):
            names = [name for name, own in self.files.items() if own == file]
            wanted = [name for name in names if needed is None or name in needed]
            try:
                series |= self._columns(text_of(file), file or "the results", names, notes)
            except Unreadable:
                series |= dict.fromkeys(names, math.nan)
                series |= self._columns(text_of(file), file or "the results", wanted, notes) if wanted else {}
        return series

    def _columns(self, text: str, source: str, names: list[str], notes: list[str]) -> dict[str, list[float]]:
        def warn(note: str) -> None:
            notes.append(f"{source}: {note}")

        try:
            table = columns_in(text, (), names, MOST_ENTRIES, warn, (), names, self.date_format)
        except ProblemError as error:
            raise Unreadable(f"the table in {source}: {error}") from None
        return dict(zip(names, table.numbers.T.tolist(), strict=True))
