import compileall
import os
import signal
import textwrap
from pathlib import Path

import pytest

for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):  # the tests already run on all cores
    os.environ.setdefault(name, "1")
# A shell starts background jobs with SIGINT ignored, which the processes that tests interrupt would inherit.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="module")
def master():
    import qso

    with qso.Master(workers=2) as held:
        yield held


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
    """The tests start many interpreters, which must not each compile qso where writing bytecode is off."""
    if not hasattr(config, "workerinput"):
        compileall.compile_dir(Path(__file__).parents[1] / "qso", quiet=1)


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="fail any test that would be skipped")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and item.config.getoption("no_skips"):
        report.outcome, report.longrepr = "failed", f"--no-skips: {report.longrepr[-1]}"
    return report
