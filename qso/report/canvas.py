"""What all plots share. Styles are set on each figure, so that matplotlib's settings stay the user's."""

from typing import Any, Literal, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import LogFormatter, LogLocator, MaxNLocator, NullLocator
from numpy.typing import ArrayLike

from qso.core.arrays import Array, Indices
from qso.core.variables import Coding, value_in_words

BLUE, PALE, GREY, GREEN, ORANGE, RED, PURPLE, IDLE = (
    "#1f66ad",
    "#8fb8de",
    "#8a929c",
    "#13795b",
    "#e69f00",
    "#c4262e",
    "#9a77c2",
    "#eceef1",
)
WIDTH = 10.0
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
"""For every text that holds a user's words."""

_MOST_DOTS = 4000
_MOST_DECADES, _MOST_TICKS = 1e-30, 10


class Plot(NamedTuple):
    title: str
    caption: str
    figure: Figure


def grid(rows: int, columns: int, height: float, **options: Any) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(WIDTH, height), layout=ConstrainedLayoutEngine(wspace=0.04, hspace=0.04))
    panels = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
        axes.spines[["left", "bottom"]].set_color(GREY)
        axes.tick_params(labelsize=8.5, color=GREY)
        axes.grid(color=IDLE, linewidth=0.8)
        axes.set_axisbelow(True)
        axes.locator_params(axis="x", nbins=max(12 // columns - 1, 2) if columns > 2 else 7)
        axes.locator_params(axis="y", nbins=5)
        axes.ticklabel_format(scilimits=(-4, 6))
        for axis in (axes.xaxis, axes.yaxis):
            axis.get_offset_text().set_fontsize(8)
    return figure, panels


def label(axes: Axes, x: str = "", y: str = "", room: int = 24) -> None:
    axes.set_xlabel(_two_lines(x, room), fontsize=9.5, **LITERAL)
    axes.set_ylabel(_two_lines(y, room), fontsize=9.5, **LITERAL)


def count_along(axes: Axes, total: int, ticks: int = 6) -> None:
    """Make the horizontal axis one of simulations."""
    axes.set_xlim(0, 1.03 * max(total, 1))
    axes.xaxis.set_major_locator(MaxNLocator(ticks, integer=True, steps=[1, 2, 5, 10]))


def logarithmic(axes: Axes, values: Array, ratio: float) -> None:
    """Use a logarithmic vertical axis if the values' sizes span this ratio. Round 0 it is then linear."""
    values = values[np.isfinite(values)]
    sizes = np.abs(values[values != 0])
    if not sizes.size or sizes.max() <= ratio * sizes.min():
        return
    if values.min() > 0:
        axes.set_yscale("log")
        axes.yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(0, 0)))
    elif sizes.max() > ratio * max(abs(values[-1]), sizes.min()):  # and not only since they pass through 0
        least = 10 ** np.floor(np.log10(max(abs(values[-1]) or sizes.min(), _MOST_DECADES * sizes.max())))
        axes.set_yscale("symlog", linthresh=least)
        axes.yaxis.get_major_locator().set_params(numticks=7)  # type: ignore[call-arg]
        axes.autoscale_view()
    else:
        return
    axes.yaxis.set_major_formatter("{x:g}")


def scale_of_variable(axes: Axes, axis: Literal["x", "y"], log: bool, whole: bool) -> None:
    """Call this once the data are drawn."""
    if not log:
        axes.locator_params(axis=axis, integer=whole)
        return
    own = axes.xaxis if axis == "x" else axes.yaxis
    (axes.set_xscale if axis == "x" else axes.set_yscale)("log")
    low, high = own.get_view_interval()
    if high < 10 * low:  # too few round multiples of a power of 10 would show
        own.set_major_locator(MaxNLocator(4, integer=whole))
    else:
        own.set_major_locator(LogLocator(subs=(1, 3) if high < 300 * low else (1,), numticks=6))
    own.set_major_formatter("{x:.10g}")
    own.set_minor_locator(NullLocator())


def axis_of_variable(axes: Axes, axis: Literal["x", "y"], coding: Coding, log: bool) -> None:
    """Call this once the data are drawn. A choice is drawn at its position, and labelled with its name."""
    if coding.ordered and coding.is_numeric:
        scale_of_variable(axes, axis, log, coding.whole and not coding.is_coded)
        return
    names, own = (
        [short(value_in_words(each), 14) for each in coding.choices],
        axes.xaxis if axis == "x" else axes.yaxis,
    )
    ticks = range(0, len(names), -(-len(names) // _MOST_TICKS))
    own.set_ticks(ticks, [names[i] for i in ticks], **LITERAL)
    (axes.set_xlim if axis == "x" else axes.set_ylim)(-0.5, len(names) - 0.5)


def legend(figure: Figure, panels: list[Axes]) -> None:
    """One for the whole figure, above the panels, where it can hide nothing."""
    entries: dict[str, Artist] = {}
    for axes in panels:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    figure.legend(entries.values(), entries, loc="outside upper right", ncols=6, frameon=False, fontsize=9)


def dots(axes: Axes, x: ArrayLike, y: ArrayLike, name: str, colour: str = PALE, size: float = 3.5) -> None:
    many = np.size(x) > 300
    size = 0.6 * size if many else size
    axes.plot(x, drawable(y), "o", color=colour, ms=size, mew=0, label=name, rasterized=many)


def sample(count: int) -> Indices:
    """As many rows as a panel can show. They are drawn at random, since batches repeat with a period."""
    return np.sort(np.random.default_rng(0).permutation(count)[:_MOST_DOTS])


def drawable(values: ArrayLike) -> Array:
    """NaN for what would overflow an axis's arithmetic."""
    numbers = np.asarray(values, float)
    return np.where(np.abs(numbers) < 1e150, numbers, np.nan)


def _two_lines(text: str, room: int) -> str:
    text = short(text, 2 * room)
    if len(text) <= room:
        return text
    breaks = [i for i in range(len(text) - room, room + 1) if text[i - 1] in " _…"]
    cut = breaks[-1] if breaks else len(text) // 2
    return f"{text[:cut]}\n{text[cut:]}"


def short(text: str, room: int) -> str:
    """One printable line. The middle goes, since names often differ only at their ends."""
    text = "".join(character if character.isprintable() else " " for character in text)
    return text if len(text) <= room else f"{text[: room // 2]}…{text[1 - (room + 1) // 2 :]}"
