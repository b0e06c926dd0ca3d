"""The journal: one SQLite file that holds everything a run has learned. docs/journal.md gives the format."""

import json
import logging
import math
import os
import sqlite3
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from qso.core.errors import JournalError
from qso.core.jacobian import Differentiated, outputs_of
from qso.core.messages import Attempt, Failure, Outcome, Task
from qso.core.outputs import NamedList, Outputs
from qso.storage import backlog, locks, schema
from qso.storage.schema import FORMAT, Change
from qso.version import __version__

log = logging.getLogger("qso")

FILE = "journal.sqlite"
_PAGE = 2000  # rows to read at once, since the writer cannot commit during a read
_SEQUENCE = "outputs have positions"
_RECOMMENDATIONS = """
SELECT nfev, x, fun, outputs, violation FROM recommendations WHERE leg = ? ORDER BY position
"""
_ADOPTED = "pending when the leg began"
_READING = 120.0  # seconds to wait for a writer
_BRIEF = 0.2  # seconds to wait for a reader, before results go to the backlog
_RETRY, _WORTH_A_WARNING = (
    0.5,
    1.0,
)  # seconds between tries to catch up, and until a reader is named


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


class SolverStep(NamedTuple):
    """An asynchronous search was told so many results and free workers, and asked for tasks."""

    results: int
    free: int
    checksum: int  # of those tasks


class Recommendation(NamedTuple):
    nfev: int
    x: list[float]
    fun: float
    outputs: Outputs
    violation: float


class Reader:
    """Reads a journal, also while it is written. If there is a backlog, it reads a copy that includes it."""

    def __init__(self, directory: Path, create: bool = False) -> None:
        self.directory = directory
        self._path, self._opened = directory / FILE, False
        if not create and not self._path.is_file():
            raise JournalError(f"{directory} is not a run directory: it has no {FILE}")
        with self._guarded():
            self._backlog = backlog.Backlog(directory)  # first, as the writer may catch up meanwhile
            self._db = self._file = sqlite3.connect(self._path, timeout=_READING, check_same_thread=False)
        self._opened = True
        try:
            self._check_format(create)
            if self._backlog.lines:
                with self._guarded():
                    self._db = self._backlog.applied_to_a_copy(self._file)
        except BaseException:
            self._file.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._db.close()
        self._file.close()

    def query(self, sql: str, *values: object) -> list[Any]:
        with self._guarded():
            return self._db.execute(sql, values).fetchall()

    def fact(self, name: str) -> Any:
        rows = self.query("SELECT value FROM facts WHERE name = ?", name)
        return json.loads(rows[0][0]) if rows else None

    def progress(self) -> str:
        """The writer is looked for first, or a run that ends meanwhile would pass for interrupted."""
        live = locks.has_writer(self.directory)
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
        own = "(SELECT jacobian FROM jacobians WHERE attempt = id)" if self._has("jacobians") else "NULL"
        sql = (
            f"SELECT id, round, x, replication, outputs, failure, error, {own} FROM attempts"
            f" WHERE final AND id > ? AND id <= ? ORDER BY id LIMIT {_PAGE}"
        )
        last, sequence = 0, bool(self.fact(_SEQUENCE))
        while rows := self.query(sql, last, up_to):
            for last, round_, x, replication, outputs, failure, error, jacobian in rows:
                outcome: Outcome = (
                    Failure(failure, error) if outputs is None else decode_outputs(outputs, sequence)
                )
                if jacobian:
                    outcome = Differentiated(outputs_of(outcome), np.array(json.loads(jacobian), float))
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
        if not self._has("fits"):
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

    def _has(self, table: str) -> bool:
        return bool(self.query("SELECT 1 FROM sqlite_master WHERE name = ?", table))

    def _check_format(self, create: bool) -> None:
        if not self.query("SELECT 1 FROM sqlite_master LIMIT 1"):
            if not create:
                raise JournalError(f"{self._path} is empty: the run has not begun")
            with self._guarded():
                self._db.executescript(schema.SCHEMA)
                self._backlog.clear()  # it is that of a journal which was deleted
        if self.query("PRAGMA application_id")[0][0] != schema.APPLICATION:
            raise JournalError(f"{self._path} is not a qso journal; choose another run directory")
        if (version := self.query("PRAGMA user_version")[0][0]) > FORMAT:
            raise JournalError(f"{self._path} has format {version}, but this qso reads {FORMAT}; upgrade qso")

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.OperationalError, OSError) as error:
            if isinstance(error, sqlite3.OperationalError) and schema.is_busy(error):
                holders = locks.holders(self._path)
                raise JournalError(f"{self._path} is locked by {holders}; close it there") from error
            if self._opened and not self._path.exists():
                raise JournalError(
                    f"{self._path} was deleted or moved during the run, and this run cannot add to it"
                ) from error
            raise JournalError(
                f"cannot use {self._path}: {error}. What it holds is safe: see to the disk's "
                "free space and permissions, and run the same command again"
            ) from error
        except json.JSONDecodeError as error:
            raise JournalError(f"{self.directory / backlog.FILE} is damaged: {error}") from error
        except sqlite3.DatabaseError as error:
            raise JournalError(f"{self._path} is damaged or is no journal: {error}") from error


class Journal(Reader):
    """The one writer of a run directory. Whatever a method has written is on disk when it returns.

    While a reader holds the file, changes go to the backlog and to a copy in memory.
    """

    def __init__(self, directory: Path) -> None:
        self._lock = locks.lock(directory)
        self._deferred: list[Change] = []
        self._tried_at, self._warn_at = -math.inf, time.monotonic() + _WORTH_A_WARNING
        try:
            super().__init__(directory, create=True)
            # A rollback journal, since a write-ahead log needs shared memory, which network file
            # systems lack. Keeping its file spares creating and deleting it at every commit.
            self._set("journal_mode = PERSIST", "fullfsync = ON")
            for version in range(self.query("PRAGMA user_version")[0][0], FORMAT):
                self._write(*schema.MIGRATIONS[version])
            if not self.query("SELECT 1 FROM legs"):
                self.begin_leg()
            self._recorded = self.query(_RECOMMENDATIONS, self.leg().number)
            self._sequence = bool(self.fact(_SEQUENCE))
            self._leg, self._steps = self.leg(), 0
        except BaseException:
            os.close(self._lock)
            raise

    def close(self, patience: float = 0.0) -> None:
        """Wait so many seconds for a reader that is in the way."""
        try:
            with suppress(JournalError), self._guarded():
                give_up, self._tried_at = time.monotonic() + patience, -math.inf
                if not self._catches_up() and patience > _WORTH_A_WARNING:
                    holders = locks.holders(self._path)
                    log.warning("the run has ended, and waits up to %.0f s for %s", patience, holders)
                with suppress(KeyboardInterrupt):  # which ends only the waiting
                    while not self._catches_up() and time.monotonic() < give_up:
                        time.sleep(_BRIEF)
                if self._backlog.lines:
                    log.warning(
                        "a reader still holds %s, so the latest results stay in %s. "
                        "qso's commands read both, and the next run moves them",
                        self._path,
                        backlog.FILE,
                    )
                self._set("journal_mode = DELETE")
        finally:
            super().close()
            os.close(self._lock)

    def state(self, **facts: Any) -> None:
        self._write(*(("fact", (name, json.dumps(value))) for name, value in facts.items()))

    def record(self, round_: int, attempts: Iterable[tuple[Task, Attempt]]) -> None:
        changes: list[Change] = []
        for task, (_, whole, *details) in attempts:
            outcome = outputs_of(whole)
            if isinstance(outcome, NamedList) and not self._sequence:  # JSON has no such thing
                self.state(**{_SEQUENCE: True})
                self._sequence = True
            result = (None, *outcome) if isinstance(outcome, Failure) else (_encode(outcome), None, None)
            row = (round_, json.dumps(task.x), task.replication, *map(_storable, result), *details)
            changes.append(("attempt", row))
            if isinstance(whole, Differentiated):
                changes += [("add jacobians", ()), ("jacobian", (_encode(whole.jacobian.tolist()),))]
        self._write(*changes)

    def recommend(self, position: int, step: Recommendation) -> None:
        """Record a leg's recommendation, unless a replay is only repeating it."""
        entry = (step.nfev, json.dumps(step.x), step.fun, _encode(step.outputs), step.violation)
        if self._recorded[position : position + 1] == [entry]:
            return
        self._recorded[position:] = [entry]
        key = (self._leg.number, position)
        self._write(("drop recommendations", key), ("recommendation", (*key, *entry, time.time())))

    def note_fit(self, nfev: int, radius: float, statistics: Sequence[float | None]) -> None:
        """These are for reports only, so they wait for the next commit instead of costing one."""
        self._deferred.append(("fit", (self._leg.number, nfev, radius, *statistics)))

    def steps(self) -> list[SolverStep]:
        sql = "SELECT results, free, checksum FROM steps WHERE leg = ? ORDER BY position"
        return [SolverStep(*row) for row in self.query(sql, self._leg.number)]

    def keep_steps(self, count: int) -> None:
        """The search goes on from there."""
        self._deferred.append(("drop steps", (self._leg.number, count)))
        self._steps = count

    def note_step(self, step: SolverStep) -> None:
        """It waits for the next commit, which comes no later than the result of any task of this step."""
        self._deferred.append(("step", (self._leg.number, self._steps, *step)))
        self._steps += 1

    def flush(self) -> None:
        """Commit the steps that wait."""
        if any(name == "step" for name, _ in self._deferred):
            self._write()

    def begin_leg(self, pending: Sequence[Task] = ()) -> None:
        self._write(("leg", (__version__, time.time())), ("fact", (_ADOPTED, json.dumps(pending))))
        self._leg, self._recorded = self.leg(), []

    def adopted(self) -> list[Task]:
        """The tasks that were out when the leg began."""
        return [Task(tuple(x), *others) for x, *others in self.fact(_ADOPTED) or ()]

    def write_off(self, first_replication: int) -> None:
        """The search is going further, so the validations so far were of an answer that will not stand."""
        sql = "SELECT COUNT(*) FROM attempts WHERE final AND replication >= ?"
        ((count,),) = self.query(sql, first_replication)
        self.state(**{"written off": count})

    def reopen_failures(self) -> None:
        """Let the failures since the last success be tried again: the simulator was at fault, not they."""
        self._write(("reopen failures", ()))

    def _write(self, *changes: Change) -> None:
        changes, self._deferred = (*self._deferred, *changes), []
        with self._guarded():
            if self._catches_up():
                with self._waiting(_BRIEF):
                    if schema.commit(self._file, changes):
                        return
                self._db = self._backlog.applied_to_a_copy(self._file)
                self._tried_at, self._warn_at = time.monotonic(), time.monotonic() + _WORTH_A_WARNING
            self._backlog.add(changes, self._db)
        if time.monotonic() >= self._warn_at:
            self._warn_at = math.inf
            log.warning(
                "a reader holds %s: %s. The run goes on, and its results are safe in %s until that lets go",
                self._path,
                locks.holders(self._path),
                backlog.FILE,
            )

    def _catches_up(self) -> bool:
        """Whether the file now has all the changes."""
        if self._db is not self._file and time.monotonic() >= self._tried_at + _RETRY:
            self._tried_at = time.monotonic()
            with self._waiting(0.0):
                if self._backlog.apply(self._file):
                    self._backlog.clear()
                    self._db.close()
                    self._db = self._file
        return self._db is self._file

    @contextmanager
    def _waiting(self, seconds: float) -> Iterator[None]:
        self._set(f"busy_timeout = {1000 * seconds:.0f}")
        try:
            yield
        finally:
            self._set(f"busy_timeout = {1000 * _READING:.0f}")

    def _set(self, *pragmas: str) -> None:
        with self._guarded():
            for pragma in pragmas:
                self._file.execute(f"PRAGMA {pragma}").fetchall()


def decode_outputs(text: str, sequence: bool = False) -> Outputs:
    """With `sequence`, named outputs also have positions."""
    outputs = json.loads(text)
    if isinstance(outputs, dict):
        outputs = {name: _with_nan(value) for name, value in outputs.items()}
        return NamedList(outputs.values(), outputs) if sequence else outputs
    return _with_nan(outputs)


def _with_nan(value: Any) -> Any:
    if isinstance(value, list):
        return [math.nan if y is None else y for y in value]
    return math.nan if value is None else value


def _encode(outputs: Outputs) -> str:
    """JSON has no NaN, so a missing output is null."""
    content = dict(outputs.items()) if isinstance(outputs, NamedList) else outputs
    with suppress(ValueError):
        return json.dumps(content, allow_nan=False)
    return json.dumps(json.loads(json.dumps(content), parse_constant=lambda _: None))


def _storable(text: str | None) -> str | None:
    """An error message may quote bytes that are no text, and SQLite refuses those."""
    return text and text.encode(errors="backslashreplace").decode()
