"""What programs really print."""

import math
import re
from contextlib import suppress
from dataclasses import replace

import pytest

from qso.core.outputs import UnusableOutputs
from qso.formats.text import decode_leniently
from qso.simulators.external.reader import Reader
from qso.simulators.external.tokens import Unreadable

BOTH = {"wait": 1.5, "lost": 2.5}


def read(text, names=("wait", "lost"), protocol="plain", patterns=(), needed=None, **options):
    data = text if isinstance(text, bytes) else text.encode()
    reader = Reader.stated(protocol, names, dict(patterns), **options)
    return replace(reader, needed=needed and frozenset(needed)).read(decode_leniently(data))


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
        '{"wait": 1, "lost": [[2]]}',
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
    with pytest.raises(UnusableOutputs, match="declared failure value"):
        read("-999.900024 0", failure_value=-999.9)
    assert read("1e20 0", protocol="nomad")["wait"] == 1e20
    with pytest.raises(UnusableOutputs, match=r"'wait' is 1e\+20"):
        read("1e+20 0", protocol="nomad", failure_value=1e20)


def test_patterns_take_the_last_match_and_never_half_a_number():
    report = "step 1: wait 9.0, lost=-7\nstep 2: wait 0.15D+01, lost=2.5 %\n"
    assert read(report, patterns={"wait": r"wait (\S+)", "lost": r"lost=(\S+)"}) == BOTH
    for text, pattern in [
        ("w 0.15D+01", r"w ([\d.]+)"),
        *((f"w {text}", r"w ([\d.]+)") for text in ("1.5k", "1.5E 03", "1.5-")),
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


@pytest.mark.parametrize(
    "text",
    [
        "time,wait,lost\n1,1.5,2.5",
        ",wait,lost\n0,1.5,2.5",
        "lost;note;wait\n2.5;all well;1.5\n",
        "   wait  lost\n0   1.5   2.5",
        '"wait" "lost"\n"1" 1.5 2.5',
        "# lost [1]  wait [s]\n2.5 1.5",
        "# columns: lost(%) wait(s) time(s)\n2.5 1.5 9",
        "max wait   lost   wait\n--------   ----   ----\n99   2.5   1.5\ndone",
        "lost wait\n[-] [s]\n2.5 1.5",
        "| wait | lost |\n|---|---|\n| 1.5 | 2.5 |",
        "wait lost\n1.5\n2.5",
        "time,wait,lost\ns,min,1/s\n9,1.5,2.5",
        "name,value\nlost,2.5\nwait,1.5",
        "lost    2.5\nwait    1.5\ndtype: float64",
        "max wait 99\nwait ..... 1.5\nlost ..... 2.5",
        '{"wait": 1.5, "lost": 2.5}',
        '{\n "max": {"wait": 99},\n "wait": 1.5,\n "lost": 2.5\n}',
        'starting\nresult: {"max": {"wait": 99}, "wait": 1.5, "lost": 2.5}\nbye',
        "{'lost': np.float64(2.5), 'wait': 1.5, 'note': None}",
        "[1.5 2.5]",
        "INFO: wait = 1.5\nINFO: lost = 2.5",
        "INFO:root:wait = 1.5\nINFO:root:lost=2.5",
        "2026-01-02 03:04:05,678 - plant - INFO - wait = 1.5\n[03:04:05] lost: 2.5",
        "2026-01-02T03:04:05Z INFO wait=1.5 lost=2.5",
        "[plant] wait 1.5\n[plant] lost 2.5",
        "Result: wait=1.5 lost=2.5",
        "wait=1.5 s lost=2.5 %",
        "wait = 1.5 min, lost = 2.5.",
        "wait [s] = 1.5\nlost (calls/h): 2.5",
        "max wait = 99\nmax.wait = 98\nmax-wait = 97\nwait (max) = 96\nwait[3] = 95\nwait = 1.5\nlost = 2.5",
        "wait = 1.5 max lost = 99\nlost = 2.5",
    ],
)
def test_reports_are_read_by_name(text):
    assert read(text) == BOTH


@pytest.mark.parametrize(
    ("text", "words"),
    [
        *(
            (f"{label} = 99\nlost = 2", "a label must be the whole name")
            for label in (
                "max wait",
                "max. wait",
                "95% wait",
                "queue.wait",
                "wait time",
                "wait (max)",
                "wait[1]",
            )
        ),
        ("wait (min) = 0\nwait (max) = 9\nlost = 2", "whole name"),
        ("max wait  lost\n0 99 2", "patterns|header"),
        ("time,wait,lost\n1,1.5,2.5\n2,1.6,2.6", "a table of 2 rows"),
        ("time,wait,lost\n1,1.5,2.5\n2,error,error", "a table of 2 rows"),
        ("wait lost\n1 9\nrefining the mesh\n2 8 *\n3 2 *", "a table of 3 rows"),
        ("lost = 1\nmin, max, wait: 1.0, 9.0, 4.0", "not a number"),
        ("lost = 1\nInitial design: wait = 9\nFinal wait = 3", "may both mean"),
        ("lost = 1\nwait (allowable) = 250", "whole name"),
        ("time,wait\n1,1.5", "the table has no column 'lost'"),
        ("time,wait,lost\n1,1.5", "the header has 3 columns"),
        ("# lost fraction, mean wait\n2.5 1.5", "suggests another order"),
        ("# lost delay\n2.5 1.5", "suggests another order"),
        ("2.5 # lost\n1.5 # wait", "suggests another order"),
        ('{"a": {"wait": 1.5, "lost": 2.5}}', "expected the output 'wait'"),
        ("wait = 12:30\nlost = 1", "not a number"),
        ("wait = 1.5 x 10^3\nlost = 1", "not a number"),
    ],
)
def test_a_doubt_is_named(text, words):
    with pytest.raises(Unreadable, match=words):
        read(text)


def test_a_label_of_several_words_is_an_output_with_underscores():
    assert read("Mean wait: 1.5\nwait: 9", ("mean_wait",)) == {"mean_wait": 1.5}
    assert read("INFO: mean wait = 1.5, lost [%] = 2.5", None) == {"mean_wait": 1.5, "lost": 2.5}


def test_unlisted_outputs_do_not_drop_a_bare_number():
    with pytest.raises(Unreadable, match=r"labelled values \(Elapsed\) and the bare '12.5'"):
        read("Elapsed: 0.3\n12.5", None)


@pytest.mark.parametrize(
    "pattern",
    [None, r"= (\S+)", r"= ([\d.,]+)", r"([\d.,]+) kg", r"(\S+) kg", r"=.*?([\d.]+) kg", r"= (.*) kg"],
)
@pytest.mark.parametrize("digits", [["1", "234"], ["12", "345", "678"], ["1", "23", "456"]])
@pytest.mark.parametrize("separator", [*" \u00a0\u202f\u2009'’_,.", "\ufffd"])
def test_a_number_with_thousands_is_read_whole_or_refused(separator, digits, pattern):
    for mark, decimals in ((".", ""), (".", ".5"), (",", ""), (",", ",5")):
        if separator != mark:
            text, whole = (
                f"w = {separator.join(digits)}{decimals} kg",
                int("".join(digits)) + 0.5 * bool(decimals),
            )
            with suppress(Unreadable):
                found = read(
                    text, ("w",), patterns={"w": pattern} if pattern else (), decimal_comma=mark == ","
                )
                assert found == {"w": whole}, text


def test_thousands_that_leave_no_doubt_are_read():
    assert read("wait = 1\u202f234,5\nlost = 12'345", decimal_comma=True) == {"wait": 1234.5, "lost": 12345}


def test_columns_are_not_taken_for_thousands():
    assert read("25 100 250", ("w",), patterns={"w": r"^25 (\S+) \S+"}) == {"w": 100}
    assert read("-1.0E+00-2.5E+01", ("w",), patterns={"w": r"(.{8})$"}) == {"w": -25}


@pytest.mark.parametrize(
    ("take", "value"),
    [("first", 2), ("last", 3), ("min", -8), ("max", 3), ("absmax", 8), ("sum", -3), ("mean", -1)],
)
def test_take(take, value):
    patterns = {"s": {"match": r"s (\S+)", "take": take}}
    assert read("s 2\ns -8\ns 3", ("s",), patterns=patterns) == {"s": value}
    if take not in ("first", "last"):
        with pytest.raises(UnusableOutputs, match="'s' is NaN"):
            read("s 2\ns NaN\ns 3", ("s",), patterns=patterns)


@pytest.mark.parametrize(
    ("text", "keywords"),
    [
        *(
            (text, {})
            for text in ("1.5 nan", "1.5 n/a", "wait = 1.5", "wait = 1.5\nlost = failed", "wait,lost\n1.5,")
        ),
        ("wait,time\n1.5,3", {}),
        ("1.5 1e20", {"failure_value": 1e20}),
        ('{"wait": 1.5}', {"protocol": "json"}),
        ("1.5 wait\nNaN lost", {"protocol": "dakota"}),
        ("w 1.5", {"patterns": {"wait": r"w (\S+)", "lost": r"l (\S+)"}}),
    ],
)
def test_only_the_needed_outputs_must_be_there(text, keywords):
    assert read(text, needed=["wait"], **keywords) == pytest.approx(
        {"wait": 1.5, "lost": math.nan}, nan_ok=True
    )
    with pytest.raises((Unreadable, UnusableOutputs)):
        read(text, needed=["lost"], **keywords)


def test_a_word_among_bare_numbers_is_never_passed_over():
    with pytest.raises(Unreadable, match="'Error'"):
        read("Error 5", needed=["lost"])


def test_nomad_reads_the_first_line():
    assert read("1.5 2.5\n7 8 steps", protocol="nomad") == read("1.5\n2.5", protocol="nomad") == BOTH
    assert read("1.5\n3", None, protocol="nomad") == [1.5]
    with pytest.raises(Unreadable, match="but found 1"):
        read("1.5\n3 steps", protocol="nomad")
