"""Test hosts in namespaces of their own, on a bridge with no route beyond it, and what the trials share."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import psutil

from qso.core.errors import JournalError
from qso.storage.journal import Reader

HERE = Path(__file__).resolve().parent
PROJECT = HERE.parents[1]
LAUNCHER = "192.0.2.1"
HOSTS = {"head": "192.0.2.10", "worker1": "192.0.2.11", "worker2": "192.0.2.12"}
VICTIM = "worker2"
STARTED = time.monotonic()


@contextmanager
def network() -> Iterator[Path]:
    """Yields a folder for the logs and the hosts' disks."""
    for link in json.loads(run("ip", "-json", "address")):
        if link["ifname"] != "lo" and (link["addr_info"] or link["link_type"] == "ether"):
            sys.exit(f"refusing to run outside an isolated network namespace: {link['ifname']} is here")

    work = Path(tempfile.mkdtemp(prefix="qso-trial-", dir="/tmp"))
    (work / "home").mkdir()
    os.environ.update(HOME=str(work / "home"), TMPDIR=str(work), RAY_TMPDIR=str(work))
    say(f"logs and the hosts' disks are in {work}, which stays only after a failure")
    run("ip", "link", "set", "lo", "up")
    run("ip", "link", "add", "trial", "up", "type", "bridge")
    run("ip", "address", "add", f"{LAUNCHER}/24", "dev", "trial")
    yield work
    shutil.rmtree(work)
    say("passed")


@contextmanager
def host(name: str, work: Path, shared: Path, files: Mapping[str, str]) -> Iterator[int]:
    """It sees `work / name` as /tmp and `shared` as /tmp/shared, and runs the script "boot" among `files`.

    Yields the id of its first process.
    """
    disk = work / name
    for folder in ("home", "shared"):
        (disk / folder).mkdir(parents=True, exist_ok=True)
    for file, text in {
        "passwd": "root:*:0:0::/tmp/home:/bin/bash\nsshd:*:100:65534::/run/sshd:/bin/false\n",
        "hosts": "127.0.0.1 localhost\n" + "".join(f"{ip} {other}\n" for other, ip in HOSTS.items()),
        "home/ray_bootstrap_config.yaml": "provider: {type: local}\n",  # or Ray looks for a cloud's metadata
        **files,
    }.items():
        (disk / file).write_text(text)

    unshare = ["unshare", "--net", "--pid", "--uts", "--mount-proc", "--fork", "--kill-child"]
    with (work / f"{name}.log").open("w") as log:
        command = [*unshare, "bash", HERE / "host.sh", name, disk, shared]
        process = psutil.Popen(command, stdout=log, stderr=log)
    try:
        wait(f"{name} to start", (disk / "up").exists, seconds=20)
        run("ip", "link", "add", name, "type", "veth", "peer", "name", "eth0", "netns", str(process.pid))
        run("ip", "link", "set", name, "master", "trial", "up")
        for command in ("link set lo up", f"address add {HOSTS[name]}/24 dev eth0", "link set eth0 up"):
            run("nsenter", "--net", "--target", str(process.pid), "ip", *command.split())
        (disk / "connected").touch()
        yield process.children()[0].pid
    finally:
        process.kill()  # and with it everything on the host
        process.wait()


def cut_off(name: str) -> None:
    """Its packets now vanish, and nobody is told."""
    run("ip", "link", "set", name, "nomaster")
    say(f"{name} is cut off")


def attempts(study: Path, name: str, condition: str) -> int:
    try:
        with Reader(study / "study.qso") as journal:
            sql = f"SELECT COUNT(*) FROM attempts WHERE worker LIKE ? AND {condition}"
            return journal.query(sql, f"{name}%")[0][0]
    except JournalError:  # the run has not begun
        return 0


def simulations(run_dir: Path) -> list[tuple[str, int, str]]:
    with Reader(run_dir) as journal:
        return sorted(journal.query("SELECT x, replication, outputs FROM attempts WHERE final"))


def run(*command: str | Path) -> str:
    done = subprocess.run(
        command, cwd=PROJECT, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=600
    )
    check(done.returncode == 0, f"{' '.join(map(str, command))}\n{done.stdout}{done.stderr}")
    return done.stdout


def wait(what: str, ready: Callable[[], bool], seconds: float = 600, pause: float = 0.2) -> None:
    give_up = time.monotonic() + seconds
    while not ready():
        check(time.monotonic() < give_up, f"waited {seconds} s for {what}")
        time.sleep(pause)


def check(holds: bool, complaint: str) -> None:
    if not holds:
        sys.exit(f"FAILED: {complaint}")


def say(text: str) -> None:
    print(f"{time.monotonic() - STARTED:4.0f} s  {text}", flush=True)
