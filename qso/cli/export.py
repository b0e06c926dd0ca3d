"""`qso export`: every simulation of a run."""

import os
from pathlib import Path

from qso.cli.compared import export_comparison, is_comparison
from qso.cli.status import run_directory
from qso.cli.terminal import output_to
from qso.errors import ProblemError
from qso.journal import FILE
from qso.report.record import read_run
from qso.report.table import write_json, write_table


def export_run(run_dir: Path, output: Path | None, as_json: bool) -> None:
    run_dir = run_directory(run_dir)
    if output:
        spare_journal(run_dir, output)
        as_json |= output.suffix.lower() == ".json"
    if is_comparison(run_dir):
        export_comparison(run_dir, output, as_json)
        return
    run = read_run(run_dir)
    with output_to(output) as stream:
        (write_json if as_json else write_table)(run, stream)


def spare_journal(run_dir: Path, output: Path) -> None:
    """Refuse to write over the files that this run, or any other, is kept in."""
    target, journal = Path(os.path.realpath(output)), run_dir / FILE
    kept = (FILE, f"{FILE}-journal", f"{FILE}-wal", "lock")
    if (target.name.lower() in kept and os.path.exists(target.with_name(FILE))) or (
        os.path.exists(target) and os.path.exists(journal) and target.samefile(journal)
    ):
        raise ProblemError(f"--output would overwrite {output}, which is part of a run; name another file")
