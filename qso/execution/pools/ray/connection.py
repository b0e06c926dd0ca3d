"""Join a Ray cluster, and leave it when the last user of the connection is done."""

import logging
import signal
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from urllib.parse import urlsplit

import ray

from qso.core.errors import QsoError

_lock = threading.Lock()
_users = 0
_ours = False


@contextmanager
def connected(address: str) -> Iterator[None]:
    """A connection that the program made itself is used as it is, and left open."""
    global _users, _ours
    with _lock:
        if not ray.is_initialized():
            _connect(address)
            _ours = True
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _ours and not _users:
                _ours = False
                ray.shutdown()


def _connect(address: str) -> None:
    handler = signal.getsignal(signal.SIGTERM)
    try:
        if "//" in address:
            raise ValueError("Ray Client is not supported; run qso on a node of the cluster")
        if address not in ("auto", "local"):  # Ray itself would go on trying for minutes
            parts = urlsplit(f"//{address}")
            if not (parts.hostname and parts.port):
                raise ValueError("write it as HOST:PORT, or auto")
            socket.create_connection((parts.hostname, parts.port), timeout=10).close()
        ray.init(address, logging_level=logging.ERROR)
    except (OSError, ValueError, RuntimeError, ray.exceptions.RayError) as error:
        cause = str(error)
        if "--address" in cause:  # Ray's advice names a flag that qso does not have
            cause = "none is running here; start one with `ray start --head`, or give its HOST:PORT"
        raise QsoError(f"cannot join a Ray cluster at {address!r}: {cause}") from error
    finally:
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, handler)  # Ray has put its own in place
