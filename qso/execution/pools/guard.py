"""The small parent process of each worker, which sees to it that nothing outlives its master.

The master holds one end of a socket, the lifeline. When that closes, be it by kill -9, or when
the worker dies, the guard kills all that the worker started and reports how it ended.
"""

import ctypes
import faulthandler
import gc
import json
import os
import select
import shutil
import signal
import sys
import time
from contextlib import suppress
from pathlib import Path

_PR_SET_PDEATHSIG, _PR_SET_CHILD_SUBREAPER = 1, 36
_TAIL_BYTES = 4000


def main() -> None:
    connection, lifeline, detach = map(int, sys.argv[1:4])
    scratch = Path(sys.argv[4])
    if detach and os.fork():
        os._exit(0)
    _prctl(_PR_SET_CHILD_SUBREAPER, 1)  # daemons that the simulator starts stay our descendants
    output, output_end = os.pipe()
    worker = os.fork()
    if worker == 0:
        os.close(lifeline)
        os.close(output)
        _become_worker(connection, output_end, scratch)
        return
    os.close(connection)
    os.close(output_end)

    tail = bytearray()
    status = _watch(worker, lifeline, output, tail)
    _kill_descendants(worker)
    os.set_blocking(output, False)
    with suppress(BlockingIOError):
        _relay(output, tail)
    shutil.rmtree(scratch, ignore_errors=True)
    with suppress(OSError):
        os.write(lifeline, json.dumps([status, tail.decode(errors="replace")]).encode())
    os._exit(0)


def _become_worker(connection: int, output: int, scratch: Path) -> None:
    os.setpgid(0, 0)
    _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    os.dup2(output, 1)
    os.dup2(output, 2)
    os.close(output)
    os.set_inheritable(connection, False)
    faulthandler.enable()

    gc.disable()  # imports make many objects and no garbage
    from qso.worker import serve

    gc.freeze()
    gc.enable()
    serve(connection, scratch)


def _watch(worker: int, lifeline: int, output: int, tail: bytearray) -> int | None:
    """Pass the worker's output on until it or the master ends. Returns its exit status, if it has one."""
    signals, signals_end = os.pipe()
    os.set_blocking(signals_end, False)
    signal.set_wakeup_fd(signals_end, warn_on_full_buffer=False)
    for number in (signal.SIGCHLD, signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda *_: None)
    poll = select.poll()
    for descriptor in (lifeline, signals, output):
        poll.register(descriptor, select.POLLIN)
    while (status := _reap().get(worker)) is None:
        ready = dict(poll.poll())
        if lifeline in ready or (signals in ready and set(os.read(signals, 4096)) != {signal.SIGCHLD}):
            return None
        if output in ready and not _relay(output, tail):
            poll.unregister(output)
    return status


def _relay(output: int, tail: bytearray) -> bool:
    """Copy output to standard error, as standard output may be for results, and keep its end."""
    data = os.read(output, 1 << 16)
    tail[:] = (tail + data)[-_TAIL_BYTES:]
    with suppress(OSError):
        os.write(2, data)
    return bool(data)


def _reap() -> dict[int, int]:
    statuses = {}
    with suppress(ChildProcessError):
        while (child := os.waitpid(-1, os.WNOHANG))[0]:
            statuses[child[0]] = os.waitstatus_to_exitcode(child[1])
    return statuses


def _kill_descendants(worker: int) -> None:
    import psutil

    def descendants() -> list[psutil.Process]:
        _reap()
        return psutil.Process().children(recursive=True)

    victims = descendants()  # listed first: without a subreaper, orphans drop out of the tree
    with suppress(OSError):
        os.killpg(worker, signal.SIGKILL)
    for _ in range(500):
        for victim in victims:
            with suppress(psutil.Error):
                victim.kill()
        if not (victims := descendants()):
            return
        time.sleep(0.005)


def _prctl(option: int, value: int) -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(option, value, 0, 0, 0)
