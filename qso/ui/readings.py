"""The runs that are being watched, each read again only when its journal has changed."""

import threading
from collections.abc import Callable
from pathlib import Path

from qso.experiment import plots as comparison_plots
from qso.experiment import results
from qso.experiment.results import Results
from qso.report import plots as run_plots
from qso.report.canvas import Plot
from qso.report.record import Run, read_run
from qso.storage.journal import Reader
from qso.ui.standing import Standing

Reading = Run | Results | None
"""None until a run has begun, and until a comparison has finished."""

_KEPT = 4  # runs in memory: those of a few tabs


class Readings:
    def __init__(self) -> None:
        self._kept: dict[Path, tuple[str, Reading]] = {}
        self._lock = threading.Lock()

    def of(self, standing: Standing) -> tuple[str, Reading]:
        """After a stamp that changes whenever the reading may have."""
        if not standing.glance.progress:
            return "", None
        run_dir, stamp = standing.run_dir, standing.stamp
        with self._lock:
            before, reading = self._kept.pop(run_dir, ("", None))
            if stamp != before:
                reading = _read(standing, reading)
            self._kept[run_dir] = stamp, reading
            if len(self._kept) > _KEPT:
                del self._kept[next(iter(self._kept))]
        return stamp, reading


def drawings_of(reading: Reading) -> dict[str, Callable[[], Plot | None]]:
    if isinstance(reading, Results):
        return dict(comparison_plots.drawings(reading))
    return run_plots.drawings(reading) if reading else {}


def _read(standing: Standing, earlier: Reading) -> Reading:
    with Reader(standing.run_dir) as journal:
        if not (problem := journal.fact("problem")) and standing.glance.progress == "running":
            return None
        if problem and problem.get("comparison"):
            return Results.described(fact) if (fact := journal.fact(results.FACT)) else None
    return read_run(standing.run_dir, earlier if isinstance(earlier, Run) else None)
