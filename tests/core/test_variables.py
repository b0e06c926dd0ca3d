"""Named variables: what the simulator, the functions and the result see of them."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import LinearConstraint

import qso
from qso.core.variables import Variables

PRICES = {25: 1.0, 32: 1.3, 40: 1.5, 50: 2.4}
VARIABLES = {
    "wall": qso.Real(2.03, 0.25, 6, step=0.1),
    "ribs": qso.Integer(2, 1, 12),
    "bore": qso.Choice([50, 25, 40, 32], ordered=True),
    "gap": qso.Real(0.5, 0, 1),
}


def test_everything_sees_only_the_stated_values_in_their_types():
    seen, steps = [], []

    def objective(x, y):
        seen.append(x)
        return y[0] + PRICES[x["bore"]] + len(range(x["ribs"])) / 100

    def simulate(x):
        seen.append(x)
        return (x["wall"] - 3.36) ** 2 + (x["ribs"] - 7) ** 2 + (x["gap"] - 0.3) ** 2 + 2000 / x["bore"] ** 2

    result = qso.minimize(simulate, VARIABLES, objective=objective, budget=90, callback=steps.append)
    assert seen[0] == {"wall": 2.05, "ribs": 2, "bore": 50, "gap": 0.5}
    assert result.x == {"wall": 3.35, "ribs": 7, "bore": 40, "gap": pytest.approx(0.3, abs=1e-3)}
    assert steps[-1].x == result.history[-1].x == result.x
    assert {tuple(map(type, x.values())) for x in seen} == {(float, int, int, float)}
    assert {x["wall"] for x in seen} <= {float(f"{0.25 + k / 10:.2f}") for k in range(58)}


def test_between_whole_numbers_a_linear_function_is_exact():
    variables = Variables.stated({"a": qso.Integer(1, 0, 5), "b": qso.Integer(1), "c": 0.0})
    function = variables.typed(lambda x, y: [2 * x["a"] - 3 * x["b"] + x["c"], x["a"] * x["b"]])
    for x in np.random.default_rng(0).uniform(-0.1, 5.1, (50, 3)):
        assert function(x, None)[0] == pytest.approx(x @ [2, -3, 1])
    assert function(np.array([2.0, 3.5, 0.0]), None)[1] == 7


def test_a_linear_constraint_is_on_the_values_and_always_holds():
    seen, variables = [], {"a": qso.Real(1, 0.25, 6, step=0.5), "b": qso.Integer(5, 5, 50, step=5)}
    result = qso.minimize(
        lambda x: seen.append(x) or -20 * x["a"] - x["b"],
        variables,
        constraints=LinearConstraint([[10, 1]], ub=50),
        budget=40,
    )
    assert result.x == {"a": 4.25, "b": 5}
    assert max(10 * x["a"] + x["b"] for x in seen) <= 50


def test_a_warm_start_and_trials_have_names_and_texts():
    variables = {"x": qso.Real(0, -3, 3), "stuff": qso.Choice(["steel", "oak"])}
    earlier = pd.DataFrame({"stuff": ["oak", "steel"], "x": [1.0, 2.0]})
    optimizer = qso.Optimizer(variables, warm_start=(earlier, [-5.0, 4.0]), budget=5)
    assert optimizer.ask(1)[0].x["stuff"] in ("steel", "oak")
    assert optimizer.result().x == {"x": 1.0, "stuff": "oak"}


@pytest.mark.parametrize("changed", [qso.Choice(["oak", "steel"]), qso.Choice(["steel", "ash"])])
def test_stored_results_are_not_taken_for_those_of_other_choices(tmp_path, changed):
    def run(choice):
        options = {"same_simulator": True}
        return qso.minimize(lambda x: len(x["stuff"]), {"stuff": choice}, run_dir=tmp_path, options=options)

    assert run(qso.Choice(["steel", "oak"])).x == {"stuff": "oak"}
    with pytest.raises(qso.JournalError, match="values of stuff have changed"):
        run(changed)


@pytest.mark.parametrize(
    ("state", "message"),
    [
        (lambda: qso.Real(1, 2, 0), "swap them"),
        (lambda: qso.Real("1"), "start must be a number"),
        (lambda: qso.Real(1, 0, 2, step=0), "step: must be a number above zero"),
        (lambda: qso.Real(1, 0, 2, log=True), "lower bound above 0"),
        (lambda: qso.Integer(1, 0, 9, step=1.5), "must be whole"),
        (lambda: qso.Choice("oak"), "must be a list"),
        (lambda: qso.Choice({"oak", "ash"}), "must be a list"),
        (lambda: qso.Choice([]), "from 1 to 100"),
        (lambda: qso.Choice([1, 2, 1.0]), "listed twice"),
        (lambda: qso.Choice(["oak"], start="oaks"), "did you mean 'oak'"),
        (lambda: qso.minimize(len, {"a": "oak"}), "a must be a qso.Real"),
        (lambda: qso.minimize(len, {"a": 1}, bounds=[(0, 1)]), "bounds: named variables"),
        (
            lambda: qso.minimize(len, VARIABLES, constraints=LinearConstraint([[0, 0, 1, 0]], ub=40)),
            "bore is a choice",
        ),
    ],
)
def test_a_mistake_is_named(state, message):
    with pytest.raises(qso.ProblemError, match=message):
        state()


class Material:
    def __init__(self, price):
        self.price = price


def test_objects_as_choices_count_by_their_content(tmp_path):
    def run(*prices):
        variables = {"stuff": qso.Choice(list(map(Material, prices)))}
        return qso.minimize(lambda x: x["stuff"].price, variables, run_dir=tmp_path).fun

    assert run(2, 1) == run(2, 1) == 1
    with pytest.raises(qso.JournalError, match="values of stuff have changed"):
        run(10, 20)
    assert len(qso.Choice([np.eye(2001)[5], np.eye(2001)[6]]).choices) == 2
