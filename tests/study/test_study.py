import sys

import numpy as np
import pytest

from qso import ProblemError, Run
from qso.study import build_study, read_document

STUDY = """# Größe
[simulator]
python = "plant.py:simulate"
outputs = ["wait", "lost"]
timeout = "1h 30m"

[simulator.parameters]
size = 2

[variables]
rate = { start = 3.5, lower = 3.0, upper = 10.0 }
staff = { start = 2, lower = 1 }

[problem]
maximize = "size * rate - wait"
subject_to = ["lost <= 0.05", "rate + 1 <= size * staff"]

[solver]
budget = 300
"""
PLANT = "def simulate(x, run, size):\n    return size * x[0], run.replication\n"


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))

    def load(text=STUDY, plant=PLANT):
        (tmp_path / "plant.py").write_text(plant)
        (tmp_path / "study.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
        return build_study(read_document(tmp_path / "study.toml"), tmp_path)

    yield load
    sys.modules.pop("plant", None)


def test_a_study_becomes_a_problem(load):
    study = load()
    problem, x = study.problem, np.array([4.0, 1.0])
    y = study.simulator(x, Run(0, 3))
    assert y == {"wait": 8, "lost": 3}
    assert problem.objective(x + 1, y) == -2
    assert (problem.lower.tolist(), problem.upper.tolist()) == ([3, 1], [10, np.inf])
    assert (problem.linear.matrix.tolist(), problem.linear.upper.tolist()) == ([[1, -2]], [-1])
    assert [(c.fun(x, y), c.upper) for c in problem.constraints] == [(3, 0.05)]
    assert (study.settings.timeout, study.settings.budget, study.simulator.stochastic) == (5400, 300, True)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_studies_as_editors_save_them(load, encoding, newline):
    assert load(STUDY.replace("\n", newline).encode(encoding)).document == load().document


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[solver]", "[solvr]", "solvr: unknown key; did you mean 'solver'"),
        ("lower = 1", "lowr = 1", "variables.staff.lowr: unknown key; did you mean 'lower'"),
        ("maximize", "maximise", "problem.maximise: unknown key; did you mean 'maximize'"),
        ("start = 2, ", "", "variables.staff.start: missing"),
        ("start = 2", 'start = "2"', "variables.staff.start: should be a valid number"),
        ("upper = 10.0", "upper = 1.0", "variables.rate: no value lies between"),
        ("staff = {", '"on call" = {', "variables.on call: .* say to 'on_call'"),
        ("staff = {", "wait = {", "variables.wait: 'wait' is also an output"),
        ("- wait", "- wiat", "problem.maximize: .*did you mean 'wait'"),
        ("lost <= 0.05", "lost", r"problem.subject_to\[0\]: 'lost' is no comparison"),
        ('maximize = "size * rate - wait"', "", "problem.minimize: missing"),
        ("[problem]", '[problem]\nminimize = "wait"', "problem: has both"),
        ("budget = 300", "budget = -3", "solver.budget: must be a whole number"),
        ("budget = 300", 'method = "gradiant"', "solver.method: .*did you mean 'gradient'"),
        ("budget = 300", "options = { radios = 1 }", "solver.options.radios: .*did you mean 'radius'"),
        ("1h 30m", "soon", "simulator.timeout: 'soon' is no duration"),
        ("size = 2", "sise = 2", "simulator.parameters.sise: .*did you mean 'size'"),
        ("plant.py:", "plants.py:", "simulator.python: there is no file plants.py; did you mean 'plant.py'"),
        (":simulate", ":simulat", "simulator.python: .*did you mean 'simulate'"),
        (":simulate", "", "simulator.python: .*names no function"),
        ('python = "plant.py:simulate"', 'model = "mm2"', "simulator.model: .*did you mean 'mm1'"),
        ('python = "plant.py:simulate"', "", "simulator: give exactly one"),
        ("[simulator]", '[simulator]\nfiles = ["*.csv"]', r"simulator.files: no file matches '\*.csv'"),
        ("start = 3.5", "start = 3,5", "line 11, .*with a point"),
        ('"1h 30m"', "“10m”", "line 5, .*straight quotes"),
        ('"1h 30m"', "10m", "line 5, .*put text in quotes"),
        ("[solver]", "[solver]\nbudget = 1", "line 20, .*once"),
    ],
)
def test_a_mistake_names_its_key_and_a_fix_in_one_line(load, old, new, message):
    with pytest.raises(ProblemError, match=f"^{message}") as caught:
        load(STUDY.replace(old, new))
    assert "\n" not in str(caught.value)


def test_other_mistakes(load):
    with pytest.raises(ProblemError, match="run it with qso compare"):
        load('problems = ["a.toml"]\nsolvers = ["auto"]')
    with pytest.raises(ProblemError, match=r"simulator.python: .* \(rate, staff, run\); x holds all"):
        load(plant=PLANT.replace("(x, ", "(rate, staff, "))
    with pytest.raises(ProblemError, match=r"line 1: is not UTF-8 text; save the file as UTF-8"):
        load(STUDY.encode("cp1252"))
    with pytest.raises(ProblemError, match="larger than the limit"):
        load(STUDY + "#" * 2**20)
    with pytest.raises(ProblemError, match=r"plant.py, line 2 failed with ZeroDivisionError"):
        load(plant="\n1 / 0")
    model = '[simulator]\nmodel = "{}"\nparameters = {{ {} }}\n[variables]\nmu = 4'
    with pytest.raises(ProblemError, match=r"simulator.parameters: .*customers"):
        load(model.format("mm1", "customers = -5"))
    with pytest.raises(ProblemError, match="variables: the model takes 5, but 1"):
        load(model.format("tandem", ""))


def test_a_warm_start_from_a_table(load, tmp_path):
    (tmp_path / "runs.csv").write_text("Lost;staff;rate;wait\n0,01;2;4,5;3\n;3;5;\n")
    ((x, y),) = load(STUDY + 'warm_start = "runs.csv"').problem.warm_start
    assert (x.tolist(), y) == ([4.5, 2], {"wait": 3, "lost": 0.01})
    with pytest.raises(ProblemError, match=r"^solver.warm_start: other.csv: cannot be read"):
        load(STUDY + 'warm_start = "other.csv"')


def test_the_option_file_of_the_thesis(load, tmp_path, caplog):
    text = "QS_SR=9\r\nSO_HI=1.0D+13\r\nQS_NP1 20\r\n\r\nqs_ur 2.5D-1\r\n"
    text += "QS_PF:90\r\nQS_FG=3\r\nSGCFN=qso.cfn\r\nQS_SRx7.0\r\n"
    (tmp_path / "qso.in").write_bytes(text.encode("utf-8-sig"))
    settings = load(STUDY + 'options_file = "qso.in"\noptions = { points = 30 }').settings
    assert settings.method.name == "gradient"
    assert settings.options.model_dump(exclude_unset=True) == {
        "radius": 7 / 3.5,
        "points": 30,
        "shrink": 0.25,
        "fit_fraction": 0.9,
        "adjusted": True,
        "normality_test": False,
    }
    assert "no meaning here: SO_HI, SGCFN" in caplog.text
    (tmp_path / "qso.in").write_text("QS_UR=0,5")
    with pytest.raises(ProblemError, match=r"^solver.options_file: qso.in: line 1: QS_UR is '0,5'"):
        load(STUDY + 'options_file = "qso.in"')
