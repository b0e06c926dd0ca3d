"""A client's side of one job: send a batch, and wait until each task has its result."""

import itertools
import logging
import queue
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Protocol

from qso.core.errors import SimulationError
from qso.core.messages import (
    Abort,
    Attempt,
    Checkpoint,
    Failure,
    Needs,
    Notice,
    Order,
    Package,
    Report,
    Task,
    Terms,
)
from qso.execution.dispatcher import Dispatcher
from qso.execution.pools.base import Pool
from qso.execution.pools.inline import InlinePool
from qso.simulators.function import Simulator

log = logging.getLogger("qso")

Receiver = Callable[[list[Report]], None]
Updates = list[tuple[Task, Attempt | Checkpoint]]


class LinkLost(Exception):
    """The master is gone, and with it what it knew of the job."""


class Link(Protocol):
    """The line between one job and a master."""

    def submit(self, orders: Sequence[Order]) -> None: ...

    def collect(self, receive: Receiver) -> None:
        """Wait for reports and pass them on, all that are there at once."""

    def close(self) -> None: ...


class ThreadLink:
    """To a dispatcher that runs in a thread of this process."""

    def __init__(self, dispatcher: Dispatcher, name: str, terms: Terms, package: Package) -> None:
        self._dispatcher = dispatcher
        self._inbox: queue.SimpleQueue[Report] = queue.SimpleQueue()
        self._job = dispatcher.open(name, terms, package, self._inbox.put)

    def submit(self, orders: Sequence[Order]) -> None:
        self._dispatcher.submit(self._job, orders)

    def collect(self, receive: Receiver) -> None:
        receive(self.reports(timeout=0.1))  # a signal may land on another thread, or a time limit come

    def reports(self, timeout: float) -> list[Report]:
        reports = []
        with suppress(queue.Empty):
            reports.append(self._inbox.get(timeout=timeout))
            while True:
                reports.append(self._inbox.get_nowait())
        return reports

    def close(self) -> None:
        self._dispatcher.close(self._job)


class InlineLink:
    """To a dispatcher of its own, which works only while the client waits."""

    def __init__(self, simulator: Simulator, terms: Terms) -> None:
        self._dispatcher = Dispatcher(InlinePool(simulator), terms.needs)
        self._receive: Receiver = lambda reports: None
        unpacked = Package("", b"", "", (), {}, None)
        self._job = self._dispatcher.open("", terms, unpacked, lambda report: self._receive([report]))

    def submit(self, orders: Sequence[Order]) -> None:
        self._dispatcher.submit(self._job, orders)

    def collect(self, receive: Receiver) -> None:
        self._receive = receive
        self._dispatcher.turn()

    def close(self) -> None:
        self._dispatcher.pool.close()


class OwnPool:
    """Scheduling in a thread of this process."""

    def __init__(self, pool: Pool, needs: Needs, idle_timeout: float | None) -> None:
        self._dispatcher = Dispatcher(pool, needs, idle_timeout)
        self._dispatcher.start()

    def slots(self, needs: Needs) -> int:
        return self._dispatcher.pool.slots(needs)

    def link(self, name: str, terms: Terms, package: Package) -> Link:
        return ThreadLink(self._dispatcher, name, terms, package)

    def close(self) -> None:
        self._dispatcher.stop()


class Session:
    """One simulator's use of a master. It links up with the first batch, and again if the master dies."""

    def __init__(self, connect: Callable[[Task | None], Link]) -> None:
        self._connect = connect
        self.known_good: Task | None = None
        self._link: Link | None = None
        self._numbers = itertools.count()
        self._pending: dict[int, Order] = {}
        self._unsent: list[Order] = []

    def run(self, tasks: Sequence[Task], listen: Callable[[Updates], None]) -> None:
        """Submit these, and collect until every task has a final attempt."""
        self.submit(tasks, {})
        while self._pending:
            self.collect(listen)

    def submit(self, tasks: Sequence[Task], checkpoints: Mapping[Task, bytes]) -> None:
        orders = [Order(next(self._numbers), task, checkpoints.get(task)) for task in tasks]
        self._pending |= {order.number: order for order in orders}
        self._unsent += orders

    def collect(self, listen: Callable[[Updates], None]) -> None:
        """Wait briefly, and tell `listen` of the attempts and checkpoints that have come."""
        try:
            self._link = self._link or self._connect(self.known_good)
            if self._unsent:
                orders, self._unsent = self._unsent, []
                self._link.submit(orders)
            self._link.collect(lambda reports: self._receive(reports, listen))
        except LinkLost as loss:
            log.warning("%s; going on from the %d unfinished simulations", loss, len(self._pending))
            self.close()
            self._unsent = list(self._pending.values())

    def cancel(self) -> None:
        """Give up the unfinished simulations."""
        if self._pending:
            self._pending, self._unsent = {}, []
            self.close()

    def close(self) -> None:
        if self._link:
            link, self._link = self._link, None
            link.close()

    def _receive(self, reports: list[Report], listen: Callable[[Updates], None]) -> None:
        updates: Updates = []
        abort = None
        for report in reports:
            if isinstance(report, Notice):
                log.warning("%s", report.text)
            elif isinstance(report, Abort):
                abort = abort or report
            elif order := self._pending.get(report.number):
                updates.append((order.task, report))
                if isinstance(report, Checkpoint):
                    self._pending[report.number] = order._replace(checkpoint=report.state)
                elif report.final:
                    del self._pending[report.number]
                    self.known_good = self.known_good if isinstance(report.outcome, Failure) else order.task
        if updates:
            listen(updates)
        if abort:
            raise SimulationError(abort.reason)
