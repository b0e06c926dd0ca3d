"""A reader that holds the journal never stops a run."""

import json
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing, contextmanager

import pytest
from helpers import fingerprint, qso_command, query, recorded

import qso
from qso.driver import loop
from qso.storage import backlog, journal

READER = """
import sqlite3, sys
rows = sqlite3.connect(f"file:{sys.argv[1]}/journal.sqlite?mode=ro", uri=True).execute("SELECT * FROM facts")
print(rows.fetchone()[0], flush=True)
input()
"""


def bowl(x):
    return float((x[0] - 1) ** 2 + x[1] ** 4)


@contextmanager
def held(run_dir):
    """As by a notebook that has looked at a query's first row."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", READER, run_dir], **pipes) as reader:
        assert reader.stdout.readline()
        try:
            yield reader.pid
        finally:
            reader.kill()


def tell(optimizer, count):
    for _ in range(count):
        (trial,) = optimizer.ask()
        optimizer.tell(trial, bowl(trial.x))


def test_results_enter_the_journal_when_the_reader_lets_go(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(journal, "_WORTH_A_WARNING", 0.0)
    monkeypatch.setattr(journal, "_RETRY", 0.0)
    optimizer = qso.Optimizer([3, 3], budget=30, run_dir=tmp_path)
    tell(optimizer, 5)
    with held(tmp_path) as pid:
        tell(optimizer, 10)
        assert json.loads(qso_command("status", tmp_path, "--json").stdout)["nfev"] == 15
    assert caplog.text.count(f"process {pid} ") == 1
    assert recorded(tmp_path) == 5
    tell(optimizer, 1)
    assert (recorded(tmp_path), (tmp_path / backlog.FILE).exists()) == (16, False)


def test_a_run_ends_and_resumes_while_the_reader_holds_on(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(loop, "_PATIENCE", 0.0)
    qso.minimize(bowl, [3, 3], budget=5, run_dir=tmp_path)
    with held(tmp_path):
        assert qso.minimize(bowl, [3, 3], budget=15, run_dir=tmp_path).nfev == 15
        result = qso.minimize(bowl, [3, 3], budget=25, run_dir=tmp_path)
    assert f"stay in {backlog.FILE}" in caplog.text
    assert fingerprint(result) == fingerprint(qso.minimize(bowl, [3, 3], budget=25))
    assert fingerprint(result) == fingerprint(qso.minimize(bowl, [3, 3], budget=25, run_dir=tmp_path))
    assert (recorded(tmp_path), (tmp_path / backlog.FILE).exists()) == (25, False)


@pytest.mark.parametrize("crash", ["in a write", "before the backlog is deleted"])
def test_a_crash_neither_loses_nor_doubles_a_result(tmp_path, crash):
    run_dir, file = tmp_path / "run", tmp_path / "run" / backlog.FILE
    optimizer = qso.Optimizer([3, 3], budget=30, run_dir=run_dir)
    with held(run_dir):
        tell(optimizer, 8)
        optimizer.close()
        if crash == "in a write":
            file.write_bytes(file.read_bytes() + b'[99, [["attem')
            with qso.Optimizer([3, 3], budget=30, run_dir=run_dir) as optimizer:
                assert optimizer.result().nfev == 8
    if crash != "in a write":
        shutil.copy(file, tmp_path)
        qso.Optimizer([3, 3], budget=30, run_dir=run_dir).close()
        shutil.copy(tmp_path / backlog.FILE, file)
    qso.Optimizer([3, 3], budget=30, run_dir=run_dir).close()
    assert query(run_dir, "SELECT COUNT(*), COUNT(DISTINCT x) FROM attempts") == [(8, 8)]


def test_an_unsaved_edit_in_a_database_browser_does_not_stop_a_run(tmp_path):
    optimizer = qso.Optimizer([3, 3], budget=30, run_dir=tmp_path)
    with closing(sqlite3.connect(tmp_path / journal.FILE)) as browser:
        browser.execute("DELETE FROM facts")
        tell(optimizer, 4)
    optimizer.close()
    assert recorded(tmp_path) == 4
