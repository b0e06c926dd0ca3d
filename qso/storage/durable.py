"""Make a write outlast a power cut."""

import fcntl
import os
from contextlib import suppress
from typing import IO


def flush(file: IO[bytes]) -> None:
    """On macOS `fsync` leaves the data in the drive's cache."""
    file.flush()
    os.fsync(file.fileno())
    if full := getattr(fcntl, "F_FULLFSYNC", None):
        with suppress(OSError):  # not every file system has it
            fcntl.fcntl(file, full)
