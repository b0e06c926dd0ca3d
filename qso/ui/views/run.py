"""The page on which a run or a comparison is watched, with its plots and downloads."""

import io
import os
from pathlib import Path
from typing import Any

import flask

from qso.experiment.plots import page as comparison_page
from qso.experiment.results import Results
from qso.report import findings
from qso.report import page as report
from qso.report.record import Run
from qso.report.table import write_front, write_table
from qso.storage import journal
from qso.ui import figures
from qso.ui.figures import DRAWING, FORMATS, Draw, View
from qso.ui.folder import Missing
from qso.ui.readings import Reading, drawings_of
from qso.ui.standing import Standing
from qso.ui.views import argument, asked_name, asked_source, folder
from qso.ui.views.controls import header

routes = flask.Blueprint("run", __name__)


@routes.get("/run")
def page() -> str:
    standing = _standing()
    shown = header(standing.source) if standing.source else {"standing": standing, "title": asked_name()}
    return flask.render_template("run.html", **shown)


@routes.get("/findings")
def parts() -> dict[str, Any]:
    """The stamp changes whenever the plots may have."""
    stamp, reading = _reading(standing := _standing())
    shown: dict[str, Any] = {"standing": standing, "run": None, "results": None}
    if isinstance(reading, Run):
        shown |= report.content(reading) | {"workers": findings.worker_rows(reading)}
    elif reading:
        shown["results"] = reading
    names = ["progress", "findings", "log", *["state"] * (not standing.source)]
    rendered = {name: flask.render_template(f"{name}.html", **shown) for name in names}
    return {"parts": rendered, "stamp": stamp, "plots": list(drawings_of(reading))}


@routes.get("/plot")
def plot() -> dict[str, Any]:
    return figures.for_page(_drawing(_standing()), argument("view", View))


@routes.get("/plot.<any(png, svg, pdf):form>")
def saved_plot(form: str) -> flask.Response:
    data = figures.as_file(_drawing(standing := _standing()), argument("view", View), form)
    return _attachment(data, standing.run_dir, f"{flask.request.args['name']}.{form}", FORMATS[form])


@routes.get("/report.html")
def saved_report() -> flask.Response:
    reading = _begun(standing := _standing())
    with DRAWING:
        text = report.page(reading) if isinstance(reading, Run) else comparison_page(reading)
    return _attachment(text.encode(errors="replace"), standing.run_dir, "report.html", "text/html")


@routes.get("/<any(simulations, front, measures):table>.csv")
def saved_table(table: str) -> flask.Response:
    reading, stream = _begun(standing := _standing()), io.StringIO()
    if isinstance(reading, Results) and table == "measures":
        reading.write_table(stream)
    elif isinstance(reading, Run) and table == "simulations":
        write_table(reading, stream)
    elif isinstance(reading, Run) and table == "front" and reading.front:
        write_front(reading, stream, as_json=False)
    else:
        raise Missing(f"{asked_name()} has no {table}")
    return _attachment(
        stream.getvalue().encode(errors="replace"), standing.run_dir, f"{table}.csv", "text/csv"
    )


def _standing() -> Standing:
    """A study or an experiment stands for its run."""
    if not os.path.isdir(path := folder().path(asked_name())):
        return Standing.of(folder(), asked_source())
    if not os.path.isfile(folder().directory(path) / journal.FILE):
        raise Missing(f"{asked_name()} is no run directory")
    return Standing.of(folder(), path)


def _reading(standing: Standing) -> tuple[str, Reading]:
    return flask.current_app.config["READINGS"].of(standing)


def _begun(standing: Standing) -> Run | Results:
    if (reading := _reading(standing)[1]) is None:
        raise Missing(standing.refusal or f"{asked_name()} has no results yet")
    return reading


def _drawing(standing: Standing) -> Draw:
    if not (draw := drawings_of(_begun(standing)).get(name := flask.request.args.get("name", ""))):
        raise Missing(f"{asked_name()} has no plot {name!r}")
    return draw


def _attachment(data: bytes, run_dir: Path, name: str, mimetype: str) -> flask.Response:
    stem = "".join(character for character in run_dir.name.removesuffix(".qso") if character.isprintable())
    name = f"{stem}-{name.replace(' ', '-')}"
    return flask.send_file(io.BytesIO(data), mimetype, as_attachment=True, download_name=name)
