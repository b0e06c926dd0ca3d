"""`qso master start|status|stop`."""

import json

from qso.cli.summary import counted, duration
from qso.cli.terminal import prints_to_stderr
from qso.core.errors import ProblemError, QsoError, positive
from qso.execution import service
from qso.formats.durations import seconds


def start(address: str, workers: int | None, idle_timeout: str | None) -> None:
    try:
        idle = None if idle_timeout is None else positive("it", seconds(idle_timeout))
    except ValueError as error:
        raise ProblemError(f"--idle-timeout: {error}") from None
    with prints_to_stderr():
        started = service.start(address, workers, idle)
    if started:
        print(f"The master is running. Send it studies with: qso run STUDY.toml --ray {address}")
    else:
        print("The master was running already. To change its settings, stop it first.")


def show(address: str, as_json: bool) -> None:
    with prints_to_stderr():
        status = service.status(address)
    if status is None:
        raise QsoError("no master is running on this cluster; start one with: qso master start")
    if as_json:
        print(json.dumps(status))
        return
    hosts = status["workers"]
    print("qso {version} on {host}, process {pid}, up".format(**status), duration(status["seconds"]))
    workers, nodes = counted(sum(hosts.values()), "worker"), counted(len(hosts), "node")
    print(f"{workers} on {nodes}, {status['starting']} more asked for")
    for study in status["studies"]:
        print("  {name}: {running} running, {unfinished} unfinished, {finished} finished".format(**study))
    if not status["studies"]:
        print("  no studies")


def stop(address: str) -> None:
    with prints_to_stderr():
        stopped = service.stop(address)
    print("The master has stopped." if stopped else "No master was running.")
