"""What several test files share."""

import atexit
import multiprocessing
import os
import runpy
import signal
import sqlite3
import subprocess
import sys
import tempfile
import time
from contextlib import closing, suppress
from pathlib import Path

import psutil

QSO = [sys.executable, "-m", "qso"]


_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(["qso.cli.check", "qso.cli.run", "qso.cli.status", "scipy.stats"])


def qso_command(*arguments, cwd=None, **options):
    """In a process of its own. Most are forked from one that has imported qso, which saves a second each."""
    command = [*QSO, *map(str, arguments)]
    if options or "--ray" in command or "master" in command:
        return subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=150, **options)
    with tempfile.TemporaryDirectory() as folder:
        streams = Path(folder, "out"), Path(folder, "err")
        process = _FORKS.Process(
            target=_as_main, args=(command[len(QSO) :], cwd or os.getcwd(), dict(os.environ), streams)
        )
        process.start()
        process.join(150)
        if process.is_alive():
            process.kill()
            raise subprocess.TimeoutExpired(command, 150)
        return subprocess.CompletedProcess(command, process.exitcode, *(file.read_text() for file in streams))


def _as_main(arguments, cwd, environment, streams):
    for descriptor, file in enumerate(streams, 1):
        os.dup2(os.open(file, os.O_WRONLY | os.O_CREAT | os.O_APPEND), descriptor)
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(environment)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    sys.argv = ["qso", *arguments]
    try:
        runpy.run_module("qso", run_name="__main__")
    finally:
        atexit._run_exitfuncs()  # which multiprocessing would skip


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
