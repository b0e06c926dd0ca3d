"""`solve_pyomo` on whole models: the examples, what further variables cost, and the services of a run."""

import runpy
from pathlib import Path

import pyomo.environ as pyo
import pytest
from pyomo_models import MODELS, formula, noisy, whole_optimum

import qso
from qso.bridge import solve_pyomo
from qso.models import tandem
from qso.storage.journal import Reader

EXAMPLES = Path(__file__).parents[2] / "configs" / "pyomo"


def example(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))


def solved(m, simulate=formula, **keywords):
    return solve_pyomo(m, simulate, m.x, m.y, **keywords)


def values(m):
    return [variable.value for variable in m.component_data_objects(pyo.Var)]


def test_the_thesis_queue():
    found = example("mm1")
    m, result = found["m"], found["result"]
    assert result.success
    assert m.mu() == pytest.approx(4.29716, abs=0.01)
    assert m.cost() == result.fun == pytest.approx(0.85922, abs=0.01)


def test_the_thesis_tandem_line():
    found = example("tandem")
    m, result = found["m"], found["result"]
    assert result.success
    assert (m.upstream(), m.downstream()) == pytest.approx((0.966, 0.6), abs=1e-9)
    assert 3.391 <= m.time() <= 3.399

    def rescored(rates):
        return tandem.simulate(rates, qso.Run(seed=99))["time_per_unit"]

    # The last two machines are the bottleneck, so the time hardly depends on how the first three share.
    assert (m.rate[4](), m.rate[5]()) == pytest.approx((0.3, 0.3), abs=0.002)
    assert rescored([rate() for rate in m.rate.values()]) <= 1.001 * rescored([0.32, 0.308, 0.338, 0.3, 0.3])


@pytest.mark.parametrize("name", ["flows", "dispatch"])
def test_300_further_variables_cost_at_most_twice_the_simulations(name):
    case, calls = MODELS[name](300), []
    best = whole_optimum(case.model)

    def reached(step):
        return not step.violation and step.fun <= best + 1e-4 * abs(best)

    by_hand = qso.minimize(formula, **case.by_hand, callback=reached)
    result = solved(case.model, lambda x: calls.append(x) or formula(x), callback=reached)
    assert case.model.cost() == pytest.approx(best, rel=1e-4) == by_hand.fun
    assert len(calls) == result.nfev <= 2 * by_hand.nfev


@pytest.mark.parametrize("name", ["accounts", "ball", "transport"])
def test_the_answer_is_that_of_ipopt_on_the_whole_model(name):
    m = MODELS[name](18).model
    best = whole_optimum(m)
    result = solved(m, budget=30)
    (objective,) = m.component_data_objects(pyo.Objective)
    assert result.success
    assert result.fun == pytest.approx(objective(), rel=1e-12) == pytest.approx(best, rel=1e-5)
    assert [y() for y in m.y.values()] == pytest.approx(formula([x() for x in m.x.values()]), rel=1e-12)
    assert min(row.slack() for row in m.component_data_objects(pyo.Constraint)) > -1e-5


def test_workers_give_the_same_answer(master):
    here, there = (MODELS["flows"](6).model for _ in range(2))
    solved(here, budget=16, batch=2)
    solved(there, budget=16, workers=master)
    assert values(here) == values(there)


def test_an_interrupted_run_resumes_without_repeating_a_simulation(tmp_path):
    calls = []

    def simulate(x):
        if len(calls) == interrupt_at:
            raise KeyboardInterrupt
        calls.append(x)
        return formula(x)

    keywords = {"budget": 16, "run_dir": tmp_path, "options": {"same_simulator": True}}
    m, undisturbed, interrupt_at = MODELS["entropy"](6).model, MODELS["entropy"](6).model, 11
    with pytest.raises(KeyboardInterrupt):
        solved(m, simulate, **keywords)
    interrupt_at = None
    result = solved(m, simulate, **keywords)
    assert len(calls) == result.nfev
    assert result.fun == solved(undisturbed, budget=16).fun
    assert values(m) == values(undisturbed)


def test_a_maximum_keeps_its_sign_in_the_validation_the_callback_and_the_journal(tmp_path):
    case, steps = MODELS["accounts"](6), []
    result = solved(case.model, noisy, budget=60, validate=10, callback=steps.append, run_dir=tmp_path)
    true = -case.objective(result.x, formula(result.x))
    assert result.validation.replications == 10
    assert 0 < result.interval[0] < true < result.interval[1]
    assert result.interval[0] < result.fun == pytest.approx(case.model.profit())
    assert result.validation.improvement[0] > 0
    assert (steps[-1].fun, result.history[-1].fun) == pytest.approx((true, true), rel=0.02)
    with Reader(tmp_path) as journal:
        assert journal.fact("result")["status"] == result.status
    assert [check.name for check in result.validation.constraints] == [f"stock[{t}]" for t in range(6)]
