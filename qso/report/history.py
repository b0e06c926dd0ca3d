"""Plots of how the search went: its progress, the variables' paths, and its fits."""

import numpy as np

from qso.core.arrays import Indices
from qso.quadfit import W2_CRITICAL
from qso.report import canvas
from qso.report.canvas import BLUE, GREEN, GREY, ORANGE, PALE, PURPLE, RED, Plot
from qso.report.record import Run
from qso.report.usage import time_unit
from qso.solvers.store import VALIDATION

_MOST_VARIABLES = 12


def progress(run: Run) -> Plot | None:
    if not run.steps:
        return None
    figure, panels = canvas.grid(1, 2, 3.2, sharey=True)
    usage = run.usage
    unit, length = time_unit(usage.span)
    values = canvas.drawable([run.sign * step.fun for step in run.steps])
    infeasible = np.array([step.violation > 0 for step in run.steps])
    total = max(len(run.simulations), run.steps[-1].nfev)
    counts = np.array([*(step.nfev for step in run.steps), total])
    # A recommendation's own time is that of its last revision, which may be much later.
    ends = np.r_[0.0, np.sort(usage.end[[attempt.final for attempt in run.attempts]])]
    times = np.r_[ends[np.minimum(counts[:-1], len(ends) - 1)], usage.span] / length
    for axes, x in zip(panels, (counts, times), strict=True):
        axes.step(x, np.r_[values, values[-1]], where="post", color=BLUE, label="recommended point")
        if infeasible.any():
            canvas.dots(axes, x[:-1][infeasible], values[infeasible], "infeasible", ORANGE, 6)
        if (interval := run.interval()) and run.answer:
            name, colour = "rescored answer and its interval", GREEN if run.has_improved else GREY
            axes.plot([x[-1]] * 2, canvas.drawable(interval), "_-", color=colour, linewidth=2)
            canvas.dots(axes, x[-1:], [run.sign * run.answer.fun], name, colour, 6)
    better = "higher" if run.sign < 0 else "lower"
    what = "sum of squares" if run.observations else f"objective ({better} is better)"
    canvas.label(panels[0], "simulations", what, room=40)
    canvas.label(panels[1], f"time ({unit})")
    canvas.count_along(panels[0], total)
    panels[1].set_xlim(0, 1.03 * times[-1])
    canvas.logarithmic(panels[0], np.r_[values, run.interval() or ()], 20)
    canvas.legend(figure, panels)
    caption = (
        "The search's own estimates. Under noise they are optimistic, and may worsen with more replications."
    )
    return Plot("Progress", caption, figure)


def variables(run: Run) -> Plot | None:
    n, total = len(run.variables), len(run.simulations)
    rows = [(i + 1, a) for i in canvas.sample(total) if len((a := run.simulations[i]).x) == n]
    if not rows:
        return None
    counts, points = np.array([i for i, _ in rows]), np.array([a.x for _, a in rows])
    kinds = np.array([2 if a.failed else a.replication >= VALIDATION for _, a in rows])
    shown = most_moved(run, np.arange(n), _MOST_VARIABLES)
    columns = len(shown) if len(shown) <= 3 else 2 if len(shown) == 4 else 3
    height = -(-len(shown) // columns)
    figure, panels = canvas.grid(height, columns, 0.6 + 1.9 * height)
    path = [*run.steps, run.answer._replace(nfev=total)] if run.answer else []
    last = "rescored" if run.settings.get("stochastic", True) else "for the errors"
    for axes, i in zip(panels, shown, strict=False):
        for kind, (name, colour) in enumerate((("simulated", PALE), (last, PURPLE), ("failed", RED))):
            if (chosen := kinds == kind).any():
                canvas.dots(axes, counts[chosen], run.drawn(i, points[chosen, i]), name, colour)
        if path:
            x, y = [step.nfev for step in path], canvas.drawable(run.drawn(i, [step.x[i] for step in path]))
            axes.step(x, y, where="post", color=BLUE, label="recommended")
        canvas.axis_of_variable(axes, "y", coding := run.codings[run.variables[i]], run.log[i])
        low, high = axes.get_ylim()
        for bound in run.drawn(i, [run.stated("lower", -np.inf)[i], run.stated("upper", np.inf)[i]]):
            if low <= bound <= high and not coding.choices:
                axes.axhline(bound, color=GREY, linestyle="--", linewidth=1, label="bound")
        canvas.label(axes, "simulations", run.variables[i], room=20)
        canvas.count_along(axes, total, 4)
    for axes in panels[len(shown) :]:
        axes.remove()
    canvas.legend(figure, panels[: len(shown)])
    caption = "Each variable's value in the simulations, in the order in which they ended."
    caption += f" These are the {len(shown)} of {n} variables that moved most." * (len(shown) < n)
    caption += f" The dots are a sample of {len(rows):,} simulations." * (len(rows) < total)
    return Plot("Variables", caption, figure)


def fits(run: Run) -> Plot | None:
    if not len(run.fits):
        return None
    counts, radius, *statistics = canvas.drawable(run.fits).T
    statistics[0] = np.maximum(statistics[0], 0.0)
    names = ("R²", "W²", "skewness")
    known = [(name, y) for name, y in zip(names, statistics, strict=True) if np.isfinite(y).any()]
    rows = 2 if len(known) == 3 else 1
    figure, panels = canvas.grid(rows, (1 + len(known)) // rows, 0.4 + 2.0 * rows)
    panels[0].step(counts, radius, ".-" if len(counts) < 100 else "-", where="post", color=BLUE)
    canvas.logarithmic(panels[0], radius, 20)
    canvas.label(panels[0], "simulations", "radius")
    for axes, (name, values) in zip(panels[1:], known, strict=True):
        canvas.dots(axes, counts, values, "", BLUE, 4.5)
        canvas.label(axes, "simulations", name)
        if name == names[0]:
            axes.set_ylim(-0.05, 1.05)
        elif name == names[1]:
            axes.axhline(W2_CRITICAL[0.05], color=GREY, linestyle="--", linewidth=1)
    for axes in panels:
        canvas.count_along(axes, max(len(run.simulations), int(counts[-1])), 5)
    caption = "The radius of the search's model, in units of each variable's scale."
    if known:
        caption += (
            " R² near 1 means that the model explains the data; below 0, it is drawn at 0. Where W² is "
            "above the dashed line, the residuals are not normal at the 5% level. If their skewness is far "
            "from 0, there are outliers or a cliff."
        )
    return Plot("Fits", caption, figure)


def most_moved(run: Run, among: Indices, count: int) -> Indices:
    """The variables whose recommendations ranged widest for their scale, in their own order."""
    path = np.array([step.x for step in run.steps]) if run.steps else run.points
    if not len(path):
        return among[:count]
    moved = np.ptp(run.coordinates(path), axis=0) / run.units
    return np.sort(among[np.argsort(-moved[among], kind="stable")[:count]])
