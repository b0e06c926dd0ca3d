"""The bridge to SimOpt, `qso compare` and `qso sweep`."""

import csv
import io
import json
import re
from pathlib import Path

import numpy as np
import pytest
from helpers import qso_command, query, recorded, start_qso, wait_for

import qso
from qso.cli.export import export_run
from qso.cli.report import write_report
from qso.cli.status import show_run
from qso.experiment.design import Tables, read_experiment
from qso.experiment.metrics import OTHER, Course, Scores, estimates
from qso.report.effects import group_means
from qso.storage.rundir import jsonable
from qso.study import build_study, document_from


@pytest.fixture
def simopt(tmp_path, monkeypatch):
    """SimOpt's experiments, kept to this process and a temporary folder."""
    monkeypatch.chdir(tmp_path)
    import joblib
    from simopt import experiment_base

    with joblib.parallel_config("sequential"):
        yield experiment_base


@pytest.mark.parametrize("switches", [(True, True, False, True), (False, False, True, False)])
@pytest.mark.parametrize(("problem", "solver"), [("CNTNEWS-1", "RNDSRCH"), ("PARAMESTI-1", "NELDMD")])
def test_curves_and_areas_equal_simopts_own(simopt, problem, solver, switches):
    solutions, budget, macroreplications, ends = switches
    theirs = simopt.ProblemSolver(
        solver,
        problem,
        solver_fixed_factors={"crn_across_solns": solutions},
        problem_fixed_factors={"budget": 400},
        create_pickle=False,
    )
    theirs.run(3, n_jobs=1)
    theirs.post_replicate(15, crn_across_budget=budget, crn_across_macroreps=macroreplications)
    simopt.post_normalize([theirs], 25, crn_across_init_opt=ends)
    names = (
        "crn_across_solutions",
        "crn_across_budget",
        "crn_across_macroreplications",
        "crn_start_and_best",
    )
    ours = qso.compare(
        {"problems": [{"model": f"simopt:{problem}", "budget": 400}], "solvers": [f"simopt:{solver}"]}
        | {"macroreplications": 3, "postreplications": 15, "reference_postreplications": 25}
        | dict(zip(names, switches, strict=True))
    )
    for (times, values), curve in zip(ours.curves(problem, solver), theirs.progress_curves, strict=True):
        assert len(curve.x_vals) - len(times) in (0, 1)  # SimOpt repeats the last point at the budget's end
        np.testing.assert_allclose(
            [times, values], np.array([curve.x_vals, curve.y_vals])[:, : len(times)], atol=1e-9
        )
    assert ours.areas(problem, solver) == pytest.approx(
        [c.compute_area_under_curve() for c in theirs.progress_curves]
    )


@pytest.mark.parametrize("common", [True, False])
def test_qso_as_a_solver_of_simopts(simopt, common, monkeypatch):
    from qso.bridge import SimOptSolver

    pair = simopt.ProblemSolver(
        solver=SimOptSolver(fixed_factors={"crn_across_solns": common}),
        problem_name="PARAMESTI-1",
        problem_fixed_factors={"budget": 300},
        create_pickle=False,
    )
    addresses, simulate = [], type(pair.problem).simulate

    def watched(problem, solution, count):
        addresses.extend([tuple(solution.rng_list[0].s_ss_sss_index)] * count)
        simulate(problem, solution, count)

    monkeypatch.setattr(type(pair.problem), "simulate", watched)
    pair.run(2, n_jobs=1)
    assert [sum(address[0] == stream for address in addresses) for stream in (3, 4)] == [300, 300] and len(
        addresses
    ) == 600
    assert (len(set(addresses)) < 300) == common
    for points, budgets in zip(pair.all_recommended_xs, pair.all_intermediate_budgets, strict=True):
        assert (tuple(points[0]), budgets[0], budgets[-1]) == ((1, 1), 0, 300)
        assert np.hypot(points[-1][0] - 2, points[-1][1] - 5) < (1 if common else 2)  # from 4.1 at the start


def test_every_problem_of_simopts_is_a_study_with_its_own_numbers():
    from mrg32k3a.python import MRG32k3a
    from simopt.base import Solution
    from simopt.directory import problem_directory

    for name, kind in problem_directory.items():
        if name.startswith("ERM"):  # it reads a file that SimOpt does not ship
            continue
        study, problem = (
            build_study(document_from({"simulator": {"model": f"simopt:{name}"}}), Path()),
            kind(),
        )
        solution = Solution(problem.factors["initial_solution"], problem)
        solution.attach_rngs([MRG32k3a(s_ss_sss_index=[5, i, 2]) for i in range(problem.model.n_rngs)])
        problem.simulate(solution, 1)
        outputs = study.simulator(study.problem.start, qso.Run(5, 2))
        assert outputs["objective"] == pytest.approx(solution.objectives[0][0]), name
        assert (study.sign, study.settings.budget) == (-problem.minmax[0], problem.factors["budget"])


def test_a_simopt_study_with_factors(tmp_path):
    (tmp_path / "s.toml").write_text(
        '[simulator]\nmodel = "simopt:CNTNEWS-1"\nparameters = { sales_price = 13.0 }'
    )
    result = json.loads(qso_command("run", tmp_path / "s.toml", "--json", "--workers", 0).stdout)
    burr_quantile = ((1 - 8 / 12) ** (-1 / 20) - 1) ** 0.5
    assert (result["x"]["x1"], result["nfev"]) == (pytest.approx(burr_quantile, abs=0.02), 1000)


OWN = """
import time

def simulate(x, run):
    time.sleep(0.002)
    return (x[0] - run.numpy(0).normal(1, 0.1)) ** 2

def halving(trial, rate=0.5):
    x = trial.x0
    while True:
        x = x + rate * (1 - x)
        for replication in range(10):
            trial.simulate(x, replication)
        trial.recommend(x)
"""
EXPERIMENT = """
problems = [{ study = "s.toml", name = "<b>$x^$" }]
solvers = ["random", { python = "own.py:halving", name = "=own", options = { rate = 1.0 } }]
macroreplications = 6
postreplications = 10
reference_postreplications = 10
bootstraps = 20
"""


def write_experiment(folder):
    (folder / "own.py").write_text(OWN)
    (folder / "s.toml").write_text(
        'simulator = { python = "own.py:simulate" }\nvariables = { x = 5 }\nsolver = { budget = 40 }'
    )
    (folder / "e.toml").write_text(EXPERIMENT)


def test_an_experiment_killed_halfway_resumes_to_the_same_numbers(tmp_path, capsys):
    write_experiment(tmp_path)
    with start_qso("compare", "e.toml", "--workers", 1, cwd=tmp_path) as process:
        wait_for(lambda: recorded(tmp_path / "e.qso") >= 4)
        process.kill()
    assert recorded(tmp_path / "e.qso") < 25
    show_run(tmp_path / "e.qso", as_json=False)
    assert capsys.readouterr().out.startswith("The comparison was interrupted")
    with pytest.raises(qso.JournalError, match="once qso compare ends"):
        write_report(tmp_path / "e.qso", None)
    assert qso_command("compare", "e.toml", cwd=tmp_path).returncode == 0
    assert query(tmp_path / "e.qso", "SELECT COUNT(*), COUNT(DISTINCT x) FROM attempts") == [(25, 25)]

    whole = qso.compare(tmp_path / "e.toml")
    assert whole.areas("<b>$x^$", "=own") == pytest.approx(
        [0.25] * 6, abs=0.002
    )  # exact after a quarter of the budget
    with (tmp_path / "e.qso" / "measures.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [(float(row["value"]), float(row["upper"])) for row in rows] == [
        (r["value"], r["upper"]) for r in whole.rows()
    ]
    assert {row["solver"] for row in rows} == {"random", "'=own"}
    page = (tmp_path / "e.qso" / "report.html").read_text()
    assert ("&lt;b&gt;$x^$" in page, "<b>" in page, page.count("<img"), re.search("https?:", page)) == (
        True,
        False,
        6,
        None,
    )


def test_status_report_and_export_of_a_comparison(tmp_path, capsys):
    write_experiment(tmp_path)
    (tmp_path / "e.toml").write_text(EXPERIMENT.replace("= 6", "= 2").replace("=own", "own"))
    comparison = qso.compare(tmp_path / "e.toml", run_dir=(run_dir := tmp_path / "e.qso"))
    with pytest.raises(qso.JournalError, match=r"no report\.html; qso compare writes"):
        write_report(run_dir, None)
    with pytest.raises(qso.JournalError, match="holds a comparison"):
        qso.figures(run_dir)
    comparison.write(run_dir)
    page = (run_dir / "report.html").read_text()

    show_run(tmp_path / "e.toml", as_json=True)
    status = json.loads(capsys.readouterr().out)
    assert (status["state"], status["tasks"], status["curves"]) == (
        "finished",
        9,
        str(run_dir / "curves.csv"),
    )
    write_report(run_dir, None)
    assert capsys.readouterr().out.strip() == status["report"]
    write_report(run_dir, tmp_path / "copy.html")
    assert (tmp_path / "copy.html").read_text() == (run_dir / "report.html").read_text() == page
    export_run(run_dir, tmp_path / "m.csv", as_json=False)
    assert (tmp_path / "m.csv").read_text() == (run_dir / "measures.csv").read_text()
    export_run(run_dir, tmp_path / "m.json", as_json=False)
    assert json.loads((tmp_path / "m.json").read_text()) == jsonable(comparison.rows())


def test_bootstrap_intervals_see_both_levels_of_noise():
    def half_width(between, within):
        rng = np.random.default_rng(0)
        values = 0.5 + rng.normal(0, between, (40, 1, 1)) + rng.normal(0, within, (40, 1, 25))
        courses = [Course(np.zeros(1), row, np.ones(1, bool), np.array([OTHER])) for row in values]
        tables = Tables(problems=["a"], solvers=["b"], macroreplications=40, postreplications=25)
        _, lower, upper = estimates([Scores(np.ones(9), np.zeros(9), [courses])], tables, 0)["area mean"]
        return (upper - lower).item() / 2

    assert half_width(0.1, 0) == pytest.approx(1.96 * 0.1 / 40**0.5, rel=0.3)
    assert half_width(0, 0.5) == pytest.approx(
        1.96 * (2 * 0.5**2 / 1000) ** 0.5, rel=0.3
    )  # each level counts it


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"problems": ["simopt:SAM-1"]}, r"problems\[0\]: .*did you mean 'SAN-1'"),
        ({"problems": [{"model": "simopt:SAN-1", "factors": {"bugdet": 1}}]}, "did you mean 'budget'"),
        ({"solvers": [{"metod": "auto"}]}, r"solvers\[0\].metod: unknown key; did you mean 'method'"),
        ({"solvers": ["auto", "auto"]}, "give each a name"),
        ({"problems": ["simopt:EXAMPLE-2"], "solvers": ["gradient"]}, "on EXAMPLE-2: .*no integer"),
        ({"reference": "auot"}, "did you mean 'auto'"),
    ],
)
def test_mistakes_are_named_before_anything_runs(change, words):
    with pytest.raises(qso.ProblemError, match=words):
        qso.compare({"problems": ["simopt:SAN-1"], "solvers": ["auto"]} | change)


def test_any_solver_is_held_to_the_studys_bounds_integers_and_linear_constraints(tmp_path):
    def compare(*points, least=3):
        def naming(point):
            return {
                "name": str(point),
                "python": lambda trial: (trial.simulate(point), trial.recommend(point)),
            }

        (tmp_path / "s.toml").write_text(f"""
            simulator = {{ python = "plain.py:f" }}
            variables.n = {{ start = 99, lower = 0, upper = 9, integer = true }}
            problem.subject_to = "n >= {least}"
            solver.budget = 10
        """)
        tables = {"problems": [str(tmp_path / "s.toml")], "solvers": list(map(naming, points))}
        return qso.compare(tables | {"macroreplications": 2, "bootstraps": 20})

    (tmp_path / "plain.py").write_text("def f(x):\n    assert x[0] <= 9\n    return x[0]")
    # The gap is from 9 to 3, as 0 is infeasible. Half of it is closed after a tenth of the budget.
    assert compare(0, 3, 6).areas("s", "6") == pytest.approx([0.55] * 2)
    with pytest.raises(qso.SimulationError, match="is not whole"):
        compare(3.5)
    with pytest.raises(qso.ProblemError, match="no point meets"):
        compare(3, least=10)


def test_the_shipped_experiment_is_valid():
    assert len(read_experiment(Path(__file__).parents[2] / "configs" / "compare.toml").cases) == 4


@pytest.mark.parametrize(("design", "count"), [("grid", 3 * 3 * 2), ("sobol", 16), ("latin-hypercube", 16)])
def test_a_sweep_over_variables_and_parameters(tmp_path, design, count):
    (tmp_path / "m.py").write_text("def f(x, n, rule):\n    return x[0] + x[1] + len(range(n)) + len(rule)")
    (tmp_path / "s.toml").write_text(f"""
        simulator = {{ python = "m.py:f", outputs = "y", parameters = {{ n = 1, rule = "a" }} }}
        variables = {{ a = 0.5, b = 7 }}
        [sweep]
        design = "{design}"
        points = 16
        levels = 3
        factors = {{ a = {{ lower = 0, upper = 1 }}, n = {{ lower = 10, upper = 20 }}, rule = ["=x", "$^$"] }}
    """)
    done = qso_command("sweep", "s.toml", "--workers", 0, cwd=tmp_path)
    rows = list(csv.DictReader(io.StringIO(done.stdout)))
    assert len(rows) == count, done.stderr
    assert [float(r["y"]) for r in rows] == pytest.approx(
        [float(r["a"]) + 7 + int(r["n"]) + len(r["rule"].lstrip("'")) for r in rows]
    )
    assert {r["rule"] for r in rows} == {"'=x", "$^$"}
    cells = {min(int(16 * float(r["a"])), 15) for r in rows}
    assert cells == ({0, 8, 15} if design == "grid" else set(range(16)))
    assert (tmp_path / "s.sweep.qso" / "effects.html").read_text().count("<img") == 1


def test_main_effects_are_the_means_of_each_level():
    means = group_means(np.array([0.0, 1, 0, 1, 1]), np.array([1, 10, 3, 20, np.nan]))
    np.testing.assert_allclose(means, [[0, 2, 12.706], [1, 15, 63.53]], rtol=1e-4)
