"""The files that a study reads, so that no command writes over one."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from qso.core.errors import ProblemError
from qso.simulators.identity import identify_source
from qso.simulators.packing import find_files
from qso.study.schema import Document


def files_of(study: Path, document: Document) -> list[Path]:
    """Found without importing the simulator."""
    folder, simulator, solver = study.parent, document.simulator, document.solver
    calibration = document.calibration
    names = [
        *(name for word in simulator.command or () for name in (word, *re.split(r"[\s=<;]+", word))),
        *map(str, (simulator.env or {}).values()),
        *(simulator.templates or {}).values(),
        *(simulator.executables or {}).values(),
        *(value for value in simulator.parameters.values() if isinstance(value, str)),
        *filter(
            None,
            (
                solver.warm_start,
                solver.options_file,
                calibration.observations if calibration else None,
            ),
        ),
    ]
    files = [study, *(folder / name for name in names), *_sources(folder, simulator.python or "")]
    for pattern in simulator.files:
        with suppress(ProblemError):
            files += find_files([pattern], folder)
    return files


def _sources(folder: Path, reference: str) -> Iterator[Path]:
    module = reference.rpartition(":")[0].strip().replace("\\", "/")
    file = folder / (module if module.endswith(".py") else module.replace(".", "/") + ".py")
    if file.is_file():
        yield from (file.parent / name for name in identify_source(file))
