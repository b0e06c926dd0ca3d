"""The actor that holds one place on a node, and keeps a worker process there under its guard."""

import ray

from qso.core.messages import Failure, Gone, Hello, Load, Package, Reply, Simulate
from qso.execution.pools.process import WorkerProcess
from qso.version import __version__


class WorkerActor:
    def start(self, version: str, cpus: float) -> Reply:
        if version != __version__:
            return Gone(Failure("load", f"a node has qso {__version__}, but the master {version}"))
        self._process = WorkerProcess(cpus, detach=True)
        reply = self.listen()
        if isinstance(reply, Hello):  # one machine may run several nodes
            reply = reply._replace(host=f"{reply.host}/{ray.get_runtime_context().get_node_id()[:8]}")
        return reply

    def load(self, package: Package, forget: str | None) -> Reply:
        self._process.send(Load(package, forget))
        return self.listen()

    def ask(self, request: Simulate) -> Reply:
        self._process.send(request)
        return self.listen()

    def listen(self) -> Reply:
        return self._process.receive()
