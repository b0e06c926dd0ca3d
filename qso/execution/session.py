"""A client's side of one job: send a batch, and wait until each task has its result."""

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
        receive(self.reports(timeout=1.0))  # not for ever: a signal may land on another thread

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
        self._submitted = 0

    def run(
        self,
        tasks: Sequence[Task],
        listen: Callable[[Updates], None],
        checkpoints: Mapping[Task, bytes] | None = None,
    ) -> None:
        """Tell `listen` of each attempt and checkpoint as it comes, until every task has a final attempt."""
        saved = checkpoints or {}
        pending = {n: Order(n, task, saved.get(task)) for n, task in enumerate(tasks, self._submitted)}
        self._submitted += len(tasks)
        while pending:
            try:
                self._link = self._link or self._connect(self.known_good)
                self._link.submit(list(pending.values()))
                while pending:
                    self._link.collect(lambda reports: self._receive(reports, pending, listen))
            except LinkLost as loss:
                log.warning("%s; going on from the %d unfinished simulations", loss, len(pending))
                self.close()

    def close(self) -> None:
        if self._link:
            link, self._link = self._link, None
            link.close()

    def _receive(
        self, reports: list[Report], pending: dict[int, Order], listen: Callable[[Updates], None]
    ) -> None:
        updates: Updates = []
        abort = None
        for report in reports:
            if isinstance(report, Notice):
                log.warning("%s", report.text)
            elif isinstance(report, Abort):
                abort = abort or report
            elif order := pending.get(report.number):
                updates.append((order.task, report))
                if isinstance(report, Checkpoint):
                    pending[report.number] = order._replace(checkpoint=report.state)
                elif report.final:
                    del pending[report.number]
                    self.known_good = self.known_good if isinstance(report.outcome, Failure) else order.task
        if updates:
            listen(updates)
        if abort:
            raise SimulationError(abort.reason)
