"""Programs and studies that give their own gradients."""

import json
import sys

import pytest
from helpers import qso_command, query

import qso

PROGRAM = """
import json, sys

given = json.load(open(sys.argv[1]))
a, b = given["variables"].values()
result = {"cost": (a - 1) ** 2 + (b + 2) ** 2}
if given["jac"]:
    result["jacobian"] = {"cost": {"b": SIGN * 2 * (b + 2), "a": SIGN * 2 * (a - 1)}}
print(json.dumps(result))
"""
STUDY = f"""
[simulator]
command = [{json.dumps(sys.executable)}, "-S", "cost.py", "{{input}}"]
files = ["cost.py"]
protocol = "json"
jac = true

[variables]
a = {{ start = 3, lower = -5, upper = 5 }}
b = {{ start = 3, lower = -5, upper = 5 }}

[problem]
minimize = "cost"

[solver]
budget = 10
workers = 0
run_dir = "run"
"""


def study(folder, sign=1):
    (folder / "cost.py").write_text(PROGRAM.replace("SIGN", str(sign)))
    (folder / "study.toml").write_text(STUDY)
    return folder / "study.toml"


def first_jacobian(command, folder):
    """As the journal has it."""
    run_dir = folder / "run"
    qso.minimize(command, [1.0, 2.0], objective=lambda x, y: y["cost"], budget=1, jac=True, run_dir=run_dir)
    return json.loads(query(run_dir, "SELECT jacobian FROM jacobians")[0][0])


def test_a_study_runs_on_a_programs_gradients(folder):
    done = qso_command("run", study(folder), "--json")
    assert json.loads(done.stdout)["x"] == pytest.approx({"a": 1, "b": -2}, abs=1e-3)


def test_check_tells_right_gradients_from_wrong_ones(folder):
    right, wrong = (qso_command("check", study(folder, sign)) for sign in (1, -1))
    assert "It gives 2 of its 2 derivatives" in right.stdout
    assert "should change by" not in right.stdout + right.stderr
    assert "should change by" in wrong.stdout + wrong.stderr


@pytest.mark.parametrize(
    "written",
    [
        '{"cost": 3, "wait": 4, "jacobian": [[1.5, 2], [null, -3]]}',
        '{"Gradients": {"wait": [NaN, -3e0], "cost": [1.5, 2]}, "cost": 3, "wait": 4}',
        '{"cost": 3, "wait": 4, "jac": {"cost": {"x1": 1.5, "x2": 2}, "wait": {"x2": -3}}}',
    ],
)
def test_json_gradients(script, folder, written):
    command = script(f"echo '{written}'", protocol="json")
    assert first_jacobian(command, folder) == [[1.5, 2], [None, -3]]


def test_dakota_asks_for_gradients_and_reads_them_past_hessians(script, folder):
    body = r"""
        test "$(grep -c '3 ASV' "$1")" = 2 || exit 255
        printf '3 cost\r\n4 wait\r\n[ 1.5D+00\r\n 2 ]\r\n[nan -3]\r\n[[ 1 0\r\n 0 1 ]]\r\n' > "$2"
    """
    command = script(body, protocol="dakota", outputs=["cost", "wait"])
    assert first_jacobian(command, folder) == [[1.5, 2], [None, -3]]


@pytest.mark.parametrize(
    ("gradients", "cause"),
    [("[1 2]", "expected 2 gradients"), ("[1] [2]", "expected 2 entries"), ("[1 x] [2 3]", "'x'")],
)
def test_dakota_gradients_that_do_not_fit_fail_the_simulation(script, folder, gradients, cause):
    command = script(f'echo "3 4 {gradients}" > "$2"', protocol="dakota", outputs=["cost", "wait"])
    with pytest.raises(qso.SimulationError, match=cause):
        first_jacobian(command, folder)


def test_a_protocol_without_gradients_is_refused(script):
    with pytest.raises(qso.ProblemError, match="the plain protocol has no gradients"):
        qso.minimize(script("echo 1"), [1.0], jac=True)


def test_a_model_without_gradients_is_refused(folder):
    (folder / "study.toml").write_text(
        '[simulator]\nmodel = "rosenbrock"\njac = true\n[variables]\na = { start = 1 }\nb = { start = 1 }\n'
    )
    assert "the model 'rosenbrock' gives no gradients" in qso_command("check", folder / "study.toml").stderr


def test_a_comparison_turns_simopts_gradients_on_and_off():
    comparison = qso.compare(
        {
            "problems": [{"model": "simopt:SAN-1", "budget": 40}],
            "solvers": [{"name": name, "method": "auto", "jac": name == "on"} for name in ("on", "off")],
            "macroreplications": 2,
            "postreplications": 30,
            "reference_postreplications": 30,
            "bootstraps": 20,
        }
    )
    (problem,) = comparison.problems
    assert max(comparison.areas(problem, "on")) < min(comparison.areas(problem, "off"))
