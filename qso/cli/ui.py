"""`qso ui`."""

import signal
from importlib.util import find_spec
from pathlib import Path

from qso.core.errors import QsoError, listed

_NEEDED = ("flask", "tomlkit", "waitress")


def serve_page(folder: Path, port: int | None) -> None:
    if missing := [name for name in _NEEDED if not find_spec(name)]:
        raise QsoError(f'the page needs {listed(missing)}; install qso\'s extra `ui`: pip install ".[ui]"')
    from qso.ui.server import serve

    def announce(address: str) -> None:
        print(f"Open {address}\nCtrl-C ends this server. The runs that it started go on.", flush=True)

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    serve(folder, port, announce)
