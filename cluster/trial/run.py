"""Run `ray up` on machines.yaml against three test hosts, and solve a study there while one is cut off.

It needs root, sshd, rsync and iproute2. In the project's top folder:

    pip download -d /tmp/wheels -c requirements.lock . hatchling
    sudo unshare --net --pid --fork --mount-proc .venv/bin/python cluster/trial/run.py /tmp/wheels
"""

import json
import random
import shutil
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

from hosts import (
    HERE,
    HOSTS,
    PROJECT,
    VICTIM,
    attempts,
    check,
    cut_off,
    host,
    network,
    run,
    say,
    simulations,
    wait,
)

SSHD_CONFIG = """\
HostKey /tmp/host_key
AuthorizedKeysFile /tmp/key.pub
PermitRootLogin prohibit-password
PasswordAuthentication no
StrictModes no
"""
BASHRC = f"""\
export PATH={sys.base_prefix}/bin:/usr/bin:/bin
export PIP_CONFIG_FILE=/dev/null PIP_NO_INDEX=1 PIP_FIND_LINKS=/tmp/shared
"""
BOOT = "mkdir /run/sshd; exec /usr/sbin/sshd -D -e -f /tmp/sshd_config"


def main() -> None:
    if len(sys.argv) != 2 or not (wheels := Path(sys.argv[1]).resolve()).is_dir():
        sys.exit(__doc__)
    with network() as work, ExitStack() as hosts:
        run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", work / "key")
        for name in HOSTS:
            (work / name).mkdir()
            run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", work / name / "host_key")
            files = {"boot": BOOT, "sshd_config": SSHD_CONFIG, "home/.bashrc": BASHRC}
            hosts.enter_context(host(name, work, wheels, files | {"key.pub": (work / "key.pub").read_text()}))
        wait(
            "sshd",
            lambda: all("listening" in (work / f"{name}.log").read_text() for name in HOSTS),
            seconds=20,
        )
        trial(work)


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
    cut_off(VICTIM)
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


if __name__ == "__main__":
    main()
