"""`solve_pyomo` on small models of many kinds, whose optima are known in closed form."""

import numpy as np
import pyomo.environ as pyo
import pytest

import qso
from qso.bridge import solve_pyomo
from qso.core.result import Status

ON_THE_CIRCLE = 3.5 - 2**0.5  # the least x[0] + x[1] at which the bowl is at most 2


def bowl(x):
    return (x[0] - 2) ** 2 + (x[1] - 1.5) ** 2 + 1


@pytest.fixture
def m():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], bounds=(0, 4), initialize=1)
    m.y, m.z, m.rows = pyo.Var(), pyo.Var(), pyo.ConstraintList()
    return m


def solved(m, cost=None, *rows, simulate=bowl, outputs=None, **keywords):
    if cost is not None:
        m.cost = pyo.Objective(expr=cost)
    for row in rows:
        m.rows.add(row)
    return solve_pyomo(m, simulate, m.x, outputs or m.y, **{"budget": 16} | keywords)


KINDS = {  # the objective and the constraints, and the optimum
    "inputs on a line": (lambda m: (m.y, m.x[0] == m.z, m.x[1] == 2 * m.z), 2.25),
    "inputs on a curve": (lambda m: (m.y, m.x[0] == 2 * m.z**3, m.x[1] == m.z**3 + m.z**5 / 2), 1),
    "an output fed back": (lambda m: (m.y, m.x[0] == m.y), (5 - 5**0.5) / 2),
    "an implicit equation": (lambda m: (m.z, m.z**3 + m.z == m.y + 1), 1),
    "a nonlinear limit": (lambda m: (m.x[0] + m.x[1], m.y**2 + m.z**2 <= 4), ON_THE_CIRCLE),
    "an optimum of 0 at the start": (lambda m: (m.z**2, m.z**3 + m.z == m.y - 2.25), 0),
    "a saddle at the start": (lambda m: (m.y + 2 - m.z**2, pyo.inequality(-1, m.z, 1)), 2),
}


@pytest.mark.parametrize("kind", KINDS)
def test_it_reaches_the_optimum(m, kind):
    parts, best = KINDS[kind]
    result = solved(m, *parts(m))
    assert result.success
    assert m.cost() == pytest.approx(best, rel=1e-4)


def test_blocks_slices_and_named_outputs():
    m = pyo.ConcreteModel()
    m.site = pyo.Block([0, 1])
    for site in m.site.values():
        site.rate, site.paid = pyo.Var(bounds=(0, 4)), pyo.Var()
        site.bill = pyo.Constraint(expr=site.paid >= site.rate)
    m.wait = pyo.Var()
    m.profit = pyo.Objective(expr=10 - m.wait - sum(m.site[:].paid), sense=pyo.maximize)
    result = solve_pyomo(m, lambda x: {"idle": 0, "w": bowl(x)}, m.site[:].rate, {"w": m.wait}, budget=20)
    assert result.fun == pytest.approx(6)
    assert [site.paid() for site in m.site.values()] == pytest.approx([1.5, 1], abs=1e-3)


def test_fixed_variables_and_parameters_count_as_they_are_at_each_call(m):
    m.price = pyo.Param(mutable=True, initialize=1)
    m.x[1].fix(0.5)
    assert solved(m, m.price * m.z, m.z >= m.y).fun == pytest.approx(2)
    m.price = 3
    m.x[1].unfix()
    assert solved(m).fun == pytest.approx(3)


def test_an_integer_input(m):
    m.x[1].domain = pyo.Integers
    assert solved(m, m.y + 0.1 * m.z, m.z >= m.x[1]).fun == pytest.approx(1.35)
    assert repr(m.x[1].value) == "1"


def test_a_jacobian_has_the_names_of_the_inputs(m):
    def simulate(x):
        return {"y": bowl(x)}, {"y": {"x[0]": 2 * (x[0] - 2), "x[1]": 2 * (x[1] - 1.5)}}

    assert solved(m, m.z, m.z >= m.y, simulate=simulate, jac=True, budget=6).fun == pytest.approx(1)


def test_a_simulator_that_crashes(m):
    result = solved(m, m.z, m.z >= m.y, simulate=lambda x: bowl(x) if x[0] < 1.8 else 1 / 0, budget=30)
    assert result.failures
    assert result.fun == pytest.approx(1.04, abs=0.01)


@pytest.mark.parametrize("row", [lambda m: m.z >= m.x[0] + 2, lambda m: m.z**2 + m.x[0] <= -1])
def test_a_model_without_a_solution_costs_no_simulation(m, row):
    result = solved(m, m.y, m.z <= 1, row(m))
    assert (result.status, result.nfev, m.z.value) == (Status.INFEASIBLE, 0, None)


def test_a_limit_that_the_simulator_cannot_meet(m):
    result = solved(m, m.z, m.z >= m.y, m.z <= 0.99)
    assert result.status == Status.INFEASIBLE
    assert result.x == pytest.approx([2, 1.5], abs=1e-3)


def test_a_model_that_is_unbounded_for_some_outputs(m):
    result = solved(m, m.y + (m.y - 1.2) * m.z, m.z >= 0)
    assert (result.status, result.fun, m.z.value) == (Status.UNBOUNDED, -np.inf, None)
    assert "along z" in result.message


def test_an_inner_problem_that_is_never_solved(m):
    with pytest.raises(qso.ProblemError, match="could not be solved for its further variables"):
        solved(m, m.y + pyo.log(m.z), m.z <= 1, budget=2)


@pytest.mark.parametrize(
    ("start", "parts", "best"),
    [
        (1, lambda m: (m.y + m.z + 1, m.z**2 == m.y), 1),  # the wrong root
        (30, lambda m: (m.y + pyo.exp(m.z) - m.z,), 2),  # a slope of 10¹³ sets the inner tolerance
    ],
)
def test_a_poor_inner_optimum_is_no_success_and_a_second_solve_mends_it(m, start, parts, best):
    m.z.value = start
    first = solved(m, *parts(m))
    assert (first.status, "solve it again" in first.message) == (Status.UNCERTAIN, True)
    second = solved(m)
    assert second.success
    assert second.fun == pytest.approx(best)


def test_tiny_outputs_do_not_pass_for_feasible(m):
    keywords = {"simulate": lambda x: [1e-9 * bowl(x), 2e-9], "outputs": [m.y, m.z]}
    first = solved(m, m.x[0] + m.x[1], m.y <= m.z, **keywords)
    assert (first.status, "initial values" in first.message) == (Status.UNCERTAIN, True)
    assert solved(m, **keywords, budget=30).fun == pytest.approx(ON_THE_CIRCLE, rel=1e-4)


def on_a_ridge(m, steepness):
    """From (1, 1), the objective falls only in a narrow wedge round the diagonal. Its optimum is 1.125."""
    sides = (m.z >= slope * steepness * (m.x[0] - m.x[1]) for slope in (9, -1))
    return solved(m, m.y + m.z, *sides, budget=12)


def test_a_ridge_of_the_inner_optimum_is_followed(m):
    assert on_a_ridge(m, 100).fun == pytest.approx(1.125, abs=1e-4)


def test_a_search_that_stalls_on_a_ridge_is_no_success(m):
    result = on_a_ridge(m, 1e6)
    assert (result.status, "kink" in result.message) == (Status.UNCERTAIN, True)
    assert result.gap > (result.fun - 1.125) / 2
