"""The files that a program needs: where they are, whether they have changed, and copies for each run."""

import os
import re
import shutil
from collections.abc import Collection, Iterable
from pathlib import Path

from qso.core.errors import ProblemError, SimulationError
from qso.formats.text import path_hint
from qso.simulators import workdir
from qso.simulators.identity import digest_file
from qso.simulators.packing import find_files
from qso.simulators.usercode import is_user_file

_SEARCHED_BYTES = 2**22
_SCRIPTS = {".bash", ".jar", ".jl", ".js", ".m", ".pl", ".py", ".r", ".rb", ".sh", ".tcl"}


class StagedFiles:
    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self.digests: dict[Path, str] = {}
        self._stamps: dict[Path, tuple[int, int]] = {}
        self._copies: dict[str, Path] = {}
        self._aliases: dict[str, str] = {}  # a second name of a copy → its first

    def program(self, name: str) -> str | Path:
        """A Path for a program of the user's, which is shipped, and a name for an installed one."""
        file = self._absolute(name)
        if os.path.normpath(name) in self._aliases and not file.is_file():
            return f"./{os.path.normpath(name)}"
        if "/" not in name and "\\" not in name and not file.is_file():
            return name
        if Path(name).is_absolute() and not (file.is_relative_to(self._directory) and is_user_file(name)):
            return name
        if not file.is_file():
            raise ProblemError(
                f"there is no program {name} in {self._directory}; {path_hint(name, 'has it been built?')}"
            )
        if not os.access(file, os.X_OK):
            raise ProblemError(
                f"{name} may not be run; allow it with chmod +x, or name its interpreter first"
            )
        return self._own(file) if is_user_file(str(file)) and not file.is_symlink() else str(file)

    def argument(self, text: str, made_here: Collection[str]) -> str | Path:
        """If it names a file: a script is run where it is, and data are copied, lest they be written to."""
        literal = text in made_here or "{" in text or Path(text).is_absolute()
        if literal or not os.path.isfile(self._absolute(text)):
            return text
        file = self._own(self._absolute(text))
        if file.suffix.lower() in _SCRIPTS or not file.is_relative_to(self._directory):
            return file
        self._copies[text] = file
        return text

    def add_copies(self, patterns: Iterable[str | os.PathLike[str]], also_at_top: bool) -> None:
        """Files keep their place below the directory. Those from outside it go to the top.

        Dakota puts each file or folder that a pattern matches at the top, under its own name.
        """
        for pattern in patterns:
            depth = len(self._absolute(os.fspath(pattern)).parts) - 1
            outside = self._absolute(os.fspath(pattern)).parent
            for file in find_files([pattern], self._directory):
                base = next(b for b in (self._directory, outside, file.parent) if file.is_relative_to(b))
                name = str(file.relative_to(base))
                if self._copies.setdefault(name, self._own(file)) != file:
                    raise ProblemError(f"two files would both be copied as {name}; rename one")
                alias = os.path.join(*file.parts[min(depth, len(file.parts) - 1) :])
                if also_at_top and alias != name:
                    self._aliases.setdefault(alias, name)

    def mention(self, words: Collection[str]) -> frozenset[str]:
        """Those of the words that stand in one of the files."""
        found: set[str] = set()
        for file in self.digests if words else ():
            with file.open("rb") as content:
                start = content.read(_SEARCHED_BYTES)
            found |= {w for w in words if re.search(rb"(?<!\w)%b(?!\w)" % re.escape(w.encode()), start)}
        return frozenset(found)

    def lay_out(self, folder: Path, made_here: Collection[str]) -> None:
        self._check_unchanged()
        for name, file in self._copies.items():
            if name not in made_here:  # an old results file must not pass for a new one
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                shutil.copy(workdir.current.locate(file), folder / name)
        for alias, name in self._aliases.items():
            if alias not in made_here and not (folder / alias).exists():
                (folder / alias).parent.mkdir(parents=True, exist_ok=True)
                shutil.copy(workdir.current.locate(self._copies[name]), folder / alias)

    def _check_unchanged(self) -> None:
        for file, stamp in self._stamps.items() if not workdir.current.remote else ():
            if (now := _stamp(file)) != stamp:
                if digest_file(file) != self.digests[file]:
                    raise SimulationError(
                        f"{file} has changed since the run began, and its results would not compare"
                    )
                self._stamps[file] = now

    def _own(self, file: Path) -> Path:
        if file not in self.digests:
            self._stamps[file], self.digests[file] = _stamp(file), digest_file(file)
        return file

    def _absolute(self, name: str) -> Path:
        return Path(os.path.normpath(self._directory / name))


def _stamp(file: Path) -> tuple[int, int]:
    stat = file.stat()
    return stat.st_size, stat.st_mtime_ns
