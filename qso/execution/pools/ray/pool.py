"""Workers on a Ray cluster, in actors that are held."""

import threading
import time
from collections import Counter, deque
from collections.abc import Sequence
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import ray

from qso.core.messages import Failure, Gone, Hello, Load, Needs, Package, Reply, Request, Saved
from qso.execution.pools.base import Demand, Listener
from qso.execution.pools.ray.actor import WorkerActor
from qso.execution.pools.ray.placement import Node, share_out
from qso.version import __version__

MOST_PENDING = 128
"""How many actors are asked for beyond the cluster's room. The autoscaler reads them as demand."""
_POLL_SECONDS = 1.0
_GATHER_SECONDS = 3.0


@dataclass
class _Held:
    actor: Any
    node: str | None = None


class RayPool:
    def __init__(self, most: int | None = None) -> None:
        self._most = most
        self._slot: Any = ray.remote(WorkerActor)
        self._workers: dict[int, _Held] = {}
        self._packages: dict[str, Any] = {}
        self._answers: deque[tuple[int, Future[Reply]]] = deque()
        self._awake = threading.Event()
        self._nodes = self._planned_for = _nodes_now()
        self._early: list[tuple[int, Hello]] = []
        self._gather_until = 0.0
        self._closed = threading.Event()
        self._counter = threading.Thread(target=self._watch_nodes, name="qso-nodes", daemon=True)
        self._counter.start()

    def slots(self, needs: Needs) -> int:
        room = share_out(list(self._nodes.values()), [needs])[needs]
        return min(room, self._most or room)

    def plan(self, demands: Sequence[Demand]) -> dict[Needs, int]:
        plan = share_out(list(self._nodes.values()), [demand.needs for demand in demands])
        wanted: Counter[Needs] = Counter()
        for needs, tasks in demands:
            wanted[needs] += tasks
        for needs, tasks in wanted.items():
            # Where kinds compete, a pending actor of one would take the room that is made for another.
            if len(wanted) == 1 or not plan[needs]:
                plan[needs] = max(plan[needs], min(tasks, plan[needs] + MOST_PENDING))
        share = min(1.0, (self._most or plan.total()) / max(plan.total(), 1))
        return {needs: max(1, round(share * count)) for needs, count in plan.items() if count}

    def shortage(self, needs: Needs) -> str:
        if self.slots(needs):
            return f"a worker with {needs}: others hold the nodes; `qso master start` lets studies share them"
        return f"a node with {needs}: none of the cluster's {len(self._nodes)} has that"

    def start(self, worker: int, needs: Needs) -> None:
        resources = dict(needs.resources)
        actor = self._slot.options(
            num_cpus=needs.cpus,
            num_gpus=resources.pop("GPU", 0),
            memory=resources.pop("memory", None),
            resources=resources,
            label_selector=dict(needs.labels) or None,
            enable_task_events=False,
        ).remote()
        self._workers[worker] = _Held(actor)
        self._await(worker, actor.start.remote(__version__, needs.cpus))

    def stop(self, worker: int) -> None:
        if held := self._workers.pop(worker, None):
            ray.kill(held.actor)

    def send(self, worker: int, request: Request) -> None:
        actor = self._workers[worker].actor
        if isinstance(request, Load):
            self._await(worker, actor.load.remote(self._stored(request.package), request.forget))
        else:
            self._await(worker, actor.ask.remote(request))

    def poll(self, timeout: float | None, listener: Listener) -> bool:
        self._awake.wait(0.05 if self._early else timeout)
        self._awake.clear()
        while self._answers:
            worker, answer = self._answers.popleft()
            if worker in self._workers:
                self._pass_on(worker, _read(answer), listener)
        self._admit(listener)
        nodes = self._nodes
        if nodes is self._planned_for:
            return False
        self._planned_for, alive = nodes, {node[:8] for node in nodes}
        for worker, held in list(self._workers.items()):  # an idle actor has no call in flight to fail
            if held.node and held.node not in alive and worker in self._workers:
                listener(worker, Gone(Failure("lost", "the worker's node left the cluster")))
        return True

    def wake(self) -> None:
        self._awake.set()

    def close(self) -> None:
        self._closed.set()
        self._counter.join(5)
        for worker in list(self._workers) if ray.is_initialized() else ():
            self.stop(worker)

    def _await(self, worker: int, call: Any) -> None:
        call.future().add_done_callback(partial(self._answered, worker))

    def _answered(self, worker: int, answer: Future[Reply]) -> None:
        self._answers.append((worker, answer))
        self.wake()

    def _pass_on(self, worker: int, reply: Reply, listener: Listener) -> None:
        if isinstance(reply, Saved):  # more is to come
            self._await(worker, self._workers[worker].actor.listen.remote())
        if isinstance(reply, Hello):
            if not self._early and not any(held.node for held in self._workers.values()):
                self._gather_until = time.monotonic() + _GATHER_SECONDS
            self._early.append((worker, reply))
        else:
            listener(worker, reply)

    def _admit(self, listener: Listener) -> None:
        """The first workers wait briefly for another node's, lest a bad node be taken for the only one."""
        hosts = {hello.host for _, hello in self._early}
        if (
            len(hosts) >= min(len(self._nodes), len(self._workers), 2)
            or time.monotonic() >= self._gather_until
        ):
            early, self._early = self._early, []
            for worker, hello in early:
                if held := self._workers.get(worker):
                    held.node = hello.host.rpartition("/")[2]
                    if not any(node.startswith(held.node) for node in self._nodes):
                        self._count_nodes()  # it joined since the nodes were last counted
                    listener(worker, hello)

    def _stored(self, package: Package) -> Any:
        """A package goes to the object store once, and from there to each node once."""
        self._packages[package.key] = self._packages.pop(package.key, None) or ray.put(package)
        if len(self._packages) > 16:
            del self._packages[next(iter(self._packages))]
        return self._packages[package.key]

    def _watch_nodes(self) -> None:
        while not self._closed.wait(_POLL_SECONDS) and ray.is_initialized():
            self._count_nodes()

    def _count_nodes(self) -> None:
        with suppress(ray.exceptions.RayError):
            if (nodes := _nodes_now()) != self._nodes:
                self._nodes = nodes
                self.wake()


def _nodes_now() -> dict[str, Node]:
    nodes = sorted(ray.nodes(), key=lambda node: node["NodeID"])
    return {node["NodeID"]: Node(node["Resources"], node["Labels"]) for node in nodes if node["Alive"]}


def _read(answer: Future[Reply]) -> Reply:
    try:
        return answer.result()
    except ray.exceptions.RayError as error:
        # Anything but a lost actor is a fault of the node's set-up, such as qso not being installed.
        if isinstance(error, ray.exceptions.RayTaskError) or getattr(error, "actor_init_failed", False):
            return Gone(Failure("load", f"qso cannot start on a node; is it installed there?\n{error}"))
        return Gone(Failure("lost", f"the worker's actor or node was lost\n{error}"))
