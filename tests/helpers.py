"""What several test files share."""

import atexit
import gc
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
_COMMANDS = ("check", "compare", "evaluate", "export", "report", "run", "select", "status", "sweep")
_FORKS.set_forkserver_preload(
    [*(f"qso.cli.{name}" for name in _COMMANDS), "qso.report.page", "scipy.stats", "psutil"]
)


def qso_command(*arguments, cwd=None, **options):
    with start_qso(*arguments, cwd=cwd, **options) as process:
        try:
            printed, told = process.communicate(timeout=150)
        except BaseException:
            process.kill()
            raise
    return subprocess.CompletedProcess(process.args, process.returncode, printed, told)


def start_qso(*arguments, cwd=None, **options):
    """In a process of its own. Most are forked from one that has imported qso, which saves a second each."""
    command = [*QSO, *map(str, arguments)]
    if options or "--ray" in command or "master" in command:
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        return subprocess.Popen(command, cwd=cwd, text=True, **pipes, **options)
    return _Forked(command, cwd or os.getcwd())


class _Forked:
    """As much of `subprocess.Popen` as the tests use."""

    def __init__(self, command, cwd):
        self.args, self._folder = command, tempfile.TemporaryDirectory()
        self._streams = Path(self._folder.name, "out"), Path(self._folder.name, "err")
        arguments = (command[len(QSO) :], cwd, dict(os.environ), self._streams)
        self._process = _FORKS.Process(target=_as_main, args=arguments)
        self._process.start()
        self.pid, self.kill = self._process.pid, self._process.kill

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._process.join()
        self._folder.cleanup()

    @property
    def returncode(self):
        return self._process.exitcode

    def send_signal(self, number):
        if self.returncode is None:
            os.kill(self.pid, number)

    def communicate(self, timeout=None):
        self._process.join(timeout)
        if self.returncode is None:
            raise subprocess.TimeoutExpired(self.args, timeout)
        return tuple(file.read_text() for file in self._streams)


def _as_main(arguments, cwd, environment, streams):
    gc.freeze()  # or a search for garbage would copy all the memory that the fork shares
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
