"""`qso export`: every simulation of a run."""

from pathlib import Path

from qso.cli.compared import export_comparison, is_comparison
from qso.cli.overwriting import inputs_of_run, refuse_to_overwrite
from qso.cli.status import run_directory
from qso.cli.terminal import output_to
from qso.report.record import read_run
from qso.report.table import write_json, write_table


def export_run(given: Path, output: Path | None, as_json: bool) -> None:
    run_dir = run_directory(given)
    refuse_to_overwrite(output, inputs_of_run(given, run_dir))
    if output:
        as_json |= output.suffix.lower() == ".json"
    if is_comparison(run_dir):
        export_comparison(run_dir, output, as_json)
        return
    run = read_run(run_dir)
    with output_to(output) as stream:
        (write_json if as_json else write_table)(run, stream)
