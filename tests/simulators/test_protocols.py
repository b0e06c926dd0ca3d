"""Dakota's drivers and NOMAD's black boxes, exit statuses, and what a failure shows."""

import re

import pytest
from helpers import lines, query

import qso
from qso.study import build_study, document_from

READ_A = """awk '$2 == "x1" { print $1, "f" }' "$1" > "$2" """


def test_the_aprepro_form_with_state_variables(script, folder):
    parameters = {"rule": "fifo", "n": 3, "load": 2.5, "copy": str(folder / "copy")}
    command = script(
        'cp "$1" "$COPY"; echo 1 > "$2"',
        protocol="dakota",
        aprepro=True,
        parameters=parameters,
        env={"COPY": "{copy}"},
    )
    command([1.5])
    entries = dict(re.fullmatch(r" +\{ (\S+) += +(\S+) \}", line).groups() for line in lines(folder / "copy"))
    assert entries.pop("DAKOTA_EVAL_ID").isdigit()
    assert list(entries.items()) == [
        ("DAKOTA_VARS", "4"),
        ("x1", "1.5000000000000e+00"),
        ("load", "2.5000000000000e+00"),
        ("n", "3"),
        ("rule", '"fifo"'),
        ("DAKOTA_FNS", "1"),
        ("ASV_1:obj_fn_1", "1"),
        ("DAKOTA_DER_VARS", "1"),
        ("DVV_1:x1", "1"),
        ("DAKOTA_AN_COMPS", "0"),
        ("DAKOTA_METADATA", "0"),
    ]


def test_dakota_aborts_only_on_status_255_or_a_signal(script):
    assert script(f"{READ_A}; exit 1", protocol="dakota")([4]) == [4]
    for ending, keywords in (("exit 255", {}), ("kill -9 $$", {}), ("exit 1", {"exit_codes": [0]})):
        with pytest.raises(qso.SimulationError, match=r"the program (exited|was killed)"):
            script(f"{READ_A}; {ending}", protocol="dakota", **keywords)([4])


def test_dakotas_path_and_template_folder(script, folder):
    (folder / "templatedir" / "sub").mkdir(parents=True)
    (folder / "templatedir" / "sub" / "n").write_text("5")
    script("echo 2", name="beside")
    script("echo 3", name="templatedir/staged")
    script('echo $(beside) $(staged) $(cat sub/n) $(cat templatedir/sub/n) > "$2"', name="templatedir/driver")
    assert qso.Command(["driver"], protocol="dakota", files="templatedir/*", directory=folder)([0]) == [
        2,
        3,
        5,
        5,
    ]


def test_to_nomad_a_status_is_a_hidden_constraint_that_costs_one_run(script, folder):
    command = script(
        """awk '$1 > 1 { exit 1 } { print ($1 - 2)^2; print "done in 3 steps" }' "$1" """, protocol="nomad"
    )
    result = qso.minimize(command, [0], bounds=(-5, 5), budget=25, run_dir=folder / "run")
    assert (result.x[0], result.failures > 0) == (pytest.approx(1, abs=0.01), True)
    assert query(folder / "run", "SELECT COUNT(*) FROM attempts") == [(25,)]


def test_nomads_extra_output_may_be_undefined_but_not_its_objective(script, folder):
    body = """awk '{ print ($1 > 3 ? "nan" : ($1 - 2)^2), ($1 > 1 ? "nan" : 0) }' "$1" """
    command = script(body, protocol="nomad", outputs=["f", "extra"])
    result = qso.minimize(command, [4], bounds=(-5, 5), objective=lambda x, y: y["f"], budget=25)
    assert result.x[0] == pytest.approx(2)
    assert len(list((folder / "kept").iterdir())) == min(result.failures, 5) > 0


def test_exit_codes(script):
    with pytest.raises(qso.SimulationError, match=r"all outputs were found; .* set exit_codes = \[0, 3\]"):
        script("echo 7; exit 3")([0])
    assert script("echo 7; exit 3", exit_codes=[0, 3])([0]) == [7]
    with pytest.raises(qso.ProblemError, match="exit_codes: list whole numbers"):
        script("true", exit_codes=["1"])


@pytest.mark.parametrize(
    "body",
    [
        "echo ' *ERROR in mesh: too coarse'; echo 'a harmless note' >&2; exit 1",
        "echo Error tolerance 1; echo ' *ERROR in mesh: too coarse'; echo Note: exceptions: >&2",
        "echo ' *ERROR in mesh: too coarse'; seq 100000",
        "echo 'relative error = 1e-3'; echo '0 errors'; echo ' *ERROR in mesh: too coarse' > $1",
    ],
)
def test_a_failure_shows_the_programs_own_error_line(script, body):
    with pytest.raises(qso.SimulationError) as caught:
        script(body, "{output}", patterns={"f": r"f = (\S+)"})([0])
    assert str(caught.value).splitlines()[0].endswith("it said: *ERROR in mesh: too coarse")


@pytest.mark.parametrize(("driver", "count"), [("", 1), ("# reads limit", 2)])
def test_a_parameter_of_the_problem_reaches_only_a_driver_that_names_it(script, folder, driver, count):
    script(f"{driver}\nawk 'NR == 1 {{ print $1 }}' $1 > $2", name="driver")
    simulator = {"command": ["./driver"], "protocol": "dakota", "outputs": ["f"], "parameters": {"limit": 5}}
    tables = {"simulator": simulator, "variables": {"a": 1}, "problem": {"minimize": "f - limit"}}
    assert build_study(document_from(tables), folder).simulator([1], qso.Run()) == {"f": count}
