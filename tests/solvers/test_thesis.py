"""The shipped studies reach their references. benchmarks/thesis.py does the same over many seeds."""

import json
import tomllib
from pathlib import Path

import numpy as np
import pytest
from helpers import qso_command

import qso
from qso.models import tandem, telemarketing

CONFIGS = Path(__file__).parents[2] / "configs"


def solve(name, tmp_path):
    done = qso_command("run", CONFIGS / f"{name}.toml", "--json", "--run-dir", tmp_path)
    answer = json.loads(done.stdout)
    assert answer["success"]
    return answer


def test_mm1(tmp_path):
    answer = solve("mm1", tmp_path)
    assert answer["x"]["mu"] == pytest.approx(4.29716, abs=0.03)
    assert answer["fun"] == pytest.approx(0.85922, abs=0.01)


def test_telemarketing(tmp_path):
    answer = solve("telemarketing", tmp_path)
    x = np.array(list(answer["x"].values()))
    lost = telemarketing.simulate(x, qso.Run(seed=99), calls=3_000_000)["lost"]
    assert (x - 0.5) @ [1, 5, 10, 15] + 100 * lost <= 1.25
    assert x == pytest.approx([1.64, 0.5, 0.5, 0.5], abs=0.25)


def test_tandem(tmp_path):
    answer = solve("tandem", tmp_path)
    assert 3.38 <= answer["fun"] <= 3.41
    assert np.add.reduceat(list(answer["x"].values()), [0, 3]) == pytest.approx([0.966, 0.6], abs=1e-12)

    def rescored(rates):
        line = tomllib.loads((CONFIGS / "tandem.toml").read_text())["simulator"]["parameters"]
        return tandem.simulate(np.array(rates), qso.Run(seed=99), **line)["time_per_unit"]

    assert rescored(list(answer["x"].values())) <= 1.003 * rescored([0.32, 0.308, 0.338, 0.3, 0.3])
