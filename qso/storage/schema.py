"""The journal's tables, and every kind of change to them. docs/journal.md gives the format."""

import sqlite3
from collections.abc import Iterable, Sequence

FORMAT = 2
APPLICATION = int.from_bytes(b"qso\0")

_STEPS = """
CREATE TABLE IF NOT EXISTS steps (
    leg INTEGER NOT NULL, position INTEGER NOT NULL,
    results INTEGER NOT NULL, free INTEGER NOT NULL, checksum INTEGER NOT NULL, PRIMARY KEY (leg, position)
)"""
_JACOBIANS = "CREATE TABLE IF NOT EXISTS jacobians (attempt INTEGER PRIMARY KEY, jacobian TEXT NOT NULL)"
SCHEMA = f"""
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
{_STEPS};
PRAGMA application_id = {APPLICATION};
PRAGMA user_version = {FORMAT};
COMMIT;
"""

_STATEMENTS = {
    "add steps": _STEPS,
    "format 2": "PRAGMA user_version = 2",
    "fact": "INSERT OR REPLACE INTO facts VALUES (?, ?)",
    "leg": "INSERT INTO legs SELECT (SELECT COUNT(*) FROM legs), COALESCE(MAX(id), 0), ?, ? FROM attempts",
    "attempt": "INSERT INTO attempts VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
    "add jacobians": _JACOBIANS,
    "jacobian": "INSERT INTO jacobians SELECT MAX(id), ? FROM attempts",
    "reopen failures": "UPDATE attempts SET final = 0"
    " WHERE id > (SELECT COALESCE(MAX(id), 0) FROM attempts WHERE outputs IS NOT NULL)",
    "recommendation": "INSERT INTO recommendations VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
    "drop recommendations": "DELETE FROM recommendations WHERE leg = ? AND position >= ?",
    "fit": "INSERT OR REPLACE INTO fits VALUES (?, ?, ?, ?, ?, ?)",
    "step": "INSERT INTO steps VALUES (?, ?, ?, ?, ?)",
    "drop steps": "DELETE FROM steps WHERE leg = ? AND position >= ?",
}

Change = tuple[str, Sequence[object]]
"""The name of a statement, and its values."""

MIGRATIONS: dict[int, list[Change]] = {1: [("add steps", ()), ("format 2", ())]}
"""From each earlier format to the next."""


def commit(db: sqlite3.Connection, changes: Iterable[Change]) -> bool:
    """All or nothing. False if another connection is in the way."""
    try:
        db.execute("BEGIN EXCLUSIVE")
    except sqlite3.OperationalError as error:
        if is_busy(error):
            return False
        raise
    with db:
        for name, values in changes:
            db.execute(_STATEMENTS[name], values)
    return True


def is_busy(error: sqlite3.OperationalError) -> bool:
    return error.sqlite_errorcode & 0xFF == sqlite3.SQLITE_BUSY
