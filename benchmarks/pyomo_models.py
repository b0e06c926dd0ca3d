"""Pyomo models round a simulator of 3 inputs and 2 outputs, whose formula is known.

Each takes its number of further variables. Where those can be eliminated on paper, it also gives the
problem in the inputs and outputs alone, as keywords of qso.minimize.

OMP_NUM_THREADS=1 python benchmarks/pyomo_models.py exact|noisy [--count N] [--models NAME ...]
"""

import argparse
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import casadi
import numpy as np
import pyomo.environ as pyo
from scipy.optimize import LinearConstraint, minimize
from tables import table

import qso
from qso.bridge import solve_pyomo

START, BOUNDS, NOISE = (1.0, 1.0, 1.0), (0.0, 4.0), 0.02
NEAR, NOISY_BUDGET, SEEDS = 1e-4, 100, range(3)
MODELS = {}


def formula(x):
    """A delay and a demand. It takes Pyomo's variables too."""
    return [2 / (x[0] + 0.5) + 0.5 * (x[1] - 1.5) ** 2 + 0.2 * x[2], 1 + 0.3 * x[0] * x[1] + 3 / (1 + x[2])]


def noisy(x, run):
    return np.array(formula(x)) * (1 + NOISE * run.numpy(0).standard_normal(2) * (1 + 0.2 * x[0]))


@dataclass(frozen=True)
class Case:
    """The model has the inputs `x` and the outputs `y`."""

    model: pyo.ConcreteModel
    objective: Callable | None = None
    constraints: tuple = ()

    @property
    def by_hand(self):
        return {"x0": START, "bounds": BOUNDS, "objective": self.objective, "constraints": self.constraints}


def listed(build):
    MODELS[build.__name__] = build
    return build


def whole_optimum(model):
    """Ipopt's, with the formula put in. The model reaches it as an .nl file, and so by none of qso's code."""
    whole = model.clone()
    whole.simulator = pyo.Constraint(range(2), rule=lambda m, i: m.y[i] == formula(m.x)[i])
    with TemporaryDirectory() as folder:
        whole.write(file := str(Path(folder, "whole.nl")))
        (nl := casadi.NlpBuilder()).import_nl(file)
    program = {"x": casadi.vcat(nl.x), "f": nl.f, "g": casadi.vcat(nl.g)}
    options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-10}}
    options["ipopt"]["bound_relax_factor"] = 0
    solver = casadi.nlpsol("whole", "ipopt", program, options | {"expand": True, "show_eval_warnings": False})
    found = solver(x0=nl.x_init, lbx=nl.x_lb, ubx=nl.x_ub, lbg=nl.g_lb, ubg=nl.g_ub)
    (objective,) = whole.component_data_objects(pyo.Objective, active=True)
    return objective.sense * float(found["f"]) if solver.stats()["success"] else np.nan


def linked(count):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=BOUNDS, initialize=dict(enumerate(START)))
    m.y = pyo.Var(range(2))
    return m, range(count), np.random.default_rng(count).uniform(0.5, 2, count)


@listed
def flows(count=300):
    """Each input is a sum of flows with quadratic costs, and all flows share a capacity."""
    m, each, a = linked(count)
    a *= count / 6
    m.flow = pyo.Var(each, within=pyo.NonNegativeReals)
    m.total = pyo.Constraint(range(3), rule=lambda m, i: m.x[i] == sum(m.flow[j] for j in each[i::3]))
    m.capacity = pyo.Constraint(expr=sum(m.flow.values()) <= 3.3)
    m.cost = pyo.Objective(expr=sum(a[j] * m.flow[j] ** 2 for j in each) + 3 * m.y[0] + 2 * m.y[1])
    weights = np.array([1 / (1 / a[i::3]).sum() for i in range(3)])
    return Case(m, lambda x, y: weights @ x**2 + 3 * y[0] + 2 * y[1], (LinearConstraint([1, 1, 1], ub=3.3),))


@listed
def dispatch(count=300):
    """A linear program: plants meet the demand in order of price, so each adds a kink."""
    m, each, price = linked(count)
    price, most = np.sort(price), 4 / count
    m.made = pyo.Var(each, bounds=(0, most))
    m.demand = pyo.Constraint(expr=sum(m.made.values()) >= m.y[1])
    m.cost = pyo.Objective(
        expr=sum(price[j] * m.made[j] for j in each) + 2 * m.y[0] + 0.3 * sum(m.x.values())
    )
    levels, costs = most * np.arange(count + 1), most * np.r_[0, price.cumsum()]

    def cost(x, y):
        return np.interp(y[1], levels, costs) + price[-1] * max(y[1] - 4, 0) + 2 * y[0] + 0.3 * x.sum()

    return Case(m, cost, (qso.Constraint(lambda x, y: y[1], upper=4),))


@listed
def accounts(count=300):
    """A chain of definitions from the outputs, with a bound on each. The profit is maximised."""
    m, each, a = linked(count)
    m.stock = pyo.Var(each, bounds=(None, 2.4))
    m.balance = pyo.Constraint(
        each, rule=lambda m, t: m.stock[t] == (0.9 * m.stock[t - 1] if t else 0) + 0.1 * a[t] * m.y[0]
    )
    m.profit = pyo.Objective(
        expr=10 - sum(s**2 for s in m.stock.values()) / count / 4 - m.y[1] - sum(m.x.values()) / 2,
        sense=pyo.maximize,
    )
    shares = np.array([0.1 * a[: t + 1] @ 0.9 ** np.arange(t, -1, -1) for t in each])
    return Case(
        m,
        lambda x, y: (shares**2).mean() / 4 * y[0] ** 2 + y[1] + x.sum() / 2 - 10,
        (qso.Constraint(lambda x, y: y[0], upper=2.4 / shares.max()),),
    )


@listed
def entropy(count=300):
    """A smooth nonlinear program: the demand is spread over routes at a cost of z log z."""
    m, each, a = linked(count)
    m.share = pyo.Var(each, bounds=(0, None))
    m.demand = pyo.Constraint(expr=sum(m.share.values()) == count * m.y[1])
    spread = sum(m.share[j] * pyo.log(m.share[j] / a[j]) for j in each) / count
    m.cost = pyo.Objective(expr=spread + 3 * m.y[0] + sum(x**2 for x in m.x.values()) / 4)
    return Case(m, lambda x, y: y[1] * np.log(y[1] / a.mean()) + 3 * y[0] + x @ x / 4)


@listed
def ball(count=300):
    """A nonlinear constraint on the further variables limits an output, and binds at the optimum."""
    m, each, a = linked(count)
    m.effort = pyo.Var(each)
    m.delay = pyo.Constraint(expr=sum(a[j] * m.effort[j] for j in each) / count >= m.y[0])
    m.energy = pyo.Constraint(expr=sum(z**2 for z in m.effort.values()) / count <= 1)
    m.cost = pyo.Objective(expr=sum(z**2 for z in m.effort.values()) / count + m.y[1] + sum(m.x.values()))
    most = np.sqrt((a**2).mean())
    return Case(
        m,
        lambda x, y: (max(y[0], 0) / most) ** 2 + y[1] + x.sum(),
        (qso.Constraint(lambda x, y: y[0], upper=most),),
    )


@listed
def tracking(count=300):
    """The square of a long sum, with variables from 10⁻⁶ to 10⁶ in size and an objective near 10⁹."""
    m, each, a = linked(count)
    unit = np.geomspace(1e-6, 1e6, count)
    m.z = pyo.Var(each)
    m.miss = pyo.Expression(expr=sum(m.z[j] / unit[j] for j in each) - m.y[1])
    effort = sum(count * a[j] * (m.z[j] / unit[j]) ** 2 for j in each)
    m.cost = pyo.Objective(expr=1e8 * (m.miss**2 + effort + 2 * m.y[0] + sum(m.x.values())))
    weight = 1 / (1 + (1 / a).mean())
    return Case(m, lambda x, y: 1e8 * (weight * y[1] ** 2 + 2 * y[0] + x.sum()))


@listed
def transport(count=300):
    """A linear program whose optimum is where two indirect limits meet. Not all routes exist."""
    m, each, price = linked(count)
    towns = range(count // 2)
    m.sent = pyo.Var(each, within=pyo.NonNegativeReals)  # route j goes from depot j % 3 to town j // 2
    m.supply = pyo.Constraint(range(3), rule=lambda m, i: sum(m.sent[j] for j in each[i::3]) <= m.x[i])
    m.demand = pyo.Constraint(
        towns, rule=lambda m, k: m.sent[2 * k] + m.sent[2 * k + 1] == m.y[int(k % 3 > 0)] / len(towns)
    )
    m.cost = pyo.Objective(
        expr=sum(price[j] * m.sent[j] for j in each) / 4 + m.x[0] + 6 * m.x[1] + m.x[2] + m.y[0]
    )
    return Case(m)


@listed
def control(count=300):
    """A nonlinear system is steered from one output to the other, with an input as its greatest force."""
    m, _, _ = linked(count)
    steps = range(count // 2)
    m.level, m.force = pyo.Var(range(len(steps) + 1)), pyo.Var(steps)
    m.first, m.last = (
        pyo.Constraint(expr=m.level[0] == m.y[0]),
        pyo.Constraint(expr=m.level[len(steps)] >= m.y[1]),
    )
    m.motion = pyo.Constraint(
        steps,
        rule=lambda m, t: m.level[t + 1] == m.level[t] + (m.force[t] - 0.1 * m.level[t] ** 2) / len(steps),
    )
    m.limit = pyo.Constraint(steps, rule=lambda m, t: m.force[t] <= m.x[1])
    m.cost = pyo.Objective(
        expr=sum(u**2 for u in m.force.values()) / len(steps) + 2 * m.y[0] + sum(m.x.values())
    )
    return Case(m)


@listed
def pooling(count=300):
    """A linear program whose coefficients are outputs: slow service takes up the servers' hours."""
    m, each, a = linked(count)
    m.served = pyo.Var(each, bounds=(0, 6 / count))
    m.hours = pyo.Constraint(expr=sum(m.y[0] * a[j] * m.served[j] for j in each) <= 2.5 + 0.2 * m.x[2])
    m.demand = pyo.Constraint(expr=sum(m.served.values()) >= m.y[1])
    m.cost = pyo.Objective(expr=sum(m.served[j] / a[j] for j in each) / 4 + sum(m.x.values()))
    return Case(m)


def first_near(result, best):
    """The simulations until a feasible point is near the optimum. By hand, a maximum has the other sign."""
    near = (s.nfev for s in result.history if not s.violation and abs(abs(s.fun / best) - 1) <= NEAR)
    return next(near, "never")


def optimum_of(case):
    """Ipopt's tolerances do not suit every model's scale. The reduced problem then goes to SciPy."""
    if not np.isnan(best := whole_optimum(case.model)):
        return best
    size = case.objective(np.array(START), formula(START))
    return (
        size
        * minimize(lambda x: case.objective(x, formula(x)) / size, START, bounds=[BOUNDS] * 3, tol=1e-14).fun
    )


def exact_row(name, count):
    case = MODELS[name](count)
    best, m, started = optimum_of(case), case.model, time.process_time()
    result = solve_pyomo(m, formula, m.x, m.y)
    seconds = (time.process_time() - started) / result.nfev
    results = [result, *([qso.minimize(formula, **case.by_hand)] if case.objective else [])]
    near = " / ".join(str(first_near(r, best)) for r in results)
    total = " / ".join(str(r.nfev) for r in results)
    return name, near, total, f"{result.fun / best - 1:.0e}", result.success, f"{seconds:.2f}"


def noisy_row(name, count):
    """Each answer is rescored by the formula, on the problem as it is reduced by hand."""
    case = MODELS[name](count)
    best, errors, successes, seconds = optimum_of(case), [], np.zeros(2, int), 0.0
    for seed in SEEDS:
        m, started = MODELS[name](count).model, time.process_time()
        linked_result = solve_pyomo(m, noisy, m.x, m.y, budget=NOISY_BUDGET, seed=seed)
        seconds += (time.process_time() - started) / linked_result.nfev / len(SEEDS)
        results = linked_result, qso.minimize(noisy, **case.by_hand, budget=NOISY_BUDGET, seed=seed)
        errors.append([abs(abs(case.objective(r.x, formula(r.x)) / best) - 1) for r in results])
        successes += [r.success for r in results]
    return (
        name,
        "{:.1e} / {:.1e}".format(*np.median(errors, axis=0)),
        "{} / {}".format(*successes),
        f"{seconds:.2f}",
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("simulator", choices=["exact", "noisy"])
    parser.add_argument("--count", type=int, default=300, help="of further variables")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    given = parser.parse_args()
    if given.simulator == "exact":
        header = ["Model", "Simulations to 10⁻⁴", "In all", "Relative error", "Success", "Seconds each"]
        table(header, (exact_row(name, given.count) for name in given.models))
    else:
        names = [name for name in given.models if MODELS[name](given.count).objective]
        header = ["Model", "Median relative error", f"Successes of {len(SEEDS)}", "Seconds each"]
        table(header, (noisy_row(name, given.count) for name in names))


if __name__ == "__main__":
    main()
