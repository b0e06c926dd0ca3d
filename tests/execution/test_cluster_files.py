"""The files in cluster/. No Ray is started: the scripts meet fakes. cluster/trial/ has the real tests."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path
from typing import Any

import psutil
import pytest
import yaml
from packaging.requirements import Requirement

PROJECT = Path(__file__).parents[2]
CLUSTER = PROJECT / "cluster"
SCRIPTS = sorted([*CLUSTER.rglob("*.sh"), CLUSTER / "slurm.sbatch"])
every_config = pytest.mark.parametrize("name", ["machines", "aws", "gcp"])


def prepared(name: str) -> dict[str, Any]:
    """The file merged with Ray's defaults, which bring a nightly Ray and a dashboard unless overridden."""
    from ray.autoscaler._private.util import prepare_config

    return prepare_config(yaml.safe_load((CLUSTER / f"{name}.yaml").read_text()))


class Fakes:
    """Commands that note their arguments and then run a line of shell."""

    def __init__(self, home: Path) -> None:
        self.home = home
        (home / "bin").mkdir()
        (home / "calls").touch()

    def add(self, name: str, body: str = "", folder: str = "bin") -> None:
        file = self.home / folder / name
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(f'#!/bin/bash\necho "{name} $*" >>{self.home}/calls\n{body}\n')
        file.chmod(0o755)

    def run(self, *command: str | Path, **variables: str) -> subprocess.CompletedProcess[str]:
        environment = {"HOME": str(self.home), "PATH": f"{self.home}/bin:{os.defpath}", **variables}
        return subprocess.run(
            command, cwd=self.home, env=environment, capture_output=True, text=True, timeout=30
        )

    def calls(self, start: str = "") -> list[str]:
        return [line for line in (self.home / "calls").read_text().splitlines() if line.startswith(start)]


@pytest.fixture
def fakes(tmp_path: Path) -> Fakes:
    return Fakes(tmp_path)


@every_config
def test_passes_rays_schema(name: str) -> None:
    from ray.autoscaler._private.util import validate_config

    validate_config(prepared(name))


@every_config
def test_has_a_token_and_no_dashboard(name: str) -> None:
    config = prepared(name)
    assert config["auth_mode"] == "token"
    assert "--include-dashboard=false" in config["head_start_ray_commands"][-1]
    assert not re.search("dashboard-host|RAY_AUTH_MODE", json.dumps(config))


@every_config
def test_installs_this_checkout_and_no_other_ray(name: str) -> None:
    config = prepared(name)
    mounts = config["file_mounts"]
    assert all((PROJECT / source).exists() for source in mounts.values())
    assert mounts["~/.qso/install.sh"] == "cluster/install.sh"
    for source in ("qso", "pyproject.toml", "requirements.lock", "README.md", "LICENSE"):
        assert mounts[f"~/.qso/source/{source}"] == source
    for commands in (config["head_setup_commands"], config["worker_setup_commands"]):
        assert any("bash ~/.qso/install.sh" in command for command in commands)
        assert not re.search(r"""[\s"'](ray|qso)\b|\.whl""", " ".join(commands))


@pytest.mark.parametrize(
    ("name", "section", "key", "spot"),
    [
        ("aws", "InstanceMarketOptions", "MarketType", "spot"),
        ("gcp", "scheduling", "provisioningModel", "SPOT"),
    ],
)
def test_only_workers_are_spot(name: str, section: str, key: str, spot: str) -> None:
    kinds = prepared(name)["available_node_types"]
    assert kinds.keys() == {"head", "worker"}
    assert kinds["worker"]["node_config"][section][key] == spot
    assert kinds["worker"]["min_workers"] == 0
    assert section not in kinds["head"]["node_config"]


def test_own_machines_use_the_autoscaler_that_starts_them() -> None:
    assert prepared("machines")["head_start_ray_commands"][-1].startswith("RAY_enable_autoscaler_v2=0 ")


def test_the_lock_pins_a_release_of_ray_that_qso_accepts() -> None:
    (locked,) = re.findall(r"^ray==(\d+\.\d+\.\d+)$", (PROJECT / "requirements.lock").read_text(), re.M)
    (required,) = re.findall(r'"(ray\b[^"]*\d)"', (PROJECT / "pyproject.toml").read_text())
    assert locked in Requirement(required).specifier


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.name)
def test_shell_syntax(script: Path) -> None:
    subprocess.run(["bash", "-n", script], check=True)
    assert os.access(script, os.X_OK)


def test_install_uses_the_lock_and_may_be_repeated(fakes: Fakes) -> None:
    fakes.add("pip", folder="spare")
    fakes.add("python3.12", 'mkdir -p "$3/bin" && cp ~/spare/pip "$3/bin"')
    (bashrc := fakes.home / ".bashrc").write_text("# no newline at the end")
    for _ in range(2):
        assert fakes.run(CLUSTER / "install.sh", "pandas", PYTHON="python3.12").returncode == 0
    source = fakes.home / ".qso/source"
    assert len(fakes.calls("python3.12 -m venv")) == 1
    assert fakes.calls("pip") == 2 * [f"pip install --quiet -c {source}/requirements.lock {source} pandas"]
    assert bashrc.read_text().splitlines()[1:] == ['export PATH="$HOME/.qso/venv/bin:$PATH"']


def sbatch(fakes: Fakes, qso: str, joined: bool = True) -> subprocess.CompletedProcess[str]:
    fakes.add("hostname", "echo node1")
    fakes.add("ray", "if [[ $1 == start ]]; then echo $$ >>~/pids; exec sleep 60; else echo secret; fi")
    fakes.add("srun", 'while [[ $1 == -* ]]; do shift; done; exec "$@"')
    fakes.add("python", f"until [[ $(wc -l <~/pids) == 2 ]]; do sleep 0.01; done; exit {int(not joined)}")
    fakes.add("qso", qso)
    job = {"SLURM_JOB_ID": "510042", "SLURM_JOB_NUM_NODES": "3", "SLURM_CPUS_PER_TASK": "4"}
    job |= {
        "SLURMD_NODENAME": "node1",
        "SLURM_MEM_PER_CPU": "100",
        "QSO_SCRATCH": str(fakes.home / "scratch"),
    }
    done = fakes.run(CLUSTER / "slurm.sbatch", "a study.toml", "--json", **job)
    assert not any(psutil.pid_exists(int(pid)) for pid in (fakes.home / "pids").read_text().split())
    return done


@pytest.mark.parametrize("status", [0, 2])
def test_slurm_runs_the_study_and_passes_its_status_on(fakes: Fakes, status: int) -> None:
    done = sbatch(fakes, f'echo "$2"; exit {status}')
    assert (done.returncode, done.stdout) == (status, "a study.toml\n")
    assert "secret" not in done.stderr
    (head,) = fakes.calls("ray start --head --port=20042 --num-cpus=0")
    assert "--include-dashboard=false" in head
    (node,) = fakes.calls("ray start --address=node1:20042 ")
    assert node.endswith(f"--num-cpus=4 --num-gpus=0 --memory={400 * 2**20}")
    assert not list((fakes.home / "scratch").iterdir())
    assert fakes.calls("python") == ["python - node1:20042 12"]
    assert fakes.calls("qso") == ["qso run a study.toml --json --ray node1:20042"]
    assert not fakes.calls("ray stop")


def test_slurm_gives_up_when_nodes_do_not_join(fakes: Fakes) -> None:
    done = sbatch(fakes, "", joined=False)
    assert done.returncode == 1
    assert "not all nodes joined" in done.stderr
    assert not fakes.calls("qso")


def condor_job(fakes: Fakes) -> subprocess.CompletedProcess[str]:
    """Expand the submit file's macros and run its job, as HTCondor would."""
    keys = dict(re.findall(r"^(\w+) = (.*)$", (CLUSTER / "htcondor.sub").read_text(), re.M))
    keys |= {"head": "node1:6379", "venv": str(fakes.home / "venv")}
    (fakes.home / Path(keys["transfer_input_files"]).name).write_text("secret")
    arguments = re.sub(r"\$\((\w+)\)", lambda macro: keys[macro[1]], keys["arguments"])
    return fakes.run(PROJECT / keys["executable"], *arguments.split())


def test_htcondor_lends_its_slot_with_the_token(fakes: Fakes) -> None:
    fakes.add("ray", 'echo "$RAY_AUTH_MODE $(<"$RAY_AUTH_TOKEN_PATH")"', folder="venv/bin")
    done = condor_job(fakes)
    assert (done.returncode, done.stdout) == (0, "token secret\n")
    (call,) = fakes.calls()
    assert call.startswith("ray start --address=node1:6379 --num-cpus=1 --block")


@pytest.mark.parametrize(("ray", "job"), [(1, 1), (124, 0)], ids=["failure", "time is up"])
def test_htcondor_ends_with_ray_and_tidies_up(fakes: Fakes, ray: int, job: int) -> None:
    fakes.add("ray", f"exit {ray}", folder="venv/bin")
    assert condor_job(fakes).returncode == job
    (scratch,) = re.findall(r"--temp-dir=(\S+)", fakes.calls()[0])
    assert not Path(scratch).exists()


def test_htcondor_names_a_missing_environment(fakes: Fakes) -> None:
    done = condor_job(fakes)
    assert done.returncode == 1
    assert "see venv in htcondor.sub" in done.stderr


def test_the_trial_refuses_a_machine_with_a_network(fakes: Fakes) -> None:
    links = json.dumps([{"ifname": "eth0", "link_type": "ether", "addr_info": []}])
    fakes.add("ip", f"[[ $1 == -json ]] && echo '{links}'")
    done = fakes.run(sys.executable, CLUSTER / "trial/run.py", fakes.home)
    assert done.returncode == 1
    assert "refusing" in done.stderr
    assert fakes.calls() == ["ip -json address"]
