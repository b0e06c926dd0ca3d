"""`qso init`."""

import shlex
from importlib.resources import files
from pathlib import Path

from qso.core.errors import ProblemError

_FILES = ("study.toml", "model.py")


def write_starter(folder: Path) -> None:
    for name in (name for name in _FILES if (folder / name).exists()):
        raise ProblemError(f"{folder / name} exists already; name another folder, as in: qso init my-study")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name in _FILES:
            (folder / name).write_bytes((files("qso.cli") / "starter" / name).read_bytes())
    except OSError as error:
        raise ProblemError(f"cannot write to {folder}: {error.strerror}") from error
    study, model = (folder / name for name in _FILES)
    quoted = shlex.quote(str(study))
    print(f"Wrote {study} and {model}. Next:\n  qso check {quoted}\n  qso run {quoted}")
