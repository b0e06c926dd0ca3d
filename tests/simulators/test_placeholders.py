"""What reaches a program."""

import json

import numpy as np
import pytest
from helpers import lines, qso_command, query
from scipy import optimize

import qso
from qso.formats.numerals import write_real
from qso.simulators.external.placeholders import Text

VALUES = {"rate": 3.5, "n": 4, "rule": "fifo", "débit": 2.0}


def filled(deck, **values):
    return Text(deck, VALUES | values, deck=True).filled(VALUES | values)


@pytest.mark.parametrize(
    ("deck", "text"),
    [
        *(
            (form, "3.5")
            for form in ("{ rate }", "{\trate}", "${rate}", "{{ rate }}", "{rate=1.0}", "{ rate = 1 }")
        ),
        ("{rate:.3}", "3.5"),
        ("{rate*1e11:8}", "3.50e+11"),
        ("{rate:6}|{rate:<6}|{n:3}|{rule:6}|{ rate:.2f }", "   3.5|3.5   |  4|fifo  |3.50"),
        ("{rate*1000} {-rate} {n+1} {n/2} {rate^2} {sqrt(n) * rate:.1e}", "3500.0 -3.5 5 2.0 12.25 7.0e+00"),
        ("{rule = 'lifo'}", "fifo"),
        ("{rate=1} {c=1.0} {c}", "3.5 1.0 1.0"),
        ("{d\udce9bit} {de\u0301bit}", "2.0 2.0"),
        ("{{rate}} {{rate*k}} {{rate}*k}", "{rate} {rate*k} {3.5*k}"),
    ],
)
def test_spellings_that_are_filled(deck, text):
    assert filled(deck) == text


@pytest.mark.parametrize(
    "deck",
    [
        *("{Rate}", "{ RATE }", "{rate!r}", "{rate|round(2)}", "{rate:%8.3f}", "{rate%.3f}", "{rate:F10.3}"),
        *(
            "{rate:,.2f}",
            "{'rate'}",
            "{$rate}",
            "{rate*k}",
            "{rate*1k}",
            "{gauss(rate,1)}",
            "{RATE=1}",
            "{RATE/2}",
            "{area = rate*n}",
            '{rate, "%8.3f"}',
            "{rate,8}",
            "${rate*k}",
            "{rate:}",
        ),
    ],
)
def test_spellings_that_are_refused(deck):
    with pytest.raises(qso.ProblemError, match="rate"):
        filled(deck)


@pytest.mark.parametrize(
    "deck",
    [
        *('{"rate": 1}', '{"a":{"rate":1}}', "{rate: 1, n: 2}", "{rate: 1}", "{rate, n, 0}", "{ rate 1; }"),
        *("{ print (rate - 2)^2 }", "{print(rate)}", "{ rate = $1 }", "{ n += 1 }", "{n++}", "BEGIN{n=0}"),
        *("${HOME} ${RATE} ${rate:-1} { other } {a=1} {1} {}", "{ return rate }"),
    ],
)
def test_a_programs_own_braces_are_left_alone(deck):
    assert filled(deck) == deck


@pytest.mark.parametrize("width", [8, 10, 16, 20])
def test_a_real_fits_its_width_and_has_a_point(width):
    rng = np.random.default_rng(width)
    for value in (rng.normal(size=500) * 10 ** rng.uniform(-30, 5, 500)).tolist():
        text = write_real(value, width)
        assert (len(text) <= width, "." in text, write_real(float(text), width)) == (True, True, text)
        assert float(text) == pytest.approx(value, rel=0.5 * 10.0 ** (7 - width) if width > 8 else 0.5, abs=0)


def logging_command(folder, *forms, **keywords):
    """Prints the squared distance from (1, 2, …) / 3000, and logs the text that it was handed."""
    body = 'echo "$@" | tee -a "$LOG" | awk \'{ for (i = 1; i <= NF; i++) s += (3000 * $i - i)^2; print s }\''
    return qso.Command(["sh", "-c", body, "sh", *forms], env={"LOG": folder / "log"}, **keywords)


@pytest.mark.parametrize("forms", [("{x1}", "{x2}"), ("{x1:.6f}", "{x2:12.3e}"), ("{x1:9}", "{x2:.3g}")])
def test_the_journal_holds_what_the_program_saw(forms, tmp_path):
    limit, bounds = optimize.LinearConstraint([1, 1], ub=1 / 1100), (-1 / 300, 1 / 1700)
    command = logging_command(tmp_path, *forms)
    result = qso.minimize(
        command, [0, 0], bounds=bounds, constraints=limit, budget=30, run_dir=tmp_path / "run"
    )
    seen = [line.split() for line in lines(tmp_path / "log")]
    points = np.array([json.loads(x) for (x,) in query(tmp_path / "run", "SELECT x FROM attempts")])
    assert max(len(text) for row in seen for text in row) <= 20
    assert points.tolist() == np.array(seen, float).tolist()
    assert (points.sum(axis=1).max() <= 1 / 1100 + 1e-15, points.max() <= bounds[1]) == (True, True)
    np.testing.assert_allclose(result.x, [1 / 1100 - 1 / 1700, 1 / 1700], rtol=0.02)


def test_rounded_values_meet_an_equality(tmp_path):
    command, total = (
        logging_command(tmp_path, "{x1:.2f}", "{x2:.2f}", "{x3:.2f}"),
        optimize.LinearConstraint([1] * 3, 1, 1),
    )
    qso.minimize(command, [1 / 3] * 3, bounds=(0, 1), constraints=total, budget=15)
    np.testing.assert_allclose(np.loadtxt(tmp_path / "log").sum(axis=1), 1, atol=1e-12)


@pytest.mark.parametrize(
    ("form", "keywords", "words"),
    [
        (
            "{x1:8.3f}",
            {"bounds": (0, 50_000)},
            r"x1 may be 50000: \{x1:8.3f\} has 8 columns, but 50000.000 takes 9",
        ),
        ("{x1:6.3f}", {"bounds": (-10, 10)}, "x1 may be -10"),
        ("{x1*100:4.0f}", {"bounds": (0, 100)}, "has 4 columns"),
        ("{x1:2d}", {"bounds": (0, 100), "integers": True}, "has 2 columns"),
        ("{x1:8.3f}", {"bounds": (1e-9, 1e-6)}, "cannot tell values from 1e-09 to 1e-06 apart"),
        ("{x1:d}", {}, "does not suit the value 1.0"),
    ],
)
def test_a_field_that_cannot_hold_the_bounds_is_refused_at_once(form, keywords, words, tmp_path):
    with pytest.raises(qso.ProblemError, match=words):
        qso.minimize(logging_command(tmp_path, form), [1], **keywords)
    assert not lines(tmp_path / "log")


def test_a_value_that_outgrows_its_field_fails_and_never_reaches_the_program(tmp_path, caplog):
    result = qso.minimize(qso.Command(["echo", "-{x1:4.1f}"]), [50], budget=15)
    assert (result.x[0] <= 99.9, "has 4 columns" in caplog.text) == (True, True)


@pytest.mark.parametrize(
    ("arguments", "keywords", "named"),
    [
        (["{x1}"], {}, ["variable x2", "parameter p"]),
        (["{input}"], {}, ["parameter p"]),
        (["input.txt", "{p}"], {}, []),
        (["{x1}"], {"env": {"A": "{x2 * p}"}}, []),
        ([], {"protocol": "json"}, []),
        ([], {"protocol": "nomad"}, ["parameter p"]),
    ],
)
def test_what_reaches_nothing_is_named(arguments, keywords, named, caplog):
    command = qso.Command(["sh", "-c", "echo 1", *arguments], parameters={"p": 1}, **keywords)
    qso.minimize(command, [1, 1], budget=1)
    assert [" ".join(message.split()[1:3]) for message in caplog.messages] == named


@pytest.mark.parametrize("deck", ["{{rate}}", "{rate[0]}", "${RATE}", "{variables.rate}", "{rate,10}"])
def test_braces_that_are_a_variables_only_way_in_are_not_left(deck, tmp_path):
    (tmp_path / "deck").write_text(f"RATE {deck}")
    with pytest.raises(qso.ProblemError, match=r"write \{rate\}"):
        qso.Command(["true"], variables=["rate"], templates={"in": "deck"}, directory=tmp_path)


def check(folder, program, more=""):
    command = json.dumps(["sh", "-c", program, "sh", "{a}"])
    (folder / "s.toml").write_text(f"[simulator]\ncommand = {command}\n{more}\n[variables]\na = 8e-5")
    done = qso_command("check", folder / "s.toml", "--json", "--workers", 1)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize(
    ("program", "responds", "words"),
    [
        ("echo $1", True, None),
        ("echo 5", False, "nothing changed"),
        ("echo $1 | cut -c1-12", True, "may misread long numbers"),
        ("test $(echo $1 | wc -c) -lt 12 && echo $1", None, "FAILED at the nearby point"),
    ],
)
def test_check_tries_a_nearby_point_with_long_numbers(program, responds, words, tmp_path):
    found = check(tmp_path, program)
    assert found["responds"] is responds
    assert [words in warning for warning in found["warnings"]] == [True] * bool(words)


def test_check_counts_matches_and_a_run_warns_once_of_several(tmp_path):
    found = check(tmp_path, "echo s 1; echo s 2; echo s $1", "patterns = { s = 's (\\S+)' }")
    assert (found["matches"], found["outputs"]) == ({"s": 3}, {"s": 8e-5})
    (tmp_path / "p.csv").write_text("a\n1\n2\n3")
    assert qso_command("eval", "s.toml", "p.csv", cwd=tmp_path).stderr.count("matches several times") == 1
