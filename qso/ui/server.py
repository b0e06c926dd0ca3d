"""Serve the page on loopback until the process is interrupted."""

import errno
import logging
import secrets
import socket
from collections.abc import Callable
from pathlib import Path

from waitress.server import create_server

from qso.core.errors import ProblemError
from qso.ui.app import create_app
from qso.ui.folder import Folder

HOST = "127.0.0.1"
USUAL_PORT = 8765

_THREADS = 8  # a browser makes up to six requests at once


def serve(root: Path, port: int | None, announce: Callable[[str], object]) -> None:
    """Without a `port` it takes the usual one, or else any that is free. `announce` gets the address."""
    if not root.is_dir():
        raise ProblemError(f"{root} is no folder")
    logging.getLogger("waitress.queue").setLevel(logging.ERROR)  # a short queue is no news
    token = secrets.token_hex(24)
    with _listener(port) as listener:
        server = create_server(
            create_app(Folder(root), token), sockets=[listener], threads=_THREADS, ident="qso"
        )
        announce(f"http://{HOST}:{listener.getsockname()[1]}/{token}/")
        server.run()


def _listener(port: int | None) -> socket.socket:
    try:
        return socket.create_server((HOST, USUAL_PORT if port is None else port))
    except OSError as error:
        if port is None:
            return _listener(0)
        cause = "is in use" if error.errno == errno.EADDRINUSE else f"cannot be used: {error.strerror}"
        raise ProblemError(f"--port: {port} {cause}; choose another") from error
