"""The one folder that the server may touch. Every path passes through here before it is used."""

import os
from pathlib import Path, PurePosixPath

from qso.core.errors import QsoError


class Outside(QsoError):
    """A path leads out of the folder."""


class Missing(QsoError):
    """A path leads to nothing that the page can show."""


class Folder:
    def __init__(self, root: Path) -> None:
        self.root = Path(os.path.realpath(root))

    def holds(self, path: Path) -> bool:
        """Also once its links are followed. It need not exist."""
        return "\0" not in str(path) and Path(os.path.realpath(path)).is_relative_to(self.root)

    def inside(self, path: Path) -> Path:
        if not self.holds(path):
            raise Outside(f"{self.name_of(path)} leads out of the folder that qso ui was started in")
        return path

    def path(self, name: str) -> Path:
        """Of a name that a request gives."""
        given = PurePosixPath(name)
        if given.is_absolute() or ".." in given.parts:
            raise Outside(f"{name} is not a path within the folder that qso ui was started in")
        return self.inside(self.root / given)

    def toml_file(self, name: str) -> Path:
        if not ((file := self.path(name)).suffix == ".toml" and os.path.isfile(file)):
            raise Missing(f"there is no study or experiment {name}")
        return file

    def directory(self, path: Path) -> Path:
        """One whose entries qso opens by name, such as a run directory. It need not exist."""
        for entry in path.iterdir() if os.path.isdir(self.inside(path)) else ():
            self.inside(entry)
            if entry.is_fifo():
                raise Outside(f"{self.name_of(entry)} is a pipe, which qso does not open; remove it")
        return path

    def name_of(self, path: Path) -> str:
        return os.path.relpath(path, self.root)
