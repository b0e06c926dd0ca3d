"""One HTML page that needs no other file, no script and no network."""

import base64
import io
import time
import warnings
from importlib.resources import files

import jinja2
import matplotlib.style
from matplotlib.figure import Figure

from qso.report import findings
from qso.report.plots import plots
from qso.report.record import Run
from qso.version import __version__


def page(run: Run) -> str:
    # Text is left for the browser to set, since it has fonts for scripts that matplotlib lacks.
    with matplotlib.style.context(["default", {"svg.fonttype": "none"}]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        images = [(plot.title, plot.caption, _inline(plot.figure)) for plot in plots(run).values()]
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters.update(number=findings.number, between=findings.between)
    template = environment.from_string(files("qso.report").joinpath("page.html").read_text("utf-8"))
    return template.render(
        run=run,
        headline=findings.headline(run),
        counts=findings.counts(run),
        verdicts=findings.verdicts(run),
        variables=findings.variable_rows(run),
        constraints=findings.constraint_rows(run),
        failures=findings.failure_groups(run),
        images=images,
        version=__version__,
        now=time.strftime("%Y-%m-%d %H:%M %Z"),
    )


def _inline(figure: Figure) -> str:
    image = io.BytesIO()
    figure.savefig(
        image, format="svg", dpi=150, metadata=dict.fromkeys(("Creator", "Date", "Format", "Type"))
    )
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
