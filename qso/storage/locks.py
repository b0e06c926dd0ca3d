"""Who writes to a run directory, and who else has its journal open."""

import errno
import fcntl
import os
import time
from contextlib import suppress
from pathlib import Path

from qso.core.errors import JournalError, listed

_SHOWN = 80  # characters of a command line


def lock(directory: Path) -> int:
    """Become the directory's writer for as long as the returned descriptor is open, or this process lives."""
    try:
        directory.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(directory / "lock", os.O_RDWR | os.O_CREAT, 0o666)
    except OSError as error:
        raise JournalError(f"cannot write to the run directory {directory}: {error.strerror}") from error
    for _ in range(20):  # `has_writer` holds the lock for a moment
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno not in (errno.EAGAIN, errno.EACCES):
                os.close(descriptor)
                raise JournalError(
                    f"the file system of {directory} has no locks: {error.strerror}"
                ) from error
            time.sleep(0.025)
        else:
            with suppress(OSError):
                os.write(descriptor, f"process {os.getpid()} on {os.uname().nodename}".ljust(100).encode())
            return descriptor
    holder = os.read(descriptor, 100).decode(errors="replace").strip() or "another process"
    os.close(descriptor)
    raise JournalError(f"{directory} is in use by {holder}; wait for it, or choose another run directory")


def has_writer(directory: Path) -> bool:
    try:
        with (directory / "lock").open() as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno == errno.EAGAIN
    return False


def holders(file: Path) -> str:
    """In words: the other processes on this machine that have the file open."""
    import psutil

    found, target = [], os.path.realpath(file)
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            if process.pid != os.getpid() and any(own.path == target for own in process.open_files()):
                command = " ".join(" ".join(process.cmdline()).split())
                found.append(f"process {process.pid} ({command[:_SHOWN]})")
    return listed(found, 3) if found else "this process, another user's, or one on another machine"
