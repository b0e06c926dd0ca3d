"""What the master asks of a pool."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from qso.core.messages import Needs, Reply, Request

Listener = Callable[[int, Reply], None]
"""Takes a worker's number and its message."""


class Demand(NamedTuple):
    """One job's wish for workers."""

    needs: Needs
    tasks: int


class Pool(Protocol):
    """All methods but `wake` and `slots` are called from one thread."""

    def slots(self, needs: Needs) -> int:
        """How many workers of this kind there is room for now."""

    def plan(self, demands: Sequence[Demand]) -> dict[Needs, int]:
        """How many workers of each kind to hold."""

    def shortage(self, needs: Needs) -> str:
        """Why there is no worker of this kind yet."""

    def start(self, worker: int, needs: Needs) -> None:
        """Start a worker. It will say Hello, or be Gone."""

    def stop(self, worker: int) -> None:
        """Kill a worker and all that it started. No more is heard of it."""

    def send(self, worker: int, request: Request) -> None: ...

    def poll(self, timeout: float | None, listener: Listener) -> bool:
        """Wait for messages and pass them on. Returns whether the room for workers has changed."""

    def wake(self) -> None:
        """Make `poll` return."""

    def close(self) -> None: ...
