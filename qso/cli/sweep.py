"""`qso sweep`: data farming over a study's variables and parameters."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qso.cli.evaluate import MAX_SIMULATIONS, named, simulate_points, tell_failures
from qso.cli.opened import Request, opened
from qso.cli.terminal import output_to
from qso.errors import ProblemError
from qso.messages import Failure
from qso.report.effects import main_effects
from qso.report.page import gallery
from qso.simulators.identity import digest
from qso.spreadsheet import write_csv
from qso.study.sweep import Varied, design_of, factors_of


def sweep_study(request: Request, output: Path | None) -> int:
    """Returns the exit status."""
    if output and output.resolve() == request.study.resolve():
        raise ProblemError(f"--output would overwrite {output}; name another file")
    with output_to(output) as stream:
        with opened(request, suffix=".sweep") as case:
            study, section = case.study, case.study.document.sweep
            factors = factors_of(study.document)
            design = design_of(factors, section, study.settings.seed)
            count = section.replications if study.simulator.stochastic else 1
            if count * len(design) > MAX_SIMULATIONS:
                raise ProblemError(
                    f"sweep: that is more than {MAX_SIMULATIONS} simulations; use fewer points"
                )
            swept = factors[len(study.variables) :]
            levels = {
                f"the levels of {factor.name}": digest(factor.levels)
                for factor in swept
                if factor.categorical
            }
            varied = Varied(study.simulator, swept)
            simulator = replace(
                study.simulator, function=varied, takes_run=True, identity=study.simulator.identify() | levels
            )
            outcomes = simulate_points(case, simulator, [factor.name for factor in factors], design, count)

        points = [
            [factor.value(entry) for factor, entry in zip(factors, row, strict=True)]
            for row in design.tolist()
        ]
        outputs = list(map(named, outcomes))
        names = list(dict.fromkeys(name for row in outputs for name in row))
        rows = (
            [
                *points[k // count],
                k % count,
                *map(row.get, names),
                y.headline if isinstance(y, Failure) else None,
            ]
            for k, (y, row) in enumerate(zip(outcomes, outputs, strict=True))
        )
        write_csv(stream, [*(factor.name for factor in factors), "replication", *names, "error"], rows)

    means = {
        name: np.reshape([row.get(name, np.nan) for row in outputs], (-1, count)).mean(axis=1)
        for name in names
    }
    columns: dict[str, Any] = {
        f.name: [p[i] for p in points] for i, f in enumerate(factors) if np.ptp(design[:, i])
    }
    lead = f"Main effects over {len(design)} points ({section.design}), from {len(outcomes)} simulations."
    page = gallery(request.study.name, lead, lambda: main_effects(columns, means) if columns else {})
    (case.absolute_run_dir / "effects.html").write_text(page, encoding="utf-8")
    print(f"Main effects: {case.run_dir / 'effects.html'}", file=sys.stderr)
    return tell_failures(outcomes)
