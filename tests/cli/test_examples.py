"""The examples in configs/, and `qso check` and `qso eval` on them."""

import csv
import io
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import lines, qso_command, recorded, start_qso, wait_for
from scipy import optimize

from qso.formats.spreadsheet import write_csv


@pytest.fixture(scope="module")
def configs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("examples") / "mes études d'été"
    shutil.copytree(Path(__file__).parents[2] / "configs", folder, ignore=shutil.ignore_patterns("*.qso"))
    return folder


@pytest.fixture(scope="module")
def c_study(configs):
    if not shutil.which("cc"):
        pytest.skip("there is no C compiler")
    subprocess.run(["cc", "-O2", "-o", "plant", "plant.c", "-lm"], cwd=configs / "c_program", check=True)
    return configs / "c_program" / "study.toml"


def answer(*arguments):
    done = qso_command(*arguments, "--json")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def finite_queue(rate):
    """M/M/1/10: the mean time in the system, and the fraction turned away."""
    p = (3 / rate) ** np.arange(11)
    p /= p.sum()
    return p @ np.arange(11) / (3 * (1 - p[-1])), p[-1]


def test_the_c_program(c_study):
    result = answer("run", c_study)
    assert result["success"]
    assert result["x"]["rate"] == pytest.approx(
        optimize.brentq(lambda r: finite_queue(r)[1] - 0.005, 4, 6), abs=0.05
    )


def test_the_input_deck(configs, monkeypatch):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)  # for its python3
    result = answer("run", configs / "input_deck" / "study.toml")
    height = (4 * 4 * 5000 * 2**3 / (2.1e11 * 0.01)) ** 0.25  # deflection and slenderness are at their limits
    assert result["x"] == pytest.approx({"width": height / 4, "height": height}, rel=1e-3)


def test_the_simpy_model(configs):
    def profit(x):  # the machine-repair chain
        p = np.cumprod([1, *(np.arange(6, 0, -1) / (x[0] * x[1]))])
        return 100 * (6 - p @ np.arange(7) / p.sum()) - 40 * x[0] - 2 * x[1]

    result = answer("run", configs / "simpy_model" / "study.toml")
    best = -optimize.minimize(lambda x: -profit(x), [1, 20], method="nelder-mead").fun
    assert profit(list(result["x"].values())) == pytest.approx(best, rel=0.005)


def test_check_of_a_sound_study(c_study):
    found = answer("check", c_study, "--workers", 1)
    assert (found["reproducible"], found["seed_matters"], found["feasible"]) == (True, True, False)
    assert found["total_seconds"] == pytest.approx(200 * found["seconds"])


@pytest.mark.parametrize(
    ("command", "words", "status"),
    [
        ('["echo", "{x}"]', "the seed has NO effect", 0),
        ('["sh", "-c", "echo $$"]', "NOT reproducible", 0),
        ('["sh", "-c", "echo no licence >&2; exit 7"]', "no licence", 1),
        ('"echo {x}"', 'simulator.command: no shell splits it, so write it as a list: ["echo", "{x}"]', 2),
    ],
)
def test_check_finds_what_is_wrong(tmp_path, command, words, status):
    (tmp_path / "s.toml").write_text(
        f"[simulator]\ncommand = {command}\nstochastic = true\n[variables]\nx = 1"
    )
    done = qso_command("check", tmp_path / "s.toml")
    assert (done.returncode, words in done.stdout + done.stderr) == (status, True)


def test_eval_of_an_untidy_table(c_study, tmp_path):
    (tmp_path / "p.csv").write_text("Rates to try\n\nlabel;RATE\n=1+1;3,5\n;\nb;4,25\n", encoding="utf-16")
    done = qso_command("eval", c_study, tmp_path / "p.csv", "--replications", 2)
    rows = list(csv.DictReader(io.StringIO(done.stdout)))
    assert [(row["label"], row["rate"], row["replication"]) for row in rows] == [
        *(("'=1+1", "3.5", r) for r in "01"),
        *(("b", "4.25", r) for r in "01"),
    ]
    for row in rows:
        assert float(row["wait"]) == pytest.approx(finite_queue(float(row["rate"]))[0], rel=0.07)


def test_eval_resumes_after_a_kill_and_marks_failures(tmp_path):
    body = "echo $0 >> $LOG; sleep 0.03; test $0 = 7.0 && echo NaN || echo $0"
    simulator = (
        f'command = ["sh", "-c", "{body}", "{{x}}"]\noutputs = ["f"]\nenv = {{ LOG = "{tmp_path}/log" }}'
    )
    (tmp_path / "s.toml").write_text(
        f"[simulator]\n{simulator}\n[variables]\nx = {{ start = 1, upper = 50 }}"
    )
    (tmp_path / "p.csv").write_text("\n".join(["x", *map(str, range(40))]))
    arguments = ("eval", "s.toml", "p.csv", "-o", "out.csv", "--workers", 1)
    with start_qso(*arguments, cwd=tmp_path) as process:
        wait_for(lambda: recorded(tmp_path / "s.p.qso") >= 5)
        process.kill()
    assert not (tmp_path / "out.csv").exists()
    assert qso_command(*arguments, cwd=tmp_path).returncode == 0
    assert lines(tmp_path / "out.csv") == ["x,f,error"] + [
        "7.0,,output 'f' is NaN" if x == 7 else f"{x}.0,{x}.0," for x in range(40)
    ]
    assert len(lines(tmp_path / "log")) <= 42

    (tmp_path / "p.csv").write_text("x\n1\n51")
    refused = qso_command(*arguments, cwd=tmp_path)
    assert (refused.returncode, "p.csv: line 3: x = 51.0 lies outside" in refused.stderr) == (2, True)
    assert "would overwrite" in qso_command("eval", "s.toml", "p.csv", "-o", "./p.csv", cwd=tmp_path).stderr


def test_text_cannot_become_a_formula():
    write_csv(stream := io.StringIO(), ["@a"], [["=1", "+1+1", "-x", " \t=1", "a;=1", "a\r-1", "a-b", -1.5]])
    header, row = csv.reader(io.StringIO(stream.getvalue()))
    assert header + row == ["'@a", "'=1", "'+1+1", "'-x", "' \t'=1", "a;'=1", "a\n'-1", "a-b", "-1.5"]


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"{program} is not installed")


@needs("ngspice")
@pytest.mark.parametrize("seed", range(4))
def test_the_ngspice_filter(configs, seed):
    folder = configs / "ngspice_filter"
    (study := folder / f"{seed}.toml").write_text((folder / "study.toml").read_text() + f"seed = {seed}\n")
    result = answer("run", study, "--workers", 1)
    assert (result["fun"], result["success"]) == (pytest.approx(9.03e-7, abs=0.005e-7), True)
    assert result["nfev"] <= 150


@needs("ccx")
def test_the_calculix_truss(configs):
    # By virtual work, the sag is Σ N² L / (P E A), and the lightest areas go with the forces N.
    mass = 7850 * 2000 * (1 + 2) ** 2 / (210e9 * 0.001)
    result = answer("run", configs / "calculix_truss" / "study.toml", "--workers", 1)
    assert (result["fun"], result["failures"]) == (pytest.approx(mass, rel=1e-5), 0)


@needs("ccx")
def test_the_calculix_beam(configs):
    result = answer("run", configs / "calculix_beam" / "study.toml", "--workers", 1)
    assert (result["fun"], result["outputs"]["sxx"]) == pytest.approx((24.1, 80), abs=0.05)
