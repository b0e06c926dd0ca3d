"""Tell the user's own modules from installed ones, which every worker is taken to have."""

import os
import sys
import sysconfig
from functools import cache
from pathlib import Path
from types import ModuleType

_FOLDERS = (*map(sysconfig.get_path, ("stdlib", "platstdlib", "scripts")), str(Path(__file__).parents[1]))
_INSTALLED = {Path(folder).resolve() for folder in _FOLDERS}


@cache
def is_user_file(file: str) -> bool:
    real = Path(file).resolve()
    return _INSTALLED.isdisjoint(real.parents) and {"site-packages", "dist-packages"}.isdisjoint(real.parts)


def user_file(module: object) -> str | None:
    """The module's file, if it is the user's own."""
    # Lazy modules load on any attribute access, so only the namespace is read.
    file = (
        object.__getattribute__(module, "__dict__").get("__file__")
        if isinstance(module, ModuleType)
        else None
    )
    return file if isinstance(file, str) and os.path.isabs(file) and is_user_file(file) else None


def user_modules() -> dict[str, str]:
    """Name → file of each imported module of the user's, but for the main script."""
    files = {name: user_file(module) for name, module in list(sys.modules.items())}
    return {name: file for name, file in files.items() if file and not name.startswith("__")}
