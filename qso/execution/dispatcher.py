"""The scheduler's hands: carries events and instructions between it, a pool and the clients."""

import itertools
import math
import threading
import time
import traceback
from collections import Counter, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from qso.core.messages import (
    Abort,
    Attempt,
    Gone,
    Hello,
    Load,
    Needs,
    Notice,
    Order,
    Package,
    Reply,
    Report,
    Terms,
)
from qso.execution import events as ev
from qso.execution.pools.base import Demand, Pool
from qso.execution.scheduler import Scheduler

FAILED_STARTS = 5
"""With no worker held, this many failures in a row to start one end the jobs."""
PATIENCE = 10.0
"""Seconds without a worker before a job is told what it waits for."""


class JobStatus(NamedTuple):
    name: str
    running: int
    unfinished: int
    finished: int


class Status(NamedTuple):
    workers: dict[str, int]  # by host
    starting: int
    jobs: list[JobStatus]


@dataclass
class _Job:
    name: str
    terms: Terms
    package: Package
    deliver: Callable[[Report], None]
    unfinished: int = 0
    finished: int = 0
    peak: int = 0
    remind_at: float = math.inf
    shortage: str = ""


class Dispatcher:
    """`open`, `submit`, `close` and `status` may be called from any thread. The work is done in `turn`."""

    def __init__(self, pool: Pool, needs: Needs, idle_timeout: float | None = None) -> None:
        self.pool = pool
        self._scheduler = Scheduler()
        self._commands: deque[Callable[[], None]] = deque()
        self._numbers = itertools.count()
        self._jobs: dict[int, _Job] = {}
        self._starting: dict[int, Needs] = {}
        self._held: dict[int, tuple[Needs, str]] = {}
        self._demands = [Demand(needs, 0)]  # kept when the jobs end, so that workers stay warm
        self._epoch = time.time() - time.monotonic()
        self._idle_timeout = idle_timeout or math.inf
        self._release_at = self._now() + self._idle_timeout
        self._scale_at = 0.0
        self._failed_starts = 0
        self._pause_until = 0.0
        self._thread: threading.Thread | None = None
        self._ending: Abort | None = None
        self._lock = threading.Lock()

    def open(self, name: str, terms: Terms, package: Package, deliver: Callable[[Report], None]) -> int:
        number = next(self._numbers)
        self._command(partial(self._open, number, _Job(name, terms, package, deliver)))
        return number

    def submit(self, job: int, orders: Sequence[Order]) -> None:
        self._command(partial(self._submit, job, orders))

    def close(self, job: int) -> None:
        self._command(partial(self._close, job))

    def status(self) -> Status:
        jobs = [
            JobStatus(job.name, self._scheduler.busy(number), job.unfinished, job.finished)
            for number, job in list(self._jobs.items())
        ]
        return Status(dict(Counter(host for _, host in list(self._held.values()))), len(self._starting), jobs)

    def start(self) -> None:
        """Take turns in a thread, so that workers are fed and replaced while the client computes."""
        self._thread = threading.Thread(target=self._serve, name="qso-master", daemon=True)
        self._thread.start()

    def stop(self) -> None:
        """End all jobs and workers."""
        self._ending = self._ending or Abort("the master was closed")
        self.pool.wake()
        if self._thread and self._thread is not threading.current_thread():
            self._thread.join()

    def turn(self) -> None:
        """Carry out the commands, then wait for one round of updates."""
        while self._commands:
            self._commands.popleft()()
        now = self._now()
        if self._scheduler.alarm <= now:
            self._handle(ev.Alarm())
        if self._scale_at <= now:
            self._scale(now)
        wait = min(self._scheduler.alarm, self._scale_at) - now
        if self.pool.poll(None if wait == math.inf else min(max(wait, 0.0), 3600.0), self._hear):
            self._scale_at = 0.0

    def _now(self) -> float:
        """The time of day, on a clock that never jumps."""
        return self._epoch + time.monotonic()

    def _serve(self) -> None:
        try:
            while not self._ending:
                self.turn()
        except Exception:
            self._ending = Abort(f"the master failed:\n{traceback.format_exc()}")
        with self._lock:
            while self._commands:
                self._commands.popleft()()
            for job in self._jobs.values():
                job.deliver(self._ending)
            self._jobs.clear()
        self.pool.close()

    def _command(self, command: Callable[[], None]) -> None:
        with self._lock:
            self._commands.append(command)
            if self._ending and self._thread and not self._jobs:  # no turn will come to run it
                self._commands.pop()()
        self.pool.wake()

    def _open(self, number: int, job: _Job) -> None:
        if self._ending:
            job.deliver(self._ending)
        else:
            self._jobs[number] = job
            self._handle(ev.Opened(number, job.terms))

    def _submit(self, number: int, orders: Sequence[Order]) -> None:
        if not self._ending and (job := self._jobs.get(number)):
            job.unfinished += len(orders)
            if job.unfinished > job.peak or not self._held:
                job.peak, self._scale_at = max(job.peak, job.unfinished), 0.0
            self._release_at = self._now() + self._idle_timeout
            self._handle(ev.Submitted(number, orders))

    def _close(self, number: int) -> None:
        if not self._ending and number in self._jobs:
            del self._jobs[number]
            self._scale_at = 0.0
            self._handle(ev.Closed(number))

    def _handle(self, event: ev.Event) -> None:
        for instruction in self._scheduler.handle(event, self._now()):
            match instruction:
                case ev.Assign(worker, request):
                    self.pool.send(worker, request)
                case ev.Tell(number, report):
                    self._deliver(self._jobs[number], report)
                case ev.Equip(worker, number, forget):
                    self.pool.send(worker, Load(self._jobs[number].package, forget))
                case ev.Dismiss(worker):
                    del self._held[worker]
                    self.pool.stop(worker)
                    self._scale_at = 0.0

    def _deliver(self, job: _Job, report: Report) -> None:
        if isinstance(report, Attempt) and report.final:
            job.unfinished -= 1
            job.finished += 1
            self._release_at = self._now() + self._idle_timeout
        job.deliver(report)

    def _hear(self, worker: int, reply: Reply) -> None:
        if isinstance(reply, Hello):
            needs = self._starting.pop(worker)
            self._held[worker] = (needs, reply.host)
            self._failed_starts = 0
            self._handle(ev.Joined(worker, needs, reply))
        elif isinstance(reply, Gone) and worker in self._starting:
            self._failed_to_start(worker, reply)
        else:
            self._handle(ev.Heard(worker, reply))

    def _failed_to_start(self, worker: int, gone: Gone) -> None:
        del self._starting[worker]
        self.pool.stop(worker)
        self._scale_at, now = 0.0, self._now()
        if now >= self._pause_until and gone.cause.kind != "lost":  # workers that fail together count once
            self._failed_starts += 1
            self._pause_until = now + 0.05 * 2 ** min(self._failed_starts, 9)
        if self._failed_starts >= FAILED_STARTS and not self._held:
            for number, job in list(self._jobs.items()):
                job.deliver(Abort(f"no worker can be started: {gone.cause.message}"))
                self._close(number)

    def _scale(self, now: float) -> None:
        """Start and stop workers until there are as many as the pool plans for."""
        if any(job.unfinished for job in self._jobs.values()):
            self._release_at = now + self._idle_timeout
        wishes = [Demand(job.terms.needs, job.peak) for job in self._jobs.values()]
        self._demands = wishes or [Demand(demand.needs, 0) for demand in self._demands]
        plan = self.pool.plan(self._demands) if now < self._release_at else {}
        self._handle(ev.Limited(plan))

        held = Counter(needs for needs, _ in self._held.values())
        missing = Counter(plan)
        missing.subtract(held)
        for worker, needs in list(self._starting.items()):
            if missing[needs] > 0:
                missing[needs] -= 1
            else:
                del self._starting[worker]
                self.pool.stop(worker)
        for needs in missing.elements() if now >= self._pause_until else ():
            worker = next(self._numbers)
            self._starting[worker] = needs
            self.pool.start(worker, needs)

        for job in self._jobs.values():
            self._remind(job, now, waiting=bool(job.unfinished) and not held[job.terms.needs])
        times = (self._release_at, self._pause_until, *(job.remind_at for job in self._jobs.values()))
        self._scale_at = min((at for at in times if at > now), default=math.inf)

    def _remind(self, job: _Job, now: float, waiting: bool) -> None:
        if not waiting:
            job.remind_at, job.shortage = math.inf, ""
        elif job.remind_at == math.inf:
            job.remind_at = now + (PATIENCE if self.pool.slots(job.terms.needs) else 0.5)
        elif job.remind_at <= now:
            job.remind_at = now + PATIENCE
            if (shortage := self.pool.shortage(job.terms.needs)) != job.shortage:
                job.shortage = shortage
                job.deliver(Notice(f"waiting for {shortage}"))
