"""The command, as a user runs it."""

import json
import os
import pty
import re
import resource
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
from helpers import QSO, lines, qso_command, query, recorded, start_qso, wait_for

ROOT = Path(__file__).parents[2]
MODEL = """
import os, time
import numpy as np

def simulate(x, run):
    print("chatter")
    with open("calls", "a") as log:
        print(*x, run.replication, file=log)
    time.sleep(0.01)
    return {"cost": np.cosh(x - run.numpy(0).normal(1, 0.1, 3)).sum()}
"""
STUDY = """
[simulator]
python = "model.py:simulate"
[variables]
a = 0
b = 0
c = { start = 0, upper = 0.5 }
[problem]
maximize = "10 - cost"
[solver]
budget = 120
batch = 2
"""


def write(folder):
    folder.mkdir(exist_ok=True)
    (folder / "model.py").write_text(MODEL)
    (folder / "study.toml").write_text(STUDY)
    return folder


@pytest.fixture
def folder(tmp_path):
    return write(tmp_path / "my 'plänt'")


def answer(folder, *arguments):
    done = qso_command("run", "study.toml", "--json", *arguments, cwd=folder)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    return answer(write(tmp_path_factory.mktemp("reference")), "--workers", 0)


def test_json_is_one_object_whatever_the_simulator_prints(reference):
    assert reference["x"] == pytest.approx({"a": 1, "b": 1, "c": 0.5}, abs=0.25)
    assert reference["fun"] == 10 - reference["outputs"]["cost"]
    assert {"nfev", "success", "message"} <= reference.keys()


def test_init_writes_a_study_that_runs(tmp_path):
    assert qso_command("init", "shop", cwd=tmp_path).returncode == 0
    done = qso_command("run", "shop/study.toml", cwd=tmp_path)
    assert done.returncode == 0
    assert re.search(r"maximum +19\d\.\d+\n\n +price +6\.\d+", done.stdout)
    assert re.fullmatch(r"( *[\d.e-]+ s +\d+/600 simulations, .*\n)+", done.stderr)
    again = qso_command("init", "shop", cwd=tmp_path)
    assert (again.returncode, "exists already" in again.stderr) == (2, True)


def test_a_terminal_gets_a_live_display(folder):
    ours, theirs = pty.openpty()
    environment = {"TERM": "xterm", "PATH": os.environ["PATH"]}
    with subprocess.Popen(
        [*QSO, "run", "study.toml"], cwd=folder, stderr=theirs, stdout=theirs, env=environment
    ):
        os.close(theirs)
        screen = b""
        with suppress(OSError):
            while data := os.read(ours, 65536):
                screen += data
    assert re.search(rb"\x1b\[2K.*/120.*best 6\.\d", screen)


def test_a_mistake_is_one_line_and_status_2(folder):
    (folder / "study.toml").write_text(STUDY.replace("- cost", "- cots"))
    done = qso_command("run", "study.toml", "--workers", 0, cwd=folder)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.splitlines()[-1] == (
        "qso: study.toml: problem.maximize: 'cots' is no variable, output or parameter; did you mean 'cost'?"
    )
    missing = qso_command("run", "nowhere.toml", cwd=folder)
    assert (missing.returncode, missing.stderr.count("\n")) == (2, 1)


def test_an_impossible_study_is_status_1(folder):
    (folder / "study.toml").write_text(STUDY.replace("[solver]", 'subject_to = "c >= 1"\n[solver]'))
    done = qso_command("run", "study.toml", "--json", cwd=folder)
    assert (done.returncode, json.loads(done.stdout)["success"], json.loads(done.stdout)["fun"]) == (
        1,
        False,
        None,
    )


def test_verbose_says_what_each_round_does_and_changes_nothing(folder, reference):
    done = qso_command("run", "study.toml", "--json", "--verbose", cwd=folder)
    counts = [int(count) for count in re.findall(r"after (\d+) simulations: radius", done.stderr)]
    assert (len(counts) > 10, counts == sorted(counts), ", since " in done.stderr) == (True, True, True)
    assert json.loads(done.stdout) == reference


def test_signals_and_kills_lose_nothing(folder, reference):
    run_dir = folder / "study.qso"
    for count, number in [(10, signal.SIGINT), (35, signal.SIGKILL), (60, signal.SIGTERM)]:
        with start_qso("run", "study.toml", "--workers", 2, cwd=folder) as process:
            wait_for(lambda count=count: recorded(run_dir) >= count)
            process.send_signal(number)
            printed, _ = process.communicate()
        if number != signal.SIGKILL:
            assert process.returncode == 128 + number
            assert re.match(r"Interrupted.\n\n +maximum", printed)
    assert qso_command("status", run_dir).stdout.startswith("Interrupted")
    kept, before = recorded(run_dir), len(lines(folder / "calls"))
    assert answer(folder, "--workers", 1) == reference
    assert len(lines(folder / "calls")) - before == reference["nfev"] - kept


def test_a_full_disk_loses_nothing(folder, reference):
    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (45_056, 45_056))

    done = qso_command("run", "study.toml", "--workers", 0, cwd=folder, preexec_fn=small_disk)
    assert done.returncode == 1
    assert re.match(r"qso: cannot use .*free space", done.stderr.splitlines()[-1])
    assert 0 < recorded(folder / "study.qso") < reference["nfev"]
    assert answer(folder) == reference


def test_status_of_a_live_and_a_finished_run(folder, reference):
    (folder / "model.py").write_text(
        MODEL.replace(
            "time.sleep(0.01)",
            "while x.any() and os.path.exists('hold'): time.sleep(0.01)",
        )
    )
    (folder / "hold").touch()
    with start_qso("run", "study.toml", cwd=folder) as process:
        wait_for(lambda: recorded(folder / "study.qso"))
        live = qso_command("status", "study.qso", "--json", cwd=folder)
        second = qso_command("run", "study.toml", cwd=folder)
        (folder / "hold").unlink()
        process.communicate()
    assert json.loads(live.stdout)["state"] == "running"
    assert (second.returncode, f"in use by process {process.pid}" in second.stderr) == (1, True)
    finished = json.loads(qso_command("status", "study.qso", "--json", cwd=folder).stdout)
    assert [finished[key] for key in ("x", "fun", "nfev")] == [reference[key] for key in ("x", "fun", "nfev")]


def test_an_edited_simulator_is_refused_until_the_user_decides(folder):
    (folder / "study.toml").write_text(STUDY.replace("120", "12"))
    first = answer(folder, "--workers", 0)
    (folder / "model.py").write_text(MODEL.replace("normal(1", "normal(2"))
    refused = qso_command("run", "study.toml", cwd=folder)
    assert (refused.returncode, "(model.py)" in refused.stderr) == (1, True)
    assert answer(folder, "--same-simulator", "--workers", 0) == first
    assert answer(folder, "--fresh")["fun"] < first["fun"]
    assert recorded(folder / "study.qso.1") == 12


@pytest.mark.parametrize("statement", ["import qso", "import qso.cli"])
def test_starting_up_imports_nothing_heavy(statement):
    script = f"import sys; {statement}; print(sorted({{'ray', 'scipy', 'numpy'}} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[]\n"


def test_the_worker_of_a_program_does_without_scipy():
    script = "import sys, qso.worker, qso.simulators.external.command; print('scipy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "False\n"


def test_a_local_run_does_not_import_ray(folder):
    (folder / "study.toml").write_text(STUDY.replace("120", "40"))
    done = qso_command("run", "study.toml", cwd=folder, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    assert re.search(r"\| +scipy$", done.stderr, re.MULTILINE)
    assert not re.search(r"\| +ray$", done.stderr, re.MULTILINE)


def test_a_run_directory_of_format_1_opens_whole(tmp_path):
    shutil.copytree(ROOT / "tests" / "formats" / "1", folder := tmp_path / "1")
    status = json.loads(qso_command("status", "study.qso", "--json", cwd=folder).stdout)
    assert (status["state"], status["nfev"], status["failures"] > 0) == ("finished", 40, True)
    result = answer(folder)
    assert (result["x"], result["nfev"], lines(folder / "calls")) == (status["x"], 40, [])
    assert query(folder / "study.qso", "PRAGMA user_version") == [(2,)]


def test_a_run_directory_of_format_2_opens_with_its_backlog(tmp_path):
    shutil.copytree(ROOT / "tests" / "formats" / "2", folder := tmp_path / "2")
    status = json.loads(qso_command("status", "study.qso", "--json", cwd=folder).stdout)
    assert (status["state"], status["nfev"], recorded(folder / "study.qso") < 40) == ("finished", 40, True)
    result = answer(folder)
    assert (result["x"], result["nfev"], lines(folder / "calls")) == (status["x"], 40, [])
    assert recorded(folder / "study.qso") == 40
