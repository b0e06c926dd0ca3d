"""Follows docs/tutorial.md as a reader would: runs its `sh` blocks and applies its `diff` blocks.

A `text` block is what the commands before it print, with `...` for lines that are left out.
"""

import csv
import os
import re
import shlex
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
import pytest
from helpers import qso_command, query, wait_for
from scipy import optimize, stats

TUTORIAL = Path(__file__).parents[2] / "docs" / "tutorial.md"
BLOCKS = re.findall(r"^```(\w+)\n(.*?)^```$", TUTORIAL.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)
NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
SIMULATIONS = "SELECT x, replication, outputs, started FROM attempts WHERE final ORDER BY id"


@dataclass
class Step:
    command: str
    printed: str
    simulations: list  # those in study.qso after the command
    shown: str = ""


def private_environment(home):
    """Keeps Ray on loopback, and away from any other cluster and from the user's own token."""
    # With this file in HOME, a Ray head asks no cloud metadata service where it runs.
    Path(home, "ray_bootstrap_config.yaml").write_text("provider:\n  type: local\n")
    return {name: value for name, value in os.environ.items() if not name.startswith("RAY_")} | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "HOME": home,
        "RAY_TMPDIR": home,
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # loopback only
    }


@contextmanager
def ray_head(command, env):
    """The reader's second terminal. Yields the head's address, and ends its processes by their ids."""
    assert "--block" in command, "only `ray stop`, which kills by name, ends a head in the background"
    log, address = Path(env["HOME"], "head.log"), Path(env["RAY_TMPDIR"], "ray", "ray_current_cluster")
    with log.open("w") as output:
        head = psutil.Popen(shlex.split(command), env=env, stdout=output, stderr=subprocess.STDOUT)
    try:
        wait_for(lambda: head.poll() is not None or (address.exists() and address.read_text()))
        assert head.poll() is None, log.read_text()
        wait_for(lambda: "Ray runtime started" in log.read_text())
        yield address.read_text().strip()
    finally:
        family = [head, *head.children(recursive=True)] if head.poll() is None else []
        for process in family:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        head.wait()


def apply_diff(folder, diff):
    _, header, *rows = diff.splitlines()
    file = folder / header.removeprefix("+++ ")
    old, new = ("".join(f"{row[1:]}\n" for row in rows if not row.startswith(sign)) for sign in "+-")
    text = file.read_text()
    assert text.count(old) == 1, f"{file.name} does not contain:\n{old}"
    file.write_text(text.replace(old, new))


def shell(command, folder, env):
    arguments = ["bash", "-o", "pipefail", "-c", command]
    done = subprocess.run(arguments, cwd=folder, env=env, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, f"{command}\n{done.stdout}{done.stderr}"
    return done.stdout


@pytest.fixture(scope="module")
def followed(tmp_path_factory):
    """The reader's folder at the end, and each command's step."""
    folder, steps = tmp_path_factory.mktemp("tutorial"), []
    with ExitStack() as stack:
        # Ray's socket paths are limited to 107 bytes, so its folder needs a short name.
        home = tempfile.TemporaryDirectory(prefix="q", dir="/tmp", ignore_cleanup_errors=True)
        env = private_environment(stack.enter_context(home))
        for kind, body in BLOCKS:
            if kind == "diff":
                apply_diff(folder, body)
            elif kind == "text":
                steps[-1].shown = body
            elif kind == "toml":
                assert body in (folder / "study.toml").read_text()
            elif kind == "python":  # its signature is abridged
                assert body.partition("\n")[2] in (folder / "model.py").read_text()
            else:
                assert kind == "sh"
                assert not re.search(r"\bray (stop|up|down|symmetric-run)", body), "these kill by name"
                for command in body.splitlines():
                    if command.startswith("cd "):
                        folder /= command.removeprefix("cd ")
                    elif command.startswith("ray start"):
                        # `auto` would otherwise fall back on any cluster that runs on this machine.
                        env["RAY_ADDRESS"] = stack.enter_context(ray_head(command, env))
                        assert env["RAY_ADDRESS"].startswith("127.0.0.1:")
                    else:
                        printed, run = shell(command, folder, env), folder / "study.qso"
                        steps.append(Step(command, printed, query(run, SIMULATIONS) if run.exists() else []))
    return folder, steps


def matching(steps, words):
    return [step for step in steps if words in step.command]


def numbers(step, label):
    """Those after the label, on the printed line that begins with it."""
    (rest,) = re.findall(rf"^  {re.escape(label)}  (.*)", step.printed, re.MULTILINE)
    return [float(number) for number in re.findall(NUMBER, rest)]


def wording(text):
    """Without the numbers and their alignment, which depend on the platform."""
    return "".join(" ".join(re.sub(NUMBER, "N", line).split()) + "\n" for line in text.splitlines())


def expected(price, stock):
    """The shop's exact mean profit, and its ratio of unmet demand to sales."""
    scale = 10 * np.exp(1 - price / 4)
    unmet = 10 * scale * stats.gamma.sf(stock, 11, scale=scale) - stock * stats.gamma.sf(
        stock, 10, scale=scale
    )
    sold = 10 * scale - unmet
    return price * sold - 2 * stock, unmet / sold


def test_the_commands_print_what_is_shown(followed):
    steps = [step for step in followed[1] if step.shown]
    assert len(steps) == sum(kind == "text" for kind, _ in BLOCKS) > 0
    for step in steps:
        # On another platform, an interval that ends near 0 may reach across it.
        shown, printed = (
            re.sub("(; feasibility is| ) not established", "", t) for t in (step.shown, step.printed)
        )
        pattern = "(?:.*\n)*".join(map(re.escape, wording(shown).split("...\n")))
        assert re.fullmatch(pattern, wording(printed)), f"{step.command} printed:\n{step.printed}"


def test_the_larger_budget_reuses_the_journal_and_finds_the_optimum(followed):
    first, second, _ = matching(followed[1], "qso run")
    assert len(first.simulations) == 30
    assert second.simulations[:30] == first.simulations
    assert 500 < len({row[:2] for row in second.simulations}) == len(second.simulations) <= 600

    limit = {"type": "ineq", "fun": lambda x: 0.02 - expected(*x)[1]}
    best = optimize.minimize(lambda x: -expected(*x)[0], [7, 70], constraints=limit)
    profit, unmet = expected(*numbers(second, "price"), *numbers(second, "stock"))
    assert profit == pytest.approx(-best.fun, rel=0.02)
    assert unmet < 0.021

    low, high = numbers(second, "objective")
    assert low < profit < high
    assert high - low < np.ptp(numbers(first, "objective")) / 3
    low, high = numbers(second, "gain over the start")
    assert 0 < low < profit - expected(4, 100)[0] < high


def test_status_report_and_export_describe_the_run(followed):
    folder, steps = followed
    run, (status,) = matching(steps, "qso run")[1], matching(steps, "qso status")
    assert numbers(status, "maximum") == numbers(run, "maximum")
    assert f"{len(run.simulations)} of 600 simulations, 0 failed" in status.printed
    page = (folder / "study.qso" / "report.html").read_text(encoding="utf-8")
    assert f"{numbers(run, 'price')[0]:g}" in page
    with (folder / "runs.csv").open(newline="") as table:
        rows = list(csv.DictReader(table))
    assert len(rows) == len(run.simulations)
    assert all(0 < float(row["sold"]) <= float(row["stock"]) + 1e-9 for row in rows)


def test_the_cluster_repeats_a_local_run_exactly(followed):
    folder, steps = followed
    (step,) = matching(steps, "--ray auto")
    local = qso_command("run", "study.toml", "--run-dir", "local.qso", "--workers", 0, cwd=folder).stdout
    assert step.printed.splitlines()[:-2] == local.splitlines()[:-2]  # all but the time and the directory
    results = "SELECT x, replication, outputs FROM attempts WHERE final ORDER BY x, replication"
    assert query(folder / "cluster.qso", results) == query(folder / "local.qso", results)
