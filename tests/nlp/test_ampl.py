"""qso-nlp, as Pyomo and AMPL call it, and on damaged files."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from kkt_check import Model
from nlp_models import cantilever, heated_plate, least_squares, minimal_surface, portfolio

import qso
from qso.nlp import command, nlfile

SCRIPTS = Path(sys.executable).parent


def workshop():
    """Maximise 10 − (x − 3)² − (y − 2)² − z², with 1 ≤ x + y ≤ 3 and z ≥ 1/2."""
    m = pyo.ConcreteModel()
    m.x, m.y, m.z = pyo.Var(bounds=(0, 10)), pyo.Var(initialize=1.25), pyo.Var()
    m.shared = pyo.Expression(expr=(m.x - 3) ** 2 + m.y)
    m.profit = pyo.Objective(expr=10 - m.shared + m.y - (m.y - 2) ** 2 - m.z**2, sense=pyo.maximize)
    m.total = pyo.Constraint(expr=pyo.inequality(1, m.x + m.y, 3))
    m.least = pyo.Constraint(expr=m.z >= 0.5)
    m.loose = pyo.Constraint(expr=m.shared <= 100.25)
    return m


@pytest.fixture
def pyomo_solver(monkeypatch):
    monkeypatch.setenv("PATH", f"{SCRIPTS}{os.pathsep}{os.environ['PATH']}")
    return pyo.SolverFactory("asl:qso-nlp")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs the command in this process on a model or a text. Returns the solution, or else the error."""

    def run(model, *arguments):
        file, sol = tmp_path / "a model.v2.nl", tmp_path / "a model.v2.sol"
        file.write_bytes(model if isinstance(model, bytes) else written(model).encode())
        sol.unlink(missing_ok=True)
        monkeypatch.setattr(sys, "argv", ["qso-nlp", str(file), "-AMPL", *arguments])
        if status := command.main():
            assert status == 2 and not sol.exists()
            return capsys.readouterr().err
        message, numbers = sol.read_text().split("\n\nOptions\n")
        *numbers, _, _, code = numbers.split()
        m, _, n, _ = map(int, numbers[1 + int(numbers[0]) :][:4])
        values = np.array(numbers[-m - n :], float)
        return {"message": message, "duals": values[:m], "x": values[m:], "code": int(code)}

    def written(model, **options):
        if isinstance(model, str):
            return model
        model.write(str(tmp_path / "written.nl"), io_options=options)
        return (tmp_path / "written.nl").read_text()

    run.written = written
    return run


def test_pyomo_gets_values_and_duals_of_a_maximisation(pyomo_solver):
    m = workshop()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT)
    m.priority = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.dual[m.total], m.priority[m.x] = 7, 1.5
    assert pyomo_solver.available()
    result = pyomo_solver.solve(m, symbolic_solver_labels=True, options={"gamma": 0.2, "max_iter": 50})
    assert pyo.check_optimal_termination(result)
    assert [m.x(), m.y(), m.z(), m.profit()] == pytest.approx([2, 1, 0.5, 7.75], abs=1e-6)
    # With a ceiling b and a floor a the optimum is 10 − (5 − b)²/2 − a², whose slopes are 2 and −1.
    assert [m.dual[c] for c in (m.total, m.least, m.loose)] == pytest.approx([2, -1, 0], abs=1e-6)


def test_pyomo_learns_of_an_infeasible_model(pyomo_solver):
    m = workshop()
    m.far = pyo.Constraint(expr=m.x * m.y >= 5)
    result = pyomo_solver.solve(m, load_solutions=False)
    assert result.solver.termination_condition == pyo.TerminationCondition.infeasible


def test_the_version_comes_without_numpy():
    check = "import sys; from qso.nlp.command import main; main(); assert 'numpy' not in sys.modules"
    done = subprocess.run([sys.executable, "-c", check, "-v"], capture_output=True, text=True, check=True)
    assert done.stdout == f"qso-nlp {qso.__version__}\n"


def test_without_casadi_the_extra_is_named():
    check = "import sys; sys.modules['casadi'] = None; from qso.nlp.command import main; sys.exit(main())"
    done = subprocess.run([sys.executable, "-c", check, "model"], capture_output=True, text=True)
    assert done.returncode == 1
    assert "extra `nlp`" in done.stderr and "Traceback" not in done.stderr


@pytest.mark.parametrize(("name", "stub"), [("m.1.nl", "m.1"), ("m.1.NL", "m.1.NL")])
def test_the_stub_may_have_its_extension_or_not(tmp_path, monkeypatch, name, stub):
    workshop().write(str(tmp_path / name), format="nl")
    monkeypatch.setattr(sys, "argv", ["qso-nlp", str(tmp_path / stub), "-AMPL", "wantsol=1"])
    assert command.main() == 0
    assert (tmp_path / "m.1.sol").read_text().endswith("objno 0 0\n")


def test_duals_of_a_minimisation_have_the_other_sign(run):
    m = workshop()
    m.profit.set_value(-m.profit.expr)
    m.profit.sense = pyo.minimize
    solution = run(m)
    assert solution["duals"] == pytest.approx([0, -2, 1], abs=1e-6)  # the nonlinear constraint comes first
    assert solution["message"].endswith("objective = -7.75")


def test_of_several_objectives_the_first_counts_unless_another_is_chosen(run):
    m = workshop()
    m.cost = pyo.Objective(expr=(m.x - 1) ** 2 + (m.y - 1) ** 2 + m.z)
    first, second, neither = run(m), run(m, "objno=2"), run(m, "objno=0")
    assert first["x"] == pytest.approx([2, 1, 0.5], abs=1e-6) and "objective 1 of 2" in first["message"]
    assert second["x"] == pytest.approx([1, 1, 0.5], abs=1e-6)
    assert neither["code"] == 0 and 1 <= neither["x"][:2].sum() <= 3
    assert "there are 2 objectives" in run(m, "objno=3")


def test_a_system_of_equations_needs_no_objective(run):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1)
    m.root = pyo.Constraint(expr=m.x**3 == 27)
    assert run(m)["x"] == pytest.approx([3])


def test_options_come_from_the_environment_and_then_the_arguments(run, monkeypatch):
    for name in ("qso_nlp_options", "qso-nlp_options"):
        monkeypatch.setenv(name, 'hessian = "bfgs" maxiter 1')
        assert run(workshop())["code"] == 400
        assert run(workshop(), "maxiter=99")["code"] == 0
        monkeypatch.delenv(name)
    assert "did you mean 'gamma'" in run(workshop(), "gama=0")
    assert "tol: should be a valid number" in run(workshop(), "tol=small")
    assert "key=value" in run(workshop(), "gamma")


def test_unbounded_and_crossed_limits_have_their_codes(run):
    m = workshop()
    m.profit.set_value(m.z + m.x**2)
    assert run(m)["code"] == 300
    assert run(run.written(workshop()).replace("0 0 10", "0 10 0"))["code"] == 210


@pytest.mark.parametrize(
    "resave",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\n", " # größe\n\n").encode("cp1252"),
        lambda text: text.replace("0 0 10", "0 0 Infinity").encode(),
    ],
)
def test_a_file_reads_the_same_however_it_is_saved(run, resave):
    text = run.written(workshop(), symbolic_solver_labels=True)
    assert resave(text) != text.encode()
    assert run(resave(text))["x"] == pytest.approx([2, 1, 0.5], abs=1e-6)


def test_a_file_cut_at_any_byte_is_refused(run):
    text = run.written(workshop())
    for size in range(1, len(text)):
        assert "cut short" in run(text[:size]), size


def test_a_file_that_lacks_any_line_is_refused(run):
    lines = run.written(workshop()).splitlines(keepends=True)
    for i, line in enumerate(lines):
        if line != "o16\n":  # without a minus sign it is another model, and as whole
            assert "a model.v2.nl: " in run("".join(lines[:i] + lines[i + 1 :])), line


def test_what_cannot_be_solved_is_named(run):
    def changed(change):
        change(m := workshop())
        return run(m)

    def ordered_set(m):
        m.w = pyo.Var([1, 2], bounds=(0, 1))
        m.mix, m.one = pyo.Constraint(expr=m.w[1] + m.w[2] == 1), pyo.SOSConstraint(var=m.w, sos=1)

    assert "integer" in changed(lambda m: setattr(m.x, "domain", pyo.Integers))
    assert "asinh" in changed(lambda m: m.profit.set_value(pyo.asinh(m.x)))
    assert "special ordered sets" in changed(ordered_set)
    text = run.written(workshop())
    assert "binary" in run("b" + text[1:])
    assert "not an .nl file" in run("x,y\n1,2\n")
    assert "complementarity" in run(text.replace("\n2 0.5", "\n5 1 1"))
    assert "'v9' does not belong" in run(text.replace("v1", "v9"))
    assert "not a finite number" in run(text.replace("n-3", "nnan"))
    assert "given twice" in run(text + "C1\nn0\n")
    assert "cut short" in run(text.replace(" 3 3 1", " 2000000000 3 1"))


def test_expressions_may_be_nested_up_to_the_limit(run):
    def nested(depth):
        return run(run.written(workshop()).replace("C1\nn0", "C1\n" + "o16\n" * depth + "n0"))

    assert nested(nlfile.MAX_DEPTH - 1)["code"] == 0
    assert "nested deeper" in nested(nlfile.MAX_DEPTH)


@pytest.mark.parametrize(
    ("build", "size"),
    [
        (portfolio, (40, 10)),
        (minimal_surface, (9,)),
        (least_squares, (30, 12)),
        (heated_plate, (7,)),
        (cantilever, (6,)),
    ],
)
def test_generated_models_pass_an_independent_check(run, tmp_path, build, size):
    solution = run(build(*size))
    _, violation, residual = Model(tmp_path / "written.nl").judge(solution["x"])
    assert solution["code"] == 0 and violation <= 1e-6 and residual <= 1e-5
