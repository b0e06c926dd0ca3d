"""How a run stands, from a glance at its journal and at the command that the page started."""

import os
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Literal, NamedTuple

from qso.core.errors import JournalError
from qso.core.result import Status
from qso.report.findings import number
from qso.storage import backlog, journal, locks
from qso.ui.contents import Source
from qso.ui.folder import Folder, Outside
from qso.ui.jobs import Job

State = Literal["not run", "running", "stopping", "stopped", "failed", "finished", "unreadable"]

_REMEMBERED = 1024  # best values: more than a folder has runs


class Glance(NamedTuple):
    progress: str = ""
    """As the journal has it; empty before the run has begun."""
    is_comparison: bool = False
    done: int = 0
    total: int | None = None
    unit: str = "simulations"
    damage: str | None = None


@dataclass(frozen=True)
class Standing:
    run_dir: Path
    source: Source | None = None
    job: Job | None = None
    refusal: str | None = None
    """Why the run directory may not be looked into."""

    @classmethod
    def of(cls, folder: Folder, subject: Source | Path) -> "Standing":
        """Of a study's or an experiment's run, or of a run directory on its own."""
        source, run_dir = (subject, subject.run_dir) if isinstance(subject, Source) else (None, subject)
        job = None
        try:
            job = Job.of(folder, source.file, "run") if source else None
            return cls(folder.directory(run_dir), source, job)
        except (Outside, OSError) as error:
            return cls(run_dir, source, job, str(error))

    @property
    def state(self) -> State:
        if self.job and self.job.is_alive:
            return "stopping" if self.job.was_asked_to_stop else "running"
        if self.glance.damage:
            return "unreadable"
        if locks.has_writer(self.run_dir):
            return "running"
        if self.error:
            return "failed"
        if self.glance.progress:
            return "finished" if self.glance.progress == "finished" else "stopped"
        if job := self.current_job:  # it ended before it began a journal
            return "finished" if job.output else "stopped"
        return "not run"

    @property
    def current_job(self) -> Job | None:
        """The page's command, unless the journal has been written to since."""
        if self.refusal or not (self.job and self.job.record):
            return None
        written_at = max((at for at, _ in stamp_of(self.run_dir)), default=0.0)
        return self.job if self.job.status is None or self.job.ended_at >= written_at else None

    @property
    def error(self) -> str | None:
        return self.glance.damage or (job.error if (job := self.current_job) else None)

    @property
    def stamp(self) -> str:
        """It changes with the journal. The count is there for file systems whose times are coarse."""
        return f"{stamp_of(self.run_dir)} {self.glance.progress} {self.glance.done}"

    @property
    def best(self) -> str:
        """It is no part of a glance, since an unfinished run's takes reading all its recommendations."""
        if self.glance.progress and not self.glance.is_comparison:
            with suppress(JournalError):
                return _best(self.run_dir, self.stamp)
        return ""

    @cached_property
    def glance(self) -> Glance:
        if self.refusal:
            return Glance(damage=self.refusal)
        file = self.run_dir / journal.FILE
        if not (os.path.isfile(file) and file.stat().st_size):
            return Glance()
        try:
            with journal.Reader(self.run_dir) as reader:
                return _glance(reader)
        except JournalError as error:
            return Glance() if locks.has_writer(self.run_dir) else Glance(damage=str(error))


def stamp_of(run_dir: Path) -> tuple[tuple[float, int], ...]:
    """When each file of the journal was written, and its size."""
    stamps = []
    for name in (journal.FILE, backlog.FILE):
        try:
            status = (run_dir / name).stat()
        except OSError:
            continue
        stamps.append((status.st_mtime, status.st_size))
    return tuple(stamps)


def _glance(reader: journal.Reader) -> Glance:
    progress, done = reader.progress(), reader.count()
    problem, settings = (reader.fact(name) or {} for name in ("problem", "settings"))
    if problem.get("comparison"):
        if progress == "finished" or not (stage := reader.fact("stage")):
            return Glance(progress, True, done, unit="tasks")
        done = min(stage["tasks"] - (stage["ends at"] - done), stage["tasks"])
        return Glance(progress, True, done, stage["tasks"], f"tasks, {stage['name']}")
    return Glance(progress, False, done, settings.get("budget"))


@lru_cache(_REMEMBERED)
def _best(run_dir: Path, stamp: str) -> str:
    with journal.Reader(run_dir) as reader:
        problem, result = (reader.fact(name) or {} for name in ("problem", "result"))
        if problem.get("objectives"):
            return f"a front of {len(front)}" if (front := reader.fact("front")) else ""
        if result.get("fun") is not None:
            value, infeasible = result["fun"], result.get("status") == Status.INFEASIBLE
        elif steps := reader.recommendations():
            value, infeasible = steps[-1].fun, steps[-1].violation > 0
        else:
            return ""
    return number(-value if problem.get("maximize") else value) + " (infeasible)" * infeasible
