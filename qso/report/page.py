"""One HTML page that needs no other file, no script and no network."""

import base64
import io
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import jinja2
import matplotlib.style
from matplotlib.figure import Figure

from qso.report import findings
from qso.report.canvas import Plot
from qso.report.plots import plots
from qso.report.record import Run
from qso.version import __version__

Draw = Callable[[], dict[str, Plot]]

FILTERS = {"number": findings.number, "between": findings.between}
"""Those that the templates use."""


def page(run: Run) -> str:
    return _render("page.html", run.name, lambda: plots(run), **content(run))


def content(run: Run) -> dict[str, Any]:
    """What page.html shows, with its parts answer.html and failures.html."""
    return {
        "run": run,
        "headline": findings.headline(run),
        "counts": findings.counts(run),
        "verdicts": findings.verdicts(run),
        "variables": findings.variable_rows(run),
        "outputs": findings.output_rows(run),
        "correlations": findings.correlation_rows(run),
        "front": findings.front_rows(run),
        "constraints": findings.constraint_rows(run),
        "failures": findings.failure_groups(run),
    }


def gallery(name: str, lead: str, draw: Draw, table: Sequence[Sequence[str]] = ()) -> str:
    """A page of plots, and a table whose first row is its header."""
    return _render("gallery.html", name, draw, lead=lead, table=table)


@contextmanager
def browser_style() -> Iterator[None]:
    """Text is left for the browser to set, since it has fonts for scripts that matplotlib lacks."""
    with matplotlib.style.context(["default", {"svg.fonttype": "none"}]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        yield


def inline(figure: Figure) -> str:
    """As the source of an image, in which a browser runs no script."""
    image = io.BytesIO()
    figure.savefig(
        image, format="svg", dpi=150, metadata=dict.fromkeys(("Creator", "Date", "Format", "Type"))
    )
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()


def _render(template: str, name: str, draw: Draw, **shown: Any) -> str:
    with browser_style():
        images = [(plot.title, plot.caption, inline(plot.figure)) for plot in draw().values()]
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("qso.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(FILTERS)
    now = time.strftime("%Y-%m-%d %H:%M %Z")
    return environment.get_template(template).render(
        name=name, images=images, version=__version__, now=now, **shown
    )
