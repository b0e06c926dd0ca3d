"""What `solve_pyomo` refuses, and in which words."""

import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.gdp import Disjunct

import qso
from qso.bridge import solve_pyomo


@pytest.fixture
def m():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2], bounds=(0, 4), initialize=1)
    m.y, m.z = pyo.Var(), pyo.Var(bounds=(0, 9))
    m.cost = pyo.Objective(expr=m.y + m.z)
    return m


def never(x):
    pytest.fail("the mistake should have shown before any simulation")


def row(m, expression):
    m.row = pyo.Constraint(expr=expression)


def unset_parameter(m):
    m.price = pyo.Param(mutable=True)
    row(m, m.price * m.z >= m.y)


def undiscretised(m):
    m.time = ContinuousSet(bounds=(0, 1))
    m.level = pyo.Var(m.time)
    m.speed = DerivativeVar(m.level)


def external(m):
    m.table = pyo.ExternalFunction(lambda z: z)
    row(m, m.table(m.z) >= m.y)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda m: m.cost.deactivate(), "no active objective"),
        (lambda m: m.add_component("other", pyo.Objective(expr=m.y)), r"several .* \(cost, other\)"),
        (lambda m: setattr(m.z, "domain", pyo.Binary), "only the simulator's inputs may be integer"),
        (lambda m: setattr(m.y, "domain", pyo.Integers), "only the simulator's inputs may be integer"),
        (lambda m: m.add_component("either", Disjunct()), "either is a Disjunct"),
        (lambda m: row(m, abs(m.z - 1) >= m.y), "abs in row is not smooth"),
        (lambda m: m.z.fix(None), "needs z, which has no value"),
        (lambda m: m.z.fix(10, skip_validation=True), "z is fixed at 10, outside its bounds"),
        (undiscretised, "speed is a DerivativeVar"),
        (unset_parameter, "row needs price, which has no value"),
        (external, "row calls the external function table"),
    ],
)
def test_a_model_that_cannot_be_solved(m, change, words):
    change(m)
    with pytest.raises(qso.ProblemError, match=words):
        solve_pyomo(m, never, m.x, m.y)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (lambda m: ("model.py", never, m.x, m.y), "must be a ConcreteModel"),
        (lambda m: (pyo.AbstractModel(), never, m.x, m.y), "create_instance"),
        (lambda m: (m, 3, m.x, m.y), "the simulator must be a function"),
        (lambda m: (m, never, "x", m.y), "inputs: give a Var of the model"),
        (lambda m: (m, never, [], m.y), "inputs: there are no variables"),
        (lambda m: (m, never, m.x, m.cost), "outputs: cost is not a Var"),
        (lambda m: (m, never, m.x, [m.y, m.x[2]]), r"x\[2\] is named twice"),
        (lambda m: (m, never, m.clone().x, m.y), "a variable of another model"),
        (lambda m: (m, never, m.x, {m.y.name: m.y, 2: m.z}), "a key must be the simulator's name"),
        (lambda m: (m, lambda x: x, m.x, m.y), r"returns 2 number\(s\) for 1 variable"),
        (lambda m: (m, lambda x: 1.0, m.x, {"wait": m.y}), "returns no names"),
        (lambda m: (m, lambda x: {"wait": 1.0}, m.x, {"wiat": m.y}), "returns no 'wiat'; did you mean"),
        (lambda m: (m, lambda x: {"wait": 1.0}, m.x, m.y), "returns no 'y'; give a dict"),
    ],
)
def test_wrong_arguments(m, arguments, words):
    with pytest.raises(qso.ProblemError, match=words):
        solve_pyomo(*arguments(m))
    assert (m.x[1].value, m.y.value) == (1, None)


@pytest.mark.parametrize(("keyword", "words"), [("bounds", "state that in the model"), ("buget", "budget")])
def test_wrong_keywords(m, keyword, words):
    with pytest.raises(TypeError, match=words):
        solve_pyomo(m, never, m.x, m.y, **{keyword: 1})
