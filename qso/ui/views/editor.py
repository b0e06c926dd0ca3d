"""The page on which a study or an experiment is edited."""

import threading
from pathlib import Path
from typing import Any

import flask

from qso.core.errors import ProblemError, at
from qso.ui.contents import kind_of, source_at
from qso.ui.edits import Draft
from qso.ui.forms import experiment_form, placed, study_form
from qso.ui.mistakes import mistakes_in
from qso.ui.rewrite import tables_of
from qso.ui.textfile import TextFile
from qso.ui.views import asked_file, asked_source, body, folder
from qso.ui.views.controls import header, mistakes_found_by_commands

routes = flask.Blueprint("editor", __name__)

_SAVING = threading.Lock()


@routes.get("/edit")
def page() -> str:
    return flask.render_template("editor.html", **header(asked_source()))


@routes.post("/draft")
def draft() -> dict[str, Any]:
    """A draft without edits follows the file."""
    file, sent = asked_file(), body(Draft)
    saved = _read(file).text
    return _shown(file, sent if sent.edits else Draft(base=saved), saved)


@routes.post("/save")
def save() -> dict[str, Any]:
    file, sent = asked_file(), body(Draft)
    with _SAVING:
        saved = _read(file)
        saved.write(text := sent.text_on(saved.text))
    return _shown(file, Draft(base=text), text) | {"merged": bool(sent.edits) and saved.text != sent.base}


def _read(file: Path) -> TextFile:
    with at(file.name):
        return TextFile.read(file)


def _shown(file: Path, draft: Draft, saved: str) -> dict[str, Any]:
    text = draft.text()
    kind = kind_of(text) or source_at(file).kind or "study"
    mistakes = mistakes_in(folder(), file, kind, text)
    try:
        tables = tables_of(text)
    except ProblemError:
        sections = []
    else:
        sections = study_form(tables) if kind == "study" else experiment_form(folder(), file, tables)
    can_start = not mistakes
    if can_start and text == saved:
        mistakes = [own for own in mistakes_found_by_commands(file) if "" not in placed([own], sections)]
    return {
        "base": draft.base,
        "text": text,
        "changed": text != draft.base,
        "outdated": draft.base != saved,
        "mistakes": len(mistakes),
        "can_start": can_start,
        "parts": {
            "form": flask.render_template("form.html", sections=sections, mistakes=placed(mistakes, sections))
        },
    }
