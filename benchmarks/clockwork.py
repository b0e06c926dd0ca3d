"""Drives the scheduler on a simulated clock. The scheduler's tests use this too."""

import heapq
import itertools
from collections import defaultdict

from qso.core.messages import Attempt, Done, Hello, Loaded, Needs, Order, Task, Terms
from qso.execution import events as ev
from qso.execution.scheduler import Scheduler


class Clockwork:
    """`behave(host, request)` gives the (delay, reply) pairs with which a worker answers a request."""

    def __init__(self, behave=lambda host, request: [(1.0, Done(request.task.x[0], 1.0))], restart=1.0):
        self.scheduler, self.behave, self.restart = Scheduler(), behave, restart
        self.now = 0.0
        self.hosts = {}  # of the workers that are held
        self.reports = defaultdict(list)  # by job
        self.assignments = []  # (time, host, request)
        self._future, self._order, self._workers = [], itertools.count(), itertools.count()
        self._numbers = defaultdict(itertools.count)

    def join(self, host, delay=0.0, needs=Needs()):  # noqa: B008
        worker = next(self._workers)
        self.later(delay, ev.Joined(worker, needs, Hello(host, f"{host}:{worker}", "test")))
        return worker

    def submit(self, xs, job=0, delay=0.0, **terms):
        if job not in self._numbers:
            self.later(delay, ev.Opened(job, Terms(**{"simulator": f"s{job}", **terms})))
        orders = [Order(next(self._numbers[job]), Task((float(x),), 0, 0)) for x in xs]
        self.later(delay, ev.Submitted(job, orders))

    def later(self, delay, event):
        heapq.heappush(self._future, (self.now + delay, next(self._order), event))

    def finals(self, job=0):
        return [report for report in self.reports[job] if isinstance(report, Attempt) and report.final]

    def run(self, until=lambda: False):
        while not until() and (self._future or self.scheduler.alarm < float("inf")):
            if self._future and self._future[0][0] <= self.scheduler.alarm:
                self.now, _, event = heapq.heappop(self._future)
            else:
                self.now, event = self.scheduler.alarm, ev.Alarm()
            if isinstance(event, ev.Joined):
                self.hosts[event.worker] = event.hello.host
            for instruction in self.scheduler.handle(event, self.now):
                self.carry_out(instruction)

    def carry_out(self, instruction):
        match instruction:
            case ev.Equip(worker, _, _):
                self.later(0.0, ev.Heard(worker, Loaded()))
            case ev.Assign(worker, request):
                self.assignments.append((self.now, self.hosts[worker], request))
                for delay, reply in self.behave(self.hosts[worker], request):
                    self.later(delay, ev.Heard(worker, reply))
            case ev.Dismiss(worker):
                host = self.hosts.pop(worker)
                if self.restart is not None:
                    self.join(host, self.restart)
            case ev.Tell(job, report):
                self.reports[job].append(report)
