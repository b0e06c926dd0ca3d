"""The plots that a run has data for, in the order of the page."""

from qso.report import history, series, slices, timeline, tradeoff
from qso.report.canvas import Plot
from qso.report.record import Run
from qso.report.usage import usage_of


def plots(run: Run) -> dict[str, Plot]:
    if not run.attempts:
        return {}
    usage, model = usage_of(run.attempts), slices.slices(run)
    drawn = {
        "front": tradeoff.front(run),
        "designs": tradeoff.designs(run),
        "fitted": series.fitted(run),
        "progress": history.progress(run, usage),
        "variables": history.variables(run),
        "series": series.series(run),
        "slices": model,
        "outputs": None if model else slices.outputs(run),
        "fits": history.fits(run),
        "workers": timeline.workers(run, usage),
    }
    return {name: plot for name, plot in drawn.items() if plot}
