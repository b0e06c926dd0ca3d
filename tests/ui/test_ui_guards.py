"""Who may ask the server, and for which files."""

import os
import socket

import pytest
from served import STUDY, TOKEN, edit

from qso.core.errors import ProblemError
from qso.ui.server import serve

READS = ("edit", "run", "controls", "findings", "plot", "plot.png", "report.html", "simulations.csv")
WRITES = {
    "draft": {"base": ""},
    "save": {"base": STUDY, "edits": [edit("solver.budget", "1")]},
    "start": {"job": "run"},
    "stop": {"job": "run"},
}


@pytest.fixture
def outside(root):
    """A folder beside the one that is served, whose name begins like that one's. It must stay as it is."""
    (other := root.with_name(f"{root.name} too")).mkdir()
    (other / "secret.toml").write_text(STUDY)
    yield other
    assert {file.name: file.read_text() for file in other.iterdir()} == {"secret.toml": STUDY}


def statuses(served, path, headers=None):
    answers = [served.get(route, path, headers) for route in READS]
    answers += [served.post(route, path, headers, **body) for route, body in WRITES.items()]
    assert not any("A bowl" in answer.text for answer in answers)
    return {answer.status_code for answer in answers}


@pytest.mark.parametrize("prefix", ["", "/", "/5eee", f"/{TOKEN[:-1]}", f"/{TOKEN}0", "/é", f"/x/{TOKEN}"])
def test_every_route_needs_the_token(served, prefix):
    for rule in served.app.url_map.iter_rules():
        route = str(rule).replace("<path:filename>", "base.css")
        for method in rule.methods:
            answer = served.client.open(
                f"{prefix}{route}?path=study.toml", method=method, json={"job": "run"}
            )
            assert answer.status_code == 403
    assert "token" in served.client.get(f"{prefix}/").text
    assert not (served.root / ".qso-ui").exists()


@pytest.mark.parametrize(
    "headers",
    [
        {"Host": "other.example"},
        {"Host": "localhost.other.example"},
        {"Host": "127.0.0.1.other.example:8765", "Origin": "http://127.0.0.1.other.example:8765"},
        {"Origin": "http://other.example"},
        {"Origin": "null"},
        {"Host": "localhost:8765", "Origin": "http://localhost:8766"},
    ],
)
def test_a_foreign_host_or_origin_is_refused_even_with_the_token(served, headers):
    assert statuses(served, "study.toml", headers) == {403}
    assert (served.root / "study.toml").read_text() == STUDY and not (served.root / ".qso-ui").exists()


@pytest.mark.parametrize("host", ["127.0.0.1:8765", "localhost:9000", "[::1]:1"])
def test_a_tunnel_may_change_the_port(served, host):
    answer = served.post("draft", "study.toml", {"Host": host, "Origin": f"http://{host}"}, base="")
    assert answer.json["text"] == STUDY


@pytest.mark.parametrize(
    "path",
    [
        "../{name}/secret.toml",
        "inner/../../{name}/secret.toml",
        "{whole}/secret.toml",
        "{whole}",
        "..",
        "file link.toml",
        "folder link/secret.toml",
        "folder link",
        "study.toml\0",
    ],
)
def test_a_path_outside_the_folder_is_refused(served, outside, path):
    (served.root / "inner").mkdir()
    (served.root / "file link.toml").symlink_to(outside / "secret.toml")
    (served.root / "folder link").symlink_to(outside)
    assert statuses(served, path.format(name=outside.name, whole=outside)) == {403}
    assert "link" not in served.get("contents").json["parts"]["contents"]


@pytest.mark.parametrize("start", ["example", "study", "experiment"])
@pytest.mark.parametrize("name", ["../{name}/new", "{whole}/new", "link/new"])
def test_nothing_is_made_outside_the_folder(served, outside, name, start):
    (served.root / "link").symlink_to(outside)
    answer = served.post("new", name=name.format(name=outside.name, whole=outside), start=start)
    assert answer.status_code == 403


@pytest.mark.parametrize("link", [".qso-ui", "study.qso", "study.qso/journal.sqlite", "bowl.py"])
def test_no_command_is_started_through_a_link_to_the_outside(served, outside, link):
    (path := served.root / link).parent.mkdir(exist_ok=True)
    path.unlink(missing_ok=True)
    path.symlink_to(outside / "secret.toml" if path.suffix in (".py", ".sqlite") else outside)
    answer = served.post("start", "study.toml", job="run")
    assert answer.status_code == 403 and "leads out of the folder" in answer.json["error"]
    assert served.get("").status_code == 200


@pytest.mark.parametrize(
    "key, text",
    [
        ("solver.run_dir", "{}/run"),
        ("solver.warm_start", "{}/secret.toml"),
        ("simulator.python", "{}/model.py:simulate"),
        ("simulator.files", '["{}/*"]'),
        ("calibration.observations", "{}/secret.toml"),
    ],
)
def test_a_study_that_names_a_file_outside_is_not_started(served, outside, key, text):
    (served.root / "link").symlink_to(outside)
    (served.root / "both.toml").write_text('problems = ["study.toml"]\nsolvers = ["auto"]\n')
    for way in ("..", "link"):
        assert not served.edit("study.toml", edit(key, text.format(way))).json["can_start"]
        for name in ("study.toml", "both.toml"):
            answer = served.post("start", name, job="run")
            assert answer.status_code == 403 and key in answer.json["error"]


def test_only_studies_and_runs_are_served(served):
    os.mkfifo(served.root / "pipe.toml")
    for path in ("bowl.py", "pipe.toml", "absent.toml"):
        assert statuses(served, path) == {404}
    assert served.get("static/../help.toml").status_code == 404


def test_a_link_within_the_folder_is_followed_and_stays_a_link(served):
    (link := served.root / "link.toml").symlink_to("study.toml")
    served.edit("link.toml", edit("solver.budget", "31"))
    assert link.is_symlink() and "budget = 31" in (served.root / "study.toml").read_text()


def test_a_port_in_use_and_a_missing_folder_are_named(root):
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(ProblemError, match="is in use"):
        serve(root, taken.getsockname()[1], print)
    with pytest.raises(ProblemError, match="absent is no folder"):
        serve(root / "absent", 0, print)
