"""What programs really print."""

import re

import pytest

from qso.outputs import UnusableOutputs
from qso.simulators.external.reader import Reader, Unreadable
from qso.text import decode_leniently

BOTH = {"wait": 1.5, "lost": 2.5}


def read(text, names=("wait", "lost"), protocol="plain", patterns=(), **options):
    data = text if isinstance(text, bytes) else text.encode()
    compiled = {name: re.compile(pattern) for name, pattern in dict(patterns).items()}
    return Reader(protocol, names, compiled, **options).read(decode_leniently(data))


@pytest.mark.parametrize("protocol", ["plain", "dakota", "nomad"])
@pytest.mark.parametrize(
    ("text", "value"),
    [
        *((text, 1500) for text in ("1.5D+03", "1.5d3", "+1500.", ".15E4")),
        ("1.0-100", 1e-100),
        ("2.5+101", 2.5e101),
        ("-0.25-100", -0.25e-100),
    ],
)
def test_numbers(text, value, protocol):
    assert read(text, ("f",), protocol) == {"f": value}


@pytest.mark.parametrize(
    "text",
    [
        "1.5\r\n2.5\r\n",
        "1.5\n2.5\n".encode("utf-8-sig"),
        "1.5\r\n2.5\r\n".encode("utf-16"),
        "1.5 2.5".encode("utf-16-be"),
        "# Größe\n1.5 2.5".encode("cp1252"),
        "\n\n  1.5\n\n\n2.5\n\n",
        "\t1.5\t2.5",
        "# run 7\n1.5 # seconds, 2 runs\n2.5",
        "lost = 2.5\nwait = 1.5",
        "lost: 2.5\nwait: 1.5 min\nruns: 7",
        "LOST=2.5,Wait=1.5",
        "lost 2.5\nwait 1.5",
        "wait lost\n1.5 2.5",
        'Results of run 7\n"LOST","WAIT"\n2.5,1.5',
        "# lost wait\n2.5 1.5",
        "1.5,2.5",
        "1.5, 2.5,",
        "1.5;2.5",
    ],
)
def test_untidy_files_read_like_the_clean_one(text):
    assert read(text) == BOTH


@pytest.mark.parametrize("text", ["1,5\n2,5", "1,5;2,5", "wait = 1,5\nlost = 2,5", "wait;lost\n1,5;2,5"])
def test_decimal_commas_need_their_setting(text):
    with pytest.raises(Unreadable, match="decimal_comma"):
        read(text)
    assert read(text, decimal_comma=True) == BOTH


@pytest.mark.parametrize("names", [("f",), None])
def test_a_lone_decimal_comma(names):
    with pytest.raises(Unreadable, match="decimal_comma"):
        read("1,5", names)
    assert read("1,5", names, decimal_comma=True) in ({"f": 1.5}, [1.5])


@pytest.mark.parametrize(
    "token", ["********", "NaN", "-nan(ind)", "Infinity", "-inf", "1.#INF", "-1.#IND", "1e999"]
)
@pytest.mark.parametrize(
    ("protocol", "form"), [("plain", "1.5 {}"), ("plain", "lost={}\nwait=1"), ("dakota", "1.5\n{} lost")]
)
def test_no_finite_number_is_a_failure_that_names_the_output(token, protocol, form):
    with pytest.raises(UnusableOutputs, match=f"'lost' is {re.escape(token)}"):
        read(form.format(token), protocol=protocol)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1.5", r"expected 2 numbers \(wait, lost\), but found 1"),
        ("1 2 3", "but found 3"),
        ("", "but found 0"),
        ("wait lost\n1 2\n3 4", "but found 4"),
        ("wait = 1\nlots = 2", "expected the output 'lost'"),
        ("wait = 1\nlost = 2\nwait = 3", "given 2 times"),
        ("wait = 1 500\nlost = 2", "not a number"),
        ("step 1 converged 1.5 2.5", "use patterns"),
        ("wait = 1.5 E+03\nlost = 2", "not a number"),
        ("1_5 2", "not a number"),
        ("1.5-2.5 3", "not a number"),
    ],
)
def test_what_is_not_sure_says_what_was_expected_and_found(text, words):
    with pytest.raises(Unreadable, match=words):
        read(text)


def test_json():
    assert read('\ufeff{"Lost": 2.5, "note": "ok", "wait": 15e-1}', protocol="json") == BOTH
    for text in ('{"wait": 1, "lost": null}', '{"wait": 1, "lost": NaN}', '{"lost": -nan(ind), "wait": 1}'):
        with pytest.raises(UnusableOutputs, match="'lost'"):
            read(text, protocol="json")
    for text in (
        '{"wait": 1, "lost": 2',
        '{"wait": 1, "lost": 2, "lost": 3}',
        '{"wait": 1, "lost": [2]}',
        "[" * 10**5,
    ):
        with pytest.raises(Unreadable):
            read(text, protocol="json")


def test_dakota():
    assert read("  1.5 f1\n 2.5\n[ 1.0 2.0 ]\n[[ 1 2\n3 4 ]]", protocol="dakota") == BOTH
    for text in ("fail", " FAIL\n", "Failed: 1 2"):
        with pytest.raises(UnusableOutputs, match="reported a failure"):
            read(text, protocol="dakota")
    with pytest.raises(Unreadable, match="labelled 'lost'"):
        read("2.5 lost\n1.5 wait", protocol="dakota")


def test_a_declared_failure_value():
    assert read("1e20 0", protocol="nomad")["wait"] == 1e20
    with pytest.raises(UnusableOutputs, match=r"'wait' is 1e\+20"):
        read("1e+20 0", protocol="nomad", failure_value=1e20)


def test_patterns_take_the_last_match_and_never_half_a_number():
    report = "step 1: wait 9.0, lost=-7\nstep 2: wait 0.15D+01, lost=2.5 %\n"
    assert read(report, patterns={"wait": r"wait (\S+)", "lost": r"lost=(\S+)"}) == BOTH
    for text, pattern in [
        ("w 0.15D+01", r"w ([\d.]+)"),
        ("w -7", r"w.*?(\d+)"),
        ("w 1,5", r"w (\d+)"),
        ("w 12.5", r"w.*(\d\.\d)"),
    ]:
        with pytest.raises(Unreadable, match="takes only"):
            read(text, ("wait",), patterns={"wait": pattern})
    with pytest.raises(Unreadable, match="nothing in the output matches"):
        read(report, ("wait",), patterns={"wait": r"delay (\S+)"})


def test_a_pattern_after_a_row_of_dots():
    assert read("WAIT.....1.5", ("wait",), patterns={"wait": r"WAIT\.+(\S+)"}) == {"wait": 1.5}
