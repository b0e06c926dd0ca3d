"""The plot of what each worker did when."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import LinearSegmentedColormap

from qso.core.arrays import Mask
from qso.report import canvas
from qso.report.canvas import BLUE, GREEN, GREY, IDLE, ORANGE, PURPLE, RED, Plot
from qso.report.record import Run
from qso.report.usage import PAUSE, Usage, time_unit
from qso.solvers.store import VALIDATION

_MOST_BARS = 1500
_MOST_LABELS = 24
_BINS = 400
_KINDS = (
    ("simulating", BLUE),
    ("rescoring", GREEN),
    ("slower copy", PURPLE),
    ("failed, retried", ORANGE),
    ("failed for good", RED),
)


def workers(run: Run) -> Plot:
    usage = run.usage
    count, (unit, length) = len(usage.lanes), time_unit(usage.span)
    height = float(np.clip(0.24 * count, 0.9, 4.8))
    figure, (lanes, load) = canvas.grid(2, 1, height + 1.9, sharex=True, height_ratios=[height, 1.0])
    edges = np.linspace(0, usage.span, _BINS + 1)
    busy = usage.busy(edges)
    kinds = np.array(
        [3 + a.final if a.failed else 2 if a.failure else a.replication >= VALIDATION for a in run.attempts]
    )
    crowded = len(kinds) > _MOST_BARS
    if crowded:
        shades = LinearSegmentedColormap.from_list("busy", [IDLE, BLUE])
        extent = (0, usage.span / length, count - 0.5, -0.5)
        lanes.imshow(busy, shades, vmin=0, vmax=1, aspect="auto", extent=extent, interpolation="nearest")
        lanes.fill([], [], color=BLUE, label=_KINDS[0][0])
    for kind, (name, colour) in enumerate(_KINDS):
        if not (chosen := kinds == kind).any():
            continue
        if not crowded:
            _bars(lanes, usage, chosen, length, colour, name)
            chosen &= ~_wide(usage)  # a failure may be over too soon for its bar to show
        if kind >= (2 if crowded else 3) and chosen.any():
            bins = np.minimum(usage.end[chosen] / usage.span * _BINS, _BINS - 1).astype(int)
            x, y = np.unique([bins, usage.lane[chosen]], axis=1)
            canvas.dots(lanes, (x + 0.5) * edges[1] / length, y, name, colour, 5.5)
    lanes.fill([], [], color=IDLE, label="idle")
    lanes.set(facecolor=IDLE, ylim=(count - 0.5, -0.5), xlim=(0, usage.span / length))
    lanes.grid(False)
    ticks = range(0, count, -(-count // _MOST_LABELS))
    lanes.set_yticks(ticks, [canvas.short(usage.lanes[i], 24) for i in ticks], **canvas.LITERAL)
    canvas.label(lanes, y="worker")

    load.stairs(busy.sum(axis=0), edges / length, fill=True, color=canvas.PALE)
    load.set_ylim(0, 1.05 * count)
    load.locator_params(axis="y", nbins=3, integer=True)
    canvas.label(load, f"time ({unit})", "busy workers")
    for pause in usage.pauses:
        lanes.axvline(pause / length, color=GREY, linestyle="--", linewidth=1.2, label="pause")
    canvas.legend(figure, [lanes])

    caption = (
        f"The workers were simulating for {usage.busy_share:.0%} of the time and idle or absent for the "
        "rest. A worker that replaces another on its host continues that one's row."
    )
    caption += " The darker a row, the busier the worker was." * crowded
    caption += f" Pauses of over {PAUSE:g} s are cut out of all times." * bool(usage.pauses.size)
    return Plot("Workers", caption, figure)


def _wide(usage: Usage) -> Mask:
    return usage.end - usage.start > 0.004 * usage.span


def _bars(axes: Axes, usage: Usage, chosen: Mask, length: float, colour: str, name: str) -> None:
    start, end, lane = usage.start[chosen] / length, usage.end[chosen] / length, usage.lane[chosen]
    corners = np.array([(start, lane - 0.36), (end, lane - 0.36), (end, lane + 0.36), (start, lane + 0.36)])
    bars = PolyCollection(list(corners.transpose(2, 0, 1)), facecolor=colour, label=name)
    # Wide bars are parted by a light edge. Narrow ones get a dark edge, or they would vanish.
    bars.set(edgecolor=[IDLE if is_wide else colour for is_wide in _wide(usage)[chosen]], linewidth=0.3)
    axes.add_collection(bars)
