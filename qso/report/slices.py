"""Plots of the outputs against the variables."""

import re
from itertools import islice

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qso.core.arrays import Array, Indices
from qso.report import canvas
from qso.report.canvas import BLUE, GREEN, Plot
from qso.report.history import most_moved
from qso.report.local import local_model
from qso.report.record import Run
from qso.solvers.store import VALIDATION

_MOST_OUTPUTS = 4
_MOST_VARIABLES = 5


def slices(run: Run) -> Plot | None:
    if not (run.answer and run.successes):
        return None
    names, values = _outputs(run)
    replications = np.array([attempt.replication for attempt in run.successes])
    usable = np.isfinite(values).all(axis=1) & (replications < VALIDATION)
    if not usable.any():
        return None
    centre = run.coordinates(run.answer.x)
    model = local_model(
        run.coordinates(run.points[usable]),
        replications[usable],
        values[usable],
        centre,
        run.units,
        _radius(run, run.answer.x),
    )
    if model is None:
        return None

    shown = most_moved(run, np.flatnonzero(model.spread), _MOST_VARIABLES)
    figure, panels = _matrix(run, names, shown)
    for column, i in enumerate(shown):
        x = model.points[:, i]
        line = np.linspace(min(x.min(), centre[i]), max(x.max(), centre[i]), 81)
        value = np.exp if run.log[i] else np.asarray
        if run.integers[i]:
            whole = np.unique(value(line).round())
            line = np.log(whole) if run.log[i] else whole
        curves, partial = model.along(i, line), model.along(i, x) + model.residuals
        for row, axes in enumerate(panels[column :: len(shown)]):
            canvas.dots(axes, value(x), partial[:, row], "simulated", size=4.5)
            axes.plot(value(line), curves[:, row], color=BLUE, label="model")
            axes.axvline(run.answer.x[i], color=GREEN, linewidth=1, linestyle="--", label="answer")
        canvas.scale_of_variable(panels[column], "x", run.log[i], run.integers[i])
    canvas.legend(figure, panels)
    caption = (
        f"A {model.form}, refitted to the {len(model.points)} points nearest the answer, along each "
        "variable. A dot is the curve plus that point's mean residual, so the other variables' effects "
        + "and each replication's own level " * model.levelled
        + "are taken out."
    )
    caption += " Variables that are tied, as by an equality, move together." * model.tied
    caption += " Variables that are the same at all these points are left out." * (not model.spread.all())
    return Plot("Local model", caption + _omitted(run, names, shown), figure)


def outputs(run: Run) -> Plot | None:
    """The raw data, for a run that has no local model."""
    if not run.successes:
        return None
    names, values = _outputs(run)
    shown, rows = most_moved(run, np.arange(len(run.variables)), _MOST_VARIABLES), canvas.sample(len(values))
    figure, panels = _matrix(run, names, shown)
    for k, axes in enumerate(panels):
        row, column = divmod(k, len(shown))
        canvas.dots(axes, run.points[rows, shown[column]], values[rows, row], "", BLUE)
        canvas.scale_of_variable(axes, "x", run.log[shown[column]], run.integers[shown[column]])
    caption = "The simulated outputs against each variable, whatever the values of the others."
    caption += f" The dots are a sample of {len(rows):,} simulations." * (len(rows) < len(values))
    return Plot("Outputs", caption + _omitted(run, names, shown), figure)


def _radius(run: Run, answer: list[float]) -> float:
    """The search's when it found the answer. The last may be that of a restart, and far too wide."""
    found = next((step.nfev for step in run.steps if step.x == answer), np.inf)
    radii = run.fits[run.fits[:, 0] <= found, 1]
    return float(radii[-1]) if radii.size else 0.0


def _outputs(run: Run) -> tuple[list[str], Array]:
    """Those in the objective come first, then those in the constraints."""
    objective, constraints = (
        set(re.findall(r"\w+", str(text)))
        for text in (
            run.problem.get("maximize") or run.problem.get("minimize"),
            run.problem.get("subject_to"),
        )
    )
    ranked = sorted(run.output_names, key=lambda name: (name not in objective, name not in constraints))
    complete = (n for n in ranked if all(np.isfinite(a.outputs.get(n, np.nan)) for a in run.successes))
    names = list(islice(complete, _MOST_OUTPUTS)) or ranked[:_MOST_OUTPUTS]
    return names, canvas.drawable([[a.outputs.get(name, np.nan) for name in names] for a in run.successes])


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
        for some, every, what in ((names, run.output_names, "outputs"), (shown, run.variables, "variables"))
        if len(some) < len(every)
    ]
    return f" Shown are {' and '.join(parts)}." if parts else ""
