"""The master as a service on a Ray cluster (thesis §3.4), and a client's way to it.

The service keeps nothing that matters: a client knows which of its tasks are unfinished, and
sends them again to whichever master there is after a failure.
"""

import os
import socket
import threading
import time
import uuid
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from typing import Any

from qso.core.errors import QsoError
from qso.core.messages import Needs, Order, Package, Report, Terms
from qso.execution.dispatcher import Dispatcher
from qso.execution.pools.ray.connection import connected
from qso.execution.pools.ray.detached import DetachedActor, Unreachable
from qso.execution.pools.ray.pool import RayPool
from qso.execution.session import Link, LinkLost, OwnPool, Receiver, ThreadLink
from qso.version import __version__

LEASE = 10.0
"""Seconds of a client's silence after which its share goes to the others. It may come back."""
_RESTART_SECONDS = 120.0


class Service:
    """Runs in the detached actor, where several threads call it."""

    def __init__(self, workers: int | None, idle_timeout: float | None) -> None:
        self._started = time.time()
        self._dispatcher = Dispatcher(RayPool(workers), Needs(), idle_timeout)
        self._dispatcher.start()
        self._links: dict[str, ThreadLink] = {}
        self._heard: dict[str, float] = {}
        threading.Thread(target=self._expire, daemon=True).start()

    def version(self) -> str:
        return __version__

    def slots(self, needs: Needs) -> int:
        return self._dispatcher.pool.slots(needs)

    def open(self, ticket: str, name: str, terms: Terms, package: Package) -> None:
        self._links[ticket] = ThreadLink(self._dispatcher, name, terms, package)
        self._heard[ticket] = time.monotonic()

    def exchange(self, ticket: str, orders: Sequence[Order]) -> list[Report] | None:
        """Take new orders and wait a little for reports. None means that the ticket is not known."""
        if (link := self._links.get(ticket)) is None:
            return None
        self._heard[ticket] = time.monotonic()
        if orders:
            link.submit(orders)
        return link.reports(timeout=1.0)

    def close(self, ticket: str) -> None:
        self._heard.pop(ticket, None)
        if link := self._links.pop(ticket, None):
            link.close()

    def status(self) -> dict[str, Any]:
        workers, starting, jobs = self._dispatcher.status()
        return {
            "version": __version__,
            "host": socket.gethostname(),
            "pid": os.getpid(),
            "seconds": time.time() - self._started,
            "workers": workers,
            "starting": starting,
            "studies": [job._asdict() for job in jobs],
        }

    def _expire(self) -> None:
        while True:
            time.sleep(1)
            for ticket, heard in list(self._heard.items()):
                if time.monotonic() - heard > LEASE:
                    self.close(ticket)


class ServiceLink:
    def __init__(self, service: DetachedActor, name: str, terms: Terms, package: Package) -> None:
        self._service, self._ticket = service, uuid.uuid4().hex
        self._orders: list[Order] = []
        service.call(
            "open", self._ticket, f"{name} from {socket.gethostname()}:{os.getpid()}", terms, package
        )

    def submit(self, orders: Sequence[Order]) -> None:
        self._orders += orders

    def collect(self, receive: Receiver) -> None:
        orders, self._orders = self._orders, []
        try:
            reports = self._service.call("exchange", self._ticket, orders)
        except Unreachable:
            raise LinkLost("the master has died or was stopped") from None
        if reports is None:
            raise LinkLost("the master was restarted, or heard nothing from this run for too long")
        receive(reports)

    def close(self) -> None:
        with suppress(Unreachable):
            self._service.call("close", self._ticket, timeout=2)


class Cluster:
    """A client's backend on Ray: the cluster's service while there is one, and else a pool of its own."""

    def __init__(self, address: str, needs: Needs, workers: int | None, idle_timeout: float | None) -> None:
        self._needs, self._workers, self._idle_timeout = needs, workers, idle_timeout
        self._own: OwnPool | None = None
        with ExitStack() as self._cleanup:
            self._cleanup.enter_context(connected(address))
            self._master()
            self._cleanup = self._cleanup.pop_all()

    def slots(self, needs: Needs) -> int:
        while isinstance(master := self._master(), DetachedActor):
            with suppress(Unreachable):
                slots: int = master.call("slots", needs)
                return min(slots, self._workers or slots)
        return master.slots(needs)

    def link(self, name: str, terms: Terms, package: Package) -> Link:
        while isinstance(master := self._master(), DetachedActor):
            with suppress(Unreachable):
                return ServiceLink(master, name, terms, package)
        return master.link(name, terms, package)

    def close(self) -> None:
        self._cleanup.close()

    def _master(self) -> DetachedActor | OwnPool:
        if self._own is None:
            if service := _answering():
                if (version := service.call("version")) != __version__:
                    raise QsoError(f"the cluster's master is qso {version}, not {__version__}; restart it")
                return service
            self._own = OwnPool(RayPool(self._workers), self._needs, self._idle_timeout)
            self._cleanup.callback(self._own.close)
        return self._own


def start(address: str, workers: int | None, idle_timeout: float | None) -> bool:
    """Returns whether it had to be started."""
    with connected(address):
        if _answering():
            return False
        try:
            DetachedActor.start(Service, workers, idle_timeout).call("version")
        except Unreachable as error:
            raise QsoError(f"the master did not start; is qso installed on the head node?\n{error}") from None
        return True


def status(address: str) -> dict[str, Any] | None:
    with connected(address):
        service = _answering()
        return service.call("status") if service else None


def stop(address: str) -> bool:
    """Returns whether it was running."""
    with connected(address):
        if service := DetachedActor.find():
            service.kill()
        return service is not None


def _answering() -> DetachedActor | None:
    """The service, once Ray has restarted it if it died; None if there is none."""
    give_up = time.monotonic() + _RESTART_SECONDS
    while service := DetachedActor.find():
        try:
            service.call("version", timeout=10)
            return service
        except Unreachable as error:
            if time.monotonic() > give_up:
                raise QsoError(
                    f"the cluster's master does not answer; try `qso master stop`\n{error}"
                ) from None
            time.sleep(0.2)
    return None
