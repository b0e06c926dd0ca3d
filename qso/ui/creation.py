"""Make a new study or experiment."""

import os
import re
import subprocess
from pathlib import Path
from typing import Literal

from qso.core.errors import ProblemError
from qso.ui.folder import Folder
from qso.ui.jobs import QSO

Start = Literal["example", "study", "experiment"]

_EMPTY = {"study": "[simulator]\n\n[variables]\n\n[problem]\n", "experiment": "problems = []\nsolvers = []\n"}
_PART = re.compile(r"[^./][^/]*")  # of a path; the folder's list leaves hidden files out


def create(folder: Folder, name: str, start: Start) -> Path:
    """The example is what `qso init` writes, in a folder of that name. Nothing is overwritten."""
    target = folder.path(name := name.strip().removesuffix(".toml"))
    if not (name.isprintable() and all(map(_PART.fullmatch, name.split("/")))):
        raise ProblemError("give it a name that does not begin with a dot, such as shop")
    if start == "example":
        return _example(folder, target)
    file = folder.path(f"{name}.toml")
    file.parent.mkdir(parents=True, exist_ok=True)
    try:
        with file.open("x", encoding="utf-8") as stream:
            stream.write(_EMPTY[start])
    except FileExistsError:
        raise ProblemError(f"{name}.toml exists already; choose another name") from None
    return file


def _example(folder: Folder, target: Path) -> Path:
    name = folder.name_of(target)
    if os.path.lexists(target):
        raise ProblemError(f"{name} exists already; choose another name")
    ended = subprocess.run([*QSO, "init", f"./{name}"], cwd=folder.root, capture_output=True, text=True)
    if ended.returncode:
        raise ProblemError(ended.stderr.strip().removeprefix("qso: "))
    return target / "study.toml"
