"""The master: holds workers across calls, and farms batches of simulations out to them."""

import logging
import os
import weakref
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any, Protocol, Self

from numpy.typing import ArrayLike

from qso.core.errors import ProblemError, SimulationError, positive, whole
from qso.core.messages import Attempt, Failure, Needs, Outcome, Package, Task, Terms
from qso.core.problem import point
from qso.execution.pools.local import LocalPool, core_count
from qso.execution.session import InlineLink, Link, OwnPool, Session, Updates
from qso.simulators.function import Simulator
from qso.simulators.identity import holds_generator
from qso.simulators.packing import find_files, pack

MAX_LOCAL_WORKERS = 1024
_COPY_DELAY = 10.0  # seconds: an asynchronous solver that has new work for a free worker hands it over sooner


class Backend(Protocol):
    """Where the scheduling is done: in this process, or in a service on the cluster."""

    def slots(self, needs: Needs) -> int: ...

    def link(self, name: str, terms: Terms, package: Package) -> Link: ...

    def close(self) -> None: ...


class Master:
    """Holds workers until it is closed. Pass it as `workers=` to `minimize`, or call `evaluate`.

    Args:
        workers: Local processes to hold; -1 for all cores, 0 to simulate in the calling thread.
            On Ray, the most to hold; -1 for as many as fit.
        ray: The address of a Ray cluster, or "auto". Its `qso master` service is used if it has one.
        cpus: Cores for each simulation.
        resources: Custom Ray resources for each simulation, such as {"licence": 1}.
        labels: Labels that a Ray node must have.
        files: Data files, folders or wildcards to ship to Ray nodes. The user's modules go by themselves.
        retries: How often a simulation that raises an error is tried again.
        copies: Whether idle workers start copies of stragglers at the tail of a batch.
        idle_timeout: Seconds without work after which the workers are released until there is more.
    """

    def __init__(
        self,
        workers: int = -1,
        *,
        ray: str | None = None,
        cpus: float = 1,
        resources: Mapping[str, float] | None = None,
        labels: Mapping[str, str] | None = None,
        files: Iterable[str | os.PathLike[str]] = (),
        retries: int = 2,
        copies: bool = True,
        idle_timeout: float | None = None,
    ) -> None:
        workers = whole("workers", workers, -1)
        needs = Needs(
            positive("cpus", cpus),
            tuple(sorted((name, positive(f"resource {name}", n)) for name, n in (resources or {}).items())),
            tuple(sorted((name, str(value)) for name, value in (labels or {}).items())),
        )
        if idle_timeout is not None:
            idle_timeout = positive("idle_timeout", idle_timeout)
        self._terms = Terms(needs=needs, retries=whole("retries", retries, 0), copies=copies)
        found = find_files([files] if isinstance(files, str | os.PathLike) else files, Path.cwd())
        self._ship = found if ray else None
        self._backend: Backend | None = None
        if ray and workers == 0:
            raise ProblemError("workers=0 simulates in this process, which cannot go with a Ray cluster")
        if ray:
            from qso.execution.service import Cluster

            self._backend = Cluster(ray, needs, None if workers == -1 else workers, idle_timeout)
        elif workers > MAX_LOCAL_WORKERS:
            raise ProblemError(
                f"workers is {workers}, but at most {MAX_LOCAL_WORKERS} can run on one machine"
            )
        elif workers:
            size = max(1, int(core_count() / needs.cpus)) if workers == -1 else workers
            self._backend = OwnPool(LocalPool(size), needs, idle_timeout)
        self._finalizer = weakref.finalize(self, self._backend.close if self._backend else lambda: None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """End the workers and all that they started. A service on Ray keeps its own."""
        self._finalizer()

    @property
    def workers(self) -> int:
        """How many simulations can run at once."""
        return self._backend.slots(self._terms.needs) if self._backend else 1

    def evaluate(
        self,
        simulate: Callable[..., Any],
        points: Iterable[ArrayLike],
        *,
        seed: int = 0,
        replication: int = 0,
        timeout: float | None = None,
    ) -> list[Any]:
        """The outputs at each point, in order: a float, a list or a dict, as the simulator returned them.

        Raises SimulationError if a point keeps failing. Its `outputs` holds those of the others.
        """
        seed, replication = whole("seed", seed, 0), whole("replication", replication, 0)
        tasks = [Task(tuple(point("a point", x).tolist()), seed, replication) for x in points]
        outcomes: dict[Task, Outcome] = {}

        def listen(updates: Updates) -> None:
            outcomes.update(
                (t, item.outcome) for t, item in updates if isinstance(item, Attempt) and item.final
            )

        try:
            with closing(self._session(Simulator.of(simulate), timeout)) as session:
                session.run(list(dict.fromkeys(tasks)), listen)
            failures = [(task, failure) for task in tasks if isinstance(failure := outcomes[task], Failure)]
            if failures:
                task, failure = failures[0]
                raise SimulationError(
                    f"{len(failures)} of {len(tasks)} simulations failed, the first at "
                    f"x = {list(task.x)}: {failure.message}"
                )
        except SimulationError as error:
            error.outputs = [None if isinstance(y := outcomes.get(task), Failure) else y for task in tasks]
            raise
        return [outcomes[task] for task in tasks]

    @property
    def _is_inline(self) -> bool:
        return self._backend is None

    def _session(
        self, simulator: Simulator, timeout: float | None, name: str = "", asynchronous: bool = False
    ) -> Session:
        """For qso's own entry points."""
        if not self._finalizer.alive:
            raise ProblemError("this Master is closed; use it inside its `with` block")
        terms = replace(self._terms, timeout=None if timeout is None else positive("timeout", timeout))
        terms = replace(terms, copy_delay=_COPY_DELAY * asynchronous)
        if (backend := self._backend) is None:
            if timeout is not None:
                raise ProblemError("a timeout needs a worker process to kill; use Master(workers=1) or more")
            return Session(lambda good: InlineLink(simulator, replace(terms, known_good=good, copies=False)))
        package = pack(simulator, self._ship)
        several = self._ship is not None or self.workers > 1
        if several and not simulator.external and holds_generator(simulator.function):
            logging.getLogger("qso").warning(
                "the simulator uses a random number generator that was made outside it. Each worker gets a "
                "copy, so they may draw the same numbers; take (x, run) and draw from run.numpy(0) instead"
            )
        name = name or getattr(simulator.function, "__name__", type(simulator.function).__name__)
        terms = replace(terms, simulator=package.key)
        return Session(lambda good: backend.link(name, replace(terms, known_good=good), package))
