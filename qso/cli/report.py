"""`qso report`: a run as one HTML page."""

from pathlib import Path

from qso.cli.compared import is_comparison, report_comparison
from qso.cli.overwriting import inputs_of_run, refuse_to_overwrite
from qso.cli.status import run_directory
from qso.cli.terminal import output_to
from qso.report.page import page
from qso.report.record import read_run


def write_report(given: Path, output: Path | None) -> None:
    run_dir = run_directory(given)
    target = output or run_dir / "report.html"
    refuse_to_overwrite(target, inputs_of_run(given, run_dir))
    if is_comparison(run_dir):
        report_comparison(run_dir, output)
        return
    run = read_run(run_dir)
    with output_to(target) as stream:
        stream.write(page(run))
    print(target)
