"""Submit slurm.sbatch to a real SLURM on three test hosts. Lose a node, reach the time limit, and resume.

It needs root, iproute2, slurm-wlm, munge and openmpi-bin. In the project's top folder:

    sudo unshare --net --pid --fork --mount-proc .venv/bin/python cluster/trial/slurm.py
"""

import json
import os
import shutil
import sys
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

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

CONFIG = f"""\
ClusterName=trial
SlurmctldHost=head
SlurmUser=root
StateSaveLocation=/tmp/state
SlurmdSpoolDir=/tmp/spool
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
SlurmdParameters=config_overrides
SlurmdTimeout=15
MessageTimeout=5
KillWait=5
NodeName={",".join(HOSTS)} CPUs=2 RealMemory=2000
PartitionName=all Nodes=ALL Default=YES
"""
BOOT = """\
mkdir /run/munge /tmp/state /tmp/spool
munged --force --key-file=/tmp/shared/munge.key --log-file=/tmp/munge.log --seed-file=/tmp/munge.seed
[[ $(hostname) != head ]] || slurmctld -D &
slurmd -D &
wait
"""
QUICK_RAY = {"initial_delay_ms": 0, "period_ms": 1000, "timeout_ms": 3000, "failure_threshold": 4}


def main() -> None:
    with network() as work, ExitStack() as hosts:
        (shared := work / "shared").mkdir()
        (shared / "slurm.conf").write_text(CONFIG)
        (shared / "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")  # as on each host
        (shared / "munge.key").write_bytes(os.urandom(128))
        (shared / "munge.key").chmod(0o600)
        os.environ.update(HOME="/tmp/shared", TMPDIR="/tmp", RAY_TMPDIR="/tmp", QSO_SCRATCH="/tmp/scratch")
        os.environ.update(SLURM_CONF="/tmp/shared/slurm.conf", RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="1")
        os.environ.update({f"RAY_health_check_{name}": str(value) for name, value in QUICK_RAY.items()})
        os.environ["PATH"] = f"{Path(sys.executable).parent}:/usr/sbin:{os.environ['PATH']}"
        head, *_ = [hosts.enter_context(host(name, work, shared, {"boot": BOOT})) for name in HOSTS]

        def on_head(command: str) -> str:
            return run("nsenter", "--all", "--target", str(head), "bash", "-c", f"cd; {command}")

        wait(
            "SLURM's nodes",
            lambda: on_head("sinfo -h -t idle -o %D || true").strip() == str(len(HOSTS)),
            60,
            1,
        )
        say("SLURM is up")
        trial(Path(shutil.copytree(HERE / "job", shared / "job")), on_head)


def trial(study: Path, on_head: Callable[[str], str]) -> None:
    def submit(nodes: int, minutes: int) -> str:
        """The options stand for the lines that the script tells a user to edit."""
        options = (
            f"--parsable --nodes={nodes} --cpus-per-task=2 --mem=1000 --time={minutes} -o %j.out -e %j.err"
        )
        return on_head(f"sbatch {options} {PROJECT}/cluster/slurm.sbatch job/study.toml --json").strip()

    def is_running(job: str) -> bool:
        return on_head(f"squeue -h -t all -j {job} -o %T").strip() in ("PENDING", "RUNNING")

    def answer(job: str) -> Any:
        wait(f"job {job} to end", lambda: not is_running(job), pause=1)
        state = on_head(f"scontrol show job {job}")
        check("ExitCode=0:0" in state and "TIMEOUT" not in state, f"see {job}.err\n{state}")
        return json.loads((study.parent / f"{job}.out").read_text())

    job = submit(len(HOSTS), minutes=2)
    wait(f"{VICTIM} to work", lambda: not is_running(job) or attempts(study, VICTIM, "final") >= 4, pause=1)
    check(is_running(job), f"the job ended before a node could be lost; see {job}.err")
    cut_off(VICTIM)
    wait(f"SLURM to miss {VICTIM}", lambda: "down" in on_head(f"sinfo -h -n {VICTIM} -o %T"), pause=1)
    done = attempts(study, "worker1", "final")
    say(f"SLURM has found {VICTIM} down")
    first = answer(job)
    say(f"the first job ended: {first}")
    check(attempts(study, "worker1", "final") > done + 4, "the other worker did not go on")
    check(attempts(study, VICTIM, "failure = 'lost'") > 0, "no attempt was lost")
    check(
        "time limit was reached" in first["message"] and first["interval"], "no validated answer came in time"
    )

    before = simulations(study / "study.qso")
    second = answer(submit(len(HOSTS) - 1, minutes=10))
    say(f"the second job ended: {second}")
    after = simulations(study / "study.qso")
    check(set(before) < set(after), "it did not go on from the first job")
    check(len({row[:2] for row in after}) == len(after) == second["nfev"], "a simulation was repeated")
    check(second["failures"] == 0, "simulations failed")
    check(abs(second["x"]["a"] - 1) + abs(second["x"]["b"] - 2) < 0.1, "the answer is wrong")


if __name__ == "__main__":
    main()
