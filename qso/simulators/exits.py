"""Keep compiled code that calls exit(0), as Fortran's STOP does, from ending a run as a success.

A worker's death is noticed by its master. This is for simulations in the master's own process.
"""

import atexit
import ctypes
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

_MESSAGE = (
    b"qso: compiled code in the simulator called exit, which ends this process before the run is finished. "
    b"Use workers=1 or more, and only that simulation will fail.\n"
)
_simulating: list[int] = []  # the id of this process, for each simulation that is running in it


@contextmanager
def exit_is_an_error() -> Iterator[None]:
    _install()
    _simulating.append(os.getpid())
    try:
        yield
    finally:
        _simulating.pop()


def _on_exit(_: object) -> None:
    if os.getpid() in _simulating:  # a child that the simulator forked may end as it likes
        os.write(2, _MESSAGE)
        os._exit(1)


@cache
def _install() -> object:
    """Returns the handler, which the cache keeps alive."""
    libc = ctypes.CDLL(None)
    if not hasattr(libc, "gnu_get_libc_version"):  # elsewhere a handler cannot be taken off again
        return None
    handler = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(_on_exit)
    libc["__cxa_atexit"](handler, None, handler)

    @atexit.register
    def remove() -> None:  # C runs its handlers after the interpreter is gone
        _simulating.clear()
        libc["__cxa_finalize"](handler)

    return handler
