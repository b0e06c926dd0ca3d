"""Plots of a trade-off: its front, and the variables along it."""

import itertools

import numpy as np

from qso.report import canvas
from qso.report.canvas import BLUE, ORANGE, PALE, Plot
from qso.report.record import Run

_MOST_VARIABLES = 12
_DECADES = 100  # the ratio of an objective's ends above which its axis is logarithmic, if most points are low


def front(run: Run) -> Plot | None:
    if not run.front:
        return None
    values, sure = (
        np.array([point["fun"] for point in run.front]),
        np.array([point["established"] for point in run.front]),
    )
    pairs = list(itertools.combinations(range(values.shape[1]), 2))
    figure, panels = canvas.grid(1, len(pairs), 4.6 if len(pairs) == 1 else 3.4)
    noisy = bool(run.front[0]["intervals"])
    for axes, (i, j) in zip(panels, pairs, strict=True):
        if noisy:
            reaches = np.abs(np.array([point["intervals"] for point in run.front]) - values[:, :, None]).T
            axes.errorbar(
                values[:, i],
                values[:, j],
                reaches[:, j],
                reaches[:, i],
                fmt="none",
                ecolor=PALE,
                label="95% intervals",
            )
        canvas.dots(axes, values[sure, i], values[sure, j], "front", BLUE, 5)
        if not sure.all():
            canvas.dots(axes, values[~sure, i], values[~sure, j], "feasibility not established", ORANGE, 5)
        canvas.label(axes, _title(run, i), _title(run, j), room=60 if len(pairs) == 1 else 30)
        for axis, own in (("x", values[:, i]), ("y", values[:, j])):
            if own.max() > _DECADES * own.min() > 0 and np.median(own) < own.max() / 10:
                canvas.scale_of_variable(axes, axis, log=True, whole=False)  # type: ignore[arg-type]
    canvas.legend(figure, panels)
    caption = "At each of these points, no objective could be bettered without worsening another."
    caption += " The values come from fresh replications, which all points share." * noisy
    caption += " Each panel shows two of the three objectives, so its points need not lie on a curve." * (
        len(pairs) > 1
    )
    return Plot("Front", caption, figure)


def designs(run: Run) -> Plot | None:
    points = np.array([point["x"] for point in run.front_facts or ()])
    if not len(points) or not (shown := np.flatnonzero(np.ptp(points, axis=0))[:_MOST_VARIABLES]).size:
        return None
    columns = 2 if shown.size == 4 else min(shown.size, 3)
    figure, panels = canvas.grid(rows := -(-shown.size // columns), columns, 0.4 + 2.1 * rows)
    for axes, i in zip(panels, shown, strict=False):
        canvas.dots(axes, [point["fun"][0] for point in run.front], run.drawn(i, points[:, i]), "", BLUE, 4.5)
        canvas.axis_of_variable(axes, "y", run.codings[run.variables[i]], run.log[i])
        canvas.label(axes, run.objectives[0]["name"], run.variables[i], room=22)
    for axes in panels[shown.size :]:
        axes.remove()
    return Plot(
        "Along the front", "The variables that change along the front, against the first objective.", figure
    )


def _title(run: Run, objective: int) -> str:
    name, sign = run.objectives[objective]["name"], run.objectives[objective]["sign"]
    return f"{name} ({'higher' if sign < 0 else 'lower'} is better)"
