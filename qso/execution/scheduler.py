"""Who runs what: a pure state machine. Events and the time go in, and instructions come out.

Whatever workers do, each submitted task gets exactly one final attempt, unless its job ends first.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter, defaultdict, deque
from dataclasses import dataclass, field

from qso.core.messages import (
    Abort,
    Attempt,
    Checkpoint,
    Done,
    Failure,
    Gone,
    Hello,
    Loaded,
    Needs,
    Notice,
    Outcome,
    Saved,
    Simulate,
    Task,
    Terms,
)
from qso.execution import events as ev
from qso.execution.faults import STREAK, FailureHistory, Faults
from qso.execution.priority_queue import PriorityQueue

SIMULATORS_HELD = 8
"""How many simulators a worker keeps loaded."""
LOADING_ALLOWANCE = 600.0
"""Seconds added to a timeout while the worker loads the simulator."""
GRACE = 2.0
"""Seconds for which an attempt that is no longer wanted may run on, to spare a worker's restart."""
WORTH_A_COPY = 0.25
"""Delays of fewer seconds than this are jitter, and no reason for a copy."""

_CHECK = -1  # the number of a task that reruns a known good one


@dataclass(eq=False)
class _Worker:
    number: int
    needs: Needs
    hello: Hello
    pace: float  # its time for a task, relative to the job's typical time
    timings: int = 0
    simulators: list[str] = field(default_factory=list)
    attempt: _Attempt | None = None
    gone: bool = False


@dataclass(eq=False)
class _Task:
    job: _Job
    number: int
    task: Task
    checkpoint: bytes | None = None
    attempts: tuple[_Attempt, ...] = ()
    history: FailureHistory | None = None
    settled: bool = False

    @property
    def wanted(self) -> bool:
        return not self.settled and self.job.open


@dataclass(eq=False)
class _Attempt:
    task: _Task
    worker: _Worker
    started: float
    whole: bool  # from the beginning, so that its time tells the worker's pace
    deadline: float = math.inf

    def running(self) -> bool:
        return self.worker.attempt is self

    def alone(self) -> bool:
        """Whether it may be copied. After a timeout, the task itself is the likely straggler."""
        task = self.task
        return (
            task.attempts == (self,) and task.wanted and not (task.history and task.history.counts["timeout"])
        )


class _Job:
    def __init__(self, number: int, terms: Terms) -> None:
        self.number, self.terms = number, terms
        self.faults = Faults(terms)
        self.fresh: deque[_Task] = deque()
        self.retries: deque[_Task] = deque()
        self.running: dict[_Attempt, None] = {}
        self.oldest = PriorityQueue(_Attempt.alone)
        self.last_to_end = PriorityQueue(_Attempt.alone)
        self.typical: float | None = None  # seconds for a task at pace 1
        self.served = 0
        self.copies_from = 0.0  # the time
        self.notes: set[str] = set()
        self.checking = False
        self.open = True


class Scheduler:
    def __init__(self) -> None:
        self._jobs: dict[int, _Job] = {}
        self._workers: dict[int, _Worker] = {}
        self._idle: dict[Needs, PriorityQueue[_Worker]] = defaultdict(
            lambda: PriorityQueue(lambda w: not w.gone)
        )
        self._hosts: dict[Needs, Counter[str]] = defaultdict(Counter)
        self._held: Counter[Needs] = Counter()
        self._limits: dict[Needs, int] | None = None
        self._host_pace: dict[str, float] = {}
        self._deadlines = PriorityQueue(_Attempt.running)
        self._turns = itertools.count(1)
        self._out: list[ev.Instruction] = []
        self._now = 0.0
        self.alarm = math.inf
        """The time at which an Alarm is due, if no other event comes first."""

    def handle(self, event: ev.Event, now: float) -> list[ev.Instruction]:
        self._now, self._out, self.alarm = now, [], math.inf
        match event:
            case ev.Heard(number, reply) if number in self._workers:
                self._heard(self._workers[number], reply)
            case ev.Submitted(number, orders) if job := self._jobs.get(number):
                job.faults.submitted(orders)
                job.fresh.extend(_Task(job, *order) for order in orders)
            case ev.Opened(number, terms):
                self._jobs[number] = _Job(number, terms)
            case ev.Closed(number) if job := self._jobs.get(number):
                self._close(job)
            case ev.Joined(number, needs, hello):
                self._join(_Worker(number, needs, hello, self._host_pace.get(hello.host, 1.0)))
            case ev.Limited(limits):
                self._limits = limits
        self._enforce_deadlines()
        self._shed_workers()
        self._assign()
        for job in self._jobs.values():
            self._copy_stragglers(job)
        if due := self._deadlines.first():
            self.alarm = min(self.alarm, due[0])
        return self._out

    def busy(self, job: int) -> int:
        """How many workers a job has now."""
        return len(self._jobs[job].running) if job in self._jobs else 0

    # Workers come and go.

    def _join(self, worker: _Worker) -> None:
        self._workers[worker.number] = worker
        self._hosts[worker.needs][worker.hello.host] += 1
        self._held[worker.needs] += 1
        self._rest(worker)

    def _rest(self, worker: _Worker) -> None:
        self._idle[worker.needs].add(worker.pace, worker)

    def _dismiss(self, worker: _Worker, cause: Failure | None = None) -> None:
        worker.gone = True
        del self._workers[worker.number]
        self._held[worker.needs] -= 1
        hosts = self._hosts[worker.needs]
        hosts[worker.hello.host] -= 1
        if not hosts[worker.hello.host]:
            del hosts[worker.hello.host]
        self._out.append(ev.Dismiss(worker.number))
        if worker.attempt and cause:
            self._end(worker.attempt, cause, self._now - worker.attempt.started)

    def _shed_workers(self) -> None:
        for needs in self._held if self._limits is not None else ():
            while self._held[needs] > (self._limits or {}).get(needs, 0) and (
                idle := self._idle[needs].pop()
            ):
                self._dismiss(idle)

    def _heard(self, worker: _Worker, reply: Loaded | Saved | Done | Gone) -> None:
        attempt = worker.attempt
        if isinstance(reply, Gone):
            self._dismiss(worker, reply.cause)
        elif attempt is None:
            return
        elif isinstance(reply, Done):
            self._pass_on(attempt.task.job, reply.notes)
            if not isinstance(reply.outcome, Failure):
                self._learn_pace(attempt, reply.seconds)
            self._end(attempt, reply.outcome, reply.seconds)
            self._rest(worker)
        elif isinstance(reply, Loaded):
            self._start_clock(attempt)
        elif (task := attempt.task).wanted and attempt is task.attempts[0]:  # a copy would lag behind
            task.checkpoint = reply.state
            if task.history:
                task.history.progressed()
            self._tell(task, Checkpoint(task.number, reply.state))

    # Tasks are handed out.

    def _assign(self) -> None:
        """The job with the fewest workers goes first, and each task goes to the fastest idle worker."""
        waiting = [job for job in self._jobs.values() if job.fresh or job.retries]
        while waiting:
            job = min(waiting, key=lambda job: (len(job.running), job.served))
            if not (self._start_retry(job) or self._start_fresh(job)):
                waiting.remove(job)

    def _start_fresh(self, job: _Job) -> bool:
        worker = self._take(job) if job.fresh and not job.checking else None
        if worker:
            self._start(job.fresh.popleft(), worker)
        return worker is not None

    def _start_retry(self, job: _Job) -> bool:
        idle, hosts = self._idle[job.terms.needs], self._hosts[job.terms.needs]
        for task in job.retries if job.retries and idle.first() else ():
            history = task.history or FailureHistory()
            barred = job.faults.barred_for_retry(history, hosts, self._now)
            if worker := self._take_outside(job, barred, history.worker) or self._take_outside(job, barred):
                job.retries.remove(task)
                self._start(task, worker)
                return True
        return False

    def _take(self, job: _Job) -> _Worker | None:
        return self._take_outside(job, job.faults.barred(self._hosts[job.terms.needs], self._now, fresh=True))

    def _take_outside(self, job: _Job, hosts: set[str], worker: int | None = None) -> _Worker | None:
        return self._idle[job.terms.needs].pop(lambda w: w.hello.host not in hosts and w.number != worker)

    def _start(self, task: _Task, worker: _Worker) -> None:
        job, key = task.job, task.job.terms.simulator
        attempt = worker.attempt = _Attempt(task, worker, self._now, whole=task.checkpoint is None)
        task.attempts += (attempt,)
        job.running[attempt] = None
        job.served = next(self._turns)
        if key in worker.simulators:
            worker.simulators.remove(key)
            self._start_clock(attempt)
        else:
            forget = worker.simulators.pop(0) if len(worker.simulators) == SIMULATORS_HELD else None
            self._out.append(ev.Equip(worker.number, job.number, forget))
            if job.terms.timeout:
                self._set_deadline(attempt, job.terms.timeout + LOADING_ALLOWANCE)
        worker.simulators.append(key)
        self._out.append(ev.Assign(worker.number, Simulate(key, task.task, task.checkpoint)))

    def _start_clock(self, attempt: _Attempt) -> None:
        job, attempt.started = attempt.task.job, self._now
        if job.terms.timeout and attempt.task.wanted:
            self._set_deadline(attempt, job.terms.timeout)
        if job.terms.copies:
            job.oldest.add(self._now, attempt)
            if job.typical and attempt.whole:
                job.last_to_end.add(-(self._now + job.typical * attempt.worker.pace), attempt)

    # Slow workers.

    def _learn_pace(self, attempt: _Attempt, seconds: float) -> None:
        """Track seconds ≈ job.typical × worker.pace, with moving averages of the logarithms."""
        job, worker, seconds = attempt.task.job, attempt.worker, max(seconds, 1e-6)
        if not attempt.whole:
            return
        if job.typical is None:
            job.typical = seconds / worker.pace
            return
        worker.timings += 1
        worker.pace *= (seconds / job.typical / worker.pace) ** max(1 / worker.timings, 0.4)
        job.typical *= (seconds / job.typical / worker.pace) ** 0.1
        self._host_pace[worker.hello.host] = worker.pace

    def _copy_stragglers(self, job: _Job) -> None:
        """Give workers that nothing else needs a copy of a task that will be late, or already is."""
        if self._now < job.copies_from and job.running:
            self.alarm = min(self.alarm, job.copies_from)
            return
        while (
            job.typical and not job.fresh and (oldest := job.oldest.first()) and (worker := self._take(job))
        ):
            seconds = job.typical * worker.pace
            overdue = oldest[0] + 2 * seconds + WORTH_A_COPY
            end, slow = (-last[0], last[1]) if (last := job.last_to_end.first()) else (0.0, None)
            if (
                slow
                and end - slow.started > 2 * seconds + WORTH_A_COPY
                and not 0 < end - self._now <= seconds
            ):
                self._start(slow.task, worker)
            elif overdue <= self._now:
                self._start(oldest[1].task, worker)
            else:
                self._rest(worker)
                self.alarm = min(self.alarm, overdue)
                return

    # Attempts end.

    def _set_deadline(self, attempt: _Attempt, seconds: float) -> None:
        attempt.deadline = self._now + seconds
        self._deadlines.add(attempt.deadline, attempt)

    def _enforce_deadlines(self) -> None:
        while (due := self._deadlines.first()) and due[0] <= self._now:
            self._deadlines.pop()
            attempt, job = due[1], due[1].task.job
            if attempt.deadline > self._now:
                continue
            seconds = self._now - attempt.started
            if not attempt.task.wanted and job.typical and seconds > job.typical * attempt.worker.pace:
                self._learn_pace(attempt, seconds)  # a lower bound, which its successor inherits
            self._dismiss(
                attempt.worker, Failure("timeout", f"no result within {job.terms.timeout or 0:g} s")
            )

    def _end(self, attempt: _Attempt, outcome: Outcome, seconds: float) -> None:
        task, job, worker = attempt.task, attempt.task.job, attempt.worker
        worker.attempt = None
        task.attempts = tuple(other for other in task.attempts if other is not attempt)
        del job.running[attempt]
        job.copies_from = self._now + job.terms.copy_delay
        if not task.wanted:
            return
        if isinstance(outcome, Failure):
            history = task.history = task.history or FailureHistory()
            history.worker = worker.number
            job.faults.attempt_failed(task.number, history, worker.hello.host, outcome.kind)
            hosts = self._hosts[job.terms.needs]
            task.settled = not task.attempts and job.faults.exhausted(history, outcome.kind, hosts)
            self._report(attempt, outcome, seconds, task.settled)
            if task.settled:
                self._failed(task, history, outcome)
            elif not task.attempts:
                job.retries.append(task)
        else:
            task.settled = True
            for other in task.attempts:
                self._report(other, Failure("superseded", "a copy was quicker"), self._now - other.started)
                self._set_deadline(other, GRACE)
            self._succeeded(task, worker.hello.host)
            self._report(attempt, outcome, seconds, final=True)

    def _succeeded(self, task: _Task, host: str) -> None:
        job = task.job
        job.faults.known_good = task.task
        job.checking &= task.number != _CHECK
        for faulty in job.faults.task_succeeded(task.number, task.history, host, self._now):
            notice = Notice(f"host {faulty} is set aside: it fails simulations that other hosts can run")
            self._out.append(ev.Tell(job.number, notice))

    def _failed(self, task: _Task, history: FailureHistory, failure: Failure) -> None:
        job, faults = task.job, task.job.faults
        job.checking &= task.number != _CHECK
        if faults.task_failed(task.number, history, failure):
            where = "" if failure.kind == "load" else "the simulator failed at every point that was tried: "
            self._abort(job, where + failure.message)
        elif task.number == _CHECK and faults.streak >= STREAK:
            self._abort(job, f"the simulator now fails even where it worked before: {failure.message}")
        elif faults.known_good and faults.streak >= STREAK and not job.checking:
            job.checking = True
            job.retries.appendleft(_Task(job, _CHECK, faults.known_good))

    def _report(self, attempt: _Attempt, outcome: Outcome, seconds: float, final: bool = False) -> None:
        task, (_, name, platform) = attempt.task, attempt.worker.hello
        self._tell(task, Attempt(task.number, outcome, final, name, platform, attempt.started, seconds))

    def _tell(self, task: _Task, report: Attempt | Checkpoint) -> None:
        if task.number != _CHECK:
            self._out.append(ev.Tell(task.job.number, report))

    def _pass_on(self, job: _Job, notes: tuple[str, ...]) -> None:
        for note in (note for note in notes if job.open and note not in job.notes):
            job.notes.add(note)
            self._out.append(ev.Tell(job.number, Notice(note)))

    def _abort(self, job: _Job, reason: str) -> None:
        self._out.append(ev.Tell(job.number, Abort(reason)))
        self._close(job)

    def _close(self, job: _Job) -> None:
        job.open = False
        del self._jobs[job.number]
        for attempt in job.running:
            self._set_deadline(attempt, GRACE)
