"""How a Python simulator is run."""

import os
import random
import shutil
import subprocess
import sys
from types import SimpleNamespace
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import qso


def run_script(folder, text):
    (folder / "script.py").write_text(text)
    return subprocess.run(
        [sys.executable, "script.py"], cwd=folder, capture_output=True, text=True, timeout=150
    )


@pytest.mark.parametrize(
    ("make", "gain", "target"),
    [
        (lambda t: {"gain": 0.0, "target": t}, "gain", "target"),
        (lambda t: {"target": t}, "gain", "target"),
        (lambda t: {("pipe", 1): t}, "gain", ("pipe", 1)),
        (lambda t: {"gain": 0.0, "target": 1.0, **({"new": 1} if t > 1 else {})}, "gain", "target"),
        (lambda t: np.r_[np.zeros(2000), t], 0, 2000),
        (lambda t: [0.0, 1.0, ElementTree.fromstring(f"<a><b><c k='{t}'/></b></a>")], 0, 1),
        (lambda t: [0.0, t], 0, 1),
        (lambda t: np.array([0.0, t]), 0, 1),
        (lambda t: pd.Series({"gain": 0.0, "target": t}), "gain", "target"),
    ],
)
def test_a_changed_setting_beside_what_the_simulator_writes_is_noticed(make, gain, target, tmp_path):
    model = SimpleNamespace(settings=make(1.0), log=[], cache={})

    def simulate(x):
        model.settings[gain] = model.cache[str(x)] = x[0]
        model.log.append(x)
        return (model.settings[gain] - model.settings[target]) ** 2

    for budget in (5, 8, 11):
        qso.minimize(simulate, [3.0], budget=budget, run_dir=tmp_path)
    assert len(model.log) == 11
    model.settings = make(4.0)
    with pytest.raises(qso.JournalError, match=r"has changed.*model\.settings"):
        qso.minimize(simulate, [3.0], budget=20, run_dir=tmp_path)


def test_a_callback_cannot_alter_the_answer():
    def vandal(step):
        step.x[:] *= 1000
        step.outputs["cost"] = -1

    results = [
        qso.minimize(lambda x: {"cost": (x[0] - 1) ** 2}, [3], budget=20, callback=callback)
        for callback in (vandal, None)
    ]
    one, other = ([(step.x.tolist(), step.outputs) for step in (*r.history, r)] for r in results)
    assert one == other


@pytest.mark.parametrize("workers", [0, 1])
def test_each_simulation_starts_in_the_same_folder(workers, tmp_path, monkeypatch):
    (tmp_path / "case").mkdir()
    monkeypatch.chdir(tmp_path)

    def simulate(x):
        os.chdir("case")
        return 1 / int(x[0])

    with qso.Master(workers) as master, pytest.raises(qso.SimulationError, match="ZeroDivision") as caught:
        master.evaluate(simulate, [1, 0, 2])
    assert (caught.value.outputs, os.getcwd()) == ([1, None, 0.5], str(tmp_path))


POOLS = """
import concurrent.futures, dataclasses, multiprocessing, qso
@dataclasses.dataclass
class Job:
    value: float
def part(job):
    return 2 * job.value
def model(x):
    with multiprocessing.Pool(1) as pool:
        forked = pool.map(part, [Job(x[0])])
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return [*forked, pool.submit(part, Job(5)).result()]
if __name__ == "__main__":
    with qso.Master(1) as master:
        print(master.evaluate(model, [3]))
"""


def test_a_pool_inside_a_scripts_simulator(tmp_path):
    done = run_script(tmp_path, POOLS)
    assert done.stdout == "[[6.0, 10.0]]\n", done.stderr


@pytest.mark.parametrize(("limit", "status"), [(2, 1), (99, 0)])
def test_a_native_exit_is_never_a_success(limit, status, tmp_path):
    simulate = f"lambda x: ctypes.CDLL(None).exit(0) if x[0] > {limit} else x[0] ** 2"
    done = run_script(
        tmp_path, f"import ctypes, qso\nqso.minimize({simulate}, [0], bounds=(-5, 5), budget=8)"
    )
    assert (done.returncode, "called exit" in done.stderr) == (status, bool(status))


def test_a_ctypes_library_must_be_loaded_inside(master):
    import ctypes

    library = ctypes.CDLL(None)
    with pytest.raises(qso.ProblemError, match="ctypes libraries must be made inside"):
        master.evaluate(lambda x: library.abs(1), [0])


@pytest.mark.parametrize(
    ("draw", "warned"),
    [
        (np.random.default_rng().random, True),
        (random.Random(1).random, True),
        (np.random.RandomState(1).rand, True),
        (stats.norm(0, 1).rvs, True),
        (lambda: np.random.default_rng().random(), False),
    ],
)
def test_a_generator_that_workers_would_share_is_warned_of(draw, warned, master, caplog):
    master.evaluate(lambda x: draw(), [0])
    assert ("Each worker gets a copy" in caplog.text) == warned


def test_a_deleted_journal_is_not_called_safe(tmp_path):
    def simulate(x):
        shutil.rmtree(tmp_path / "run", ignore_errors=True)
        return x[0]

    with pytest.raises(qso.JournalError, match="was deleted or moved during the run"):
        qso.minimize(simulate, [0], budget=5, run_dir=tmp_path / "run")


def test_working_directories_are_made_in_tmpdir(tmp_path, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setenv("TMPDIR", str(scratch))
    monkeypatch.setattr("tempfile.tempdir", None)
    command = qso.Command(["sh", "-c", f"pwd -P > {tmp_path}/where; echo 1"])
    with qso.Master(1) as master:
        master.evaluate(command, [[0.0]])
    assert (tmp_path / "where").read_text().startswith(str(scratch.resolve()))
    assert not list(scratch.iterdir())
