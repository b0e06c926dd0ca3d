"""The server's routes, and what they all need of a request."""

import json
from pathlib import Path
from typing import TypeVar

import flask

from qso.core.errors import ProblemError
from qso.core.settings import Table, read_table
from qso.ui.contents import Source, source_at
from qso.ui.folder import Folder

T = TypeVar("T", bound=Table)


def folder() -> Folder:
    return flask.current_app.config["FOLDER"]


def asked_name() -> str:
    return flask.request.args.get("path", "")


def asked_file() -> Path:
    return folder().toml_file(asked_name())


def asked_source() -> Source:
    return source_at(asked_file())


def body(table: type[T]) -> T:
    return read_table(table, flask.request.get_json())


def argument(name: str, table: type[T]) -> T:
    """One that is given as JSON in the address."""
    try:
        given = json.loads(flask.request.args.get(name, "{}"))
    except ValueError:
        raise ProblemError(f"{name}: is not JSON") from None
    return read_table(table, given, name)
