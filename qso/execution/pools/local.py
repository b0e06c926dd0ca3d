"""Worker processes on this machine."""

import os
from collections.abc import Sequence

from qso.core.messages import Failure, Gone, Needs, Request
from qso.execution.pools.base import Demand, Listener
from qso.execution.pools.process import WorkerProcess
from qso.execution.pools.selector import Selector


def core_count() -> int:
    """The cores that this process may use, which under a batch system is fewer than there are."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class LocalPool:
    def __init__(self, size: int) -> None:
        self._size = size
        self._workers: dict[int, WorkerProcess] = {}
        self._dying: list[WorkerProcess] = []
        self._stillborn: dict[int, Gone] = {}
        self._selector = Selector()

    def slots(self, needs: Needs) -> int:
        return self._size

    def plan(self, demands: Sequence[Demand]) -> dict[Needs, int]:
        return {demand.needs: self._size for demand in demands}

    def shortage(self, needs: Needs) -> str:
        return "a worker process to start"

    def start(self, worker: int, needs: Needs) -> None:
        try:
            process = self._workers[worker] = WorkerProcess(needs.cpus)
        except OSError as error:
            self._stillborn[worker] = Gone(Failure("crash", f"no process can be started: {error}"))
            self.wake()
        else:
            self._selector.watch(process.connection, worker)

    def stop(self, worker: int) -> None:
        self._stillborn.pop(worker, None)
        if process := self._workers.pop(worker, None):
            self._selector.unregister(process.connection)
            process.kill()
            self._dying.append(process)

    def send(self, worker: int, request: Request) -> None:
        self._workers[worker].send(request)

    def poll(self, timeout: float | None, listener: Listener) -> bool:
        if self._dying:
            timeout = 0.1 if timeout is None else min(timeout, 0.1)
        for worker in self._selector.ready(timeout):
            if process := self._workers.get(worker):
                listener(worker, process.receive())
        while self._stillborn:
            listener(*self._stillborn.popitem())
        for process in [process for process in self._dying if process.ended()]:
            process.close()
            self._dying.remove(process)
        return False

    def wake(self) -> None:
        self._selector.wake()

    def close(self) -> None:
        for worker in list(self._workers):
            self.stop(worker)
        for process in self._dying:
            process.close()
        self._selector.close()
