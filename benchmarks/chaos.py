"""Kills workers and the master of one study at random, and compares its end with an undisturbed run's.

    python benchmarks/chaos.py [asynchronous]

An asynchronous run depends on the order of its results, so it is compared with its own replay instead.
"""

import json
import random
import shutil
import sqlite3
import subprocess
import sys
import tempfile
import time
from contextlib import closing, suppress
from pathlib import Path

import psutil
from tables import table

WORKER_KILLS, MASTER_KILLS = 2000, 100
MODEL = """
import os
import time

def simulate(x, run):
    with open("calls", "a") as log:
        log.write(f"{[*x.tolist(), run.replication]}\\n")
    time.sleep(0.5 * os.path.exists("storm"))
    z = x + run.numpy(0).normal(0, 0.05, x.size)
    return (100 * (z[1:] - z[:-1] ** 2) ** 2 + (1 - z[:-1]) ** 2).sum()
"""
STUDY = """
simulator = { python = "model.py:simulate", retries = 100 }
variables = { a = -1.2, b = 1.0, c = -1.2, d = 1.0, e = -1.2, f = 1.0 }
[solver]
budget = 7000
replications = 8
batch = 16
workers = 8
options = { restarts = 1000 }
"""
ASYNCHRONOUS = sys.argv[1:] == ["asynchronous"]


def start(folder):
    (folder / "model.py").write_text(MODEL)
    (folder / "study.toml").write_text(STUDY + "asynchronous = true" * ASYNCHRONOUS)
    command = [sys.executable, "-m", "qso", "run", "study.toml", "--json"]
    return psutil.Popen(command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)


def query(folder, sql):
    with closing(sqlite3.connect(folder / "study.qso" / "journal.sqlite", timeout=60)) as db:
        return db.execute(sql).fetchall()


def recorded(folder):
    rows = query(folder, "SELECT x, replication, outputs FROM attempts WHERE final")
    return [(str([*json.loads(x), replication]), outputs) for x, replication, outputs in rows]


def calls(folder):
    return (folder / "calls").read_text().splitlines() if (folder / "calls").exists() else []


def running(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


def torment(folder, rng):
    worker_kills, family, marks = 0, set(), []
    (folder / "storm").touch()
    for _ in range(MASTER_KILLS):
        master, before, goal = start(folder), len(calls(folder)), worker_kills + WORKER_KILLS // MASTER_KILLS
        while len(calls(folder)) == before and master.poll() is None:
            time.sleep(0.05)
        while worker_kills < goal:
            time.sleep(rng.uniform(0.0, 0.1))
            assert master.poll() is None, "the study ended before the kills did"
            family.update(master.children(recursive=True))
            with suppress(psutil.NoSuchProcess, IndexError):
                rng.choice([w for guard in master.children() for w in guard.children() if running(w)]).kill()
                worker_kills += 1
        time.sleep(rng.uniform(0, 0.3))
        family.update(master.children(recursive=True))
        master.kill()
        master.communicate()
        time.sleep(0.7)
        marks.append((len(calls(folder)), dict(recorded(folder))))
    (folder / "storm").unlink()
    answer = json.loads(start(folder).communicate()[0])
    return answer, worker_kills, sum(map(running, family)), marks


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as one, tempfile.TemporaryDirectory() as other:
        calm, stormy = Path(one), Path(other)
        answer, worker_kills, orphans, marks = torment(stormy, random.Random(0))
        final, log = dict(recorded(stormy)), calls(stormy)
        if ASYNCHRONOUS:
            shutil.copytree(stormy / "study.qso", calm / "study.qso")
        expected = json.loads(start(calm).communicate()[0])
        faults = {
            "Recorded simulations lost": sum(len(then.items() - final.items()) for _, then in marks),
            "Recorded simulations run again": sum(len(then.keys() & log[count:]) for count, then in marks),
            "Replays that departed from the journal": query(stormy, "SELECT COUNT(*) FROM legs")[0][0] - 1,
            "Simulations that differ from the other run's": len(set(recorded(calm)) ^ final.items()),
            "Fields of the answer that differ": sum(answer[key] != expected[key] for key in expected),
            "Processes that outlived their master": orphans,
        }
        counts = {"Simulations": answer["nfev"], "Workers killed": worker_kills, "Masters killed": len(marks)}
        table(
            ["Chaos", "Count"],
            (counts | {"Simulations begun again": len(log) - len(set(log))} | faults).items(),
        )
    sys.exit(any(faults.values()))
