"""The journal: one SQLite file that holds everything a run has learned. docs/journal.md gives the format."""

import errno
import fcntl
import json
import math
import os
import sqlite3
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple, Self

from qso.core.errors import JournalError
from qso.core.messages import Attempt, Failure, Outcome, Task
from qso.core.outputs import NamedList, Outputs
from qso.version import __version__

FORMAT = 1
FILE = "journal.sqlite"
_APPLICATION = int.from_bytes(b"qso\0")
_PAGE = 2000  # rows to read at once, since the writer cannot commit during a read
_SEQUENCE = "outputs have positions"
_RECOMMENDATIONS = """
SELECT nfev, x, fun, outputs, violation FROM recommendations WHERE leg = ? ORDER BY position
"""
_SCHEMA = f"""
BEGIN;
CREATE TABLE facts (name TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE legs (
    leg INTEGER PRIMARY KEY, inherits INTEGER NOT NULL, release TEXT NOT NULL, started REAL NOT NULL
);
CREATE TABLE attempts (
    id INTEGER PRIMARY KEY, round INTEGER NOT NULL, x TEXT NOT NULL, replication INTEGER NOT NULL,
    outputs TEXT, failure TEXT, error TEXT, final INTEGER NOT NULL,
    worker TEXT NOT NULL, platform TEXT NOT NULL, started REAL NOT NULL, seconds REAL NOT NULL
);
CREATE TABLE recommendations (
    leg INTEGER NOT NULL, position INTEGER NOT NULL, nfev INTEGER NOT NULL, x TEXT NOT NULL,
    fun REAL NOT NULL, outputs TEXT NOT NULL, violation REAL NOT NULL, time REAL NOT NULL,
    PRIMARY KEY (leg, position)
);
CREATE TABLE fits (
    leg INTEGER NOT NULL, nfev INTEGER NOT NULL, radius REAL NOT NULL,
    r_squared REAL, w_squared REAL, skewness REAL, PRIMARY KEY (leg, nfev)
);
PRAGMA application_id = {_APPLICATION};
PRAGMA user_version = {FORMAT};
COMMIT;
"""


class Leg(NamedTuple):
    """A stretch of search that can be replayed from its beginning."""

    number: int
    inherits: int  # it began knowing the attempts up to this id


class Simulation(NamedTuple):
    id: int
    round: int
    x: tuple[float, ...]
    replication: int
    outcome: Outcome


class Recommendation(NamedTuple):
    nfev: int
    x: list[float]
    fun: float
    outputs: Outputs
    violation: float


class Reader:
    """Reads a journal, also while it is written."""

    def __init__(self, directory: Path, create: bool = False) -> None:
        self.directory = directory
        self._path, self._opened = directory / FILE, False
        if not create and not self._path.is_file():
            raise JournalError(f"{directory} is not a run directory: it has no {FILE}")
        with self._guarded():
            self._db = sqlite3.connect(self._path, timeout=120, check_same_thread=False)
        self._opened = True
        try:
            self._check_format(create)
        except BaseException:
            self._db.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._db.close()

    def query(self, sql: str, *values: object) -> list[Any]:
        with self._guarded():
            return self._db.execute(sql, values).fetchall()

    def fact(self, name: str) -> Any:
        rows = self.query("SELECT value FROM facts WHERE name = ?", name)
        return json.loads(rows[0][0]) if rows else None

    def progress(self) -> str:
        """The writer is looked for first, or a run that ends meanwhile would pass for interrupted."""
        live = _has_writer(self.directory)
        return "finished" if self.fact("result") else "running" if live else "interrupted"

    def leg(self) -> Leg:
        rows = self.query("SELECT leg, inherits FROM legs ORDER BY leg DESC LIMIT 1")
        return Leg(*rows[0]) if rows else Leg(0, 0)

    def has_outputs(self) -> bool:
        return bool(self.query("SELECT 1 FROM attempts WHERE outputs IS NOT NULL LIMIT 1"))

    def count(self) -> int:
        """How many simulations have their result."""
        return self.query("SELECT COUNT(*) FROM attempts WHERE final")[0][0]

    def simulations(self, up_to: float = math.inf) -> Iterator[Simulation]:
        """The final attempts in the order of their ends, read in pages so as not to hold the writer up."""
        sql = (
            "SELECT id, round, x, replication, outputs, failure, error FROM attempts"
            f" WHERE final AND id > ? AND id <= ? ORDER BY id LIMIT {_PAGE}"
        )
        last, sequence = 0, bool(self.fact(_SEQUENCE))
        while rows := self.query(sql, last, up_to):
            for last, round_, x, replication, outputs, failure, error in rows:
                outcome = Failure(failure, error) if outputs is None else decode_outputs(outputs, sequence)
                yield Simulation(last, round_, tuple(json.loads(x)), replication, outcome)

    def recommendations(self) -> list[Recommendation]:
        """Those of the last leg."""
        rows = self.query(_RECOMMENDATIONS, self.leg().number)
        return [Recommendation(nfev, json.loads(x), fun, decode_outputs(y), v) for nfev, x, fun, y, v in rows]

    def attempts(self) -> Iterator[list[Any]]:
        """Every column but the id, as it is stored."""
        columns = "round, x, replication, outputs, failure, error, final, worker, platform, started, seconds"
        sql, last = f"SELECT id, {columns} FROM attempts WHERE id > ? ORDER BY id LIMIT {_PAGE}", 0
        while rows := self.query(sql, last):
            last = rows[-1][0]
            yield from (row[1:] for row in rows)

    def fits(self) -> list[tuple[float | None, ...]]:
        """Those of the last leg: nfev, radius, R², W² and skewness."""
        if not self.query("SELECT 1 FROM sqlite_master WHERE name = 'fits'"):
            return []
        columns = "nfev, radius, r_squared, w_squared, skewness"
        return self.query(f"SELECT {columns} FROM fits WHERE leg = ? ORDER BY nfev", self.leg().number)

    def totals(self) -> dict[str, Any]:
        """Over all attempts, under the names that `qso status` gives them."""
        columns = {
            "nfev": "COUNT(*) FILTER (WHERE final)",
            "failures": "COUNT(*) FILTER (WHERE final AND outputs IS NULL)",
            "retries": "COUNT(*) FILTER (WHERE NOT final AND failure != 'superseded')",
            "workers": "COUNT(DISTINCT worker)",
            "seconds_per_simulation": "AVG(seconds) FILTER (WHERE outputs IS NOT NULL)",
            "last_result_at": "MAX(started + seconds)",
            "last_failure": "(SELECT error FROM attempts WHERE failure != 'superseded' ORDER BY id DESC)",
        }
        (row,) = self.query(f"SELECT {', '.join(columns.values())} FROM attempts")
        return dict(zip(columns, row, strict=True))

    def _check_format(self, create: bool) -> None:
        if not self.query("SELECT 1 FROM sqlite_master LIMIT 1"):
            if not create:
                raise JournalError(f"{self._path} is empty: the run has not begun")
            with self._guarded():
                self._db.executescript(_SCHEMA)
        if self.query("PRAGMA application_id")[0][0] != _APPLICATION:
            raise JournalError(f"{self._path} is not a qso journal; choose another run directory")
        if (version := self.query("PRAGMA user_version")[0][0]) > FORMAT:
            raise JournalError(f"{self._path} has format {version}, but this qso reads {FORMAT}; upgrade qso")

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.OperationalError as error:
            if self._opened and not self._path.exists():
                raise JournalError(
                    f"{self._path} was deleted or moved during the run, and this run cannot add to it"
                ) from error
            raise JournalError(
                f"cannot use {self._path}: {error}. What it holds is safe: see to the disk's "
                "free space and permissions, and run the same command again"
            ) from error
        except sqlite3.DatabaseError as error:
            raise JournalError(f"{self._path} is damaged or is no journal: {error}") from error


class Journal(Reader):
    """The one writer of a run directory. Whatever a method has written is on disk when it returns."""

    def __init__(self, directory: Path) -> None:
        self._lock = lock(directory)
        self._fits: list[tuple[object, ...]] = []
        try:
            super().__init__(directory, create=True)
            # A rollback journal, since a write-ahead log needs shared memory, which network file
            # systems lack. Keeping its file spares creating and deleting it at every commit.
            self.query("PRAGMA journal_mode = PERSIST")
            if not self.query("SELECT 1 FROM legs"):
                self.begin_leg()
            self._recorded = self.query(_RECOMMENDATIONS, self.leg().number)
            self._sequence = bool(self.fact(_SEQUENCE))
            self._leg = self.leg()
        except BaseException:
            os.close(self._lock)
            raise

    def close(self) -> None:
        with suppress(JournalError):
            self.query("PRAGMA journal_mode = DELETE")
        super().close()
        os.close(self._lock)

    def state(self, **facts: Any) -> None:
        rows = [(name, json.dumps(value)) for name, value in facts.items()]
        self._write(("INSERT OR REPLACE INTO facts VALUES (?, ?)", rows))

    def record(self, round_: int, attempts: Iterable[tuple[Task, Attempt]]) -> None:
        rows = []
        for task, (_, outcome, *details) in attempts:
            if isinstance(outcome, NamedList) and not self._sequence:  # JSON has no such thing
                self.state(**{_SEQUENCE: True})
                self._sequence = True
            result = (None, *outcome) if isinstance(outcome, Failure) else (_encode(outcome), None, None)
            rows.append((round_, json.dumps(task.x), task.replication, *map(_storable, result), *details))
        self._write(("INSERT INTO attempts VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", rows))

    def recommend(self, position: int, step: Recommendation) -> None:
        """Record a leg's recommendation, unless a replay is only repeating it."""
        entry = (step.nfev, json.dumps(step.x), step.fun, _encode(step.outputs), step.violation)
        if self._recorded[position : position + 1] == [entry]:
            return
        self._recorded[position:] = [entry]
        key = (self._leg.number, position)
        row = (*key, *entry, time.time())
        self._write(
            ("DELETE FROM recommendations WHERE leg = ? AND position >= ?", [key]),
            ("INSERT INTO recommendations VALUES (?, ?, ?, ?, ?, ?, ?, ?)", [row]),
        )

    def note_fit(self, nfev: int, radius: float, statistics: Sequence[float | None]) -> None:
        """These are for reports only, so they wait for the next commit instead of costing one."""
        self._fits.append((self._leg.number, nfev, radius, *statistics))

    def begin_leg(self) -> None:
        sql = "INSERT INTO legs SELECT (SELECT COUNT(*) FROM legs), COALESCE(MAX(id), 0), ?, ? FROM attempts"
        self._write((sql, [(__version__, time.time())]))
        self._leg, self._recorded = self.leg(), []

    def write_off(self, first_replication: int) -> None:
        """The search is going further, so the validations so far were of an answer that will not stand."""
        sql = "SELECT COUNT(*) FROM attempts WHERE final AND replication >= ?"
        ((count,),) = self.query(sql, first_replication)
        self.state(**{"written off": count})

    def reopen_failures(self) -> None:
        """Let the failures since the last success be tried again: the simulator was at fault, not they."""
        last_success = "SELECT COALESCE(MAX(id), 0) FROM attempts WHERE outputs IS NOT NULL"
        self._write((f"UPDATE attempts SET final = 0 WHERE id > ({last_success})", [()]))

    def _write(self, *statements: tuple[str, Sequence[Sequence[object]]]) -> None:
        with self._guarded(), self._db:
            fits, self._fits = self._fits, []
            for sql, rows in (*statements, ("INSERT OR REPLACE INTO fits VALUES (?, ?, ?, ?, ?, ?)", fits)):
                self._db.executemany(sql, rows)


def lock(directory: Path) -> int:
    """Become the directory's writer for as long as the returned descriptor is open, or this process lives."""
    try:
        directory.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(directory / "lock", os.O_RDWR | os.O_CREAT, 0o666)
    except OSError as error:
        raise JournalError(f"cannot write to the run directory {directory}: {error.strerror}") from error
    for _ in range(20):  # `_has_writer` holds the lock for a moment
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno not in (errno.EAGAIN, errno.EACCES):
                os.close(descriptor)
                raise JournalError(
                    f"the file system of {directory} has no locks: {error.strerror}"
                ) from error
            time.sleep(0.025)
        else:
            with suppress(OSError):
                os.write(descriptor, f"process {os.getpid()} on {os.uname().nodename}".ljust(100).encode())
            return descriptor
    holder = os.read(descriptor, 100).decode(errors="replace").strip() or "another process"
    os.close(descriptor)
    raise JournalError(f"{directory} is in use by {holder}; wait for it, or choose another run directory")


def _has_writer(directory: Path) -> bool:
    try:
        with (directory / "lock").open() as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno == errno.EAGAIN
    return False


def decode_outputs(text: str, sequence: bool = False) -> Outputs:
    """With `sequence`, named outputs also have positions."""
    outputs = json.loads(text)
    if isinstance(outputs, dict):
        outputs = {name: math.nan if value is None else value for name, value in outputs.items()}
        return NamedList(outputs.values(), outputs) if sequence else outputs
    return [math.nan if y is None else y for y in outputs] if isinstance(outputs, list) else outputs


def _encode(outputs: Outputs) -> str:
    """JSON has no NaN, so a missing output is null."""
    content = dict(outputs.items()) if isinstance(outputs, NamedList) else outputs
    with suppress(ValueError):
        return json.dumps(content, allow_nan=False)
    return json.dumps(json.loads(json.dumps(content), parse_constant=lambda _: None))


def _storable(text: str | None) -> str | None:
    """An error message may quote bytes that are no text, and SQLite refuses those."""
    return text and text.encode(errors="backslashreplace").decode()
