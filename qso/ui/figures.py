"""A plot as a person has zoomed and scaled it: for the page, or as a file to save."""

import io
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Literal

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FixedLocator, MaxNLocator, NullLocator
from pydantic import FiniteFloat

from qso.core.errors import ProblemError
from qso.core.settings import Table
from qso.report.canvas import Plot, drawable
from qso.report.page import browser_style, inline

Draw = Callable[[], Plot | None]
Span = tuple[FiniteFloat, FiniteFloat]

FORMATS = {"png": "image/png", "svg": "image/svg+xml", "pdf": "application/pdf"}
DRAWING = threading.Lock()
"""matplotlib's settings and fonts are shared by all threads."""

_SAVED_DPI = 200  # enough for print, at the plots' width of 10 inches
_MARKS = 65  # on an axis of 10 decades, interpolating between so many errs by less than a pixel
_NO_DATA = "The run has too few data for this plot."


class Zoom(Table):
    panel: int
    x: Span
    y: Span


class View(Table):
    scale: Literal["auto", "linear", "log"] = "auto"
    """Of the vertical axes."""
    zooms: tuple[Zoom, ...] = ()


def for_page(draw: Draw, view: View) -> dict[str, Any]:
    with _drawn(draw, view) as plot:
        if plot is None:
            return {"caption": _NO_DATA, "panels": []}
        image = inline(plot.figure)  # which lays the panels out
        panels = [
            {"box": list(axes.get_position().extents), "x": _ruler(axes.xaxis), "y": _ruler(axes.yaxis)}
            for axes in _panels(plot)
        ]
    return {"title": plot.title, "caption": plot.caption, "image": image, "panels": panels}


def as_file(draw: Draw, view: View, form: str) -> bytes:
    with _drawn(draw, view) as plot, matplotlib.rc_context({"pdf.fonttype": 42}):  # text stays text
        if plot is None:
            raise ProblemError(_NO_DATA)
        plot.figure.savefig(file := io.BytesIO(), format=form, dpi=_SAVED_DPI)
    return file.getvalue()


@contextmanager
def _drawn(draw: Draw, view: View) -> Iterator[Plot | None]:
    with DRAWING, browser_style():
        panels = _panels(plot) if (plot := draw()) else []
        for axes in panels if view.scale != "auto" else ():
            _rescale(axes, view.scale)
        for zoom in (zoom for zoom in view.zooms if 0 <= zoom.panel < len(panels)):
            axes = panels[zoom.panel]
            _narrow(axes.xaxis, axes.set_xlim, zoom.x)
            _narrow(axes.yaxis, axes.set_ylim, zoom.y)
        yield plot


def _panels(plot: Plot) -> list[Axes]:
    return [axes for axes in plot.figure.axes if axes.get_visible()]


def _rescale(axes: Axes, scale: str) -> None:
    """Not an axis of names, nor a logarithmic one that would show nothing."""
    of_names = isinstance(axes.yaxis.get_major_locator(), FixedLocator)
    if not of_names and (scale == "linear" or axes.dataLim.ymax > 0):
        axes.set_yscale(scale)
        axes.autoscale(axis="y")
        _tick_within_a_decade(axes.yaxis)


def _narrow(axis: Axis, set_limits: Callable[[float, float], object], ends: Span) -> None:
    if (
        ends[0] != ends[1]
        and np.isfinite(drawable(ends)).all()
        and (axis.get_scale() != "log" or min(ends) > 0)
    ):
        set_limits(*ends)
        _tick_within_a_decade(axis)


def _tick_within_a_decade(axis: Axis) -> None:
    """A logarithmic axis would have no ticks there."""
    low, high = sorted(np.abs(axis.get_view_interval()))
    if axis.get_scale() != "linear" and high < 10 * low:
        axis.set_major_locator(MaxNLocator(5))
        axis.set_major_formatter("{x:.10g}")
        axis.set_minor_locator(NullLocator())


def _ruler(axis: Axis) -> list[float]:
    """Its values at equal distances, between which the page interpolates whatever the scale."""
    scale = axis.get_transform()
    first, last = scale.transform(axis.get_view_interval())
    return scale.inverted().transform(np.linspace(first, last, _MARKS)).tolist()
