"""How quick `qso ui` is on a run of 20,000 simulations, beside a run of 200. It needs `chromium`."""

import os
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")

from playwright.sync_api import sync_playwright
from tables import table
from werkzeug.test import Client

from qso.storage import journal
from qso.ui.app import create_app
from qso.ui.folder import Folder

SIZES, REPEATS = (200, 20_000), 5
QSO = (sys.executable, "-m", "qso")
OFFLINE = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]

SIMULATOR = """\
import numpy as np


def simulate(x, run):
    if np.sin(1e6 * x[0]) > 0.9995:  # at one point in a hundred
        raise ValueError(f"the mesh is tangled at {x[0]}")
    y = x + run.numpy(0).normal(0, 0.1, len(x))
    return {"cost": ((y - 1) ** 2).sum(), "mass": y.sum(), "stress": np.abs(y).max()}
"""
STUDY = """\
simulator = {{ python = "model.py:simulate", stochastic = true }}
problem = {{ minimize = "cost" }}
solver = {{ method = "spsa", budget = {budget} }}  # which recommends a point at every step
[variables]
""" + "".join(f"x{i} = {{{{ start = 3, lower = -5, upper = 5 }}}}\n" for i in range(10))


def make_run(folder, budget):
    folder.mkdir()
    (folder / "model.py").write_text(SIMULATOR)
    (folder / "study.toml").write_text(STUDY.format(budget=budget))
    subprocess.run([*QSO, "run", "study.toml", "--workers", "0"], cwd=folder, check=True, capture_output=True)
    with journal.Journal(folder / "study.qso") as written:
        assert written.count() == budget
        written.state(result=None)  # as if it were still going, which costs the page more
    return folder


def server_times(folder):
    """The CPU time of each kind of request. A journal that has been touched is read as one that has grown."""
    client = Client(create_app(Folder(folder), "token"))

    def timed(route, **query):
        started = time.process_time()
        answer = client.get(f"/token/{route}", query_string={"path": "study.toml", **query})
        assert answer.status_code == 200, answer.text
        return time.process_time() - started

    def refreshes(news):
        return {
            f"The folder's list, with {news}": timed("contents"),
            f"The run's numbers, with {news}": timed("findings") + timed("controls"),
        }

    refreshes("templates to compile")
    plots = client.get("/token/findings?path=study.toml").json["plots"]
    times = refreshes("no new results")
    (folder / "study.qso" / journal.FILE).touch()
    times |= refreshes("new results")
    return times | {f"The plot `{name}`": timed("plot", name=name) for name in plots}


@contextmanager
def server(folder):
    with subprocess.Popen([*QSO, "ui", folder, "--port", "0"], stdout=subprocess.PIPE, text=True) as process:
        try:
            yield re.search(r"http://\S+", process.stdout.readline())[0]
        finally:
            process.terminate()


def browser_times(browser, folder):
    """From opening the results on a new server, which has yet to read the journal."""
    with server(folder) as address, browser.new_page() as page:
        started, times = time.perf_counter(), {}
        page.goto(f"{address}run?path=study.toml")
        for name, shown in (("the answer", ".answer .value"), ("two plots", "figure + figure img")):
            page.wait_for_function("shown => document.querySelector(shown)?.offsetHeight", arg=shown)
            times[f"Chromium shows {name}"] = time.perf_counter() - started
    return times


def rows(measure, folders):
    """The runs take turns, so that other load on the machine falls on both."""
    small, large = zip(*([measure(folder) for folder in folders] for _ in range(REPEATS)), strict=True)
    for name in (name for name in small[0] if name in large[0]):
        a, b = (statistics.median(times[name] for times in own) for own in (small, large))
        yield name, f"{1e3 * a:,.0f} ms", f"{1e3 * b:,.0f} ms", f"{b / a:.1f}"


if __name__ == "__main__":
    header = [*(f"{size:,} simulations" for size in SIZES), "Ratio"]
    with tempfile.TemporaryDirectory() as name, sync_playwright() as playwright:
        folders = [make_run(Path(name, str(size)), size) for size in SIZES]
        table(["The server's CPU time", *header], rows(server_times, folders))
        with playwright.chromium.launch(executable_path=shutil.which("chromium"), args=OFFLINE) as browser:
            table(["Elapsed time", *header], rows(lambda folder: browser_times(browser, folder), folders))
