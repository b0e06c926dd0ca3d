import math
import random

import pytest

from qso import ProblemError
from qso.formats.expressions import Parser

PARSER = Parser(["a", "b", "µ"], {"k": 3.0})
VALUES = {"a": 2.0, "b": -0.5, "µ": 4.0}


def tree(rng, depth):
    if depth == 0:
        return rng.choice(["a", "b", "k", "2.0", "0.3", "1e1"])
    left, right = tree(rng, rng.randrange(depth)), tree(rng, depth - 1)
    forms = [f"{left} {op} {right}" for op in "++--**/"] + [
        f"({left} - {right})",
        f"-({right})",
        f"max({left}, {right})",
    ]
    return rng.choice([*forms, f"({right})**2"])


def test_random_expressions_agree_with_python_and_their_slopes_are_right():
    rng, linear = random.Random(0), 0
    for _ in range(1500):
        text = tree(rng, 4)
        try:
            expected = eval(text, {"k": 3.0, **VALUES})
        except ZeroDivisionError:
            continue
        expression = PARSER.expression(text)
        assert expression(VALUES) == expected, text
        if expression.slopes and (linear := linear + 1):
            moved = eval(text, {"k": 3.0, "a": 3.0, "b": 6.5})
            change = expression.slopes.get("a", 0) + 7 * expression.slopes.get("b", 0)
            assert moved == pytest.approx(expected + change, abs=1e-6), text
    assert linear > 200


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-a**2", -4),
        ("a**-1**2", 0.5),
        ("sqrt(µ) + log(e) + cos(pi)", 2),
        ("  a\n  + b ", 1.5),
        ("a − 2 × b", 3),
        ("+".join(["a"] * 900), 1800),
        ("sqrt(b)", math.nan),
        ("b**0.5", math.nan),
        ("1 / (a - 2)", math.nan),
        ("µ**µ**µ**µ**µ", math.nan),
    ],
    ids=lambda value: str(value)[:20],
)
def test_values(text, value):
    assert PARSER.expression(text)(VALUES) == pytest.approx(value, nan_ok=True)


@pytest.mark.parametrize(
    ("text", "limits"),
    [
        ("a <= k", [(2, -math.inf, 3)]),
        ("1 > a", [(2, -math.inf, 1)]),
        ("a ≥ 1", [(2, 1, math.inf)]),
        ("a == b", [(2.5, 0, 0)]),
        ("0 <= a <= 2 * k", [(2, 0, math.inf), (2, -math.inf, 6)]),
    ],
)
def test_comparisons(text, limits):
    assert [(c.expression(VALUES), c.lower, c.upper) for c in PARSER.comparisons(text)] == limits


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("__import__('os').getcwd()", "not allowed"),
        ("a.real", "not allowed"),
        ("[a][0]", "not allowed"),
        ("(lambda: 1)()", "not allowed"),
        ("'text'", "not allowed"),
        ("open(a)", "no function 'open'"),
        ("sqr(a)", "did you mean 'sqrt'"),
        ("min(a)", "two or more"),
        ("A + 1", "did you mean 'a'"),
        ("a ^ 2", r"write \*\*"),
        ("1,5 * a", "with a point"),
        ("a # + b", "comments"),
        ("a = 1", "=="),
        ("(a", "brackets"),
        ("", "cannot read"),
        ("a / (k - 3)", "divides by zero"),
        ("9**9**9**9", "power above the limit"),
        ("a**1001", "power above the limit"),
        ("1" + "0" * 400, "not a finite number"),
        ("a+" * 6000 + "a", "longer than the limit"),
        ("-" * 60 + "a", "nested"),
        ("-" * 9000 + "a", "nested"),
        ("a+" * 4900 + "a", "too many terms"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals(text, words):
    with pytest.raises(ProblemError, match=words):
        PARSER.expression(text)
