"""Plots of the series at the answer, and of how they fit any observations."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from qso.core.arrays import Array
from qso.core.observations import Observations, Series
from qso.core.outputs import is_series
from qso.report import canvas
from qso.report.canvas import BLUE, GREY, ORANGE, Plot
from qso.report.record import Run

_MOST_SERIES = 6


def fitted(run: Run) -> Plot | None:
    if not (run.observations and run.answer):
        return None
    observations = run.observations
    values = observations.split(observations.fitted(run.answer.outputs))
    single = [i for i, own in enumerate(values) if own.size == 1 and not observations.key]
    rows = [
        row
        for i, row in enumerate(
            zip(observations.series, values, observations.split(observations.counted), strict=True)
        )
        if i not in single
    ]
    names = [series.name or "output" for series, _, _ in rows]
    if single:
        rows.append(_together(observations, values, single))
        names.append("output")
    figure, panels = canvas.grid(min(len(rows), _MOST_SERIES), 2, 0.5 + 2.5 * min(len(rows), _MOST_SERIES))
    for (series, fit, counted), name, left, right in zip(
        rows, names, panels[::2], panels[1::2], strict=False
    ):
        keys = np.arange(fit.size) if observations.keys is None else observations.keys
        order, x = (
            np.argsort(keys, kind="stable"),
            keys.astype("datetime64[s]") if observations.dated else keys,
        )
        canvas.dots(left, x[counted], series.values[counted], "observed", ORANGE, 4.5)
        if (unused := ~counted & np.isfinite(series.values)).any():
            canvas.dots(left, x[unused], series.values[unused], "observed, with no weight", GREY, 4.5)
        left.plot(
            x[order],
            canvas.drawable(fit[order]),
            "-" if series.name != "" else "_",
            color=BLUE,
            ms=12,
            label="fitted",
        )
        right.axhline(0, color=GREY, linewidth=1)
        canvas.dots(right, x[counted], (series.values - fit)[counted], "", ORANGE, 4.5)
        for axes, title in ((left, name), (right, "observed − fitted")):
            canvas.label(axes, observations.key or "entry", title)
            _key_axis(
                axes, observations, [observations.series[i].name or "" for i in single] * (series.name == "")
            )
    canvas.legend(figure, panels[::2])
    caption = (
        "The answer's outputs beside the observations. The residuals on the right should show no pattern."
    )
    caption += f" Shown are {_MOST_SERIES} of {len(rows)} series." * (len(rows) > _MOST_SERIES)
    return Plot("Fitted and observed", caption, figure)


def series(run: Run) -> Plot | None:
    outputs = run.answer.outputs if run.answer and isinstance(run.answer.outputs, dict) else {}
    every = {name: np.array(y, float) for name, y in outputs.items() if is_series(y)}
    varying = [name for name, y in every.items() if np.unique(y[np.isfinite(y)]).size > 1]
    if run.observations or not (names := varying[:_MOST_SERIES]):
        return None
    columns = min(len(names), 3)
    figure, panels = canvas.grid(rows := -(-len(names) // columns), columns, 0.3 + 2.3 * rows)
    for axes, name in zip(panels, names, strict=False):
        axes.plot(canvas.drawable(every[name]), ".-" if every[name].size < 50 else "-", color=BLUE)
        axes.locator_params(axis="x", integer=True)
        canvas.label(axes, "entry", name)
    for axes in panels[len(names) :]:
        axes.remove()
    return Plot(
        "Series",
        "The series at the answer." + f" Shown are {len(names)} of {len(every)}." * (len(names) < len(every)),
        figure,
    )


def _together(
    observations: Observations, fitted: list[Array], single: list[int]
) -> tuple[Series, Array, Array]:
    """The outputs that are single numbers, as one series with an empty name."""
    counted = observations.split(observations.counted)
    values, scales = (
        np.concatenate([getattr(observations.series[i], part) for i in single])
        for part in ("values", "scales")
    )
    return (
        Series("", values, scales),
        np.concatenate([fitted[i] for i in single]),
        np.concatenate([counted[i] for i in single]),
    )


def _key_axis(axes: Axes, observations: Observations, names: list[str]) -> None:
    if observations.dated:
        axes.xaxis.set_major_locator(locator := AutoDateLocator(maxticks=7))
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    elif names:
        axes.set_xticks(
            range(len(names)), [canvas.short(name, 12) for name in names], rotation=30, **canvas.LITERAL
        )
        axes.set_xlabel("")
