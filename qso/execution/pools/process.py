"""One worker process under its guard, seen from the process that started it."""

import json
import math
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
from contextlib import suppress
from multiprocessing import Pipe
from pathlib import Path

from qso.core.messages import Failure, Gone, Hello, Reply, Request
from qso.formats.text import printable

_THREAD_LIMITS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMEXPR_NUM_THREADS",
)
_START = "import sys; sys.path.append(sys.argv.pop()); from qso.execution.pools.guard import main; main()"


class WorkerProcess:
    """A fresh interpreter, not a multiprocessing child: that would run the user's script again.

    With `detach`, the guard is no child of this process, for hosts such as Ray that kill their
    children outright and so would give it no time to clean up.
    """

    def __init__(self, cpus: float = 1.0, detach: bool = False) -> None:
        self.connection, theirs = Pipe()
        self._lifeline, lifeline = socket.socketpair()
        self._scratch = tempfile.mkdtemp(prefix="qso-")
        self._pid: int | None = None
        threads = os.environ.get("OMP_NUM_THREADS", str(math.ceil(cpus)))
        descriptors = (theirs.fileno(), lifeline.fileno())
        arguments = (*descriptors, int(detach), self._scratch, Path(__file__).parents[3])
        with theirs, lifeline:
            self._guard = subprocess.Popen(
                [sys.executable, "-P", "-c", _START, *map(str, arguments)],
                env=dict.fromkeys(_THREAD_LIMITS, threads) | dict(os.environ),
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                pass_fds=descriptors,
                start_new_session=True,  # Ctrl-C is for the master alone
            )

    def send(self, request: Request) -> None:
        with suppress(OSError):  # a dead worker is reported by `receive`
            self.connection.send(request)

    def receive(self) -> Reply:
        try:
            reply: Reply = self.connection.recv()
        except (EOFError, OSError):
            return Gone(Failure("crash", self._last_words()))
        if isinstance(reply, Hello):
            self._pid = int(reply.name.rpartition(":")[2])
        return reply

    def kill(self) -> None:
        """Have the guard kill the whole process tree. Returns at once."""
        with suppress(OSError):
            self._lifeline.shutdown(socket.SHUT_WR)

    def ended(self) -> bool:
        return self._guard.poll() is not None

    def close(self) -> None:
        """Kill the process tree, and wait until it is gone."""
        self.kill()
        with suppress(subprocess.TimeoutExpired):
            self._guard.wait(10)
        self.connection.close()
        self._lifeline.close()
        shutil.rmtree(self._scratch, ignore_errors=True)

    def _last_words(self) -> str:
        self._lifeline.settimeout(10)
        try:
            with self._lifeline.makefile("rb") as lifeline:
                status, output = json.load(lifeline)
        except (OSError, ValueError):  # the guard itself was killed, so its work is left to us
            with suppress(OSError):
                if self._pid:
                    os.killpg(self._pid, signal.SIGKILL)
            status, output = None, ""
        if status is None:
            cause = "was killed"
        elif status < 0:
            cause = f"was killed by signal {-status} ({signal.strsignal(-status)})"
        else:
            cause = f"exited with status {status}"
        return f"the worker {cause}" + (
            f"\nIts last output:\n{printable(output.rstrip())}" if output.strip() else ""
        )
