"""Integer variables, and what is particular to COMPASS, SPSA and random search."""

import itertools

import numpy as np
import pytest
from helpers import fingerprint
from scipy import stats
from scipy.optimize import LinearConstraint, rosen

import qso
from qso.core.problem import Problem
from qso.numerics.space import Space
from qso.solvers.neighbours import neighbours

WHOLE = ["auto", "compass"]


def tilted(x):
    return (x[0] - 2.4) ** 2 + 2 * (x[1] + 3.3) ** 2 + (x[0] - x[2] - 0.2) ** 2


@pytest.mark.parametrize("method", WHOLE)
@pytest.mark.parametrize(
    "limits", [(-np.inf, np.inf), (4, np.inf), (5, 5)], ids=["free", "inequality", "equality"]
)
def test_whole_variables_reach_the_optimum_of_an_enumeration(method, limits):
    seen, rule = [], LinearConstraint([[1, 1, 1]], *limits)
    result = qso.minimize(
        lambda x: seen.append(x) or tilted(x),
        [0.3, 5, -4],
        bounds=[(-6.5, 6.5)] * 3,
        integers=[True] * 3,
        constraints=rule,
        method=method,
    )
    permitted = [x for x in itertools.product(range(-6, 7), repeat=3) if limits[0] <= sum(x) <= limits[1]]
    assert {tuple(x) for x in seen} <= set(permitted)
    assert (result.fun, result.success) == (min(map(tilted, permitted)), True)


@pytest.mark.parametrize(
    ("rows", "x", "moves"),
    [
        ([[1, 1, 1, 0, 0]], [4, 4, 4, 0, 0], [*itertools.permutations([1, -1, 0])]),
        ([[1, 1, 1, 1, 0]], [4, 4, 4, 0.2, 0], [*itertools.permutations([1, -1, 0])]),
        ([[2, 3, 0, 0, 0]], [4, 4, 4, 0, 0], [(3, -2, 0), (-3, 2, 0), (0, 0, 1), (0, 0, -1)]),
        ([[1, 1, 0, 0, 0], [0, 1, 1, 0, 0]], [4, 4, 4, 0, 0], [(1, -1, 1), (-1, 1, -1)]),
        ([[1, 1, 1, 0, 1]], [4, 4, 4, 0, 0], [*np.eye(3), *-np.eye(3)]),
    ],
    ids=["sum", "narrow slack", "weights", "two equalities", "wide slack"],
)
def test_whole_neighbours_on_an_equality_beside_continuous_variables(rows, x, moves):
    rule = LinearConstraint(rows, np.dot(rows, x), np.dot(rows, x))
    bounds = [(0, 9)] * 3 + [(0, 0.5), (-9, 9)]
    space = Space(Problem.stated(x, bounds, constraints=rule, integers=[1, 1, 1, 0, 0]))
    found = neighbours(space, np.array(x, dtype=float))
    assert {tuple((point - x)[:3]) for point in found} == set(map(tuple, moves))
    assert all(map(space.holds, found))


def test_a_mixed_problem_with_a_constraint_on_an_output():
    def simulate(x):
        assert x[0] % 1 == 0
        return 10 / (x[0] * x[1])

    result = qso.minimize(
        simulate,
        [1, 1],
        bounds=[(1, 20), (0.1, 10)],
        integers=[True, False],
        objective=lambda x, y: 1.3 * x[0] + x[1] ** 2,
        constraints=qso.Constraint(lambda x, y: y[0], upper=1),
    )
    assert result.x == pytest.approx([5, 2], abs=1e-4)  # 1.3 k + (10 / k)² is least at k = 5


@pytest.mark.parametrize("method", WHOLE)
@pytest.mark.usefixtures("without_gap")
def test_the_poisson_newsvendor(method):
    def loss(x, run):
        return 40 * x[0] - 80 * min(run.numpy(0).poisson(100), x[0])

    def profit(order):
        demand = np.arange(300)
        return stats.poisson.pmf(demand, 100) @ (80 * np.minimum(demand, order)) - 40 * order

    results = [
        qso.minimize(loss, [0], bounds=[(0, None)], integers=[True], budget=1000, seed=s, method=method)
        for s in range(3)
    ]
    assert min(profit(result.x[0]) for result in results) >= 0.995 * profit(100)


def test_no_whole_point_is_infeasible_and_a_program_is_handed_integers():
    assert "infeasible" in qso.minimize(sum, [0], bounds=[(0.2, 0.8)], integers=[True]).message
    command = qso.Command(["sh", "-c", "echo $(( ($0 - 3) * ($0 - 3) ))", "{x1}"])
    assert qso.minimize(command, [9], integers=[True], budget=40).x == 3


@pytest.mark.parametrize(("estimator", "n", "budget"), [("spsa", 150, 4000), ("kiefer-wolfowitz", 5, 1000)])
@pytest.mark.usefixtures("without_gap")
def test_stochastic_approximation(estimator, n, budget):
    def simulate(x, run):
        return ((x - 0.5 + run.numpy(0).normal(0, 0.1, n)) ** 2).sum()

    result = qso.minimize(
        simulate,
        np.ones(n),
        bounds=[(0, 2)] * n,
        method="spsa",
        budget=budget,
        options={"estimator": estimator},
    )
    assert np.mean((result.x - 0.5) ** 2) < 0.05 * 0.25


@pytest.mark.parametrize("method", ["compass", "spsa", "random"])
@pytest.mark.parametrize("stochastic", [False, True])
def test_noise_nan_infinities_exceptions_and_a_resume(method, stochastic, tmp_path):
    def nasty(x, seed=0):
        assert (np.abs(x) <= 5).all()
        rng = np.random.default_rng([*x.view(np.uint64), seed])
        if (luck := rng.random()) < 0.01:
            raise RuntimeError("no licence")
        return (
            [np.nan, np.inf, -np.inf][int(luck * 900) % 3]
            if luck < 0.03
            else ((x - 1) ** 2).sum() + rng.normal(0, 0.05)
        )

    simulate = (lambda x, run: nasty(x, run.seed)) if stochastic else nasty
    settings = {"x0": [-4, -4], "bounds": [(-5, 5)] * 2, "method": method, "budget": 600, "run_dir": tmp_path}
    result = qso.minimize(simulate, **settings)
    assert 0 < result.failures < result.nfev <= 600
    assert ((result.x - 1) ** 2).sum() < 2
    assert fingerprint(qso.minimize(simulate, **settings)) == fingerprint(result)


def test_random_search_ends_when_it_has_seen_every_whole_point():
    result = qso.minimize(lambda x: (x[0] - 1.3) ** 2, [3], bounds=[(0, 5)], integers=[True], method="random")
    assert (result.x.tolist(), result.nfev) == ([1], 6)


def test_searches_that_the_budget_cut_short_are_no_success():
    assert not qso.minimize(rosen, [-1.2, 1], bounds=[(-5, 5)] * 2, budget=32, starts=2).success


@pytest.mark.parametrize(
    ("optimum", "budget", "settled"), [(40, 70, False), (40, 300, False), (2, None, True)]
)
def test_spsa_has_settled_only_when_its_iterates_are_at_rest(optimum, budget, settled):
    def simulate(x, run):
        return ((x - optimum + run.numpy(0).normal(0, 0.1, 2)) ** 2).sum()

    assert qso.minimize(simulate, [1, 1], method="spsa", budget=budget).success == settled


def test_spsa_has_not_settled_where_its_best_value_merely_stands_still():
    assert not qso.minimize(rosen, [-1.2, 1], method="spsa", budget=70).success
