"""The plots that a run has data for, in the order of the page."""

from collections.abc import Callable
from functools import partial

from qso.core.outputs import is_series
from qso.report import history, series, slices, timeline, tradeoff
from qso.report.canvas import Plot
from qso.report.record import Run


def drawings(run: Run) -> dict[str, Callable[[], Plot | None]]:
    """The plots that suit this kind of run, yet to be drawn. One whose data prove too few gives None."""
    outputs = run.answer.outputs if run.answer and isinstance(run.answer.outputs, dict) else {}
    suits: dict[str, tuple[Callable[[Run], Plot | None], object]] = {
        "front": (tradeoff.front, run.front),
        "designs": (tradeoff.designs, run.front),
        "fitted": (series.fitted, run.observations and run.answer),
        "progress": (history.progress, run.steps),
        "variables": (history.variables, run.simulations),
        "series": (series.series, not run.observations and any(map(is_series, outputs.values()))),
        "slices": (slices.slices, run.answer),
        "outputs": (slices.outputs, run.successes),
        "fits": (history.fits, len(run.fits)),
        "workers": (timeline.workers, True),
    }
    return {name: partial(draw, run) for name, (draw, data) in suits.items() if data and run.attempts}


def plots(run: Run) -> dict[str, Plot]:
    """The raw outputs stand in for the slices, where there are none."""
    drawn: dict[str, Plot] = {}
    for name, draw in drawings(run).items():
        if not (name == "outputs" and "slices" in drawn) and (plot := draw()):
            drawn[name] = plot
    return drawn
