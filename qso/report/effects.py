"""Main effects of a sweep: each output against each factor, averaged over all the others."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.special import stdtrit

from qso.core.arrays import Array
from qso.report.canvas import (
    BLUE,
    LITERAL,
    Plot,
    dots,
    drawable,
    grid,
    label,
    sample,
    scale_of_variable,
    short,
)

_BINS, _COLUMNS, _MOST_OUTPUTS = 8, 4, 20


def main_effects(
    factors: Mapping[str, Sequence[Any]], outputs: Mapping[str, Array], log: Collection[str] = ()
) -> dict[str, Plot]:
    """Both hold one entry for each point of the design."""
    plots, columns = {}, min(len(factors), _COLUMNS)
    rows = -(-len(factors) // columns)
    for output, values in list(outputs.items())[:_MOST_OUTPUTS]:
        figure, panels = grid(rows, columns, 0.3 + 2.4 * rows, sharey=True)
        for i, (axes, (name, entries)) in enumerate(zip(panels, factors.items(), strict=False)):
            _effect(axes, entries, drawable(values))
            if name in log:
                scale_of_variable(axes, "x", log=True, whole=False)
            label(axes, name, output * (i % columns == 0))
        for axes in panels[len(factors) :]:
            axes.set_visible(False)
        plots[output] = Plot(
            output, "Dots are points of the design. Lines join means, with 95% intervals.", figure
        )
    return plots


def group_means(x: Array, y: Array) -> Array:
    """Rows of (x, mean of y, half-width): one for each level, or for each of a few bins of equal counts."""
    x, y = x[np.isfinite(y)], y[np.isfinite(y)]
    levels = np.unique(x)
    by_level = levels.size <= _BINS + 4
    groups = (
        [np.flatnonzero(x == level) for level in levels] if by_level else np.array_split(np.argsort(x), _BINS)
    )
    widths = [
        stdtrit(g.size - 1, 0.975) * y[g].std(ddof=1) / np.sqrt(g.size) if g.size > 1 else 0.0 for g in groups
    ]
    return np.array(
        [(x[g].mean(), y[g].mean(), width) for g, width in zip(groups, widths, strict=True)]
    ).reshape(-1, 3)


def _effect(axes: Axes, entries: Sequence[Any], values: Array) -> None:
    if all(type(entry) in (int, float) for entry in entries):
        x = np.array(entries, dtype=float)
    else:
        names = list(dict.fromkeys(map(str, entries)))
        x = np.array([names.index(str(entry)) for entry in entries], dtype=float)
        axes.set_xticks(range(len(names)), [short(name, 30 // len(names) + 2) for name in names], **LITERAL)
        axes.set_xlim(-0.5, len(names) - 0.5)
    shown = sample(x.size)
    dots(axes, x[shown], values[shown], "points")
    centres, means, widths = group_means(x, values).T
    axes.errorbar(centres, means, widths, color=BLUE, marker="o", ms=4, lw=1.5, capsize=2)
