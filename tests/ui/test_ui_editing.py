"""The form: its fields, its mistakes, and what its edits do to a file."""

import codecs
import shutil
import tomllib
from pathlib import Path
from urllib.parse import unquote

import pytest
from served import STUDY, Markup, Served, edit, text_of

from qso.ui.edits import Draft, Edit
from qso.ui.forms import study_form

CONFIGS = Path(__file__).parents[2] / "configs"
EXPERIMENT = """\
# Two ways.
problems = ["study.toml"]  # ours
solvers = [
    "auto",  # the default
    { name = "other", method = "spsa" },
]
"""


def edited(text, *edits):
    return Draft(base=text, edits=[Edit(**own) for own in edits]).text()


def mistakes(shown):
    """By the key of the field that they stand beside."""
    parts = shown["parts"]["form"].split('<p class="mistake" id="mistake:')[1:]
    found = (part.partition("</p>")[0].partition('">') for part in parts)
    return {unquote(key): text_of(said) for key, _, said in found if said}


@pytest.mark.parametrize(
    "change, before, after",
    [
        (edit("solver.budget", "1_000"), "= 30 ", "= 1_000 "),
        (edit("solver.budget"), "budget = 30  #", "#"),
        (edit("solver.time_limit", "8h"), "enough\n", 'enough\ntime_limit = "8h"\n'),
        (edit("variables.x.upper", "1e3"), "upper = 5", "upper = 1e3"),
        (edit("variables.x.lower"), "lower = -5, ", ""),
        (edit("variables.x.log", "true"), "5 }", "5, log = true }"),
        (edit("variables.x", "größe", "rename"), "x = {", '"größe" = {'),
        (edit("variables.x", action="remove"), "x = { start = 0.0, lower = -5, upper = 5 }  #", "#"),
        (edit("variables.a", "{ start = 1 }", "fill"), "metres\n", "metres\na = { start = 1 }\n"),
        (edit("simulator.python", "a\\b.py:f", widget="text"), '"bowl.py:simulate"', "'a\\b.py:f'"),
        (edit("simulator.outputs", "height\nw", widget="lines"), '["height"]', '["height", "w"]'),
        (edit("problem.minimize", "height\nx", widget="objectives"), '= "height"', '= ["height", "x"]'),
        (edit("solver.seed", "1 # 2"), "enough\n", 'enough\nseed = "1 # 2"\n'),
    ],
)
def test_an_edit_changes_its_key_alone_and_keeps_every_comment(change, before, after):
    assert before in STUDY and edited(STUDY, change) == STUDY.replace(before, after)


def test_a_calibration_goes_with_its_last_key():
    assert edited(f'{STUDY}[calibration]\nkey = "t"\n', edit("calibration.key")) == STUDY


@pytest.mark.parametrize(
    "variables",
    [
        "[variables]\nb = 1 # one\na = 2 # two\n",
        "[variables.b] # one\nstart = 1\n[problem]\n[variables.a]\nstart = 2 # two\n",
        "[variables]\nb.start = 1 # one\na.start = 2 # two\n",
        "variables = { b = 1, a.start = 2 } # one # two\n",
        "variables.b = { start = 1 } # one\nvariables.a.start = 2 # two\n",
    ],
)
def test_variables_keep_their_order_however_they_are_written(variables):
    text = edited(
        variables,
        edit("variables.b.upper", "9"),
        edit("variables.c", "{ start = 3 }", "fill"),
        edit("variables.b", "z", "rename"),
        edit("variables.a.start", "4"),
    )
    expected = [("z", {"start": 1, "upper": 9}), ("a", {"start": 4}), ("c", {"start": 3})]
    assert list(tomllib.loads(text)["variables"].items()) == expected
    assert "# one" in text and "# two" in text


@pytest.mark.parametrize(
    "text",
    [
        EXPERIMENT,
        '# Two ways.\nproblems = ["study.toml"]  # ours\n\n[[solvers]]\nmethod = "auto"  # the default\n\n'
        '[[solvers]]\nname = "other"\nmethod = "spsa"\n',
    ],
)
def test_an_experiment_gets_problems_solvers_and_factors(text):
    text = edited(
        text,
        edit("problems.0.factors.days", "7"),
        edit("problems", "simopt:SAN-1", "add"),
        edit("solvers.1", action="remove"),
        edit("solvers.0.options.radius", "0.5"),
        edit("solvers", '{ method = "gradient" }', "add"),
        edit("macroreplications", "3"),
    )
    assert tomllib.loads(text) == {
        "problems": [{"study": "study.toml", "factors": {"days": 7}}, "simopt:SAN-1"],
        "solvers": [{"method": "auto", "options": {"radius": 0.5}}, {"method": "gradient"}],
        "macroreplications": 3,
    }
    assert all(comment in text for comment in ("# Two ways.", "# ours", "# the default"))


@pytest.mark.parametrize(
    "mark, encoding, line_end",
    [
        (b"", "utf-8", "\n"),
        (b"", "utf-8", "\r\n"),
        (codecs.BOM_UTF8, "utf-8", "\r\n"),
        (codecs.BOM_UTF16_LE, "utf-16-le", "\r\n"),
    ],
)
def test_saving_keeps_the_encoding_the_line_ends_and_the_permissions(served, mark, encoding, line_end):
    def stored(text):
        return mark + f"# Größe\n{text}".replace("\n", line_end).encode(encoding)

    (file := served.root / "study.toml").write_bytes(stored(STUDY))
    file.chmod(0o640)
    served.edit("study.toml", edit("solver.seed", "2"))
    assert file.read_bytes() == stored(f"{STUDY}seed = 2\n") and file.stat().st_mode & 0o777 == 0o640


def test_a_file_in_a_code_page_is_named_and_left_alone(served):
    (file := served.root / "study.toml").write_bytes(data := f"# Größe\n{STUDY}".encode("cp1252"))
    answer = served.post("save", "study.toml", base=STUDY, edits=[edit("solver.seed", "2")])
    assert "save the file as UTF-8" in answer.json["error"] and file.read_bytes() == data


@pytest.mark.parametrize("study", ["clinic/choices", "clinic/tradeoff", "runoff/study", "tandem"])
def test_a_field_means_what_the_file_says(study):
    tables = tomllib.loads(text := (CONFIGS / f"{study}.toml").read_text())
    sections = study_form(tables)
    fields = [own for section in sections for own in section.all_fields]
    fields += [own for section in sections for row in section.rows for own in row.fields]
    fields += [own for field in fields for own in (*field.known, *field.rows)]
    for field in (own for own in fields if own.text and not own.is_table):
        text = edited(text, {"action": "set", "path": field.path, "text": field.text, "widget": field.widget})
    assert tomllib.loads(text) == tables


def test_the_shipped_studies_show_no_mistakes_and_are_saved_as_they_were(tmp_path):
    served = Served(shutil.copytree(CONFIGS, tmp_path / "configs"))
    files = [file for file in served.root.rglob("*.toml") if "simopt:" not in file.read_text()]
    assert len(files) > 10
    for file in files:
        before, name = file.read_bytes(), str(file.relative_to(served.root))
        assert mistakes(served.edit(name).json) == {} and file.read_bytes() == before


def test_several_mistakes_stand_each_beside_its_field(served):
    wrong = {
        "simulator.retries": ("many", "integer"),
        "simulator.python": ("bwl.py:simulate", "there is no file bwl.py"),
        "variables.x.start": ("one", "number"),
        "solver.budget": ("-3", "-3"),
        "solver.method": ("spas", "spsa"),
        "solver.bugdet": ("3", "budget"),
    }
    shown = served.edit("study.toml", *(edit(key, own[0]) for key, own in wrong.items()), route="draft").json
    found = mistakes(shown)
    assert found.keys() == wrong.keys() and all(wrong[key][1] in found[key] for key in wrong)
    assert not shown["can_start"] and (served.root / "study.toml").read_text() == STUDY


@pytest.mark.parametrize(
    "path, change, key, words",
    [
        ("study.toml", edit("problem.minimize", "hieght"), "problem.minimize", "height"),
        ("study.toml", edit("problem.subject_to", '["x <= 1", "y <= 1"]'), "problem.subject_to", "line 2"),
        ("study.toml", edit("variables.x.lower", "6"), "variables.x", "lower"),
        ("study.toml", edit("", "[simulator\n", "text"), "", "line 1"),
        ("both.toml", edit("problems.0.study", "absent.toml"), "problems[0].study", "absent.toml"),
        ("both.toml", edit("solvers.1.name", "auto"), "solvers[1].name", "also called"),
        ("both.toml", edit("solvers.0.options.radiu", "1"), "solvers[0].options.radiu", "radius"),
        ("both.toml", edit("macroreplications", "1"), "macroreplications", "2"),
    ],
)
def test_a_mistake_is_placed_and_explained(served, monkeypatch, path, change, key, words):
    monkeypatch.setattr("qso.ui.catalogue.simopt_problems", dict)  # which take seconds to import
    monkeypatch.setattr("qso.ui.catalogue.simopt_solvers", dict)
    (served.root / "both.toml").write_text(EXPERIMENT)
    found = mistakes(served.edit(path, change, route="draft").json)
    assert list(found) == [key] and words in found[key]


@pytest.mark.parametrize("key, value", [("jac", "true"), ("timeout", "5m")])
@pytest.mark.parametrize("table", [None, "simulator", "solver"])
def test_a_key_of_either_table_shows_once_under_the_simulator(key, value, table):
    text = edited(STUDY, edit(f"{table}.{key}", value)) if table else STUDY
    shown = [
        (section.key, field.key, field.text)
        for section in study_form(tomllib.loads(text))
        for field in section.all_fields
        if field.name == key
    ]
    assert shown == [("simulator", f"{table or 'simulator'}.{key}", value if table else "")]


def test_only_qso_s_methods_are_offered_jac(served, monkeypatch):
    monkeypatch.setattr("qso.ui.catalogue.simopt_problems", dict)
    monkeypatch.setattr("qso.ui.catalogue.simopt_solvers", dict)
    (served.root / "both.toml").write_text('solvers = ["auto", "simopt:NELDMD", { python = "my.py:solve" }]')
    names = [own.get("name", "") for _, own in Markup(served.open("both.toml")["parts"]["form"]).elements]
    assert [name for name in names if name.endswith(".jac")] == ["solvers[0].jac"]


def test_a_change_made_elsewhere_is_merged_or_named_but_never_undone(served):
    (file := served.root / "study.toml").write_text(newer := STUDY.replace("= 30", "= 99"))
    refused = served.post("save", "study.toml", base=STUDY, edits=[edit("solver.budget", "40")])
    assert refused.status_code == 409 and "solver.budget" in refused.json["error"]
    assert file.read_text() == newer
    assert served.post("save", "study.toml", base=STUDY, edits=[edit("solver.seed", "2")]).json["merged"]
    assert file.read_text() == f"{newer}seed = 2\n"


def test_a_variable_cannot_take_another_s_name(served):
    answer = served.edit("study.toml", edit("variables.y", "1", "fill"), edit("variables.y", "x", "rename"))
    assert "'x' is taken" in answer.json["error"] and (served.root / "study.toml").read_text() == STUDY


@pytest.mark.parametrize("name, start", [("study", "study"), ("bowl.py", "example"), (".hidden", "study")])
def test_a_new_file_overwrites_nothing_and_is_not_hidden(served, name, start):
    before = {file: file.read_bytes() for file in served.root.iterdir()}
    assert served.post("new", name=name, start=start).status_code == 400
    assert {file: file.read_bytes() for file in served.root.iterdir()} == before


def test_the_example_is_ready_to_run(served):
    address = served.post("new", name="-shop", start="example").json["address"]
    assert unquote(address).endswith("path=-shop/study.toml") and served.open("-shop/study.toml")["can_start"]
