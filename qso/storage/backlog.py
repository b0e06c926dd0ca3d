"""Changes that the journal could not take, because a reader held it. They are as safe here as there."""

import json
import sqlite3
from collections.abc import Iterator, Sequence
from pathlib import Path

from qso.storage import schema
from qso.storage.durable import flush
from qso.storage.schema import Change

FILE = "backlog.jsonl"
_APPLIED = "backlog applied"  # a fact: the number of the last line that the journal has taken


class Backlog:
    """Its lines are numbered, so that none is applied twice, whenever a crash comes."""

    def __init__(self, directory: Path) -> None:
        self._file = directory / FILE
        try:
            *lines, self._torn = self._file.read_bytes().split(b"\n")
        except FileNotFoundError:
            lines, self._torn = [], b""
        self.lines: list[tuple[int, Sequence[Change]]] = [tuple(json.loads(line)) for line in lines]

    def add(self, changes: Sequence[Change], copy: sqlite3.Connection) -> None:
        """Also to the `copy` of the journal."""
        line = (_applied(copy) + 1, changes)
        with self._file.open("ab") as file:
            file.truncate(file.tell() - len(self._torn))
            file.write(f"{json.dumps(line)}\n".encode())
            flush(file)
        self._torn = b""
        self.lines.append(line)
        schema.commit(copy, _numbered(*line))

    def apply(self, db: sqlite3.Connection) -> bool:
        """False if another connection is in the way."""

        def changes() -> Iterator[Change]:
            applied = _applied(db)  # only once the lock is held, since reading can be blocked too
            yield from (change for line in self.lines if line[0] > applied for change in _numbered(*line))

        return schema.commit(db, changes())

    def applied_to_a_copy(self, db: sqlite3.Connection) -> sqlite3.Connection:
        db.backup(copy := sqlite3.connect(":memory:", check_same_thread=False))
        self.apply(copy)
        return copy

    def clear(self) -> None:
        self._file.unlink(missing_ok=True)
        self.lines, self._torn = [], b""


def _numbered(number: int, changes: Sequence[Change]) -> list[Change]:
    return [*changes, ("fact", (_APPLIED, str(number)))]


def _applied(db: sqlite3.Connection) -> int:
    rows = db.execute("SELECT value FROM facts WHERE name = ?", (_APPLIED,)).fetchall()
    return int(rows[0][0]) if rows else 0
