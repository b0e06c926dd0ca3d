"""Real programs as simulators."""

import json
import re
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from helpers import alive, lines, wait_for

import qso
from qso.simulators import workdir

ECHOES = {
    "plain": ('cp "$1" "$2"', "{input}", "{output}"),
    "nomad": ('cat "$1"',),
    "dakota": ("""awk 'NR > 1 && NR <= 51 { print $1, "v" NR }' "$1" > "$DAKOTA_RESULTS_FILE" """,),
    "json": ("""sed 's/.*"variables": //; s/, "parameters".*//' "$1" """, "{input}"),
}


@pytest.mark.parametrize("protocol", ECHOES)
def test_a_double_survives_the_trip_or_keeps_what_20_characters_hold(script, protocol):
    names = [f"x{i}" for i in range(1, 51)]
    command = script(*ECHOES[protocol], protocol=protocol, outputs=names)
    rng = np.random.default_rng(0)
    doubles = np.r_[rng.normal(size=500), rng.integers(0, 2**64, 1600, dtype=np.uint64).view(float)]
    edges = [0.0, -0.0, 5e-324, 2.2250738585072014e-308, sys.float_info.max, 1e16, 1e22, 1e23, 0.1, 1 / 3]
    for x in np.r_[edges, doubles[np.isfinite(doubles)]][:2000].reshape(-1, 50):
        back = np.array(list(command(x).values()))
        short = np.array([len(repr(v)) <= 18 or (len(repr(v)) <= 20 and "." in repr(v)) for v in x.tolist()])
        assert back[short].tobytes() == x[short].tobytes()
        np.testing.assert_allclose(back, x, rtol=5e-13)


def test_the_input_files(script, folder):
    def written(protocol):
        settings = {"variables": ["rate", "size"], "outputs": ["f"], "parameters": {"n": 7, "rule": "fifo"}}
        body = 'cp "$1" "$COPY"; echo 1 > "$2"'
        script(body, "{input}", "{output}", protocol=protocol, env={"COPY": folder / "copy"}, **settings)(
            [1.5, -2], qso.Run(3, 4)
        )
        return (folder / "copy").read_text()

    assert (written("plain"), written("nomad")) == ("1.5\n-2.0\n", "1.5 -2.0\n")
    assert json.loads(written("json")) == {
        "variables": {"rate": 1.5, "size": -2},
        "parameters": {"n": 7, "rule": "fifo"},
        "seed": qso.Run(3, 4).seed,
        "replication": 4,
    }
    rows = written("dakota").splitlines()
    assert {row.rindex(" ") for row in rows} == {43}
    assert re.fullmatch(
        r"4 variables\|1.50+e\+00 rate\|-2.0+e\+00 size\|7 n\|fifo rule\|1 functions\|1 ASV_1:f\|"
        r"2 derivative_variables\|1 DVV_1:rate\|2 DVV_2:size\|0 analysis_components\|"
        r"\d+ eval_id\|0 metadata",
        "|".join(row.strip() for row in rows),
    )


def test_a_dakota_driver_with_fixed_file_names(script):
    body = (
        """test "$DAKOTA_PARAMETERS_FILE" = p.dat && awk '$2 == "x1" { print 2 * $1, "f" }' p.dat > r.dat"""
    )
    assert script(body, protocol="dakota", input_file="p.dat", output_file="r.dat")([4]) == [8]


def test_values_never_reach_a_shell(script, folder):
    nasty = "a b; touch pwned $(touch pwned) `x` {seed} '"
    command = script(
        'printf "%s\\n" "$@" "$V" > "$OUT"; ls >> "$OUT"; echo 1',
        "{p}",
        "--x={x1:6.2f}",
        "{{x1}} ${HOME} {a b}",
        parameters={"p": nasty},
        env={"V": "{p}", "OUT": folder / "seen"},
    )
    command([1.5])
    assert lines(folder / "seen") == [nasty, "--x=  1.50", "{x1} ${HOME} {a b}", nasty, "input.txt"]


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16"])
def test_a_template_keeps_every_other_byte(script, folder, encoding):
    deck = 'Größe\r\n{"rate": {rate}, "n": {n}}\r\n'
    (folder / "deck.tpl").write_bytes(deck.encode(encoding))
    settings = {"variables": ["rate"], "parameters": {"n": 3}, "templates": {"in/DECK": "deck.tpl"}}
    script('cat > "$OUT"; echo 1', stdin="in/DECK", env={"OUT": folder / "seen"}, **settings)([0.1])
    assert (folder / "seen").read_bytes() == 'Größe\r\n{"rate": 0.1, "n": 3}\r\n'.encode(encoding)


def test_files_are_copied_and_scripts_run_where_they_are(folder):
    (folder / "data").mkdir()
    for name, text in {"data/a.txt": "2", "log.txt": "3", "output.txt": "99", "helper.py": "K = 5"}.items():
        (folder / name).write_text(text)
    (folder / "sim.py").write_text(
        "import os, sys, helper\nassert not os.path.exists('output.txt')\n"
        "print(open('data/a.txt').read(), open(sys.argv[1]).read(), helper.K)\nopen(sys.argv[1], 'w')"
    )
    assert qso.Command([sys.executable, "sim.py", "log.txt"], files=["data", "*.txt"], directory=folder)(
        [0]
    ) == [2, 3, 5]
    assert (folder / "log.txt").read_text() == "3"


def test_one_executable_for_each_platform(script, folder):
    script("echo 1", name="here")
    script("echo 2", name="there")
    assert qso.Command(
        ["plant"], executables={"vms-vax": "there", workdir.platform(): "here"}, directory=folder
    )([0]) == [1]
    with pytest.raises(qso.SimulationError, match=r"no executable for .*only for vms-vax"):
        qso.Command(["plant"], executables={"vms-vax": "there"}, directory=folder)([0])


def test_the_first_failures_are_kept_and_explained_and_the_rest_removed(script, folder):
    body = """
        pwd >> "$LOG"; test "$1" = 0.0 && echo 1 && exit
        echo clue > note; echo "mesh is broken" >&2; exit 3
    """
    with qso.Master(workers=1) as master, pytest.raises(qso.SimulationError) as caught:
        master.evaluate(script(body, "{x1}", env={"LOG": folder / "log"}), range(8))
    message = str(caught.value)
    assert re.search(r"(?s)exited with status 3\nCommand: .*my prog' 1.0\n.*  mesh is broken\n", message)
    kept = Path(message.rpartition("Working directory: ")[2])
    assert [lines(kept / name) for name in ("note", "input.txt", "qso-stderr.txt")] == [
        ["clue"],
        ["1.0"],
        ["mesh is broken"],
    ]
    assert len(list((folder / "kept").iterdir())) == 5
    assert not any(Path(path).exists() for path in lines(folder / "log"))


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("true", "expected the results in output.txt, but the program wrote no such file"),
        ("kill -SEGV $$", r"killed by signal 11"),
        ("yes", "printed more than the limit of 20 MiB"),
        ("yes >&2", "printed more than the limit"),
        (
            "until read answer; do yes 'Enter a value:' | head -n 99999; done",
            "printed more",
        ),
        ('read answer || exit 4; echo 1 > "$1"', "status 4"),
        ('head -c 30000000 /dev/zero > "$1"', "output.txt is larger than"),
    ],
)
def test_unruly_programs_neither_hang_nor_fill_memory(script, body, words):
    command = script(body, "{output}", max_output=20)
    tracemalloc.start()
    with pytest.raises(qso.SimulationError, match=words):
        command([0])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * 2**20


def test_a_child_left_behind_is_not_waited_for_and_is_killed(script):
    (pid,) = script("sleep 300 & echo $!")([0])
    wait_for(lambda: not alive(int(pid)), 5)


def test_a_timeout_kills_the_tree_and_the_checkpoint_follows_the_retry(script, folder, master):
    body = """
        if [ ! -f state ]; then echo 1 > state; exit 9; fi
        if [ "$(cat state)" = 1 ]; then echo 2 > state; setsid sleep 300 & echo $! $PWD > "$LOG"; wait; fi
        cat state
    """
    assert master.evaluate(
        script(body, checkpoint="state", env={"LOG": folder / "log"}), [0], timeout=1.5
    ) == [[2]]
    pid, directory = lines(folder / "log")[0].split()
    wait_for(lambda: not alive(int(pid)) and not Path(directory).exists(), 10)


def test_a_rebuilt_program_is_never_mixed_in(script, folder):
    settings = {"x0": [1.0], "budget": 4, "run_dir": folder / "run"}
    first = script("echo $1", "{x1}")
    qso.minimize(first, **settings)
    assert qso.minimize(script("echo $1", "{x1}"), **settings).nfev == 4
    second = script("echo 2$1", "{x1}")
    with pytest.raises(qso.JournalError, match=r"changed.*my prog"):
        qso.minimize(second, **settings)
    with pytest.raises(qso.SimulationError, match="has changed since the run began"):
        first([1.0])


@pytest.mark.parametrize(
    ("command", "options", "words"),
    [
        ("true {input}", {}, "as a list"),
        (["./absent"], {}, "no program ./absent"),
        (["./plain.txt"], {}, r"chmod \+x"),
        (["true", "{rat}"], {"variables": ["rate"]}, "did you mean 'rate'"),
        (["true", "{rule:d}"], {"parameters": {"rule": "fifo"}}, "does not suit"),
        (["true", "{seed}"], {"parameters": {"seed": 1}}, "qso's own placeholder"),
        (["true"], {"protocol": "dakoda"}, "did you mean 'dakota'"),
        (["true"], {"output_file": "../out"}, "not inside the working directory"),
        (["true"], {"templates": {"deck": "absent.tpl"}}, "absent.tpl: cannot be read"),
        (["true"], {"templates": {"deck": "huge.tpl"}}, "larger than the limit of 16 MiB"),
        (["true"], {"patterns": {"f": "(a"}}, "no regular expression"),
        (["true"], {"outputs": ["f", "g"], "patterns": {"f": "a"}}, "one for each output"),
    ],
)
def test_mistakes_are_named_before_anything_runs(folder, command, options, words):
    (folder / "plain.txt").touch()
    with (folder / "huge.tpl").open("wb") as huge:
        huge.truncate(2**24 + 1)
    with pytest.raises(qso.ProblemError, match=words):
        qso.Command(command, directory=folder, **options)
