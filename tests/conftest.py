import compileall
import gc
import os
import signal
import sys
import textwrap
from pathlib import Path

import pytest

for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):  # the tests already run on all cores
    os.environ.setdefault(name, "1")
# A shell starts background jobs with SIGINT ignored, which the processes that tests interrupt would inherit.
signal.signal(signal.SIGINT, signal.default_int_handler)

MEMORY = "/dev/shm"
LONGEST_FIRST = """
    ray minimize examples cli trust_region tutorial verdict confidence contract own_gradients experiment
    journal other_methods optimizer ui_browser pyomo asynchronous nlp problems thesis pyomo_kinds master
""".split()  # noqa: SIM905


@pytest.fixture(scope="module")
def master():
    import qso

    with qso.Master(workers=2) as held:
        yield held


@pytest.fixture
def without_gap(monkeypatch):
    """For tests of many answers that never look at the gap, which is bounded last and takes long."""
    monkeypatch.setattr("qso.solvers.trust.gap.upper_bound", lambda *_: None)


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / 'l\'usine "é" $(true)').mkdir()
    return folder


@pytest.fixture
def script(folder):
    """Makes a Command of a shell script."""

    import qso

    def make(body, *arguments, name="my prog", **options):
        (folder / name).write_text(f"#!/bin/sh\n{textwrap.dedent(body)}\n")
        (folder / name).chmod(0o755)
        return qso.Command([f"./{name}", *arguments], directory=folder, failures=folder / "kept", **options)

    return make


def pytest_configure(config):
    if hasattr(config, "workerinput"):
        return
    # The tests start many interpreters, which must not each compile qso where writing bytecode is off.
    compileall.compile_dir(Path(__file__).parents[1] / "qso", quiet=1)
    # A journal waits for the disk after each simulation, which takes longer than most of the simulations.
    if "TMPDIR" not in os.environ and can_hold_the_tests(MEMORY):
        os.environ.setdefault("PYTEST_DEBUG_TEMPROOT", MEMORY)


def can_hold_the_tests(folder):
    """In a container it is often small, and runs no programs."""
    if sys.platform != "linux" or not os.access(folder, os.W_OK):
        return False
    system = os.statvfs(folder)
    return system.f_bavail * system.f_frsize > 2**31 and not system.f_flag & os.ST_NOEXEC


def pytest_collection_modifyitems(items):
    """The short files come last, so that no core waits for a long one at the end."""
    places = {f"test_{name}.py": place for place, name in enumerate(LONGEST_FIRST)}
    items.sort(key=lambda item: places.get(item.path.name, len(places)))


def pytest_collection_finish():
    """Spares every search for garbage the objects of all the modules that have been imported."""
    gc.freeze()


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="fail any test that would be skipped")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and item.config.getoption("no_skips"):
        report.outcome, report.longrepr = "failed", f"--no-skips: {report.longrepr[-1]}"
    return report
