"""`qso report`: a run as one HTML page."""

from pathlib import Path

from qso.cli.compared import is_comparison, report_comparison
from qso.cli.export import spare_journal
from qso.cli.status import run_directory
from qso.cli.terminal import output_to
from qso.report.page import page
from qso.report.record import read_run


def write_report(run_dir: Path, output: Path | None) -> None:
    run_dir = run_directory(run_dir)
    target = output or run_dir / "report.html"
    spare_journal(run_dir, target)
    if is_comparison(run_dir):
        report_comparison(run_dir, output)
        return
    run = read_run(run_dir)
    with output_to(target) as stream:
        stream.write(page(run))
    print(target)
