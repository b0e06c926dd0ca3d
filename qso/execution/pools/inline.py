"""A pool of one: the calling thread."""

from collections import deque
from collections.abc import Sequence

from qso import worker as work
from qso.core.messages import Load, Loaded, Needs, Request
from qso.execution.pools.base import Demand, Listener
from qso.simulators.exits import exit_is_an_error
from qso.simulators.function import Simulator


class InlinePool:
    """Runs a simulation inside `poll`. The simulator is never pickled, so it may be anything."""

    def __init__(self, simulator: Simulator) -> None:
        self._simulator = simulator
        self._inbox: deque[tuple[int, Request | None]] = deque()

    def slots(self, needs: Needs) -> int:
        return 1

    def plan(self, demands: Sequence[Demand]) -> dict[Needs, int]:
        return {demand.needs: 1 for demand in demands}

    def shortage(self, needs: Needs) -> str:
        return "this process"

    def start(self, worker: int, needs: Needs) -> None:
        self._inbox.append((worker, None))

    def stop(self, worker: int) -> None:
        self._inbox.clear()

    def send(self, worker: int, request: Request) -> None:
        self._inbox.append((worker, request))

    def poll(self, timeout: float | None, listener: Listener) -> bool:
        if self._inbox:
            worker, request = self._inbox.popleft()
            if request is None:
                listener(worker, work.hello())
            elif isinstance(request, Load):
                listener(worker, Loaded())
            else:
                with exit_is_an_error():
                    done = work.simulate(self._simulator, request, lambda saved: listener(worker, saved))
                listener(worker, done)
        return False

    def wake(self) -> None:
        """`poll` never waits."""

    def close(self) -> None:
        self._inbox.clear()
