"""The plain data that passes between a client, the master and its workers."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from qso.core.jacobian import Differentiated
from qso.core.outputs import Outputs


class Task(NamedTuple):
    """What identifies a simulation, given the simulator: never the worker, attempt or time."""

    x: tuple[float, ...]
    seed: int
    replication: int


FailureKind = Literal["load", "error", "output", "timeout", "crash", "lost", "superseded"]


class Failure(NamedTuple):
    """Why an attempt gave no outputs. The message's first line stands on its own."""

    kind: FailureKind
    message: str

    @property
    def headline(self) -> str:
        return self.message.partition("\n")[0]


Outcome = Outputs | Differentiated | Failure
PlainOutcome = Outputs | Failure


class Needs(NamedTuple):
    """What one simulation takes of a cluster. Workers are held for one kind of need each."""

    cpus: float = 1.0
    resources: tuple[tuple[str, float], ...] = ()
    labels: tuple[tuple[str, str], ...] = ()

    def __str__(self) -> str:
        amounts = [f"{amount:g} {name}" for name, amount in (("CPU", self.cpus), *self.resources)]
        return ", ".join(amounts + [f"label {name}={value}" for name, value in self.labels])


@dataclass(frozen=True)
class Package:
    """A pickled simulator, with all that it takes to load it in another process."""

    key: str  # a digest of the rest
    simulator: bytes
    directory: str
    path: tuple[str, ...]
    sources: dict[str, tuple[str, bytes]]  # the user's modules as they were: name → (file, text)
    files: bytes | None  # a zip archive by absolute path, for workers on other machines


@dataclass(frozen=True)
class Terms:
    """How the tasks of one job are to be run."""

    simulator: str = ""  # the key of its package
    needs: Needs = Needs()  # noqa: RUF009 (a tuple)
    timeout: float | None = None
    retries: int = 2
    copies: bool = True
    copy_delay: float = 0.0  # seconds after a result in which free workers are kept for new tasks
    known_good: Task | None = None  # a task that has succeeded before


class Order(NamedTuple):
    """A task, numbered within its job."""

    number: int
    task: Task
    checkpoint: bytes | None = None


# From the master to a worker.


class Load(NamedTuple):
    package: Package
    forget: str | None  # the key of a simulator that may go


class Simulate(NamedTuple):
    simulator: str
    task: Task
    checkpoint: bytes | None


# From a worker to the master. A pool adds Gone.


class Hello(NamedTuple):
    host: str
    name: str
    platform: str


class Loaded(NamedTuple):
    pass


class Saved(NamedTuple):
    state: bytes


class Done(NamedTuple):
    outcome: Outcome
    seconds: float
    notes: tuple[str, ...] = ()


class Gone(NamedTuple):
    cause: Failure


Request = Load | Simulate
Reply = Hello | Loaded | Saved | Done | Gone


# From the master to a client.


class Attempt(NamedTuple):
    """One try at a task. Exactly one attempt of each task is final, and gives its result."""

    number: int
    outcome: Outcome
    final: bool
    worker: str
    platform: str
    started: float
    seconds: float


class Checkpoint(NamedTuple):
    number: int
    state: bytes


class Notice(NamedTuple):
    text: str


class Abort(NamedTuple):
    """The job cannot go on. The failures since its last success say nothing about their points."""

    reason: str


Report = Attempt | Checkpoint | Notice | Abort
