"""The plots of an experiment, from the same parts as those of a run."""

from collections.abc import Callable

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qso.core.arrays import Array
from qso.experiment.metrics import GRID, Estimate
from qso.experiment.results import Results
from qso.report.canvas import LITERAL, Plot, grid, label, legend, short
from qso.report.page import gallery

_BUDGET, _GAP = "share of the budget", "share of the gap left"
_MOST_PANELS = 24
_MARKERS = "os^DvPX<>"


def drawings(results: Results) -> dict[str, Callable[[], Plot]]:
    """Each plot, yet to be drawn."""
    draw = _Drawing(results)
    solved = f"A run has solved its problem once less than {results.solve_tolerance:.0%} of the gap is left."
    shown = f" The first {_MOST_PANELS} problems are shown." * (len(results.problems) > _MOST_PANELS)
    return {
        "mean progress": lambda: Plot(
            "Mean progress",
            "1 is the start, and 0 the best known point." + shown,
            draw.by_problem("mean progress", _GAP),
        ),
        "quantile progress": lambda: Plot(
            "Quantile progress",
            f"{results.quantile:.0%} of runs lie on or below the curve." + shown,
            draw.by_problem("quantile progress", _GAP),
        ),
        "solvability": lambda: Plot(
            "Solvability", solved + shown, draw.by_problem("solvability", "share of runs solved")
        ),
        "profiles": lambda: Plot(
            "Profiles",
            f"Over all problems: solvability; that less {results.reference}'s; and the performance profile, "
            "in which r is 0 for the least area on a problem, and 1 for that of staying at the start.",
            draw.profiles(),
        ),
        "scatter": lambda: Plot(
            "Areas and ends", "One mark for each problem and solver. Lower left is better.", draw.scatter()
        ),
        "violins": lambda: Plot(
            "The gap at the end",
            "One dot for each run, and a bar for the mean's interval." + shown,
            draw.violins(results.ends),
        ),
    }


def plots(results: Results) -> dict[str, Plot]:
    return {name: draw() for name, draw in drawings(results).items()}


def page(results: Results) -> str:
    return gallery(results.name, results.lead, lambda: plots(results), results.summary())


class _Drawing:
    def __init__(self, results: Results) -> None:
        self._found, self._problems = results.estimates, results.problems
        # A space keeps matplotlib from hiding a name that begins with an underscore.
        self._solvers = [" " + short(name, 24).replace("$", r"\$") for name in results.solvers]
        self._colours = [colormaps["tab10"](s % 10) for s in range(len(self._solvers))]

    def by_problem(self, name: str, meaning: str) -> Figure:
        figure, panels = self._panels(_BUDGET, meaning)
        for p, axes in enumerate(panels):
            self._curves(axes, Estimate(*(part[p] for part in self._found[name])))
            low, high = axes.get_ylim()
            axes.set_ylim(max(min(low, -0.05), -0.5), min(max(high, 1.05), 1.5))
        legend(figure, panels)
        return figure

    def profiles(self) -> Figure:
        figure, panels = grid(1, 3, 3.3)
        captions = [(_BUDGET, "share solved"), (_BUDGET, "difference"), ("r", "share of problems")]
        for axes, name, caption in zip(
            panels, ("solvability", "difference", "performance"), captions, strict=True
        ):
            self._curves(axes, self._found[f"{name} profile"])
            label(axes, *caption)
        legend(figure, panels)
        return figure

    def scatter(self) -> Figure:
        figure, panels = grid(1, 2, 3.8)
        for axes, name, words in zip(panels, ("area", "terminal"), ("area", "gap at the end"), strict=True):
            x, y = self._found[f"{name} mean"], self._found[f"{name} deviation"]
            for s, (solver, colour) in enumerate(zip(self._solvers, self._colours, strict=True)):
                axes.hlines(y.value[:, s], x.lower[:, s], x.upper[:, s], color=colour, alpha=0.4, lw=1)
                axes.vlines(x.value[:, s], y.lower[:, s], y.upper[:, s], color=colour, alpha=0.4, lw=1)
                axes.plot(
                    x.value[:, s],
                    y.value[:, s],
                    _MARKERS[s % len(_MARKERS)],
                    color=colour,
                    ms=5,
                    label=solver,
                )
            label(axes, f"mean {words}", "standard deviation")
        legend(figure, panels)
        return figure

    def violins(self, ends: Array) -> Figure:
        figure, panels = self._panels("solver", _GAP)
        mean = self._found["terminal mean"]
        for p, axes in enumerate(panels):
            for s, (solver, colour) in enumerate(zip(self._solvers, self._colours, strict=True)):
                if np.ptp(ends[p, s]) > 1e-9:
                    axes.violinplot(ends[p, s], [s], widths=0.8, showextrema=False)
                    axes.collections[-1].set(facecolor=colour, alpha=0.25)
                axes.plot(np.full(ends.shape[2], s), ends[p, s], "o", color=colour, ms=3, label=solver)
                axes.vlines(s + 0.15, mean.lower[p, s], mean.upper[p, s], color="black", lw=1.5)
            axes.set_xticks([])
        legend(figure, panels)
        return figure

    def _panels(self, x: str, y: str) -> tuple[Figure, list[Axes]]:
        names = self._problems[:_MOST_PANELS]
        columns = len(names) if len(names) <= 4 else 3 if len(names) in (5, 6, 9) else 4
        rows = -(-len(names) // columns)
        figure, panels = grid(rows, columns, 0.6 + 2.3 * rows)
        for i, axes in enumerate(panels):
            if i < len(names):
                axes.set_title(short(names[i], 26), fontsize=10, **LITERAL)
                label(axes, x, y * (i % columns == 0))
            else:
                axes.set_visible(False)
        return figure, panels[: len(names)]

    def _curves(self, axes: Axes, estimate: Estimate) -> None:
        for solver, colour, value, lower, upper in zip(self._solvers, self._colours, *estimate, strict=True):
            axes.fill_between(GRID, lower, upper, step="post", color=colour, alpha=0.15, lw=0)
            axes.step(GRID, value, where="post", color=colour, lw=1.5, label=solver)
        axes.set_xlim(0, 1)
