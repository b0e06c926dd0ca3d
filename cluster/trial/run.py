"""Run `ray up` on machines.yaml against three test hosts, and solve a study there while one is cut off.

It needs root, sshd, rsync and iproute2. In the project's top folder:

    pip download -d /tmp/wheels -c requirements.lock . hatchling
    sudo unshare --net --pid --fork --mount-proc .venv/bin/python cluster/trial/run.py /tmp/wheels
"""

import json
import os
import random
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from qso.core.errors import JournalError
from qso.storage.journal import Reader

HERE = Path(__file__).resolve().parent
PROJECT = HERE.parents[1]
LAUNCHER = "192.0.2.1"
HOSTS = {"head": "192.0.2.10", "worker1": "192.0.2.11", "worker2": "192.0.2.12"}
VICTIM = "worker2"
STARTED = time.monotonic()

SSHD_CONFIG = """\
HostKey /tmp/host_key
AuthorizedKeysFile /tmp/key.pub
PermitRootLogin prohibit-password
PasswordAuthentication no
StrictModes no
"""
BASHRC = f"""\
export PATH={sys.base_prefix}/bin:/usr/bin:/bin
export PIP_CONFIG_FILE=/dev/null PIP_NO_INDEX=1 PIP_FIND_LINKS=/tmp/wheels
"""


def main() -> None:
    if len(sys.argv) != 2 or not (wheels := Path(sys.argv[1]).resolve()).is_dir():
        sys.exit(__doc__)
    for link in json.loads(run("ip", "-json", "address")):
        if link["ifname"] != "lo" and (link["addr_info"] or link["link_type"] == "ether"):
            sys.exit(f"refusing to run outside an isolated network namespace: {link['ifname']} is here")

    work = Path(tempfile.mkdtemp(prefix="qso-trial-", dir="/tmp"))
    (work / "home").mkdir()
    os.environ.update(HOME=str(work / "home"), TMPDIR=str(work), RAY_TMPDIR=str(work))
    say(f"logs and the hosts' disks are in {work}, which stays only after a failure")
    run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", work / "key")
    run("ip", "link", "set", "lo", "up")
    run("ip", "link", "add", "trial", "up", "type", "bridge")
    run("ip", "address", "add", f"{LAUNCHER}/24", "dev", "trial")
    with ExitStack() as hosts:
        for name in HOSTS:
            hosts.enter_context(host(name, work, wheels))
        trial(work)
    shutil.rmtree(work)
    say("passed")


def trial(work: Path) -> None:
    """What a user does, by docs/cluster.md, and then the checks."""
    config = edited_config(work)
    study = Path(shutil.copytree(HERE / "study", work / "study"))
    (study / "demand.txt").write_text("".join(f"{n}\n" for n in random.Random(0).choices(range(200), k=999)))

    def ray(command: str, *arguments: str | Path) -> list[str | Path]:
        return [sys.executable, "-m", "ray.scripts.scripts", command, config, *arguments]

    def on_head(command: str) -> str:
        return run(*ray("exec", command))

    (work / "up.log").write_text(run(*ray("up", "--yes")))
    say("the head is up")
    count = "import ray; ray.init('auto'); print('nodes:', sum(node['Alive'] for node in ray.nodes()))"
    wait("the workers to join", lambda: f"nodes: {len(HOSTS)}" in on_head(f'python -c "{count}"'), pause=10)
    (work / "status.log").write_text(on_head("ray status"))
    say("both workers have joined")

    run(*ray("rsync-up", f"{study}/", "study/"))
    there = work / "head/home/study"
    with (work / "run.log").open("w") as log:
        command = ray("exec", "qso run study/study.toml --ray auto --json >study/cluster.json")
        solving = subprocess.Popen(command, cwd=PROJECT, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
    wait(
        f"{VICTIM} to do some work",
        lambda: solving.poll() is not None or attempts(there, VICTIM, "outputs IS NOT NULL") >= 10,
    )
    check(solving.poll() is None, "the run ended before a host could be cut off; see run.log")
    run("ip", "link", "set", VICTIM, "nomaster")  # its packets now vanish, and nobody is told
    say(f"{VICTIM} is cut off")
    check(solving.wait(600) == 0, "the run failed; see run.log")
    done = {name: attempts(there, name, "outputs IS NOT NULL") for name in HOSTS}
    lost = attempts(there, VICTIM, "failure = 'lost'")
    say(f"solved; simulations by host: {done}; attempts lost on {VICTIM}: {lost}")
    check(all(done.values()), "a host did no work")
    check(lost > 0, "no attempt was lost")

    on_head("qso run study/study.toml --workers 4 --run-dir study/local.qso --json >study/local.json")
    run(*ray("rsync-down", "study/", f"{study}/"))
    answers = [json.loads((study / f"{name}.json").read_text()) for name in ("cluster", "local")]
    for answer in answers:
        del answer["run_dir"]
    check(answers[0] == answers[1], f"the answers differ: {answers}")
    check(answers[0]["failures"] == 0, "simulations failed")
    check(simulations(study / "study.qso") == simulations(study / "local.qso"), "the simulations differ")
    say(f"every simulation and the answer equal a local run's, bit for bit: {answers[0]}")

    run(*ray("down", "--yes"))


def edited_config(work: Path) -> Path:
    """machines.yaml, changed only in the lines that it tells a user to change."""
    head, *workers = HOSTS.values()
    text = (PROJECT / "cluster/machines.yaml").read_text()
    for old, new in {
        "HEAD_ADDRESS": head,
        "WORKER_ADDRESS, WORKER_ADDRESS": ", ".join(workers),
        "USER": "root",
        "~/.ssh/qso_cluster": str(work / "key"),
    }.items():
        check(text.count(old) == 1, f"machines.yaml has been edited: {old} should be in it once")
        text = text.replace(old, new)
    (config := work / "machines.yaml").write_text(text)
    return config


@contextmanager
def host(name: str, work: Path, wheels: Path) -> Iterator[None]:
    """A machine on the bridge, with no route beyond it. It sees `work / name` as its /tmp."""
    disk = work / name
    for folder in ("home", "wheels"):
        (disk / folder).mkdir(parents=True)
    shutil.copy(work / "key.pub", disk)
    run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", disk / "host_key")
    for file, text in {
        "passwd": "root:*:0:0::/tmp/home:/bin/bash\nsshd:*:100:65534::/run/sshd:/bin/false\n",
        "hosts": "127.0.0.1 localhost\n" + "".join(f"{ip} {other}\n" for other, ip in HOSTS.items()),
        "sshd_config": SSHD_CONFIG,
        "home/.bashrc": BASHRC,
        "home/ray_bootstrap_config.yaml": "provider: {type: local}\n",  # or Ray looks for a cloud's metadata
    }.items():
        (disk / file).write_text(text)

    unshare = ["unshare", "--net", "--pid", "--uts", "--mount-proc", "--fork", "--kill-child"]
    with (work / f"{name}.log").open("w") as log:
        process = subprocess.Popen([*unshare, "bash", HERE / "host.sh", name, disk, wheels], stderr=log)
    try:
        wait(f"{name}'s sshd", lambda: "listening" in (work / f"{name}.log").read_text(), seconds=20)
        run("ip", "link", "add", name, "type", "veth", "peer", "name", "eth0", "netns", str(process.pid))
        run("ip", "link", "set", name, "master", "trial", "up")
        for command in ("link set lo up", f"address add {HOSTS[name]}/24 dev eth0", "link set eth0 up"):
            run("nsenter", "--net", "--target", str(process.pid), "ip", *command.split())
        socket.create_connection((HOSTS[name], 22), timeout=20).close()
        yield
    finally:
        process.kill()  # and with it everything on the host
        process.wait()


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


if __name__ == "__main__":
    main()
