"""Where the simulation that is running finds its files. A worker sets this as it enters a workspace."""

import os
import sys
from dataclasses import dataclass
from pathlib import Path


@dataclass
class WorkingDirectory:
    root: Path = Path("/")
    scratch: Path | None = None
    """A folder that is removed when the worker ends, however it ends."""

    @property
    def remote(self) -> bool:
        return self.root != Path("/")

    def locate(self, path: str | Path) -> Path:
        """Shipped files mirror their absolute paths, so that relative paths among them still hold."""
        return self.root / str(path).lstrip("/")


current = WorkingDirectory()


def platform() -> str:
    """Such as linux-x86_64 or darwin-arm64."""
    return f"{sys.platform}-{os.uname().machine}"
