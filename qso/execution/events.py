"""The scheduler's vocabulary: the events that go in and the instructions that come out."""

from collections.abc import Sequence
from typing import NamedTuple

from qso.core.messages import Done, Gone, Hello, Loaded, Needs, Order, Report, Saved, Simulate, Terms


class Opened(NamedTuple):
    job: int
    terms: Terms


class Submitted(NamedTuple):
    job: int
    orders: Sequence[Order]


class Closed(NamedTuple):
    job: int


class Joined(NamedTuple):
    worker: int
    needs: Needs
    hello: Hello


class Heard(NamedTuple):
    worker: int
    reply: Loaded | Saved | Done | Gone


class Limited(NamedTuple):
    """Hold no more workers of each kind than this. The rest go as they fall idle."""

    limits: dict[Needs, int]


class Alarm(NamedTuple):
    """Time has passed."""


Event = Opened | Submitted | Closed | Joined | Heard | Limited | Alarm


class Equip(NamedTuple):
    """Send a worker the simulator of a job."""

    worker: int
    job: int
    forget: str | None


class Assign(NamedTuple):
    worker: int
    request: Simulate


class Dismiss(NamedTuple):
    worker: int


class Tell(NamedTuple):
    job: int
    report: Report


Instruction = Equip | Assign | Dismiss | Tell
