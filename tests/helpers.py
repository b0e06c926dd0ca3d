"""What several test files share."""

import sqlite3
import subprocess
import sys
import time
from contextlib import closing, suppress

import psutil

QSO = [sys.executable, "-m", "qso"]


def qso_command(*arguments, cwd=None, **options):
    command = [*QSO, *map(str, arguments)]
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=150, **options)


def start_qso(*arguments, cwd=None, **options):
    command = [*QSO, *map(str, arguments)]
    return subprocess.Popen(
        command, cwd=cwd, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options
    )


def wait_for(condition, seconds=60):
    give_up = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < give_up, "the condition never came true"
        time.sleep(0.02)
    return value


def alive(pid):
    with suppress(psutil.NoSuchProcess):
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    return False


def query(run_dir, sql):
    """Reads a journal with SQLite alone."""
    with closing(sqlite3.connect(f"file:{run_dir}/journal.sqlite?mode=rw", uri=True, timeout=30)) as db:
        rows = db.execute(sql).fetchall()
        db.commit()
        return rows


def recorded(run_dir):
    try:
        return query(run_dir, "SELECT COUNT(*) FROM attempts WHERE final")[0][0]
    except sqlite3.OperationalError:
        return 0


def lines(file):
    return file.read_text().splitlines() if file.exists() else []


def fingerprint(result):
    """All of a result that must not depend on workers, crashes or resumes."""
    history = [(step.nfev, step.x.tobytes(), step.fun) for step in result.history]
    return result.x.tobytes(), result.fun, result.nfev, result.rounds, result.message, history
