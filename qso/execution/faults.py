"""The failure policy: whether to blame the point, the host or the simulator. Pure, one record a job."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

from qso.core.messages import Failure, FailureKind, Order, Terms

HOST_FAILURES = 3
"""A host is set aside when this many tasks in a row failed there and then succeeded elsewhere."""
QUARANTINE = 600.0
"""Seconds after which a host that was set aside is tried again."""
HOSTS_TO_TRY = 8
"""Where no host is known to work, a task is tried on at most this many."""
FIRST_POINTS = 20
"""A simulator that fails at this many first points, and at the rest of their batch, fails everywhere."""
MOST_FIRST_TASKS = 100
"""Of a longer batch only this many tasks are waited for."""
STREAK = 8
"""After this many failed tasks in a row, a task that once succeeded is run again as a check."""


def attempts_allowed(kind: FailureKind, retries: int) -> int:
    """The less a failure says about the point, the more often the point is tried."""
    match kind:
        case "output":  # the simulator ran to its end, and this is its answer
            return 1
        case "timeout":  # the dearest failure to repeat
            return 1 + min(retries, 1)
        case "crash":  # the point's doing, or anyone's kill
            return 3 + retries
        case "lost":  # the machine's doing, unless the point exhausts its memory
            return 8 + retries
        case _:
            return 1 + retries


@dataclass
class FailureHistory:
    """What has gone wrong with one task."""

    counts: Counter[FailureKind] = field(default_factory=Counter)
    hosts: set[str] = field(default_factory=set)
    worker: int | None = None  # where it failed last

    def progressed(self) -> None:
        """A new checkpoint shows that the deaths so far were not the point's doing."""
        del self.counts["crash"], self.counts["lost"]


class Faults:
    def __init__(self, terms: Terms) -> None:
        self.known_good = terms.known_good
        self.streak = 0
        self._retries = terms.retries
        self._first_points: set[tuple[float, ...]] = set()
        self._first_tasks: set[int] = set()  # the tasks whose failure is still needed for that verdict
        self._proven: set[str] = set()
        self._failed_on: dict[str, set[int]] = {}  # tasks that failed on a host since its last success
        self._suspects: set[str] = set()  # the hosts with HOST_FAILURES failed tasks
        self._host_faults: Counter[str] = Counter()
        self._quarantined: dict[str, float] = {}

    def submitted(self, orders: Sequence[Order]) -> None:
        """Whole batches are judged, so that the verdict does not hang on which tasks end first."""
        for position, order in enumerate(orders if len(self._first_points) < FIRST_POINTS else ()):
            if self.known_good or (position >= MOST_FIRST_TASKS and len(self._first_points) >= FIRST_POINTS):
                return
            self._first_points.add(order.task.x)
            self._first_tasks.add(order.number)

    def attempt_failed(self, number: int, history: FailureHistory, host: str, kind: FailureKind) -> None:
        history.counts[kind] += 1
        if kind != "lost":
            history.hosts.add(host)
            self._failed_on.setdefault(host, set()).add(number)
            if len(self._failed_on[host]) >= HOST_FAILURES:
                self._suspects.add(host)

    def exhausted(self, history: FailureHistory, kind: FailureKind, hosts: Collection[str]) -> bool:
        """Whether to blame the point. Failures on hosts that may run nothing at all do not suffice."""
        if history.counts[kind] < attempts_allowed(kind, self._retries):
            return False
        if kind == "lost" or history.hosts & self._proven or len(history.hosts) >= HOSTS_TO_TRY:
            return True
        return _covers(history.hosts | self._quarantined.keys(), hosts)

    def task_succeeded(self, number: int, history: FailureHistory | None, host: str, now: float) -> list[str]:
        """Returns the hosts that this sets aside."""
        self.streak = 0
        self._proven.add(host)
        self._clear(host)
        faulty = []
        for other in sorted(history.hosts) if history else ():
            if number in self._failed_on.get(other, ()):
                self._host_faults[other] += 1
                if self._host_faults[other] == HOST_FAILURES:
                    self._quarantined[other] = now + QUARANTINE
                    faulty.append(other)
        return faulty

    def task_failed(self, number: int, history: FailureHistory, failure: Failure) -> bool:
        """The point is to blame, which clears the hosts. Returns whether the simulator fails everywhere."""
        for host in history.hosts & self._failed_on.keys():
            self._failed_on[host].discard(number)
            if len(self._failed_on[host]) < HOST_FAILURES:
                self._suspects.discard(host)
        self.streak += failure.kind != "output"
        self._first_tasks.discard(number)
        fails_everywhere = len(self._first_points) >= FIRST_POINTS and not self._first_tasks
        return self.known_good is None and (fails_everywhere or failure.kind == "load")

    def barred(self, hosts: Collection[str], now: float, fresh: bool) -> set[str]:
        """The hosts that a task should keep off, which are never all of them.

        A suspect host gets no fresh tasks while its failures are tried elsewhere. Failing is
        quick, so it would otherwise swallow the whole queue before the first verdict.
        """
        if not self._suspects and not self._quarantined:
            return set()
        for host in [host for host, until in self._quarantined.items() if until <= now]:
            self._clear(host)
        choices = [self._quarantined.keys() | self._suspects] if fresh else []
        return next((bar for bar in (*choices, set(self._quarantined)) if not _covers(bar, hosts)), set())

    def barred_for_retry(self, history: FailureHistory, hosts: Collection[str], now: float) -> set[str]:
        barred = self.barred(hosts, now, fresh=False)
        return barred if _covers(barred | history.hosts, hosts) else barred | history.hosts

    def _clear(self, host: str) -> None:
        if self._failed_on.pop(host, None) is not None:
            self._suspects.discard(host)
            self._host_faults.pop(host, None)
            self._quarantined.pop(host, None)


def _covers(some: set[str], hosts: Collection[str]) -> bool:
    return len(some) >= len(hosts) and some.issuperset(hosts)
