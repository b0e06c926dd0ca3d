"""`qso eval`: simulate a table of points."""

import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from qso.cli.opened import Opened, opened
from qso.cli.overwriting import refuse_to_overwrite
from qso.cli.progress import notices, progress
from qso.cli.terminal import Request, output_to
from qso.core.arrays import Array
from qso.core.errors import ProblemError, at
from qso.core.messages import Failure, PlainOutcome, Task
from qso.core.outputs import labelled
from qso.core.problem import Problem
from qso.core.variables import Variables
from qso.driver.loop import open_run
from qso.formats.spreadsheet import write_csv
from qso.numerics.precision import rounded_within
from qso.simulators.function import Simulator
from qso.solvers.protocol import gather
from qso.storage.rundir import jsonable
from qso.study import read_document
from qso.study.inputs import files_of
from qso.study.points import check_points, read_points

MAX_SIMULATIONS = 1_000_000


def evaluate_points(request: Request, points: Path, output: Path | None, replications: int | None) -> int:
    """Returns the exit status, which is 1 only if every simulation failed."""
    with at(request.study):
        document = read_document(request.study)
    refuse_to_overwrite(output, [points, *files_of(request.study, document)])
    variables = document.codings
    with at(points), notices():
        table = read_points(points, variables, MAX_SIMULATIONS)
        check_points(table, variables)
        parameters = set(map(str.casefold, document.simulator.parameters))
        for name in parameters.intersection(map(str.casefold, table.other_names)):
            raise ProblemError(
                f"column {name!r} is a parameter, which eval cannot vary; use qso sweep or select"
            )

    with output_to(output) as stream:
        with opened(replace(request, table=points), suffix=f".{points.stem}") as case:
            stochastic = case.study.simulator.stochastic
            count = replications_of(case, replications or case.study.settings.replications or 1)
            if count * len(table.numbers) > MAX_SIMULATIONS:
                raise ProblemError(f"that is more than {MAX_SIMULATIONS} simulations; split the table")
            simulated = as_handed_over(case.study.problem, table.numbers)
            outcomes = simulate_points(case, case.study.simulator, variables, simulated, count)
        outputs = [named(outcome) for outcome in outcomes]
        names = list(dict.fromkeys(name for row in outputs for name in row))
        header = [*variables, *["replication"] * stochastic, *names, "error"]
        taken = set(map(str.casefold, header))
        carried = [i for i, name in enumerate(table.other_names) if name.casefold() not in taken]

        def rows() -> Iterator[list[Any]]:
            for k, (outcome, values) in enumerate(zip(outcomes, outputs, strict=True)):
                row, replication = divmod(k, count)
                x = variables.named(simulated[row]).values()
                error = outcome.headline if isinstance(outcome, Failure) else None
                own = [table.others[row][i] for i in carried]
                yield [*own, *x, *[replication] * stochastic, *map(values.get, names), error]

        write_csv(stream, [*(table.other_names[i] for i in carried), *header], rows())

    return tell_failures(outcomes)


def as_handed_over(problem: Problem, points: Array) -> Array:
    """With the digits that a program will read. Any columns after the variables' stay as they are."""
    points = points + 0.0
    for column, rounding, *bounds in zip(points.T, problem.rounding, problem.lower, problem.upper):  # noqa: B905
        column[:] = [rounded_within(rounding, value, *bounds) + 0.0 for value in column.tolist()]
    return points


def replications_of(case: Opened, wanted: int) -> int:
    if case.study.simulator.stochastic or wanted == 1:
        return wanted
    print("qso: each point is simulated once, since simulator.stochastic is not true", file=sys.stderr)
    return 1


def tell_failures(outcomes: list[PlainOutcome]) -> int:
    if failures := [outcome for outcome in outcomes if isinstance(outcome, Failure)]:
        counts = f"{len(failures)} of {len(outcomes)} simulations failed"
        print(f"qso: {counts}; the first: {failures[0].message}", file=sys.stderr)
    return int(len(failures) == len(outcomes))


def simulate_points(
    case: Opened, simulator: Simulator, columns: Variables, points: Array, replications: int
) -> list[PlainOutcome]:
    study, names = case.study, list(columns)
    tasks = [Task(tuple(x), study.settings.seed, r) for x in points.tolist() for r in range(replications)]
    problem = {"name": case.request.study.name, "lower": points.min(axis=0), "upper": points.max(axis=0)}
    problem |= {
        "integers": [own.whole for own in columns.values()],
        "log": [bool(own.log) for own in columns.values()],
    }
    problem |= {"inputs": case.inputs, "codes": columns.meanings()}
    with (
        case.master() as master,
        open_run(simulator, replace(case.context(master), variables=names)) as run,
        progress() as show,
    ):
        run.note(problem=jsonable(problem), settings={"budget": len(set(tasks))}, result=None)
        run.watch = lambda done, total: show(done, total, f"{100 * done // total}%")
        outcomes = run.finish(gather(tasks))
        run.note(result={"status": 0, "message": "every point of the table is simulated"})
    return outcomes


def named(outcome: PlainOutcome) -> dict[str, float]:
    return {} if isinstance(outcome, Failure) else labelled(outcome)
