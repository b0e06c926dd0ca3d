"""Workers on a Ray cluster: one held actor each, which keeps a worker process under its guard."""

import pickle
import queue
import threading
import time
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import ray

from qso.messages import Failure, Gone, Hello, Load, Needs, Package, Reply, Request, Saved
from qso.pools.base import Demand, Listener
from qso.pools.process import WorkerProcess
from qso.pools.ray.placement import Node, share_out
from qso.version import __version__

MOST_PENDING = 128
"""How many actors are asked for beyond the cluster's room. The autoscaler reads them as demand."""
_CENSUS_SECONDS = 1.0
_GATHER_SECONDS = 3.0


class Slot:
    """The actor. Messages pass as bytes, which Ray hands on without a pickler of its own."""

    def start(self, cpus: float, version: str) -> bytes:
        if version != __version__:
            return pickle.dumps(
                Gone(Failure("load", f"a node has qso {__version__}, but the master {version}"))
            )
        self._process = WorkerProcess(cpus, detach=True)
        reply = self._process.receive()
        if isinstance(reply, Hello):  # one machine may run several nodes
            reply = reply._replace(host=f"{reply.host}/{ray.get_runtime_context().get_node_id()[:8]}")
        return pickle.dumps(reply)

    def load(self, package: Package, forget: str | None) -> bytes:
        self._process.send(Load(package, forget))
        return self.listen()

    def ask(self, request: bytes) -> bytes:
        self._process.send(pickle.loads(request))
        return self.listen()

    def listen(self) -> bytes:
        return pickle.dumps(self._process.receive())


@dataclass
class _Held:
    actor: Any
    node: str | None = None


class RayPool:
    def __init__(self, most: int | None = None) -> None:
        self._most = most
        self._slot: Any = ray.remote(Slot)
        self._workers: dict[int, _Held] = {}
        self._packages: dict[str, Any] = {}
        self._answers: queue.SimpleQueue[tuple[int, Future[bytes]] | None] = queue.SimpleQueue()
        self._nodes = self._planned_for = _census()
        self._early: list[tuple[int, Hello]] = []
        self._gather_until = 0.0
        self._closed = threading.Event()
        self._counter = threading.Thread(target=self._take_census, name="qso-census", daemon=True)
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
        self._await(worker, actor.start.remote(needs.cpus, __version__))

    def stop(self, worker: int) -> None:
        if held := self._workers.pop(worker, None):
            ray.kill(held.actor)

    def send(self, worker: int, request: Request) -> None:
        actor = self._workers[worker].actor
        if isinstance(request, Load):
            self._await(worker, actor.load.remote(self._stored(request.package), request.forget))
        else:
            self._await(worker, actor.ask.remote(pickle.dumps(request)))

    def poll(self, timeout: float | None, listener: Listener) -> bool:
        with suppress(queue.Empty):
            answer = self._answers.get(timeout=0.05 if self._early else timeout)
            for _ in range(self._answers.qsize()):
                self._pass_on(answer, listener)
                answer = self._answers.get_nowait()
            self._pass_on(answer, listener)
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
        self._answers.put(None)

    def close(self) -> None:
        self._closed.set()
        self._counter.join(5)
        for worker in list(self._workers) if ray.is_initialized() else ():
            self.stop(worker)

    def _await(self, worker: int, call: Any) -> None:
        call.future().add_done_callback(partial(self._answered, worker))

    def _answered(self, worker: int, answer: Future[bytes]) -> None:
        self._answers.put((worker, answer))

    def _pass_on(self, answer: tuple[int, Future[bytes]] | None, listener: Listener) -> None:
        if answer is None or answer[0] not in self._workers:
            return
        worker, reply = answer[0], _read(answer[1])
        if isinstance(reply, Saved):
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
                    listener(worker, hello)

    def _stored(self, package: Package) -> Any:
        """A package goes to the object store once, and from there to each node once."""
        self._packages[package.key] = self._packages.pop(package.key, None) or ray.put(package)
        if len(self._packages) > 16:
            del self._packages[next(iter(self._packages))]
        return self._packages[package.key]

    def _take_census(self) -> None:
        while not self._closed.wait(_CENSUS_SECONDS) and ray.is_initialized():
            with suppress(ray.exceptions.RayError):
                if (nodes := _census()) != self._nodes:
                    self._nodes = nodes
                    self.wake()


def _census() -> dict[str, Node]:
    nodes = sorted(ray.nodes(), key=lambda node: node["NodeID"])
    return {node["NodeID"]: Node(node["Resources"], node["Labels"]) for node in nodes if node["Alive"]}


def _read(answer: Future[bytes]) -> Reply:
    try:
        reply: Reply = pickle.loads(answer.result())
    except ray.exceptions.RayError as error:
        # Anything but a lost actor is a fault of the node's set-up, such as qso not being installed.
        if isinstance(error, ray.exceptions.RayTaskError) or getattr(error, "actor_init_failed", False):
            return Gone(Failure("load", f"qso cannot start on a node; is it installed there?\n{error}"))
        return Gone(Failure("lost", f"the worker's actor or node was lost\n{error}"))
    return reply
