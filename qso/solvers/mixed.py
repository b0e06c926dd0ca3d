"""The trust-region method with whole variables.

It first treats them as continuous, though only whole points are simulated. What that cannot
resolve is settled among the neighbours, and the other variables are tuned with the whole ones held.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from qso.core.arrays import Array
from qso.core.problem import Problem
from qso.driver.branch import Branch
from qso.driver.evaluator import BudgetSpent, Evaluator, Stalled
from qso.numerics.region import EmptyRegion
from qso.numerics.space import Space
from qso.solvers import trust
from qso.solvers.cleanup import clean_up
from qso.solvers.neighbours import neighbours
from qso.solvers.path import Incumbent, SamplePath
from qso.solvers.start import NoFoothold


def solve(evaluator: Evaluator, space: Space, options: trust.Options) -> str:
    if not space.integers or not space.dimension:
        return trust.solve(evaluator, space, options)
    budget, mixed = evaluator.remaining, _held(evaluator, space, space.origin)[1].dimension > 0
    coarse = options.model_copy(
        update={"tolerance": 0.2 / space.scale[space.integers].max(), "restarts": min(options.restarts, 2)}
    )
    relaxed = Branch(evaluator, evaluator.start, max(int(budget * (0.55 if mixed else 0.8)), 1), follow=True)
    with suppress(BudgetSpent, Stalled):
        trust.solve(relaxed, space, coarse)
    if not relaxed.history:
        raise BudgetSpent
    if evaluator.plan.replications:
        return _descend(evaluator, space, options, mixed)

    x = relaxed.best[0]
    evaluator.settled = relaxed.settled
    chosen = clean_up(
        evaluator, [x, *neighbours(space, x)], int(0.15 * budget) if mixed else evaluator.remaining
    )
    if mixed:
        _tune(evaluator, space, x if chosen is None else chosen, options, evaluator.remaining, follow=True)
    if not relaxed.settled:
        raise BudgetSpent
    return "no whole neighbour is found to be better"


def _descend(evaluator: Evaluator, space: Space, options: trust.Options, mixed: bool) -> str:
    """On a sample path: widen the neighbourhood for as long as it holds nothing better."""
    length = evaluator.plan.replications or 1
    local, tuned, level = (
        options.model_copy(update={"restarts": 0, "radius": options.radius / 4}),
        set[bytes](),
        0,
    )
    while level < 3:
        incumbent = Incumbent(SamplePath(evaluator, space, length))
        if (best := incumbent.best) is None:
            raise NoFoothold
        points = [best.x] if level == 0 else neighbours(space, best.x, pairs=level == 2)
        try:
            evaluator.simulate(((x, r) for x in points for r in range(length)), in_slots=True)
            for x in points if mixed and level < 2 else ():
                if x[space.integers].tobytes() not in tuned:
                    tuned.add(x[space.integers].tobytes())
                    fineness = {} if level == 0 else {"tolerance": max(options.tolerance, 0.01)}
                    _tune(evaluator, space, x, local.model_copy(update=fineness), evaluator.remaining)
        finally:
            after = Incumbent(SamplePath(evaluator, space, length)).best
        assert after
        moved = (after.x != best.x)[space.integers].any()
        tuned -= {after.x[space.integers].tobytes()} if moved else set()
        level = 0 if moved else level + 1
        evaluator.settled = level > 1
    return "no whole neighbour is better"


def _held(evaluator: Evaluator, space: Space, x: Array) -> tuple[Problem, Space]:
    whole, problem = np.isin(np.arange(x.size), space.integers), evaluator.problem
    lower, upper = np.where(whole, x, problem.lower), np.where(whole, x, problem.upper)
    held = replace(problem, start=x, lower=lower, upper=upper, log=tuple(space.log), units=space.units)
    return held, Space(held)


def _tune(
    evaluator: Evaluator, space: Space, x: Array, options: trust.Options, budget: int, follow: bool = False
) -> None:
    with suppress(BudgetSpent, Stalled, NoFoothold, EmptyRegion):
        problem, subspace = _held(evaluator, space, x)
        trust.solve(Branch(evaluator, x, budget, problem, follow=follow), subspace, options)
