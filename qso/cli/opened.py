"""What the commands that take a study share: load it in its own folder, and hold its workers."""

import logging
import os
from collections.abc import Iterator
from contextlib import chdir, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from qso.cli.progress import notices
from qso.cli.terminal import Request, interrupt_on_signals, prints_to_stderr
from qso.core.errors import at
from qso.driver.loop import Context
from qso.master import Master
from qso.storage.rundir import run_dir_of
from qso.study import Study, build_study, read_document
from qso.study.inputs import files_of


@dataclass(frozen=True)
class Opened:
    request: Request
    study: Study
    run_dir: Path
    """As the user would write it."""
    absolute_run_dir: Path
    inputs: list[str]
    """The files that the run is made from, relative to its directory."""

    def context(self, master: Master) -> Context:
        request, settings = self.request, self.study.settings
        same = request.same_simulator or settings.same_simulator
        described = (request.study.name, self.study.variables, {"inputs": self.inputs})
        kept = (self.absolute_run_dir, settings.seed, settings.timeout)
        return Context(master, *kept, *described, same, request.fresh)

    def master(self, **overrides: Any) -> Master:
        document, study = self.study.document, self.study
        workers = document.solver.workers if self.request.workers is None else self.request.workers
        if workers == 0 and (study.settings.timeout or study.simulator.external):
            workers = 1
        settings = document.simulator.model_dump(include={"cpus", "resources", "labels", "files", "retries"})
        return Master(workers, ray=self.request.ray, copies=document.solver.copies, **settings | overrides)


@contextmanager
def opened(request: Request, suffix: str = "") -> Iterator[Opened]:
    """Inside, standard output goes to standard error, and a mistake is laid at the study's door."""
    os.environ.setdefault("RAY_SCHEDULER_EVENTS", "0")  # qso itself says what it waits for
    interrupt_on_signals()
    file = request.study
    with at(file):
        document = read_document(file)
    named = None if suffix else document.solver.run_dir
    run_dir = request.run_dir or run_dir_of(file, named, suffix)
    folder, absolute = file.absolute().parent, run_dir.absolute()
    read = [*files_of(file, document), *filter(None, [request.table])]
    inputs = [os.path.relpath(f.resolve(), absolute.resolve()) for f in read if os.path.isfile(f)]
    with prints_to_stderr(), notices(request.verbose), chdir(folder), at(file):
        study = build_study(document, folder, absolute / "failures")
        for warning in study.warnings:
            logging.getLogger("qso").warning("%s", warning)
        yield Opened(request, study, run_dir, absolute, inputs)
