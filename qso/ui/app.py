"""Put the web application together."""

from wsgiref.types import WSGIApplication

import flask
import jinja2
from flask.typing import ResponseReturnValue

from qso.core.errors import QsoError
from qso.report.page import FILTERS
from qso.ui.folder import Folder, Missing, Outside
from qso.ui.forms import has_mistakes
from qso.ui.guard import Guard
from qso.ui.readings import Readings
from qso.ui.textfile import Conflict
from qso.ui.views import controls, editor, overview, run
from qso.version import __version__

_LARGEST_REQUEST = 2**24  # bytes: a file of the largest size, twice, as JSON escapes it
_STATUSES: dict[type, int] = {Outside: 403, Missing: 404, Conflict: 409}


def create_app(folder: Folder, token: str) -> WSGIApplication:
    app = flask.Flask("qso.ui")
    app.config.update(FOLDER=folder, READINGS=Readings(), MAX_CONTENT_LENGTH=_LARGEST_REQUEST)
    app.jinja_options = {
        "loader": jinja2.ChoiceLoader(
            [jinja2.PackageLoader("qso.ui"), jinja2.PackageLoader("qso.report", ".")]
        ),
        "undefined": jinja2.StrictUndefined,
        "trim_blocks": True,
        "lstrip_blocks": True,
    }
    app.jinja_env.filters.update(FILTERS, name=folder.name_of, has_mistakes=has_mistakes)
    app.jinja_env.globals.update(folder_name=folder.root.name or "/", version=__version__)
    for view in (overview, editor, controls, run):
        app.register_blueprint(view.routes)
    app.register_error_handler(QsoError, _explain)
    app.register_error_handler(OSError, _explain)
    return Guard(app, token)


def _explain(error: Exception) -> ResponseReturnValue:
    status = _STATUSES.get(type(error), 400)
    if "text/html" in flask.request.accept_mimetypes.values():  # a script asks for */* alone
        return flask.render_template("error.html", error=str(error)), status
    return {"error": str(error)}, status
