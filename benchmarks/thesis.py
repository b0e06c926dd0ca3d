"""The three shipped studies against their references and the thesis's cheapest successful runs.

python benchmarks/thesis.py [--seeds N]
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
from tables import table

import qso
from qso.driver.loop import Context
from qso.driver.optimisation import optimise
from qso.driver.planning import Settings
from qso.models import telemarketing
from qso.study import build_study, read_document

CONFIGS = Path(__file__).parents[1] / "configs"
VARIANTS = {
    "trust-region": {},
    "gradient, with W²": {"method": "gradient"},
    "gradient, without W²": {"method": "gradient", "options": {"normality_test": False}},
    "gradient, solver mcp": {"method": "gradient", "options": {"solver": "mcp"}},
}


def rescored(result):
    lost = telemarketing.simulate(result.x, qso.Run(seed=10**6), calls=3_000_000)["lost"]
    return (result.x - 0.5) @ [1, 5, 10, 15] + 100 * lost


STUDIES = {  # name: what is judged, how, its limit, and the simulations of the thesis
    "mm1": ("error of μ", lambda result: abs(result.x[0] - 4.29716), 0.03, 81),
    "telemarketing": ("objective on a long independent run", rescored, 1.25, 501),
    "tandem": ("objective", lambda result: result.fun, 3.41, 1827),
}


def rows(master, seeds):
    for name, (measure, judge, limit, thesis) in STUDIES.items():
        study = build_study(read_document(CONFIGS / f"{name}.toml"), CONFIGS)
        for label, keywords in VARIANTS.items():
            settings = Settings.stated(
                budget=thesis - 1 if keywords else study.settings.budget,
                replications=1,
                validate=0,
                batch=1,
                **keywords,
            )
            results = [
                optimise(study.simulator, study.problem, replace(settings, seed=seed), Context(master))
                for seed in range(1, seeds + 1)
            ]
            scores, costs = (
                np.array([judge(result) for result in results]),
                [result.nfev for result in results],
            )
            reached = f"{(scores <= limit).sum()} of {seeds}"
            simulations = f"{np.median(costs):.0f} ({max(costs)})"
            score = f"{np.median(scores):.4g} ({scores.max():.4g})"
            yield f"{name}: {measure} ≤ {limit}", label, reached, score, simulations, thesis


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    with qso.Master() as master:
        header = ["Study and reference", "Method", "Reached", "Median (worst)", "Simulations", "Thesis"]
        table(header, rows(master, parser.parse_args().seeds))
