"""A worker: holds simulators, and runs one simulation at a time."""

import os
import socket
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from pathlib import Path

import numpy as np

from qso.core.errors import QsoError
from qso.core.messages import Done, Failure, Hello, Load, Loaded, Outcome, Reply, Request, Saved, Simulate
from qso.core.outputs import UnusableOutputs
from qso.core.streams import Run
from qso.formats.text import printable
from qso.simulators import workdir
from qso.simulators.function import Simulator
from qso.simulators.workspace import Workspace

MAX_MESSAGE = 8000
"""Characters kept of a failure's message."""


def hello() -> Hello:
    host = socket.gethostname()
    return Hello(host, f"{host}:{os.getpid()}", workdir.platform())


def simulate(simulator: Simulator, request: Simulate, send: Callable[[Reply], None]) -> Done:
    """Run one simulation. Whatever goes wrong in it, Ctrl-C apart, is its outcome."""
    x, seed, replication = request.task
    run = Run(seed, replication, request.checkpoint, lambda state: send(Saved(state)))
    started = time.perf_counter()
    outcome: Outcome
    try:
        with _staying_in_folder():
            outcome = simulator.outcome(np.array(x), run)
    except UnusableOutputs as error:
        outcome = Failure("output", str(error))
    except QsoError as error:  # worded for the user already
        outcome = Failure("error", str(error))
    except (Exception, SystemExit) as error:
        outcome = Failure("error", _describe(error))
    if isinstance(outcome, Failure):
        outcome = outcome._replace(message=printable(outcome.message))
    return Done(outcome, time.perf_counter() - started, tuple(run._notes))


class Worker:
    """Answers the master's requests."""

    def __init__(self, send: Callable[[Reply], None], scratch: Path) -> None:
        self._send = send
        self._scratch = scratch
        self._workspaces: dict[str, Workspace] = {}
        self._entered: Workspace | None = None

    def answer(self, request: Request) -> None:
        if isinstance(request, Load):
            if request.forget:
                self._workspaces.pop(request.forget).discard()
            self._workspaces[request.package.key] = Workspace(request.package, self._scratch)
            self._load(request.package.key)  # if this fails, so will the simulation, which reports it
            self._send(Loaded())
        else:
            loaded = self._load(request.simulator)
            done = Done(loaded, 0.0) if isinstance(loaded, Failure) else simulate(loaded, request, self._send)
            sys.stdout.flush()
            self._send(done)

    def _load(self, key: str) -> Simulator | Failure:
        workspace = self._workspaces[key]
        try:
            if workspace is not self._entered:
                if self._entered:
                    self._entered.leave()
                self._entered = None
                workspace.enter()
                self._entered = workspace
            return workspace.simulator()
        except (Exception, SystemExit) as error:
            return Failure("load", f"the worker cannot load the simulator: {_describe(error)}")


def serve(descriptor: int, scratch: Path) -> None:
    """Work until the master hangs up. Waiting is a blocking read, and so costs no CPU."""
    with Connection(descriptor) as master, suppress(EOFError, ConnectionError):
        worker = Worker(master.send, scratch)
        master.send(hello())
        while True:
            worker.answer(master.recv())


@contextmanager
def _staying_in_folder() -> Iterator[None]:
    """A simulator that changes folder may crash before it changes back."""
    folder = None
    with suppress(OSError):
        folder = os.getcwd()
    try:
        yield
    finally:
        with suppress(OSError):
            if folder:
                os.chdir(folder)


def _describe(error: BaseException) -> str:
    """One line, then the traceback from where it leaves qso."""
    frames = error.__traceback__
    while frames and frames.tb_frame.f_globals.get("__name__", "").startswith("qso."):
        frames = frames.tb_next
    headline = f"{type(error).__name__}: {error}".partition("\n")[0].removesuffix(": ")[:500]
    details = "".join(traceback.format_exception(type(error), error, frames)) if frames else ""
    return f"{headline}\n{details[-MAX_MESSAGE:]}".rstrip()
