"""Compare solvers on problems, as SimOpt does, with the macroreplications farmed out and journalled."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from qso.core.errors import at
from qso.driver.loop import Context
from qso.experiment.comparison import Comparison
from qso.experiment.design import read_experiment
from qso.experiment.running import run_experiment
from qso.master import Master

__all__ = ["compare"]


def compare(
    experiment: str | os.PathLike[str] | Mapping[str, Any],
    *,
    workers: int | Master = 0,
    run_dir: str | os.PathLike[str] | None = None,
) -> Comparison:
    """Run an experiment, given as a file or as the same tables in a dict. See docs/experiments.md."""
    where = None if run_dir is None else Path(run_dir).absolute()
    with at("experiment" if isinstance(experiment, Mapping) else experiment):
        design = read_experiment(experiment if isinstance(experiment, Mapping) else Path(experiment))
    return run_experiment(design, Context(workers, where))
