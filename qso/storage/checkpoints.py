"""The last saved state of each unfinished simulation, as files, so that it outlives the master too."""

import hashlib
import logging
import shutil
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from qso.core.messages import Task
from qso.storage.durable import flush

log = logging.getLogger("qso")


class Checkpoints:
    def __init__(self, run_directory: Path) -> None:
        self._folder = run_directory / "checkpoints"
        self._names = {file.name for file in self._folder.glob("*.state")}

    def of(self, tasks: Iterable[Task]) -> dict[Task, bytes]:
        files = ((task, self._file(task)) for task in tasks if self._names)
        return {task: file.read_bytes() for task, file in files if file.name in self._names}

    def save(self, task: Task, state: bytes) -> None:
        file = self._file(task)
        try:
            self._folder.mkdir(exist_ok=True)
            with file.with_suffix(".part").open("wb") as part:
                part.write(state)
                flush(part)
            Path(part.name).replace(file)
            self._names.add(file.name)
        except OSError as error:  # the master still holds it in memory
            log.warning("a checkpoint cannot be written to %s: %s", self._folder, error.strerror)

    def discard(self, task: Task) -> None:
        if self._names and (file := self._file(task)).name in self._names:
            self._names.remove(file.name)
            with suppress(OSError):
                file.unlink()
                self._folder.rmdir()  # only if it is empty

    def clear(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)
        self._names.clear()

    def _file(self, task: Task) -> Path:
        return self._folder / f"{hashlib.sha256(repr(tuple(task)).encode()).hexdigest()[:32]}.state"
