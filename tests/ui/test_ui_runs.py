"""Commands that the page starts, and what it shows of their runs."""

import base64
import csv
import io
import json
import os
import re
import shlex
import signal
from importlib.resources import files
from urllib.parse import urlencode, urlsplit
from urllib.request import ProxyHandler, Request, build_opener

import psutil
import pytest
from helpers import lines, qso_command, recorded, wait_for
from served import STUDY, TOKEN, Markup, Served, edit, server, text_of

HTML = "<img src=x onerror=alert(1)>\"'&amp;"
FILE = "-x $(touch a) `touch b`; touch c & <img src=x>.toml"


def test_a_run_outlives_its_server_and_the_next_one_finds_and_stops_it(root):
    """Its file's name would be an option, or run commands in a shell."""
    (root / FILE).write_text(STUDY)
    (root / "hold").touch()
    run_dir = (root / FILE).with_suffix(".qso")
    with server(root) as (process, address):
        sockets = psutil.Process(process.pid).net_connections()
        assert [own.laddr for own in sockets] == [("127.0.0.1", urlsplit(address).port)]
        assert len(urlsplit(address).path.strip("/")) >= 32
        order = json.dumps({"job": "run", "options": {"workers": "1"}}).encode()
        request = Request(f"{address}start?{urlencode({'path': FILE})}", order)
        request.add_header("Content-Type", "application/json")
        with build_opener(ProxyHandler({})).open(request) as answer:
            assert shlex.split(json.load(answer)["command"]) == ["qso", "run", f"./{FILE}", "--workers", "1"]
        os.killpg(process.pid, signal.SIGINT)  # as Ctrl-C does
        assert process.wait() == 0
    wait_for(lambda: len(lines(root / "calls")) == 3 and recorded(run_dir) == 2)

    served = Served(root)
    assert served.state(FILE) == "running"
    assert "2 of 30" in text_of(served.get("findings", FILE).json["parts"]["progress"])
    assert served.post("start", FILE, job="run").json["error"] == "it is running already"
    served.post("stop", FILE, job="run")
    wait_for(lambda: served.state(FILE) == "stopped")
    assert recorded(run_dir) == 2 and not any((root / name).exists() for name in "abc")


def test_why_a_command_failed_shows_beside_its_field(served):
    served.edit("study.toml", edit("simulator.python", "bowl.py:absent"))
    served.post("start", "study.toml", job="run")
    wait_for(lambda: served.state("study.toml") == "failed")
    assert "absent" in text_of(served.get("findings", "study.toml").json["parts"]["progress"])
    assert re.search(r'id="mistake:simulator.python">[^<]*absent', served.open("study.toml")["parts"]["form"])
    assert served.edit("study.toml", edit("simulator.python", "bowl.py:simulate")).json["mistakes"] == 0


def test_the_options_become_those_of_the_command(served):
    shown = served.get("controls", "study.toml", options={"workers": " 4", "ray": "head:6379"}).json
    assert text_of(shown["parts"]["command"]) == "qso run study.toml --workers 4 --ray head:6379"


@pytest.mark.parametrize("options", [{"workers": "1; id"}, {"ray": "--fresh"}, {"ray": "$(id)"}])
def test_an_option_is_no_way_to_another_command(served, options):
    answer = served.post("start", "study.toml", job="run", options=options)
    assert answer.status_code == 400 and repr(*options.values()) in answer.json["error"]
    assert served.state("study.toml") == "not run"


def test_a_damaged_journal_is_named_and_the_folder_still_shows(served):
    (served.root / "study.qso").mkdir()
    (served.root / "study.qso/journal.sqlite").write_text("no database " * 100)
    assert "unreadable" in text_of(served.get("").text)
    assert "is damaged" in text_of(served.get("findings", "study.toml").json["parts"]["progress"])


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """A run from a terminal, with markup in its file's name, a choice, a comment and an error."""
    root, quoted = tmp_path_factory.mktemp("<img src=x>"), json.dumps(HTML)
    (root / "bowl.py").write_text(
        "def simulate(x):\n"
        "    if x['x'] < 0:\n"
        f"        raise ValueError({quoted})\n"
        f"    return {{'height': (x['x'] - 3) ** 2 + 2, {quoted}: 1.0}}\n"
    )
    text = STUDY.replace('outputs = ["height"]', f"by_name = true\nretries = 0  # </textarea>{HTML}")
    (root / FILE).write_text(text.replace("\n[problem]", f'y = {{ choices = [{quoted}, "b"] }}\n[problem]'))
    (root / "wrong.toml").write_text(f"[simulator]\n{quoted} = {quoted}\n[variables]\n{quoted} = {quoted}\n")
    ended = qso_command("run", f"./{FILE}", "--workers", 0, cwd=root)
    assert ended.returncode == 0, ended.stderr
    return Served(root)


@pytest.fixture(scope="module")
def screens(finished):
    """All the markup that the server sends about it."""
    as_browser = {"Accept": "text/html,*/*;q=0.8,application/signed-exchange;v=b3;q=0.7"}
    found = {route: finished.get(route, FILE).text for route in ("", "edit", "run")}
    found["error"] = finished.get("edit", HTML, as_browser).text
    found["mistakes"] = finished.open("wrong.toml")["parts"]["form"]
    for shown in (finished.open(FILE), *(finished.get(own, FILE).json for own in ("controls", "findings"))):
        found |= shown["parts"]
    return found


def test_a_browser_gets_a_refusal_as_a_page_and_a_script_as_json(finished, screens):
    assert "This cannot be shown there is no study" in text_of(screens["error"])
    assert "absent.toml" in finished.get("edit", "absent.toml", {"Accept": "*/*"}).json["error"]


def test_users_text_stays_text(screens):
    for name in ("findings", "error", "mistakes"):
        assert "<img src=x onerror=alert(1)>" in text_of(screens[name]), name
    for name in ("", "edit", "run", "command"):
        assert FILE in text_of(screens[name]), name
    assert any(HTML in own.get("value", "") for _, own in Markup(screens["mistakes"]).elements)
    for name, html in screens.items():
        assert not [own for _, own in Markup(html).elements if own.get("src") == "x" or "onerror" in own], (
            name
        )


def test_no_page_refers_to_another_host(finished, screens):
    addresses = {
        own[key]
        for html in screens.values()
        for _, own in Markup(html).elements
        for key in own.keys() & {"src", "href", "action"}
    }
    assert len(addresses) > 5 and all(address.startswith(f"/{TOKEN}/") for address in addresses)
    for file in (files("qso.ui") / "static").iterdir():
        text = file.read_text().replace('xmlns="http://www.w3.org/2000/svg"', "")
        assert not re.search(r"""://|["'(`]//""", text), file
    policy = finished.get("").headers["Content-Security-Policy"]
    sources = {source for rule in policy.split(";") for source in rule.split()[1:]}
    assert "default-src 'none'" in policy and sources == {"'none'", "'self'", "data:"}


def test_a_run_shows_its_answer_workers_and_failures_also_without_its_study(finished, screens):
    text = text_of(screens["findings"])
    assert re.search(r"Answer Minimise height 2 .* x 3 .* Workers .* #1 .* Failures .* ValueError", text)
    alone = finished.get("findings", FILE.replace(".toml", ".qso")).json["parts"]
    assert alone["findings"] == screens["findings"]
    assert re.search(r"finished \d+ of 30 simulations 2 Edit", text_of(screens[""]))


def test_a_plot_is_zoomed_and_scaled_on_the_page_and_in_its_file(finished):
    view = {"scale": "log", "zooms": [{"panel": 0, "x": [2, 8], "y": [1, 100]}]}
    plot = finished.get("plot", FILE, name="progress", view=view).json
    x, y = (plot["panels"][0][axis] for axis in "xy")
    assert [x[0], x[-1], y[0], y[len(y) // 2], y[-1]] == pytest.approx([2, 8, 1, 10, 100])
    saved = finished.get("plot.svg", FILE, name="progress", view=view)
    assert saved.headers["Content-Disposition"].startswith("attachment")
    labels = Markup(base64.b64decode(plot["image"].partition(",")[2]).decode()).texts
    assert text_of(saved.text).endswith(" ".join(" ".join(labels).split()))
    assert finished.get("plot", FILE, name="absent").status_code == 404


def test_the_simulations_are_saved_as_a_table(finished):
    rows = list(csv.DictReader(io.StringIO(finished.get("simulations.csv", FILE).text)))
    assert len(rows) == recorded((finished.root / FILE).with_suffix(".qso"))
    assert {row["y"] for row in rows} == {HTML, "b"}
