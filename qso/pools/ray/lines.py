"""A direct socket from each actor to the pool, for the common case: a point out, and its outputs back.

A Ray call costs a millisecond or two of CPU, ten times what all else in the master does for a task.
A line carries only JSON, and opens with a secret that came through Ray. All else goes through Ray:
simulators, checkpoints and errors, and everything where a firewall lets no line be made.
"""

import json
import resource
import secrets
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from qso.messages import Done, Failure, Gone, Simulate, Task
from qso.pools.switchboard import Switchboard

_LONGEST_REQUEST = 8000  # fits any socket's buffer, so that sending never waits for a host that is gone
_GREETING_SECONDS = 10.0


class Invitation(NamedTuple):
    host: str
    port: int
    secret: str


def answer_calls(invitation: Invitation, simulate: Callable[[Simulate], Done | None]) -> None:
    """The actor's end. `simulate` gives None if its reply has to be fetched through Ray."""
    with suppress(OSError), socket.create_connection(invitation[:2], timeout=_GREETING_SECONDS) as line:
        line.settimeout(None)
        _tune(line)
        line.sendall(f"{invitation.secret}\n".encode())
        for request in line.makefile("rb"):
            simulator, x, seed, replication = json.loads(request)
            done = simulate(Simulate(simulator, Task(tuple(x), seed, replication), None))
            line.sendall(json.dumps(done).encode() + b"\n")


@dataclass(eq=False)
class _Line:
    socket: socket.socket
    opened: float
    worker: int | None = None
    received: bytearray = field(default_factory=bytearray)
    busy: bool = False


class Lines:
    """The pool's end."""

    def __init__(self, switchboard: Switchboard, host: str) -> None:
        self._switchboard = switchboard
        self._listener = socket.create_server(
            (host, 0), family=socket.AF_INET6 if ":" in host else socket.AF_INET
        )
        self._listener.setblocking(False)
        self._secrets: dict[int, str] = {}
        self._strangers: list[_Line] = []
        self._lines: dict[int, _Line] = {}
        self._room = resource.getrlimit(resource.RLIMIT_NOFILE)[0] // 2
        switchboard.watch(self._listener, self._listener)

    def invite(self, worker: int) -> Invitation:
        secret = self._secrets[worker] = secrets.token_hex(16)
        host, port, *_ = self._listener.getsockname()
        return Invitation(host, port, f"{worker} {secret}")

    def send(self, worker: int, request: Simulate) -> bool:
        """Returns whether the request could go this way."""
        line = self._lines.get(worker)
        if line is None or request.checkpoint is not None:
            return False
        if len(data := json.dumps([request.simulator, *request.task]).encode()) > _LONGEST_REQUEST:
            return False
        line.busy = True
        with suppress(OSError):  # reading reports a broken line
            line.socket.sendall(data + b"\n")
        return True

    def read(self, source: _Line | socket.socket) -> Iterator[tuple[int, Done | Gone | None]]:
        """What has come from a source that is ready. None is a reply to be fetched through Ray."""
        if not isinstance(source, _Line):
            self._accept()
            return
        data = b""
        with suppress(OSError):
            data = source.socket.recv(1 << 16)
        source.received += data
        if source.worker is None:
            self._greet(source, hung_up=not data)
        elif not data and source.worker in self._lines:
            self.drop(source.worker)
            if source.busy:
                yield source.worker, Gone(Failure("lost", "the worker's actor or node was lost"))
        elif data.endswith(b"\n"):
            reply, source.received, source.busy = json.loads(source.received), bytearray(), False
            yield source.worker, reply and Done(*reply)

    def drop(self, worker: int) -> None:
        self._secrets.pop(worker, None)
        if line := self._lines.pop(worker, None):
            self._hang_up(line)

    def close(self) -> None:
        for line in (*self._strangers, *self._lines.values()):
            line.socket.close()
        self._listener.close()

    def _accept(self) -> None:
        for line in [line for line in self._strangers if time.monotonic() - line.opened > _GREETING_SECONDS]:
            self._greet(line, hung_up=True)
        with suppress(OSError):
            line = _Line(self._listener.accept()[0], time.monotonic())
            if 0 < self._room <= len(self._lines) + len(self._strangers):
                line.socket.close()
                return
            line.socket.setblocking(False)
            _tune(line.socket)
            self._strangers.append(line)
            self._switchboard.watch(line.socket, line)

    def _greet(self, line: _Line, hung_up: bool) -> None:
        if line not in self._strangers or not (hung_up or b"\n" in line.received or len(line.received) > 64):
            return
        self._strangers.remove(line)
        number, _, secret = bytes(line.received[:64]).strip().partition(b" ")
        expected = self._secrets.get(int(number)) if number.isdigit() else None
        if expected and not hung_up and secrets.compare_digest(secret, expected.encode()):
            line.worker, line.received = int(number), bytearray()
            self._lines[line.worker] = line
            del self._secrets[line.worker]
        else:
            self._hang_up(line)

    def _hang_up(self, line: _Line) -> None:
        self._switchboard.unregister(line.socket)
        line.socket.close()


def _tune(line: socket.socket) -> None:
    """Send at once, and keep firewalls from forgetting a line that is silent during a long simulation."""
    line.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    line.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    if hasattr(socket, "TCP_KEEPIDLE"):
        line.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, 30)
