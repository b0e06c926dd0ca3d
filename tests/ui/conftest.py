import pytest
from helpers import wait_for
from served import BOWL, STUDY, Served

from qso.ui.folder import Folder
from qso.ui.jobs import Job


@pytest.fixture
def root(folder):
    """The folder to serve. What the page starts outlives its server, so it is ended here."""
    (folder / "bowl.py").write_text(BOWL)
    yield folder
    for record in folder.glob("**/.qso-ui/*/*/command.json"):
        wait_for(lambda directory=record.parent: _has_ended(Job(Folder(folder), directory)))


def _has_ended(job):
    job.stop()
    return not job.is_alive


@pytest.fixture
def served(root):
    (root / "study.toml").write_text(STUDY)
    return Served(root)
