"""The actor that holds one place on a node, and keeps a worker process there under its guard."""

import threading

import ray

from qso.messages import Done, Failure, Gone, Hello, Load, Package, Reply, Simulate
from qso.pools.process import WorkerProcess
from qso.pools.ray.lines import Invitation, answer_calls
from qso.version import __version__


class Slot:
    def start(self, version: str, cpus: float, invitation: Invitation | None) -> Reply:
        if version != __version__:
            return Gone(Failure("load", f"a node has qso {__version__}, but the master {version}"))
        self._process = WorkerProcess(cpus, detach=True)
        self._unfetched: Reply | None = None
        if invitation:
            threading.Thread(target=answer_calls, args=(invitation, self._ask_by_line), daemon=True).start()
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
        reply, self._unfetched = self._unfetched, None
        return self._process.receive() if reply is None else reply

    def _ask_by_line(self, request: Simulate) -> Done | None:
        reply = self.ask(request)
        if isinstance(reply, Done) and not isinstance(reply.outcome, Failure):
            return reply
        self._unfetched = reply
        return None
