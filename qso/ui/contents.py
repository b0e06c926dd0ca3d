"""Find the studies, experiments and runs in a folder. Nothing here runs any of their code."""

import os
import re
from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any, Literal

from qso.cli.summary import counted
from qso.core.errors import ProblemError
from qso.formats.text import decode_leniently, read_bytes
from qso.formats.toml import MAX_BYTES, parse_toml
from qso.storage import journal
from qso.storage.rundir import run_dir_of
from qso.ui.folder import Folder

Kind = Literal["study", "experiment"]

MOST_ENTRIES = 20_000  # of the folder to look at, so that a home directory is listed within a second
_NOT_SEARCHED = {"__pycache__", "node_modules", "site-packages"}
_TOP_KEYS: dict[Kind, tuple[str, ...]] = {
    "experiment": ("problems", "solvers"),
    "study": ("simulator", "variables"),
}


@dataclass(frozen=True)
class Source:
    """A study or an experiment, as far as it can be read."""

    file: Path
    kind: Kind | None
    tables: Mapping[str, Any]

    @property
    def run_dir(self) -> Path:
        named = table_in(self.tables, "solver").get("run_dir")
        return run_dir_of(self.file, named if isinstance(named, str) else None)

    @property
    def summary(self) -> str:
        if not self.tables:
            return "cannot be read; open it to see why"
        if self.kind == "experiment":
            return " on ".join(
                counted(len(list_in(self.tables, f"{own}s")), own) for own in ("solver", "problem")
            )
        if observations := table_in(self.tables, "calibration").get("observations"):
            return f"fit to {observations}"
        problem = table_in(self.tables, "problem")
        senses = {"minimise": problem.get("minimize"), "maximise": problem.get("maximize")}
        stated = [
            f"{sense} {text}"
            for sense, own in senses.items()
            for text in (own if isinstance(own, list) else [own])
            if text
        ]
        return "; ".join(stated) or str(table_in(self.tables, "simulator").get("model", ""))


@dataclass
class Contents:
    sources: list[Source] = field(default_factory=list)
    run_dirs: list[Path] = field(default_factory=list)
    complete: bool = True


def contents_of(folder: Folder) -> Contents:
    """The nearest come first. Links to folders are not followed."""
    found, waiting, seen = Contents(), deque([folder.root]), 0
    while waiting and seen < MOST_ENTRIES:
        entries = _entries(directory := waiting.popleft())
        seen, names = seen + len(entries), {entry.name for entry in entries}
        if journal.FILE in names:
            found.run_dirs.append(directory)
        if directory != folder.root and names & {journal.FILE, "pyvenv.cfg"}:
            continue
        for entry in entries:
            if entry.is_dir(follow_symlinks=False):
                waiting.append(Path(entry))
            elif entry.name.endswith(".toml") and folder.holds(Path(entry)) and os.path.isfile(entry):
                with suppress(OSError):
                    found.sources += [source] if (source := source_at(Path(entry))).kind else []
    found.complete = not waiting
    return found


def source_at(file: Path) -> Source:
    status = file.stat()
    return _source(file, (status.st_ino, status.st_ctime_ns, status.st_size))


def kind_of(text: str) -> Kind | None:
    """By its keys, which still tell when the text is no valid TOML."""
    for kind, keys in _TOP_KEYS.items():
        if re.search(rf"""^[ \t]*\[*[ \t]*["']?({"|".join(keys)})["']?[ \t]*[].=]""", text, re.MULTILINE):
            return kind
    return None


def table_in(tables: Mapping[str, Any], key: str) -> dict[str, Any]:
    """Empty if there is none, or something else in its place."""
    return own if isinstance(own := tables.get(key), dict) else {}


def list_in(tables: Mapping[str, Any], key: str) -> list[Any]:
    return own if isinstance(own := tables.get(key), list) else []


@lru_cache(maxsize=MOST_ENTRIES)
def _source(file: Path, stamp: object) -> Source:
    text = ""
    try:
        tables = parse_toml(text := decode_leniently(read_bytes(file, MAX_BYTES)))
    except ProblemError:
        return Source(file, kind_of(text), {})
    return Source(
        file, next((kind for kind, keys in _TOP_KEYS.items() if tables.keys() & keys), None), tables
    )


def _entries(directory: Path) -> list[os.DirEntry[str]]:
    try:
        with os.scandir(directory) as entries:
            shown = [e for e in entries if e.name.isprintable() and not e.name.startswith(".")]
    except OSError:
        return []
    return sorted((e for e in shown if e.name not in _NOT_SEARCHED), key=lambda entry: entry.name)
