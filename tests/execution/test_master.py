"""Real worker processes, really killed."""

import gc
import os
import signal
import subprocess
import sys
import textwrap
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
from helpers import alive, fingerprint, lines, wait_for

import qso


def pids(master, count=2):
    found = set()
    wait_for(
        lambda: (
            found.update(master.evaluate(lambda x: time.sleep(0.02) or os.getpid(), range(8)))
            or len(found) >= count
        )
    )
    return {int(pid) for pid in found}


def append(file, text):
    with file.open("a") as log:
        print(text, file=log)


def test_outputs_come_in_order_and_in_their_shape(master):
    def slow_first(x):
        time.sleep(0.02 * (4 - x[0]))
        return x[0] ** 2

    assert master.evaluate(slow_first, [[0], [1], [2], [1]]) == [0, 1, 4, 1]
    assert master.evaluate(lambda x: x * 2, [[1, 2]]) == [[2, 4]]
    assert master.evaluate(lambda x: {"a": x[0]}, [3]) == [{"a": 3}]
    assert master.evaluate(lambda x, run: run.seed, [0], seed=2, replication=5) == [qso.Run(2, 5).seed]
    assert master.evaluate(slow_first, []) == []


def test_workers_are_held_across_calls_and_idle_without_cpu():
    with qso.Master(workers=2) as master:
        held = pids(master)
        qso.minimize(lambda x: x @ x, [1.0], workers=master, budget=10)
        assert pids(master) == held
        processes = [p for pid in held for p in (psutil.Process(pid), psutil.Process(pid).parent())]
        time.sleep(0.1)
        before = [p.num_ctx_switches() for p in processes]
        time.sleep(0.5)
        assert [p.num_ctx_switches() for p in processes] == before
    assert not any(alive(p.pid) for p in processes)
    with pytest.raises(qso.ProblemError, match="closed"):
        master.evaluate(abs, [1])


def test_a_forgotten_master_lets_its_workers_go():
    held = pids(qso.Master(workers=1), 1)
    gc.collect()
    wait_for(lambda: not any(map(alive, held)))


def test_the_simulator_is_sent_once_a_worker(master, tmp_path):
    class Counted:
        def __init__(self):
            self.log = tmp_path / "loads"

        def __setstate__(self, state):
            append(state["log"], os.getpid())

        def __call__(self, x):
            return x[0]

    simulate = Counted()
    for _ in range(3):
        master.evaluate(simulate, range(30))
    loads = lines(tmp_path / "loads")
    assert 1 <= len(loads) == len(set(loads)) <= 2


def test_more_simulators_than_a_worker_holds(master):
    for k in [*range(12), 0, 1]:
        assert master.evaluate(lambda x, k=k: x[0] + k, [1, 2]) == [1 + k, 2 + k]


def test_threads_share_one_master(master):
    def job(k):
        return master.evaluate(lambda x: k * x[0], range(20))

    with ThreadPoolExecutor(4) as threads:
        assert list(threads.map(job, range(4))) == [[k * i for i in range(20)] for k in range(4)]


def test_blas_threads_are_capped_unless_the_user_set_them(monkeypatch):
    def threads(x):
        return [
            int(os.environ[name]) for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
        ]

    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.delenv("MKL_NUM_THREADS", raising=False)
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "3")
    with qso.Master(workers=1) as master:
        assert master.evaluate(threads, [0]) == [[1, 3, 1]]


def test_a_script_without_a_main_guard_that_is_edited_while_it_runs(tmp_path):
    (tmp_path / "helper.py").write_text("def f(x):\n    print('chatter')\n    return x[0] + 1\n")
    (tmp_path / "script.py").write_text(
        textwrap.dedent("""
        import os, pathlib, helper, qso
        def simulate(x):
            if x[0] == 1 and not os.path.exists("died"):
                open("died", "w")
                pathlib.Path("helper.py").write_text("def f(x): return -99")
                os._exit(1)
            return helper.f(x)
        print(qso.Master(workers=1).evaluate(simulate, [0, 1, 2]))
        """)
    )
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout == "[1.0, 2.0, 3.0]\n"
    assert done.stderr.count("chatter") == 3


def test_two_studies_with_a_module_of_the_same_name(master, tmp_path, monkeypatch):
    for k in (1, 2, 1):
        (folder := tmp_path / str(k)).mkdir(exist_ok=True)
        (folder / "twin.py").write_text(f"def f(x):\n    return {k}\n")
        monkeypatch.syspath_prepend(folder)
        assert master.evaluate(__import__("twin").f, range(6)) == [k] * 6
        del sys.modules["twin"]


def test_what_cannot_be_sent_is_named(master):
    lock = threading.Lock()
    with pytest.raises(qso.ProblemError, match=r"lock.*workers=0"):
        master.evaluate(lambda x: lock.locked(), [0])


def test_killed_workers_change_nothing(tmp_path):
    def simulate(x, run):
        return ((x - run.numpy(0).normal(1, 0.1, 2)) ** 2).sum()

    def dying(x, run):
        append(tmp_path / "calls", os.getpid())
        if len(lines(tmp_path / "calls")) % 15 == 0:
            os.kill(os.getpid() if len(lines(tmp_path / "calls")) % 2 else os.getppid(), signal.SIGKILL)
            time.sleep(60)
        return simulate(x, run)

    settings = {"x0": [0, 0], "budget": 70, "batch": 2}
    assert fingerprint(qso.minimize(dying, workers=2, **settings)) == fingerprint(
        qso.minimize(simulate, **settings)
    )
    assert len(set(lines(tmp_path / "calls"))) > 3


def test_a_point_that_kills_workers_fails_with_their_last_output(master):
    def simulate(x):
        if x[0] == 1:
            print("matrix is singular", file=sys.stderr, flush=True)
            os.abort()
        return x[0]

    with pytest.raises(qso.SimulationError, match=r"(?s)1 of 3.*signal 6.*matrix is singular") as caught:
        master.evaluate(simulate, [0, 1, 2])
    assert caught.value.outputs == [0, None, 2]


SPAWN = """
import os, subprocess, time
def spawn(log):
    child = subprocess.Popen(["sleep", "300"])
    loner = subprocess.Popen(["sleep", "300"], start_new_session=True)
    daemon = subprocess.check_output(["sh", "-c", "sleep 300 >/dev/null & echo $!"], start_new_session=True)
    with open(log, "a") as file:
        print(os.getpid(), os.getppid(), child.pid, loner.pid, int(daemon), sep="\\n", file=file)
    time.sleep(300)
"""


def test_a_timeout_kills_the_whole_process_tree(tmp_path):
    def simulate(x):
        if x[0] == 1:
            exec(SPAWN + f"spawn({str(tmp_path / 'pids')!r})", {})
        return x[0]

    with qso.Master(workers=1, retries=0) as master:
        with pytest.raises(qso.SimulationError, match="no result within 1 s") as caught:
            master.evaluate(simulate, [0, 1, 2], timeout=1)
        assert caught.value.outputs == [0, None, 2]
        assert len(lines(tmp_path / "pids")) == 5
        wait_for(lambda: not any(alive(int(pid)) for pid in lines(tmp_path / "pids")), 10)


def test_nothing_outlives_a_master_that_is_killed(tmp_path):
    script = SPAWN + "import qso\nqso.Master(workers=2).evaluate(lambda x: spawn('pids'), [0, 1])"
    with subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path) as process:
        wait_for(lambda: len(lines(tmp_path / "pids")) == 10)
        process.kill()
    wait_for(lambda: not any(alive(int(pid)) for pid in lines(tmp_path / "pids")), 10)


@pytest.mark.parametrize("workers", [0, 2])
def test_a_retry_goes_on_from_the_checkpoint(workers, tmp_path):
    def simulate(x, run):
        step, total = run.restore((0, 0.0))
        while step < 10:
            append(tmp_path / "steps", step)
            if len(lines(tmp_path / "steps")) == 7:
                os._exit(1) if workers else 1 / 0
            step, total = step + 1, total + run.numpy(0).random() + run.stream(0).random()
            run.save((step, total))
        return total

    run = qso.Run()
    with qso.Master(workers) as master:
        (total,) = master.evaluate(simulate, [0])
    assert total == pytest.approx(sum(run.numpy(0).random() + run.stream(0).random() for _ in range(10)))
    assert lines(tmp_path / "steps") == list("01234566789")


@pytest.mark.parametrize("copies", [True, False])
def test_a_straggler_is_copied_unless_that_is_turned_off(copies, tmp_path):
    def simulate(x):
        if x[0] == 3 and not (tmp_path / "stuck").exists():
            append(tmp_path / "stuck", os.getpid())
            time.sleep(100 if copies else 1.5)
            return -1
        return x[0]

    with qso.Master(workers=2, copies=copies) as master:
        assert master.evaluate(simulate, range(5)) == [0, 1, 2, 3 if copies else -1, 4]
        if copies:
            wait_for(lambda: not alive(int(lines(tmp_path / "stuck")[0])), 20)


def test_idle_workers_are_released_and_come_back():
    with qso.Master(workers=1, idle_timeout=0.3) as master:
        (pid,) = master.evaluate(lambda x: time.sleep(0.6) or os.getpid(), [0])
        wait_for(lambda: not alive(int(pid)), 10)
        assert master.evaluate(np.sum, [[1, 2]]) == [3]


def test_workers_that_cannot_start_end_the_run(monkeypatch, tmp_path):
    (tmp_path / "numpy.py").write_text("raise ImportError('numpy is broken here')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    with pytest.raises(qso.SimulationError, match=r"(?s)no worker can be started.*numpy is broken"):
        qso.minimize(np.sum, [0.0], workers=2)


def test_closing_a_master_ends_a_waiting_call():
    master = qso.Master(workers=1)
    threading.Timer(0.5, master.close).start()
    with pytest.raises(qso.SimulationError, match="closed"):
        master.evaluate(lambda x: time.sleep(100), [0])
