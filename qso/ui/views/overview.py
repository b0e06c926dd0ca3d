"""The first page: the folder's studies, experiments and runs."""

import os
from typing import Any

import flask

from qso.core.settings import Table
from qso.ui.contents import MOST_ENTRIES, contents_of
from qso.ui.creation import Start, create
from qso.ui.standing import Standing
from qso.ui.views import body, folder

routes = flask.Blueprint("overview", __name__)


class NewFile(Table):
    name: str
    start: Start


@routes.get("/")
def page() -> str:
    return flask.render_template("overview.html", **_contents())


@routes.get("/contents")
def contents() -> dict[str, Any]:
    return {"parts": {"contents": flask.render_template("contents.html", **_contents())}}


@routes.post("/new")
def new() -> dict[str, Any]:
    wanted = body(NewFile)
    file = create(folder(), wanted.name, wanted.start)
    return {"address": flask.url_for("editor.page", path=folder().name_of(file))}


def _contents() -> dict[str, Any]:
    found = contents_of(folder())
    of_files = [Standing.of(folder(), source) for source in found.sources]
    theirs = {os.path.normpath(standing.run_dir) for standing in of_files}
    return {
        "studies": [own for own in of_files if own.source and own.source.kind == "study"],
        "experiments": [own for own in of_files if own.source and own.source.kind == "experiment"],
        "others": [Standing.of(folder(), own) for own in found.run_dirs if str(own) not in theirs],
        "cut_at": None if found.complete else MOST_ENTRIES,
    }
