"""A run as its journal shows it: figures, an HTML page, and a table of its simulations."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["figures"]


def figures(run_dir: str | os.PathLike[str]) -> "dict[str, Figure]":
    """The plots of `qso report`, for a live, interrupted or finished run.

    The keys are "front", "designs", "fitted", "progress", "variables", "series", "slices", "outputs",
    "fits" and "workers", less those for which the run has no data. The figures belong to no window:
    use their `savefig`.
    """
    from qso.report.plots import plots
    from qso.report.record import read_run

    return {name: plot.figure for name, plot in plots(read_run(Path(run_dir))).items()}
