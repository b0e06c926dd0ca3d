"""A real Ray cluster of several nodes. The tests share it, and leave it as they found it."""

import json
import logging
import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from helpers import alive, fingerprint, lines, qso_command, query, recorded, start_qso, wait_for
from test_experiment import write_experiment
from testcluster import NODE, private_cluster

import qso
from qso.core.messages import Needs, Task
from qso.execution.pools.ray.placement import Node, share_out


@pytest.fixture(scope="module")
def cluster():
    with private_cluster(num_cpus=2) as cluster:
        import ray

        ray.init(cluster.address, logging_level=logging.ERROR)
        yield cluster


def test_room_is_shared_out_by_cpus_resources_and_labels():
    nodes = [Node({"CPU": 8, "licence": 1}, {"arch": "arm"}), Node({"CPU": 4}, {})]
    plain, wide, licensed = Needs(), Needs(cpus=3), Needs(resources=(("licence", 1),))
    labelled = Needs(labels=(("arch", "arm"),))
    assert [share_out(nodes, [needs])[needs] for needs in (plain, wide, licensed, labelled)] == [12, 3, 1, 8]
    assert share_out(nodes, [plain, licensed]) == {plain: 11, licensed: 1}
    assert share_out([Node({"CPU": 12}, {})], [plain, wide]) == {plain: 6, wide: 2}


def test_losing_and_gaining_a_node_changes_nothing(cluster, tmp_path):
    def simulate(x, run):
        return ((x - run.numpy(0).normal(1, 0.1, 3)) ** 4).sum()

    def placed(x, run):
        """Hangs on the doomed node, and is slow until the new one has done some work."""
        site = os.environ.get("SITE", "head")
        with (tmp_path / site).open("a") as log:
            print(os.getpid(), file=log)
        time.sleep(600 if site == "doomed" else 0 if (tmp_path / "new").exists() else 0.3)
        return simulate(x, run)

    def add_node(site):
        return cluster.add_node(num_cpus=1, env_vars={"SITE": site}, **NODE)

    settings = {"x0": [0, 0, 0], "budget": 160, "batch": 4}
    doomed = add_node("doomed")
    with ThreadPoolExecutor(1) as thread, qso.Master(ray=cluster.address, copies=False) as master:
        assert master.workers == 3
        run = thread.submit(qso.minimize, placed, workers=master, run_dir=tmp_path / "run", **settings)
        (hung,) = wait_for(lambda: lines(tmp_path / "doomed"))
        cluster.remove_node(doomed, allow_graceful=False)
        new = add_node("new")
        assert fingerprint(run.result()) == fingerprint(qso.minimize(simulate, **settings))
    cluster.remove_node(new)
    assert lines(tmp_path / "new")
    assert query(tmp_path / "run", "SELECT failure FROM attempts WHERE NOT final") == [("lost",)]
    wait_for(lambda: not alive(int(hung)), 20)


def test_an_asynchronous_run_follows_the_cluster_as_it_grows_and_shrinks(cluster, tmp_path):
    def simulate(x):
        """The head's two hang until the new node has come and gone, so only a third task can reach it."""
        site = os.environ.get("SITE", "head")
        with (tmp_path / site).open("a") as log:
            print(x[0], file=log)
        while not (tmp_path / "gone").exists() and (site == "head" or len(lines(tmp_path / site)) > 4):
            time.sleep(0.05)
        return float(((x - 1) ** 2).sum())

    with ThreadPoolExecutor(1) as thread, qso.Master(ray=cluster.address, copies=False) as master:
        run = thread.submit(qso.minimize, simulate, [4, 4], budget=60, workers=master, asynchronous=True)
        try:
            wait_for(lambda: len(lines(tmp_path / "head")) == 2)
            new = cluster.add_node(num_cpus=1, env_vars={"SITE": "new"}, **NODE)
            wait_for(lambda: len(lines(tmp_path / "new")) == 5)
            cluster.remove_node(new, allow_graceful=False)
        finally:
            (tmp_path / "gone").touch()
        assert (run.result().failures, run.result().x) == (0, pytest.approx([1, 1], abs=1e-3))
        wait_for(lambda: master.workers == 2)


def test_a_study_waits_for_its_licence_says_so_and_tells_the_autoscaler(cluster, caplog):
    from ray.autoscaler.v2.sdk import get_cluster_status

    def demand():
        asked = get_cluster_status(cluster.address).resource_demands.ray_task_actor_demand
        return sum(b.count for d in asked for b in d.bundles_by_count if b.bundle.get("licence"))

    master = qso.Master(ray=cluster.address, resources={"licence": 1}, labels={"arch": "vax"})
    with ThreadPoolExecutor(1) as thread, master:
        run = thread.submit(master.evaluate, lambda x: len(os.environ["SITE"]), range(5))
        wait_for(lambda: "waiting for a node with 1 CPU, 1 licence, label arch=vax" in caplog.text)
        wait_for(lambda: demand() == 5)
        node = cluster.add_node(
            num_cpus=2, resources={"licence": 1}, labels={"arch": "vax"}, env_vars={"SITE": "vax"}, **NODE
        )
        assert run.result() == [3] * 5
        assert master.workers == 1
    cluster.remove_node(node)
    wait_for(lambda: demand() == 0)


def test_timeouts_checkpoints_and_crashes_on_ray(cluster, tmp_path):
    def simulate(x, run):
        if (step := run.restore(0)) == 0:
            run.save(1)
            os._exit(3)
        if step == 1:
            run.save(2)
            os.system(f"setsid sleep 300 & echo $! > {tmp_path}/child; wait")
        return step

    with qso.Master(ray=cluster.address) as master:
        assert master.evaluate(simulate, [0], timeout=1.5) == [2]
        wait_for(lambda: not alive(int(lines(tmp_path / "child")[0])), 20)


def test_a_program_and_its_files_are_shipped(cluster, tmp_path):
    (tmp_path / ".gitignore").write_text("*")
    (tmp_path / "data.txt").write_text("7")
    (tmp_path / "prog").write_text('#!/bin/sh\necho "$1"; cat data.txt')
    (tmp_path / "prog").chmod(0o755)
    command = qso.Command(["./prog", "{x1}"], files=["data.txt"], directory=tmp_path)
    with (
        qso.Master(ray=cluster.address) as master,
        closing(master._session(command._simulator(), None)) as session,
    ):
        for file in tmp_path.iterdir():  # packed by now, so the workers can only have their own copies
            file.unlink()
        session.run([Task((2.0,), 0, 0)], (updates := []).extend)
    assert [attempt.outcome for _, attempt in updates] == [[2, 7]]


def test_an_experiment_runs_on_ray_unchanged(cluster, tmp_path):
    write_experiment(tmp_path)
    with qso.Master(ray=cluster.address) as master:
        assert (
            qso.compare(tmp_path / "e.toml", workers=master).rows() == qso.compare(tmp_path / "e.toml").rows()
        )


MODEL = """
import os, time
import numpy as np

def simulate(x, here):
    assert not os.getcwd().startswith(here), "the worker must not rely on a shared file system"
    from helper import target
    time.sleep(0.5 * os.path.exists(here + "/../slow"))
    return np.cosh(x - target()).sum()
"""
STUDY = """
[simulator]
python = "model.py:simulate"
parameters = {{ here = "{}" }}
files = ["data"]
[variables]
a = 0
b = 0
c = 0
d = 0
[solver]
budget = 300
batch = 8
"""


def study(folder, target):
    (folder / "data").mkdir(parents=True)
    (folder / "data" / "target.txt").write_text(str(target))
    (folder / ".gitignore").write_text("data")
    (folder / "helper.py").write_text("def target():\n    return float(open('data/target.txt').read())")
    (folder / "model.py").write_text(MODEL)
    (folder / "study.toml").write_text(STUDY.format(folder))
    return folder


def test_the_service_is_shared_survives_its_clients_and_they_survive_it(cluster, tmp_path):
    from qso.execution import service

    def status():
        return service.status(cluster.address)

    def running():
        return {study["name"]: study["running"] for study in status()["studies"]}

    def client(name):
        return start_qso("run", "study.toml", "--json", "--ray", cluster.address, cwd=tmp_path / name)

    for name, target in [("one", 1), ("two", 2)]:
        study(tmp_path / name, target)
    (tmp_path / "slow").touch()
    assert "is running" in qso_command("master", "start", "--ray", cluster.address).stdout

    one, two = client("one"), client("two")
    wait_for(lambda: list(running().values()) == [1, 1])
    two.kill()
    two.communicate()
    wait_for(lambda: list(running().values()) == [2])
    assert "2 workers on 1 node," in qso_command("master", "status", "--ray", cluster.address).stdout

    assert one.poll() is None
    os.kill(status()["pid"], signal.SIGKILL)
    before = recorded(tmp_path / "one" / "study.qso")
    wait_for(lambda: recorded(tmp_path / "one" / "study.qso") > before + 2)
    (tmp_path / "slow").unlink()
    printed, told = one.communicate()
    assert "going on from" in told
    assert list(json.loads(printed)["x"].values()) == pytest.approx([1] * 4, abs=0.01)
    assert (
        query(
            tmp_path / "one" / "study.qso",
            "SELECT x FROM attempts WHERE final GROUP BY x HAVING COUNT(*) > 1",
        )
        == []
    )

    printed, _ = client("two").communicate()
    assert list(json.loads(printed)["x"].values()) == pytest.approx([2] * 4, abs=0.01)
    last = "SELECT worker FROM attempts ORDER BY id DESC LIMIT 40"
    assert set(query(tmp_path / "two" / "study.qso", last)) & set(query(tmp_path / "one" / "study.qso", last))

    with qso.Master(ray=cluster.address) as master:
        assert service.stop(cluster.address)
        assert master.evaluate(sum, [[1, 2]]) == [3]
    assert status() is None


def test_no_cluster_is_a_clear_error(tmp_path):
    done = qso_command("master", "status", "--ray", "127.0.0.1:1")
    assert (done.returncode, done.stderr.startswith("qso: cannot join a Ray cluster at '127.0.0.1:1'")) == (
        1,
        True,
    )
