import base64
import csv
import json
import subprocess
import sys
import xml.etree.ElementTree as ElementTree
from html.parser import HTMLParser

import matplotlib
import numpy as np
import pytest

import qso
from qso.cli.export import export_run
from qso.cli.report import write_report
from qso.core.errors import JournalError, ProblemError
from qso.core.messages import Attempt, Failure, Task
from qso.formats.tables import read_columns
from qso.report import findings
from qso.report.local import local_model
from qso.report.record import read_run
from qso.report.usage import usage_of
from qso.storage.journal import Journal, Recommendation

HOSTILE = "<b>$\\x{$</b>&漢"
VALIDATION = {
    "replications": 20,
    "confidence": 0.95,
    "interval": [-7.5, -6.5],
    "improvement": [-0.25, 2.0],
    "constraints": [
        {
            "name": HOSTILE,
            "value": 1,
            "interval": [0.5, 1.5],
            "lower": None,
            "upper": 1.2,
            "established": False,
        }
    ],
    "feasible": False,
}


def attempt(x, outcome, started=0.0, seconds=1.0, worker="host:1", final=True, replication=0):
    return Task(tuple(x), 0, replication), Attempt(0, outcome, final, worker, "linux", started, seconds)


def journal_of(directory, variables, attempts, **facts):
    with Journal(directory) as journal:
        journal.state(simulator={"variables": variables}, **facts)
        journal.record(0, attempts)
    return directory


class Page(HTMLParser):
    def __init__(self, run_dir):
        super().__init__()
        self.tags, self.text = [], ""
        write_report(run_dir, None)
        self.feed((run_dir / "report.html").read_text())
        sources = [attributes["src"] for tag, attributes in self.tags if tag == "img"]
        self.images = [ElementTree.fromstring(base64.b64decode(s.partition(",")[2])) for s in sources]

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def hostile(tmp_path_factory):
    """A finished run that maximises, with markup in every text that a user can write."""
    directory, points = tmp_path_factory.mktemp("hostile"), np.linspace(-1, 1, 30).tolist()
    rows = [attempt([x], {HOSTILE: 7 - x * x}, i, worker=f"{HOSTILE}\0:1") for i, x in enumerate(points)]
    rows += [
        attempt([2.0], Failure("error", f"<script>{i}</script>\n{HOSTILE}"), 30 + i, final=i == 2)
        for i in range(3)
    ]
    rows.append(attempt([1.0], Failure("superseded", "a copy was quicker"), final=False))
    result = {"status": 0, "message": HOSTILE, "x": [0.0], "fun": -7.0, "outputs": {HOSTILE: 7.0}}
    problem = {"name": HOSTILE, "maximize": HOSTILE, "subject_to": [HOSTILE], "lower": [-1], "upper": [None]}
    journal_of(directory, [HOSTILE], rows, problem=problem, result=result | {"validation": VALIDATION})
    with Journal(directory) as journal:
        journal.note_fit(5, 1.0, (None, None, None))
        journal.recommend(0, Recommendation(5, [-1.0], -6.0, {HOSTILE: 6.0}, 0.0))
    return directory


@pytest.fixture(scope="module")
def page(hostile):
    return Page(hostile)


def test_users_text_stays_text(page):
    assert not {"b", "script"} & {tag for tag, _ in page.tags}
    assert "<script>2</script>" in page.text
    assert sum(HOSTILE in "".join(image.itertext()) for image in page.images) == 3


def test_the_page_refers_to_nothing_outside_itself(page):
    policy = next(a["content"] for _, a in page.tags if a.get("http-equiv") == "Content-Security-Policy")
    assert policy.startswith("default-src 'none'")
    attributes = [a for _, a in page.tags] + [node.attrib for image in page.images for node in image.iter()]
    links = [value for a in attributes for name, value in a.items() if name.endswith(("src", "href"))]
    assert len(page.images) == 5
    assert all(link.startswith(("data:", "#")) for link in links)
    assert "url(" not in page.text and "@import" not in page.text


def test_a_maximum_is_shown_as_stated_and_doubts_are_spelt_out(page):
    assert "95% interval 6.5 to 7.5, from 20 fresh replications" in page.text
    assert "Improvement over the start is not established" in page.text
    assert "Feasibility is not established" in page.text


def test_progress_is_drawn_against_simulations_and_time(hostile):
    counts, times = (axes.lines[0].get_xydata().tolist() for axes in qso.figures(hostile)["progress"].axes)
    assert (counts, times) == ([[5, 6], [31, 6]], [[5, 6], [33, 6]])


def test_failures_are_grouped_and_a_lost_race_is_none(hostile):
    (group,) = findings.failure_groups(read_run(hostile))
    assert (group.kind, group.attempts, group.final) == ("error", 3, 1)


def test_the_figures_of_a_real_run_have_labels_and_change_no_settings(tmp_path):
    def simulate(x, run):
        return (x[0] - 1) ** 2 + x[1] ** 2 + 0.1 * run.numpy().normal()

    qso.minimize(simulate, [3.0, 2.0], budget=120, seed=1, run_dir=tmp_path)
    before = matplotlib.rcParams.copy()
    figures = qso.figures(str(tmp_path))
    assert list(figures) == ["progress", "variables", "slices", "fits", "workers"]
    for figure in figures.values():
        assert figure.axes[0].get_ylabel() and figure.axes[-1].get_xlabel()
        assert figure.canvas.manager is None
    assert dict.items(before) == dict.items(matplotlib.rcParams)


def test_exporting_needs_no_matplotlib():
    code = "import sys, qso.report, qso.cli.export; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], timeout=100).returncode == 0


def test_a_run_without_a_success_has_a_page_live_or_not(tmp_path):
    with Journal(tmp_path) as journal:
        assert "still going" in Page(tmp_path).text
        journal.record(0, [attempt([1.0], Failure("crash", "killed"), seconds=0.0)])
    text = Page(tmp_path).text
    assert "interrupted" in text and "no simulation has succeeded" in text and "killed" in text


def test_a_large_table_of_points_gives_figures_of_bounded_size(tmp_path):
    points = np.random.default_rng(0).random((4500, 14)).tolist()
    rows = [attempt(x, x[:6], i // 50, worker=f"host:{i % 50}") for i, x in enumerate(points)]
    figures = qso.figures(journal_of(tmp_path, [f"v{i}" for i in range(14)], rows))
    assert len(read_run(tmp_path).simulations) == 4500
    assert {name: len(f.axes) for name, f in figures.items()} == {
        "variables": 12,
        "outputs": 20,
        "workers": 2,
    }
    assert len(figures["outputs"].axes[0].lines[0].get_xdata()) < 4500


def test_the_local_model_sees_through_levels_and_equalities():
    rng = np.random.default_rng(1)
    free = rng.uniform(-1, 1, (20, 2))
    points = np.c_[free, -free[:, 1], np.full(20, 5.0)]
    points = np.r_[points, points[points[:, 0] > 0]]  # the second replication covers one side only
    replications = (np.arange(len(points)) >= 20).astype(int)
    values = points[:, 0] ** 2 + 3 * points[:, 1] - points[:, 2] + 100 * replications
    model = local_model(points, replications, values[:, None], np.array([0, 0, 0, 5.0]), np.ones(4), 0.0)
    line = np.linspace(-1, 1, 5)
    assert model.tied and model.spread[3] == 0
    assert model.along(0, line)[:, 0] == pytest.approx(50 + line**2)
    assert model.along(1, line)[:, 0] == pytest.approx(50 + 4 * line)


def test_points_that_share_no_replication_get_one_level():
    x = np.linspace(-1, 1, 9)[:, None]
    model = local_model(x, np.arange(9), x**2, np.zeros(1), np.ones(1), 0.0)
    assert model.along(0, x[:, 0]) == pytest.approx(x**2)
    assert local_model(x[:2], np.arange(2), x[:2], np.zeros(1), np.ones(1), 0.0) is None


def test_usage_cuts_out_pauses_and_follows_replaced_workers(tmp_path):
    rows = [(0, 4, "a:1"), (0, 2, "a:2"), (9000, 4, "a:3")]
    attempts = [attempt([0.0], 1.0, *row) for row in rows]
    usage = usage_of(read_run(journal_of(tmp_path, ["x"], attempts)).attempts)
    assert (usage.lanes, usage.span, usage.busy_share) == (["a #1", "a #2"], 8, 10 / 16)
    assert usage.busy(np.array([0.0, 4.0, 8.0])).sum(axis=0) == pytest.approx([1.5, 1])


@pytest.fixture
def clashing(tmp_path):
    rows = [
        attempt([0.1, 2.0], Failure("crash", "retried"), final=False),
        attempt([0.1, 2.0], {"error": 1 / 3, "n": 4.0, "n_": 5.0}, replication=3),
        attempt([0.2, 3.0], Failure("error", "=cmd(1, 2)\nline 3, in f")),
    ]
    return journal_of(tmp_path / "run", ["Seconds", "n"], rows, problem={"integers": [False, True]})


def test_csv_keeps_every_column_and_reads_back_as_a_warm_start(clashing, tmp_path):
    export_run(clashing, table := tmp_path / "all.csv", False)
    header, good, bad = csv.reader(table.read_text().splitlines())
    assert (
        ",".join(header) == "Seconds,n,replication,error,n__,n_,error_,round,worker,platform,started,seconds_"
    )
    assert good[:7] == ["0.1", "2", "3", repr(1 / 3), "4.0", "5.0", ""]
    assert bad[3:7] == ["", "", "", "'=cmd(1, 2)"]
    numbers = read_columns(table, ["Seconds", "n"], ["error"], 10).numbers
    np.testing.assert_array_equal(numbers, [[0.1, 2, 1 / 3], [0.2, 3, np.nan]])


def test_json_by_flag_or_by_suffix(clashing, tmp_path, capsys):
    export_run(clashing, None, True)
    export_run(clashing, tmp_path / "all.json", False)
    good, bad = rows = json.loads(capsys.readouterr().out)
    assert rows == json.loads((tmp_path / "all.json").read_text())
    assert (good["x"], good["outputs"]["n"]) == ({"Seconds": 0.1, "n": 2}, 4)
    assert (bad["outputs"], bad["error"]) == (None, "=cmd(1, 2)\nline 3, in f")


@pytest.mark.parametrize("command", [write_report, lambda run, output: export_run(run, output, False)])
def test_the_journal_is_never_overwritten(command, clashing, tmp_path):
    (tmp_path / "link").symlink_to(clashing)
    for name in ("run/journal.sqlite", "link/journal.sqlite", "run/journal.sqlite-journal", "run/lock"):
        with pytest.raises(ProblemError, match="would overwrite"):
            command(clashing, tmp_path / name)
    with pytest.raises(JournalError, match="not a run directory"):
        command(tmp_path, None)
