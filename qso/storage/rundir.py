"""A run directory: the journal and checkpoints of one simulator, checked against the one at hand."""

import itertools
import logging
import math
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from qso.core.errors import JournalError
from qso.core.messages import Attempt, Checkpoint, Task
from qso.core.outputs import names_of
from qso.simulators.function import Simulator
from qso.simulators.identity import KEYS, NUMBERED, TOO_LARGE, differences
from qso.storage import backlog, journal, locks
from qso.storage.checkpoints import Checkpoints

log = logging.getLogger("qso")


class RunDirectory:
    def __init__(
        self,
        path: Path,
        simulator: Simulator,
        variables: Sequence[str],
        seed: int,
        same_simulator: bool,
        table: bool = False,
    ) -> None:
        """A `table` of points may not be added to a search, which could then no longer be replayed."""
        self.journal = journal.Journal(path)
        self.checkpoints = Checkpoints(path)
        self._simulator = simulator
        self._ran = False
        self.patience = 0.0
        """Seconds for which closing waits for a reader that holds the journal."""
        try:
            if table and "method" in (self.journal.fact("settings") or {}):
                raise JournalError(f"{path} holds an optimisation; choose another run directory")
            self._facts: dict[str, Any] = {
                "variables": list(variables),
                "seed": seed if simulator.takes_run else None,
                "parts": simulator.identify(),
                "entries": simulator.identify_entries(),
                "state": [],
            }
            self._compare(self.journal.fact("simulator"), same_simulator)
            self.journal.state(simulator=self._facts)
        except BaseException:
            self.journal.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(JournalError):
            self._note_state()
        self.journal.close(self.patience)

    def record(self, round_: int, updates: Sequence[tuple[Task, Attempt | Checkpoint]]) -> None:
        if not self._ran:
            self._ran = True
            self._note_state()
        self.journal.record(round_, ((task, item) for task, item in updates if isinstance(item, Attempt)))
        for task, item in updates:
            if isinstance(item, Checkpoint):
                self.checkpoints.save(task, item.state)
            elif item.final:
                self.checkpoints.discard(task)

    def _compare(self, before: dict[str, Any] | None, same_simulator: bool) -> None:
        if before is None:
            return
        now, where = self._facts, self.journal.directory
        now["state"] = before["state"]
        changed = differences(before["parts"], now["parts"], set(before["state"]))
        changed = changed or self._changed_entries(before)
        if not self.journal.has_outputs():  # nothing to mix in
            if changed and not same_simulator:
                self.checkpoints.clear()
            return
        anew = "to start anew, use --fresh or another run directory"
        for name in ("variables", "seed"):
            if before[name] != now[name]:
                raise JournalError(f"{where} was run with {name} = {before[name]}, not {now[name]}; {anew}")
        for part in (part for part in changed if part.startswith(NUMBERED)):
            raise JournalError(
                f"the {part.removeprefix(NUMBERED)} have changed since {where} was written; {anew}"
            )
        if changed and not same_simulator:
            raise JournalError(
                f"the simulator has changed since {where} was written ({', '.join(changed[:5])}); {anew}. "
                "If its results are the same, say so: --same-simulator, or options={'same_simulator': True}"
            )

    def _changed_entries(self, before: Any) -> list[str]:
        """A part that the simulator writes to may hold settings too, in the entries that it leaves alone."""
        state, now, then = set(before["state"]), self._facts["entries"], before.get("entries")
        changed = differences(then, now, state) if then is not None else []
        growing = tuple(name.removesuffix(KEYS) for name in state if name.endswith(KEYS))
        unsure = [name for name in changed if name.startswith(growing) and not (name in now and name in then)]
        if doubts := unsure + sorted(name for name in state if name.endswith(TOO_LARGE)):
            log.warning(
                "the simulator writes to %s, so qso cannot tell whether a setting there has changed; "
                "if one has, use another run directory",
                doubts[0],
            )
        return sorted(set(changed) - set(unsure))

    def _note_state(self) -> None:
        """What changes while the simulator runs, such as a counter or a cache, is no parameter of it."""
        state = set(self._facts["state"])
        moved = differences(self._facts["parts"], self._simulator.identify(), state)
        if moved or state:
            entries = self._simulator.identify_entries()
            moved += differences(self._facts["entries"], entries, state)
        if moved:
            self._facts["state"] = sorted(state.union(moved))
            self.journal.state(simulator=self._facts)


def set_aside(path: Path) -> Path | None:
    """Rename a run directory, so that a new run can take its name and nothing is lost."""
    if not (path / journal.FILE).exists():
        return None
    lock = locks.lock(path)
    try:
        target = next(t for n in itertools.count(1) if not (t := path.with_name(f"{path.name}.{n}")).exists())
        target.mkdir()
        for name in (f"{journal.FILE}-journal", journal.FILE, backlog.FILE, "checkpoints", "failures"):
            if (path / name).exists():
                (path / name).rename(target / name)
        return target
    except OSError as error:
        raise JournalError(f"cannot set {path} aside: {error.strerror}") from error
    finally:
        os.close(lock)


def jsonable(value: Any) -> Any:
    """Arrays as lists, and None for numbers that JSON cannot hold."""
    if isinstance(value, dict) or names_of(value):
        return {name: jsonable(item) for name, item in value.items()}
    if isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0:
        return [jsonable(item) for item in value]
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return value


def run_dir_of(study: Path, named: str | None, suffix: str = "") -> Path:
    """The one that the study names, or else one beside it."""
    return study.parent / (named or f"{study.stem}{suffix}.qso")
