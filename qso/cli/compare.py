"""`qso compare`."""

from contextlib import chdir

from qso.cli.progress import notices, progress
from qso.cli.terminal import Request, interrupt_on_signals, prints_to_stderr
from qso.core.errors import at
from qso.driver.loop import Context
from qso.experiment.design import read_experiment
from qso.experiment.running import run_experiment
from qso.master import Master


def compare_solvers(request: Request) -> None:
    interrupt_on_signals()
    file = request.study
    run_dir = request.run_dir or file.with_suffix(".qso")
    where = run_dir.absolute()
    with prints_to_stderr(), notices():
        with at(file):
            design = read_experiment(file)
        data = [case.folder / name for case in design.cases for name in case.study.document.simulator.files]
        workers = -1 if request.workers is None else request.workers
        with (
            chdir(file.parent),
            Master(workers, ray=request.ray, files=data, copies=False) as master,
            progress("tasks") as show,
        ):
            comparison = run_experiment(design, Context(master, where, fresh=request.fresh), show)
        comparison.write(where)
    print(
        f"{comparison}\n\nReport: {run_dir / 'report.html'}\nNumbers: measures.csv and curves.csv, beside it"
    )
