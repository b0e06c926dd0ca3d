"""Pack a simulator for workers: its pickle, the user's modules, and for other machines their files."""

import ctypes
import glob
import hashlib
import io
import os
import sys
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import cloudpickle

from qso.core.errors import ProblemError
from qso.core.messages import Package
from qso.formats.text import path_hint
from qso.simulators.function import Simulator
from qso.simulators.usercode import is_user_file, user_file, user_modules

MAX_SHIPPED_BYTES = 256 * 2**20


def pack(simulator: Simulator, ship: Sequence[Path] | None = None) -> Package:
    """`ship` lists the data files for workers on other machines; None means this machine."""
    try:
        pickled = _pickled(simulator)
    except Exception as error:  # objects refuse in any way that they like
        raise ProblemError(
            f"the simulator cannot be sent to a worker ({error}); open files, locks, connections "
            "and ctypes libraries must be made inside it, or use workers=0"
        ) from error
    modules = {name: Path(file) for name, file in user_modules().items()}
    path = tuple(os.path.abspath(entry) for entry in sys.path)
    sources = {}
    for name, file in modules.items():
        with suppress(OSError):
            if file.suffix == ".py":
                sources[name] = (str(file), file.read_bytes())
    files = None
    if ship is not None:
        path = tuple(entry for entry in path if is_user_file(os.path.join(entry, "_")))
        files = _archive({*ship, *simulator.files, *_code(modules)})
    directory = str(Path.cwd())
    digest = hashlib.sha256(pickled + (files or b"") + repr((directory, path, sources)).encode())
    return Package(digest.hexdigest(), pickled, directory, path, sources, files)


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Notes the functions and classes of the user's script, which go by value."""

    def __init__(self, stream: io.BytesIO) -> None:
        super().__init__(stream)
        self.from_script: dict[str, object] = {}

    def reducer_override(self, value: object) -> object:
        if isinstance(value, ctypes.CDLL):  # it pickles, but with a handle that means nothing elsewhere
            raise TypeError(f"it holds the library {value._name}")
        if callable(value) and getattr(value, "__module__", None) == "__main__":
            name = getattr(value, "__qualname__", "")
            if vars(sys.modules["__main__"]).get(name) is value:
                self.from_script[name] = value
        return super().reducer_override(value)


def _pickled(simulator: Simulator) -> bytes:
    """Two pickles that share their objects: the simulator, and what a worker needs of the script."""
    pickler = _Pickler(stream := io.BytesIO())
    pickler.dump(simulator)
    script = user_file(sys.modules.get("__main__"))
    pickler.dump((dict(pickler.from_script), script))
    return stream.getvalue()


def find_files(patterns: Iterable[str | os.PathLike[str]], folder: Path) -> list[Path]:
    """The files that these names, folders and wildcards stand for."""
    found: set[Path] = set()
    for pattern in (os.fspath(given) for given in patterns):
        names = (
            [pattern] if (folder / pattern).exists() else glob.glob(pattern, root_dir=folder, recursive=True)
        )
        if not names:
            raise ProblemError(
                f"no file matches {pattern!r} in {folder}; {path_hint(pattern, 'check the name')}"
            )
        for name in names:
            match = Path(os.path.normpath(folder.absolute() / name))
            found.update(file for file in (match, *match.rglob("*")) if file.is_file())
    return sorted(file for file in found if "__pycache__" not in file.parts)


def _code(modules: dict[str, Path]) -> Iterator[Path]:
    """The user's imported modules, and the code beside them that they may import later."""
    yield from (file for file in modules.values() if file.exists())
    main = user_file(sys.modules.get("__main__"))
    for folder in {file.parent for file in modules.values()} | {Path(main).parent if main else Path.cwd()}:
        yield from folder.glob("*.py")
        for package in folder.glob("*/__init__.py"):
            yield from filter(lambda file: is_user_file(str(file)), package.parent.rglob("*.py"))


def _archive(files: set[Path]) -> bytes:
    sizes = {file: file.stat().st_size for file in files if file.is_file()}
    if sum(sizes.values()) > MAX_SHIPPED_BYTES:
        raise ProblemError(
            f"the files to ship hold {sum(sizes.values()) / 2**20:.0f} MiB, over the limit of "
            f"{MAX_SHIPPED_BYTES // 2**20} MiB; put {max(sizes, key=sizes.__getitem__)} on the nodes instead"
        )
    buffer = io.BytesIO()
    with zipfile.ZipFile(
        buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1, strict_timestamps=False
    ) as archive:
        for file in sorted(sizes):
            archive.write(file)
    return buffer.getvalue()
