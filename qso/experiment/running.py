"""Run an experiment in three stages: solve, post-replicate, and rescore the start and the best."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from qso.core.arrays import Array
from qso.core.errors import SimulationError
from qso.core.messages import Failure, Task
from qso.driver.loop import Context, open_run
from qso.experiment import results
from qso.experiment.comparison import Comparison
from qso.experiment.design import Case, Design
from qso.experiment.macroreplication import RESCORE, SOLVE, Work
from qso.experiment.metrics import BEST, OTHER, START, Course, Scores
from qso.simulators.function import Simulator
from qso.solvers.protocol import gather

Watch = Callable[[int, int, str], None]
Orders = dict[tuple[int, ...], Sequence[float]]  # by problem, then solver and macroreplication


def run_experiment(design: Design, context: Context, watch: Watch = lambda *_: None) -> Comparison:
    """Tasks name problems and solvers by their keys, so a changed experiment reuses what still holds."""
    work = Work({case.key: case for case in design.cases}, {c.key: c for c in design.contenders})
    files = tuple(file for case in design.cases for file in case.study.simulator.files)
    external = any(case.study.simulator.external for case in design.cases)
    simulator = Simulator(work, False, False, {"the work": "an experiment"}, files, external)
    with open_run(simulator, replace(context, name=design.name, variables=["task"])) as run:
        cleared = dict.fromkeys(("result", "stage", results.FACT))
        run.note(problem={"name": design.name, "comparison": True}, settings={"budget": None}, **cleared)
        run.stored = {task: y for task, y in run.stored.items() if not isinstance(y, Failure)}

        def stage(words: str, orders: Orders) -> dict[tuple[int, ...], Array]:
            tasks = [Task(tuple(map(float, order)), 0, 0) for order in orders.values()]
            run.watch = lambda done, total: watch(done, total, words)
            if run.journal:
                ends_at = run.journal.count() + len(set(tasks) - run.stored.keys())
                run.note(stage={"name": words, "tasks": len(set(tasks)), "ends at": ends_at})
            outcomes = run.finish(gather(tasks))
            for (p, *pair), outcome in zip(orders, outcomes, strict=True):
                if isinstance(outcome, Failure):
                    who = f"{design.contenders[pair[0]].name} on " if len(pair) == 2 else ""
                    raise SimulationError(f"{words} {who}{design.cases[p].name} failed: {outcome.message}")
            return dict(zip(orders, map(np.array, outcomes), strict=True))

        comparison = Comparison(design, _stages(design, stage))
        if run.journal:
            run.note(**{results.FACT: comparison._results.description()})
        run.note(result={"status": 0, "message": "the experiment is complete"})
        return comparison


def _stages(design: Design, stage: Callable[[str, Orders], dict[tuple[int, ...], Array]]) -> list[Scores]:
    tables, cases = design.tables, design.cases
    shape = (len(cases), len(design.contenders), tables.macroreplications)
    flat = stage(
        "solving",
        {(p, s, m): (SOLVE, cases[p].key, design.contenders[s].key, m) for p, s, m in np.ndindex(shape)},
    )
    trails = {
        key: values.reshape(-1, 1 + cases[key[0]].study.problem.start.size) for key, values in flat.items()
    }

    count = tables.postreplications
    stride = 0 if tables.crn_across_budget else count
    orders: Orders = {
        (p, s, m): (
            RESCORE,
            cases[p].key,
            1 if tables.crn_across_macroreplications else m + 1,
            0,
            stride,
            count,
            *trail[:, 1:].flat,
        )
        for (p, s, m), trail in trails.items()
    }
    rescored = {
        key: values.reshape(-1, 1 + count) for key, values in stage("post-replicating", orders).items()
    }

    count, orders, bests = tables.reference_postreplications, {}, []
    for p, case in enumerate(cases):
        own = [key for key in trails if key[0] == p]
        bests.append(
            best := _best(
                case, np.vstack([trails[k] for k in own])[:, 1:], np.vstack([rescored[k] for k in own])
            )
        )
        ends = [case.study.problem.start, *([] if isinstance(best, float) else [best])]
        orders[p,] = (
            RESCORE,
            case.key,
            1,
            0,
            0 if tables.crn_start_and_best else count,
            count,
            *np.ravel(ends),
        )
    references = stage("rescoring", orders)

    scores = []
    for p, (case, best) in enumerate(zip(cases, bests, strict=True)):
        ends_scored = references[p,].reshape(-1, 1 + count)[:, 1:]
        courses = [
            [_course(case, trails[p, s, m], rescored[p, s, m], best) for m in range(shape[2])]
            for s in range(shape[1])
        ]
        scores.append(
            Scores(
                ends_scored[0], np.full(count, best) if isinstance(best, float) else ends_scored[1], courses
            )
        )
    return scores


def _best(case: Case, points: Array, rescored: Array) -> Array | float:
    """The optimal value or point if the problem knows one; else the best feasible point named."""
    if case.simopt:
        adapter = case.simopt.adapter
        if adapter.problem.optimal_value is not None:
            return float(adapter.sign * adapter.problem.optimal_value)
        if adapter.problem.optimal_solution is not None:
            return np.array(adapter.problem.optimal_solution, dtype=float)
    return points[np.lexsort((rescored[:, 1:].mean(axis=1), -rescored[:, 0]))[0]]


def _course(case: Case, trail: Array, rescored: Array, best: Array | float) -> Course:
    points = trail[:, 1:]
    is_best = (points == best).all(axis=1) & isinstance(best, np.ndarray)
    roles = np.where((points == case.study.problem.start).all(axis=1), START, np.where(is_best, BEST, OTHER))
    return Course(trail[:, 0] / case.budget, rescored[:, 1:], rescored[:, 0] > 0, roles)
