"""The paths in a study or an experiment that lead out of the folder. The page starts no command on those.

A program is code, which may be installed anywhere and may open any file, so its name is not among them.
"""

import glob
import os
from collections.abc import Iterator, Mapping
from pathlib import Path, PurePosixPath
from typing import Any

from qso.ui.contents import list_in, source_at, table_in
from qso.ui.folder import Folder
from qso.ui.rewrite import KeyPath, dotted, value_at

_FILES = (
    ("solver", "run_dir"),
    ("solver", "warm_start"),
    ("solver", "options_file"),
    ("calibration", "observations"),
)
_FIX = "move it inside, start qso ui in a folder that holds both, or run the command in a terminal"


def paths_outside(folder: Folder, file: Path, tables: Mapping[str, Any]) -> list[str]:
    """Each as a mistake."""
    found = [*_in_study(folder, file.parent, tables), *_in_experiment(folder, file.parent, tables)]
    return [f"{dotted(key)}: {name} leads out of the folder; {_FIX}" for key, name in found]


def _in_study(folder: Folder, home: Path, tables: Mapping[str, Any]) -> Iterator[tuple[KeyPath, str]]:
    simulator = table_in(tables, "simulator")
    named: list[tuple[KeyPath, Any]] = [
        *((key, value_at(tables, key)) for key in _FILES),
        (("simulator", "python"), _source_file(simulator.get("python"))),
        *((("simulator", "templates", key), own) for key, own in table_in(simulator, "templates").items()),
        *(  # qso reads or copies an argument that names a file, unless its path is absolute
            (("simulator", "command"), word)
            for word in list_in(simulator, "command")[1:]
            if not os.path.isabs(str(word))
        ),
    ]
    yield from ((key, name) for key, name in named if isinstance(name, str) and not folder.holds(home / name))
    for pattern in list_in(simulator, "files") or [simulator.get("files")]:
        if isinstance(pattern, str) and not _matches_inside(folder, home, pattern):
            yield ("simulator", "files"), pattern


def _in_experiment(folder: Folder, home: Path, tables: Mapping[str, Any]) -> Iterator[tuple[KeyPath, str]]:
    for i, entry in enumerate(list_in(tables, "problems")):
        if not isinstance(name := entry.get("study") if isinstance(entry, dict) else entry, str):
            continue
        if not folder.holds(study := home / name):
            yield ("problems", i), name
        elif os.path.isfile(study):
            for key, inner in _in_study(folder, study.parent, source_at(study).tables):
                yield ("problems", i), f"{name}: {dotted(key)}: {inner}"
    for i, entry in enumerate(list_in(tables, "solvers")):
        if (name := _source_file(value_at(entry, ("python",)))) and not folder.holds(home / name):
            yield ("solvers", i), name


def _source_file(reference: Any) -> str | None:
    """Of "FILE.py:FUNCTION", or where "MODULE:FUNCTION" would be found beside the study."""
    if not isinstance(reference, str):
        return None
    where = reference.rpartition(":")[0].strip().replace("\\", "/")
    return where if where.endswith(".py") else where.replace(".", "/") + ".py"


def _matches_inside(folder: Folder, home: Path, pattern: str) -> bool:
    """The pattern is expanded part by part, so that a link is seen before it is followed."""
    if not folder.holds(home / pattern):
        return False
    parts = (*PurePosixPath(glob.escape(pattern) if os.path.exists(home / pattern) else pattern).parts, "**")
    stems = (os.path.join(*parts[:depth]) for depth in range(1, len(parts) + 1))
    matches = (
        home / name
        for stem in stems
        for name in glob.iglob(stem, root_dir=home, recursive=True, include_hidden=True)
    )
    # An absolute pattern passes through the folder's parents on its way.
    return all(folder.holds(match) or match in folder.root.parents for match in matches)
