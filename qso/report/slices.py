"""Plots of the outputs against the variables."""

import re
from itertools import islice

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qso.core.arrays import Array, Indices
from qso.report import canvas
from qso.report.canvas import BLUE, GREY, PALE, Plot
from qso.report.history import most_moved
from qso.report.local import local_model
from qso.report.record import Run
from qso.solvers.store import VALIDATION

_MOST_OUTPUTS, _CANDIDATES = 4, 40
_MOST_VARIABLES = 5
_NEAR, _FAINT = (
    0.3,
    "#d9dde3",
)  # the share of the dots that count as near a slice, and the colour of the others


def slices(run: Run) -> Plot | None:
    if not (run.answer and run.successes):
        return None
    names, values = _outputs(run)
    replications = np.array([attempt.replication for attempt in run.successes])
    choices = [i for i, coding in enumerate(run.codings.values()) if not coding.ordered]
    usable = np.isfinite(values).all(axis=1) & (replications < VALIDATION)
    usable &= (run.points[:, choices] == np.array(run.answer.x)[choices]).all(axis=1)
    if not (names and usable.any()):
        return None
    centre, points, values = run.coordinates(run.answer.x), run.points[usable], values[usable]
    model = local_model(
        run.coordinates(points), replications[usable], values, centre, run.units, _radius(run, run.answer.x)
    )
    if model is None or not (varied := np.flatnonzero(np.ptp(values[model.rows], axis=0))).size:
        return None

    shown, rows = (
        most_moved(run, np.flatnonzero(model.spread), _MOST_VARIABLES),
        model.rows[canvas.sample(model.rows.size)],
    )
    names, steps = (
        [names[j] for j in varied],
        (run.coordinates(points[rows]) - centre) / np.where(model.spread > 0, model.spread, np.inf),
    )
    figure, panels = _matrix(run, names, shown)
    for column, i in enumerate(shown):
        line = np.linspace(
            min(model.points[:, i].min(), centre[i]), max(model.points[:, i].max(), centre[i]), 81
        )
        codes = np.exp(line) if run.log[i] else line
        if run.integers[i]:
            codes = np.unique(codes.round())
            line = np.log(codes) if run.log[i] else codes
        off_the_line = np.linalg.norm(np.delete(steps, i, axis=1), axis=1)
        near, curves, x = (
            off_the_line <= np.quantile(off_the_line, _NEAR),
            model.along(i, line),
            run.drawn(i, points[rows, i]),
        )
        for j, axes in zip(varied, panels[column :: len(shown)], strict=True):
            if not near.all():
                canvas.dots(axes, x[~near], values[rows[~near], j], "simulated further off", _FAINT)
            canvas.dots(axes, x[near], values[rows[near], j], "simulated", PALE, 4.5)
            axes.plot(run.drawn(i, codes), curves[:, j], color=BLUE, label="model")
            axes.axvline(
                float(run.drawn(i, run.answer.x[i])), color=GREY, linewidth=1, linestyle="--", label="answer"
            )
        canvas.axis_of_variable(panels[column], "x", run.codings[run.variables[i]], run.log[i])
    canvas.legend(figure, panels)
    caption = (
        f"A {model.form}, refitted to the {len(model.points)} points nearest the answer, along each "
        "variable with the others as at the answer. Each dot is one simulation, so it also shows "
        + "its replication's own level and " * model.levelled
        + "the other variables' effects."
    )
    caption += " Variables that are tied, as by an equality, move together." * model.tied
    caption += " Variables that are the same at all these points are left out." * (not model.spread.all())
    return Plot("Local model", caption + _omitted(run, names, shown), figure)


def outputs(run: Run) -> Plot | None:
    """The raw data, for a run that has no local model."""
    names, values = _outputs(run)
    if not names:
        return None
    shown, rows = most_moved(run, np.arange(len(run.variables)), _MOST_VARIABLES), canvas.sample(len(values))
    figure, panels = _matrix(run, names, shown)
    for k, axes in enumerate(panels):
        row, i = k // len(shown), shown[k % len(shown)]
        canvas.dots(axes, run.drawn(i, run.points[rows, i]), values[rows, row], "", BLUE)
        canvas.axis_of_variable(axes, "x", run.codings[run.variables[i]], run.log[i])
    caption = "The simulated outputs against each variable, whatever the values of the others."
    caption += f" The dots are a sample of {len(rows):,} simulations." * (len(rows) < len(values))
    return Plot("Outputs", caption + _omitted(run, names, shown), figure)


def _radius(run: Run, answer: list[float]) -> float:
    """The search's when it found the answer. The last may be that of a restart, and far too wide."""
    found = next((step.nfev for step in run.steps if step.x == answer), np.inf)
    radii = run.fits[run.fits[:, 0] <= found, 1]
    return float(radii[-1]) if radii.size else 0.0


def _outputs(run: Run) -> tuple[list[str], Array]:
    """The numbers that vary. Those in the objective come first, then those in the constraints."""
    objective, constraints = (
        set(re.findall(r"\w+", str(text)))
        for text in (
            run.problem.get("maximize") or run.problem.get("minimize") or run.objectives,
            run.problem.get("subject_to"),
        )
    )

    def known(name: str) -> list[float]:
        return [y for attempt in run.successes if np.isfinite(y := attempt.outputs.get(name, np.nan))]

    ranked = sorted(_numbers(run), key=lambda name: (name not in objective, name not in constraints))
    varying = list(islice((name for name in ranked if len(set(known(name))) > 1), _CANDIDATES))
    names = ([name for name in varying if len(known(name)) == len(run.successes)] or varying)[:_MOST_OUTPUTS]
    return names, canvas.drawable([[a.outputs.get(name, np.nan) for name in names] for a in run.successes])


def _numbers(run: Run) -> list[str]:
    """The outputs that are no entries of a series. A few without names count as numbers."""
    if (
        len(run.output_names) <= _CANDIDATES
        and not run.observations
        and all(n.startswith("y[") for n in run.output_names)
    ):
        return run.output_names
    return [name for name in run.output_names if not re.search(r"\[\d+\]$", name)]


def _matrix(run: Run, names: list[str], shown: Indices) -> tuple[Figure, list[Axes]]:
    height = 0.8 + (2.2 if len(names) == 1 else 1.7) * len(names)
    figure, panels = canvas.grid(len(names), len(shown), height, sharex="col", sharey="row")
    for k, axes in enumerate(panels):
        row, column = divmod(k, len(shown))
        x = run.variables[shown[column]] if row == len(names) - 1 else ""
        canvas.label(axes, x, "" if column else names[row], room=18)
        # In full, since an offset would be printed over the variable's name.
        axes.xaxis.set_major_formatter("{x:.10g}")
        if len(shown) > 2:
            axes.tick_params(axis="x", labelrotation=30)
    figure.align_labels()
    return figure, panels


def _omitted(run: Run, names: list[str], shown: Indices) -> str:
    parts = [
        f"{len(some)} of {len(every)} {what}"
        for some, every, what in ((names, _numbers(run), "outputs"), (shown, run.variables, "variables"))
        if len(some) < len(every)
    ]
    return f" Shown are {' and '.join(parts)}." if parts else ""
