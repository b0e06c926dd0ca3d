"""Choices, calibrations, risks and trade-offs, from a study to its report."""

import csv
import io
import json
import os
import shutil
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.colors import to_hex
from typer.testing import CliRunner

import qso
from qso.cli import app
from qso.report.canvas import GREEN

CONFIGS = Path(__file__).parents[2] / "configs"
PANEL = """
[simulator]
command = ["sh", "panel.sh"]
templates = { "panel.sh" = "panel.template" }
outputs = ["mass", "sag"]

[variables]
wall = { start = 2, lower = 0.5, upper = 6, step = 0.5 }
bore = { start = 50, values = [25, 32, 40, 50] }
stuff = { choices = ["mild steel", "=oak"] }

[problem]
minimize = 'mass + 0.5 * (stuff == "=oak")'
subject_to = ["sag <= 1", "wall <= 4.2"]

[solver]
budget = 45
batch = 3
workers = 1
"""
TEMPLATE = """
case "{stuff}" in "mild steel") d=8 e=9;; "=oak") d=1 e=3;; *) exit 1;; esac
echo $d $e {wall:.1f} {bore:d} | awk '{ print $1 * $3 * $4 / 100, 400 / ($2 * $3 * $4) }'
"""


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")

    def run(*arguments):
        done = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
        assert done.exit_code == 0, done.output
        return json.loads(done.stdout) if "--json" in arguments else done.stdout

    yield run
    sys.modules.pop("clinic", None)


def rows(text):
    return list(csv.DictReader(io.StringIO(text)))


def lines_called(figure, label):
    return [line for axes in figure.axes for line in axes.lines if line.get_label().startswith(label)]


def test_a_program_with_steps_a_catalogue_and_choices(command):
    Path("s.toml").write_text(PANEL)
    Path("panel.template").write_text(TEMPLATE)
    assert command("check", "s.toml", "--json")["x"] == {"wall": 2, "bore": 50, "stuff": "mild steel"}
    best = {"wall": 3.5, "bore": 40, "stuff": "=oak"}  # the least product of 133⅓ or more
    assert command("run", "s.toml", "--json")["x"] == best == command("status", "s.toml", "--json")["x"]

    command("export", "s.toml", "-o", "all.csv")
    exported = rows(Path("all.csv").read_text())
    assert {row["stuff"] for row in exported} == {"mild steel", "'=oak"}
    assert max(float(row["wall"]) for row in exported) <= 4
    Path("some.csv").write_text("".join(Path("all.csv").read_text().splitlines(True)[:4]))
    assert [row["mass"] for row in rows(command("eval", "s.toml", "some.csv"))] == [
        row["mass"] for row in exported[:3]
    ]

    wall, bore, stuff = qso.figures("s.qso")["variables"].axes
    assert set(bore.lines[0].get_ydata()) == {25, 32, 40, 50} and max(wall.lines[0].get_ydata()) <= 4
    assert [label.get_text() for label in stuff.get_yticklabels()] == ["mild steel", "=oak"]

    Path("s.toml").write_text(PANEL + '[sweep]\ndesign = "grid"\nfactors.stuff = ["=oak", "mild steel"]\n')
    assert [(row["mass"], row["feasible"]) for row in rows(command("sweep", "s.toml"))] == [
        ("1.0", "false"),
        ("8.0", "true"),
    ]
    Path("c.csv").write_text("stuff,wall\nmild steel,1\n=oak,3\n=oak,1")
    assert command("select", "s.toml", "c.csv", "--budget", 9, "--json")["best"] == 1


def test_a_format_that_would_change_a_step_is_refused(command):
    Path("s.toml").write_text(PANEL)
    Path("panel.template").write_text(TEMPLATE.replace(".1f", ".0f"))
    with pytest.raises(qso.ProblemError, match=r"writes 0\.5 as 0"):
        command("check", "s.toml")


def test_a_printed_table_is_fitted_to_dated_observations(command):
    Path("tank.awk").write_text(
        'BEGIN { print "minute,level"; for (t = 1; t <= 30; t++) print t "," 2 * exp(-k * t) }'
    )
    Path("o.csv").write_text(
        "minute,level\n"
        + "".join(f"2024-06-01 08:{t:02},{2 * np.exp(-0.12 * t):.2f}\n" for t in range(2, 30, 3))
    )
    study = '[simulator]\ncommand = ["awk", "-v", "k={k}", "-f", "tank.awk"]\noutputs = ["level"]\n'
    study += "[variables]\nk = 0.3\n"
    Path("s.toml").write_text(study)
    with pytest.raises(
        qso.SimulationError, match=r'table of 30 rows; to read its columns, set series = \["level"\]'
    ):
        command("check", "s.toml")
    Path("s.toml").write_text(
        study := study
        + '[solver]\nbudget = 15\nworkers = 1\n[calibration]\nobservations = "o.csv"\nkey = "minute"\n'
    )
    with pytest.raises(qso.ProblemError, match="set origin and unit"):
        command("check", "s.toml")
    Path("s.toml").write_text(study + 'origin = 2024-06-01 08:00:00\nunit = "min"')
    fit = command("run", "s.toml", "--json")
    assert 0 < fit["errors"]["k"] < 1e-3 and fit["x"]["k"] == pytest.approx(0.12, abs=3 * fit["errors"]["k"])
    assert "standard error" in command("status", "s.toml")
    (line,) = lines_called(qso.figures("s.qso")["fitted"], "fitted")
    assert line.get_xydata().T.tolist() == [list(range(2, 30, 3)), fit["fitted"]["level"]]
    with pytest.raises(qso.ProblemError, match="would overwrite"):
        command("export", "s.toml", "-o", "o.csv")


def test_the_storm_water_model(command):
    pytest.importorskip("swmm.toolkit")
    shutil.copytree(CONFIGS / "runoff", "runoff", ignore=shutil.ignore_patterns("*.qso"))
    fit = command("run", "runoff/study.toml", "--workers", 1, "--json")
    assert fit["fun"] < 4400 and fit["nfev"] <= 40


@pytest.mark.parametrize("name", ["choices", "series", "risk"])
def test_the_clinic_s_studies_are_valid(command, name):
    found = command("check", CONFIGS / "clinic" / f"{name}.toml", "--workers", 0, "--json")
    assert found["responds"] and len(found["outputs"]["hourly_wait"]) == 8


def test_a_study_s_risks(command):
    Path("m.py").write_text("def f(x, run):\n    return {'wait': run.numpy().exponential(1 / x[0])}")
    Path("s.toml").write_text(
        '[simulator]\npython = "m.py:f"\n[variables]\nrate = { start = 3, lower = 0.2, upper = 5 }\n'
        '[solver]\nbudget = 900\nbatch = 10\n[problem]\nminimize = "rate"\n'
        'subject_to = ["quantile(rate * wait, 0.9) <= 9", "probability(1 < wait <= 2 or wait > 2) <= 0.3"]'
    )
    answer = command("run", "s.toml", "--workers", 0, "--json")
    for check, truth in zip(
        answer["validation"]["constraints"], [np.log(10), np.exp(-answer["x"]["rate"])], strict=True
    ):
        assert check["interval"][0] <= truth <= check["interval"][1]
    assert answer["x"]["rate"] == pytest.approx(-np.log(0.3), rel=0.25)


def test_a_trade_off_is_shown_and_exported_with_its_own_signs(command):
    shutil.copytree(CONFIGS / "clinic", ".", dirs_exist_ok=True, ignore=shutil.ignore_patterns("*.qso"))
    text = Path("tradeoff.toml").read_text().replace("300", "80\nbatch = 8")
    Path("tradeoff.toml").write_text(text.replace(', "wait"]', ']\nmaximize = ["-wait"]'))
    front = command("run", "tradeoff.toml", "--workers", 0, "--json")["front"]
    values = [[800 * p["x"]["doctors"] + 12 * p["x"]["prepared"] ** 2, -p["outputs"]["wait"]] for p in front]
    assert len(front) > 2 and [p["fun"] for p in front] == values and (np.diff(values, axis=0) > 0).all()
    assert [p["fun"] for p in command("status", "tradeoff.toml", "--json")["front"]] == values
    for row, point in zip(rows(command("export", "tradeoff.toml", "--front")), front, strict=True):
        assert float(row["'-wait (lower)"]) == point["intervals"][1][0] < point["fun"][1]
    (dots,) = lines_called(qso.figures("tradeoff.qso")["front"], "front")
    assert dots.get_xydata().tolist() == values
    assert "95% intervals" in Path(command("report", "tradeoff.toml").strip()).read_text()


def test_the_report_draws_only_what_varies_and_what_was_simulated(tmp_path):
    def simulate(x):
        seen.append(float((x**2).sum() - 1))
        return {"constant": 3, "cost": seen[-1]}

    seen = []
    qso.minimize(simulate, [300, 200], objective=lambda x, y: y["cost"], budget=30, run_dir=tmp_path)
    figures = qso.figures(tmp_path)
    assert {axes.get_ylabel() for axes in figures["slices"].axes} == {"cost", ""}
    dots = {y for line in lines_called(figures["slices"], "simulated") for y in line.get_ydata()}
    assert dots and dots <= set(seen)
    assert figures["progress"].axes[0].get_yscale() == "symlog"


@pytest.mark.parametrize(("slope", "green"), [(0, False), (1, True)])
def test_only_an_improvement_is_green(tmp_path, slope, green):
    qso.minimize(
        lambda x, run: slope * x[0] + run.numpy().normal(), [1], bounds=(0, 2), budget=30, run_dir=tmp_path
    )
    (dot, _) = lines_called(qso.figures(tmp_path)["progress"], "rescored")
    assert (to_hex(dot.get_color()) == GREEN) == green
