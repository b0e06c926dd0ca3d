"""Binary .nl files and the forms of the header, as AMPL's own `solve` writes and expects them.

AMPL's solver library wrote files/mix-binary.nl from files/mix.nl, with `fg_wread` and `fg_write`.
"""

import sys
from pathlib import Path

import pytest
from binary_nl import in_binary
from nlp_models import cantilever

from qso.core.errors import ProblemError
from qso.nlp import command
from qso.nlp.nlfile import read_nl

FILES = Path(__file__).parent / "files"
MIX = (FILES / "mix.nl").read_text()
BY_AMPL = (FILES / "mix-binary.nl").read_bytes()


@pytest.fixture
def saved(tmp_path):
    def saved(content):
        (file := tmp_path / "at42.nl").write_bytes(content.encode() if isinstance(content, str) else content)
        return file

    return saved


@pytest.fixture
def solve(saved, monkeypatch):
    """Returns the lines of the .sol file that follow the message."""

    def solve(content, flag="-AMPL"):
        file = saved(content)
        file.with_suffix(".sol").unlink(missing_ok=True)
        monkeypatch.setattr(sys, "argv", ["qso-nlp", str(file.with_suffix("")), flag])
        assert command.main() == 0
        return file.with_suffix(".sol").read_text().partition("\n\n")[2].splitlines()

    return solve


@pytest.fixture
def refusal(saved):
    def refusal(content):
        with pytest.raises(ProblemError, match=r"at42\.nl: ") as caught:
            read_nl(saved(content))
        return str(caught.value)

    return refusal


def with_line(number, line):
    lines = MIX.splitlines()
    lines[number - 1] = line
    return "\n".join([*lines, ""])


def test_a_binary_file_by_ampls_library_gives_the_answer_of_its_text(solve):
    *head, result = solution = solve(BY_AMPL)
    assert head[:9] == ["Options", "3", "1", "1", "0", "5", "5", "5", "5"] and result == "objno 0 0"
    assert list(map(float, head[9:])) == pytest.approx([0, 2, -1, 0, 0, 2, 1, 0.5, 4, 3], abs=1e-6)
    assert solution == solve(MIX)


@pytest.mark.parametrize("form", "bz")
@pytest.mark.parametrize("order", "<>=")
def test_either_byte_order_and_short_integers_give_the_same_bits(solve, order, form):
    assert solve(in_binary(MIX, order, form)) == solve(MIX)


def test_a_model_from_pyomo_gives_the_same_bits_in_binary(solve, tmp_path):
    cantilever(6).write(str(file := tmp_path / "written.nl"))
    solution = solve(file.read_text())
    assert solution[-1] == "objno 0 0" and solve(in_binary(file.read_text())) == solution


def test_a_binary_file_cut_at_any_byte_is_refused(refusal):
    for size in range(1, len(BY_AMPL)):
        assert "cut short" in refusal(BY_AMPL[:size]), size


def test_a_binary_file_with_any_byte_damaged_is_read_or_refused(saved):
    data, refused = in_binary(MIX), 0
    for i in range(len(data)):
        try:
            read_nl(saved(data[:i] + b"\xff" + data[i + 1 :]))
        except ProblemError:
            refused += 1
    assert refused > len(data) / 2  # most other bytes are those of a coefficient


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"bolts,nuts\n1,2\n", "not an .nl file"),
        (b"grams,cost\n1,2\n", "not an .nl file"),
        (b"\x1f\x8b\x08\x00\x00\n", "not an .nl file"),
        (b"", "not an .nl file"),
        (b"h" + BY_AMPL[1:], "64-bit sizes"),
        (BY_AMPL.replace(b" 0 0 1 1", b" 0 0 3 1"), "not IEEE's"),
        (BY_AMPL.replace(b" 0 0 1 1", b" 0 0 2 1"), "cut short"),
        (BY_AMPL + b"\n", f"byte {len(BY_AMPL)}: '0a' does not belong here in a binary .nl file"),
        (in_binary(MIX.replace("\nv2", "\nv9")), "'76 09 00 00 00' does not belong"),
        (in_binary(MIX.replace("n100000", "ninf")), "inf is not a finite number"),
        (in_binary(MIX.replace("priority", "sosno")), "special ordered sets"),
        (in_binary(MIX.replace("\n2 0.5", "\n5 1 1")), "complementarity"),
        (in_binary(MIX.replace("o54", "o12")), "cannot read max"),
        (in_binary(MIX) + b"F" + bytes(12) + b"\x03\0\0\0erf", "external functions, such as erf"),
        (with_line(1, "g10 1 1 0"), "line 1: "),
        (with_line(2, "5 5"), "line 2: "),
        (with_line(2, "5 -5 2"), "negative size"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "file",
)
def test_what_is_wrong_with_a_file_is_named(refusal, content, cause):
    assert cause in refusal(content)


@pytest.mark.parametrize(
    ("number", "line"),
    [(1, "G3 1 1"), (2, "5 5 2"), (2, "5 5 2 1"), (2, "5 5 2 1 -1 0"), (5, "2 3"), (6, "0 0"), (7, "0 0")],
)
def test_a_header_needs_no_more_numbers_than_ampls_library_does(solve, number, line):
    assert solve(with_line(number, line)) == solve(MIX)


@pytest.mark.parametrize("write", [str, in_binary])
@pytest.mark.parametrize(
    ("first_line", "echo"),
    [
        ("g3 1 3 0 1e-9", "Options 5 1 3 0 5 5 5 5 1e-09"),
        ("g3 1 3 0", "Options 5 1 3 0 5 5 5 5 0.0"),
        ("g5 2 3 0 4 20250101 2.5e-7", "Options 7 2 3 0 4 20250101 5 5 5 5 2.5e-07"),
        ("g9 2 1 0 0 20250101 0 4 0 496", "Options 9 2 1 0 0 20250101 0 4 0 496 5 5 5 5"),
        ("g0", ""),
    ],
)
def test_the_solution_repeats_the_options_and_vbtol(solve, write, first_line, echo):
    assert solve(write(with_line(1, first_line))) == echo.split() + solve(MIX)[9:]


def test_the_message_is_left_to_ampl_to_print(solve, monkeypatch, capsys):
    solve(BY_AMPL)
    assert "objective 1 of 2 = 7.75" in capsys.readouterr().out
    monkeypatch.setenv("solver_msg", "1")
    assert solve(BY_AMPL) == solve(BY_AMPL, "-AMPLln")
    assert not capsys.readouterr().out
    solve(BY_AMPL, "-s")
    assert "solved" in capsys.readouterr().out
