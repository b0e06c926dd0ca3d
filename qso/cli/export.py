"""`qso export`: every simulation of a run, or its front."""

from pathlib import Path

from qso.cli.compared import export_comparison, is_comparison
from qso.cli.overwriting import inputs_of_run, refuse_to_overwrite
from qso.cli.status import run_directory
from qso.cli.terminal import output_to
from qso.core.errors import ProblemError
from qso.report.record import read_run
from qso.report.table import write_front, write_json, write_table


def export_run(given: Path, output: Path | None, as_json: bool, front: bool = False) -> None:
    run_dir = run_directory(given)
    refuse_to_overwrite(output, inputs_of_run(given, run_dir))
    if output:
        as_json |= output.suffix.lower() == ".json"
    if is_comparison(run_dir) and not front:
        export_comparison(run_dir, output, as_json)
        return
    run = read_run(run_dir)
    if front and not run.objectives:
        raise ProblemError(f"--front: {run_dir} holds no trade-off; give minimize a list of objectives")
    with output_to(output) as stream:
        if front:
            write_front(run, stream, as_json)
        else:
            (write_json if as_json else write_table)(run, stream)
