"""Several searches from spread-out starts, whose batches run together (Hong and Nelson, §5.2 and §5.3)."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from qso.core.arrays import Array
from qso.core.streams import solver_generator
from qso.driver.branch import Branch, Lane, simulate_tasks
from qso.driver.evaluator import BudgetSpent, Evaluator, Stalled
from qso.numerics.space import Space
from qso.solvers.cleanup import clean_up
from qso.solvers.start import NoFoothold

_CLEAN_UP_SHARE = 0.15


def solve(evaluator: Evaluator, space: Space, method: Callable[[Evaluator], object], count: int) -> str:
    share = int(evaluator.remaining * (1 - _CLEAN_UP_SHARE * evaluator.plan.stochastic)) // count
    batch = -(-evaluator.plan.batch // count)
    starts = [None, *spread_out(evaluator, space, count - 1)]
    lanes = {(lane := Lane()): Branch(evaluator, x, share, relay=lane.relay, batch=batch) for x in starts}

    def search(branch: Branch) -> None:
        with suppress(BudgetSpent, Stalled, NoFoothold):
            method(branch)
            branch.settled = True

    try:
        asked = {lane: lane.begin(partial(search, branch)) for lane, branch in lanes.items()}
        while asked := {lane: tasks for lane, tasks in asked.items() if tasks is not None}:
            simulate_tasks(evaluator, [task for tasks in asked.values() for task in tasks or ()])
            asked = {lane: lane.resume() for lane in asked}
            answers = _ranked(list(lanes.values()))
            if answers:
                evaluator.recommend(*answers[0].best)
    finally:
        for lane in lanes:
            lane.abandon()

    answers = _ranked(list(lanes.values()))
    if evaluator.plan.stochastic:
        feasible = [branch.best[0] for branch in answers if not branch.history[-1].violation]
        clean_up(evaluator, feasible, int(_CLEAN_UP_SHARE * evaluator.limit))
    if not (answers and answers[0].settled):
        raise BudgetSpent
    return f"the best of the answers of {count} searches was selected"


def spread_out(evaluator: Evaluator, space: Space, count: int) -> list[Array]:
    """A Latin hypercube within the bounds, and within three scales of the start where there are none."""
    rng = solver_generator(evaluator.plan.seed, evaluator.leg)
    strata = rng.permuted(np.tile(np.arange(count), (space.origin.size, 1)), axis=1).T
    return [space.x(z) for z in space.in_box((strata + rng.random(strata.shape)) / count)]


def _ranked(branches: list[Branch]) -> list[Branch]:
    return sorted(
        (b for b in branches if b.history), key=lambda b: (b.history[-1].violation, b.history[-1].fun)
    )
