"""A worker's home for one simulator: its directory, import path and modules.

A held worker serves many studies, and two of them may each have a `model.py`.
"""

import importlib
import io
import os
import pickle
import shutil
import sys
import zipfile
from collections.abc import Sequence
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec, SourceFileLoader
from importlib.util import spec_from_file_location
from pathlib import Path
from types import CodeType, ModuleType

from qso.core.messages import Package
from qso.simulators import workdir
from qso.simulators.function import Simulator
from qso.simulators.usercode import user_modules

_OWN_PATH = tuple(sys.path)


class Workspace(MetaPathFinder):
    """While entered, the user's modules are imported as they were packed.

    So a file edited during a run cannot reach a worker that starts later and be mixed in.
    """

    def __init__(self, package: Package, scratch: Path) -> None:
        self._package = package
        self._root = Path("/") if package.files is None else scratch / package.key[:16]
        self._site = workdir.WorkingDirectory(self._root, scratch)
        self._modules: dict[str, ModuleType] = {}
        self._simulator: Simulator | None = None
        self._script = ModuleType("__main__")  # where a pool inside the simulator looks its functions up

    def enter(self) -> None:
        if self._package.files is not None and not self._root.exists():
            _unpack(self._package.files, self._root)
            Path(self._here(self._package.directory)).mkdir(parents=True, exist_ok=True)
        os.chdir(self._here(self._package.directory))
        sys.path[:] = dict.fromkeys([*map(self._here, self._package.path), *_OWN_PATH])
        workdir.current = self._site
        sys.modules.update(self._modules, __main__=self._script)
        sys.meta_path.insert(0, self)
        importlib.invalidate_caches()

    def leave(self) -> None:
        sys.meta_path.remove(self)
        self._modules = {name: sys.modules.pop(name) for name in user_modules()}

    def discard(self) -> None:
        if self._package.files is not None:
            shutil.rmtree(self._root, ignore_errors=True)

    def simulator(self) -> Simulator:
        if self._simulator is None:
            pickles = pickle.Unpickler(io.BytesIO(self._package.simulator))
            simulator, (from_script, script) = pickles.load(), pickles.load()
            vars(self._script).update(from_script, **({"__file__": self._here(script)} if script else {}))
            self._simulator = simulator
        return self._simulator

    def find_spec(self, name: str, path: Sequence[str] | None, target: object = None) -> ModuleSpec | None:
        if name not in self._package.sources:
            return None
        file, source = self._package.sources[name]
        return spec_from_file_location(
            name, self._here(file), loader=_Snapshot(name, self._here(file), source)
        )

    def _here(self, path: str) -> str:
        return str(self._site.locate(path))


class _Snapshot(SourceFileLoader):
    def __init__(self, name: str, file: str, source: bytes) -> None:
        super().__init__(name, file)
        self._source = source

    def get_code(self, fullname: str) -> CodeType:
        return self.source_to_code(self._source, self.path)


def _unpack(files: bytes, root: Path) -> None:
    with zipfile.ZipFile(io.BytesIO(files)) as archive:
        for entry in archive.infolist():
            Path(archive.extract(entry, root)).chmod(entry.external_attr >> 16 & 0o777 | 0o600)
