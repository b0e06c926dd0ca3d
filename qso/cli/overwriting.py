"""No command writes over one of its inputs, or over a run."""

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from qso.core.errors import ProblemError, QsoError
from qso.storage import backlog
from qso.storage.journal import FILE, Reader

_KEPT = (FILE, f"{FILE}-journal", f"{FILE}-wal", backlog.FILE, "lock")


def refuse_to_overwrite(output: Path | None, inputs: Iterable[Path]) -> None:
    """Links and other spellings of a path count as the file that they lead to."""
    if output is None:
        return
    target = Path(os.path.realpath(output))
    if target.name.lower() in _KEPT and os.path.exists(target.with_name(FILE)):
        raise ProblemError(f"--output would overwrite {output}, which is part of a run; name another file")
    for file in inputs if os.path.isfile(target) else ():
        if os.path.isfile(file) and target.samefile(file):
            role = "part of a run" if file.name == FILE else "an input"
            raise ProblemError(f"--output would overwrite {output}, which is {role}; name another file")


def inputs_of_run(given: Path, run_dir: Path) -> Iterator[Path]:
    """The journal, and the files that the run was made from. `given` is its directory or its study."""
    yield from (given, run_dir / FILE)
    problem: dict[str, Any] = {}
    with suppress(QsoError), Reader(run_dir) as journal:
        problem = journal.fact("problem") or {}
    yield from (run_dir / name for name in problem.get("inputs", ()))
    for study in (given, run_dir.absolute().parent / problem.get("name", "")):
        if study.suffix == ".toml":
            yield from _inputs_of_file(study)


def _inputs_of_file(file: Path) -> Iterator[Path]:
    """Of a study or an experiment."""
    from qso.formats.toml import read_toml
    from qso.study import read_document  # which is slow to import
    from qso.study.inputs import files_of

    yield file
    with suppress(ProblemError):
        tables = read_toml(file)
        if "simulator" in tables:
            yield from files_of(file, read_document(file))
        for entry in (*tables.get("problems", ()), *tables.get("solvers", ())):
            if (
                isinstance(entry, dict)
                and "study" in entry
                and (study := file.parent / entry["study"]) != file
            ):
                yield from _inputs_of_file(study)
            elif isinstance(entry, dict) and "python" in entry:
                yield file.parent / str(entry["python"]).rpartition(":")[0]
