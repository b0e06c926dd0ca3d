"""The measures of SimOpt (2023, §3) and of the 2006 testbed (§5, §6), with bootstrap intervals. Pure.

A progress curve gives the share of the start's optimality gap that is left, against the share of the budget.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from qso.core.arrays import Array, Mask
from qso.experiment.design import Tables

GRID = np.linspace(0, 1, 101)
OTHER, START, BEST = range(3)


@dataclass(frozen=True)
class Course:
    """One macroreplication's recommendations, with the objective to minimise on each post-replication."""

    times: Array
    values: Array
    feasible: Mask
    roles: Any


@dataclass(frozen=True)
class Scores:
    """One problem. The start's and the best's own post-replications stand wherever they recur."""

    start: Array
    best: Array
    courses: list[list[Course]]  # by solver, then macroreplication

    @property
    def gap(self) -> float:
        return float(self.start.mean() - self.best.mean()) or 1e-15

    def progress(self, course: Course) -> Array:
        values = np.choose(course.roles, [course.values.mean(axis=1), self.start.mean(), self.best.mean()])
        return (values - self.best.mean()) / self.gap


class Estimate(NamedTuple):
    value: Array
    lower: Array
    upper: Array


def area(times: Array, values: Array) -> float:
    return float(values @ np.diff(times, append=1.0))


def measures(problems: Sequence[Scores], tables: Tables, reference: int) -> dict[str, Array]:
    """Each is indexed by problem and solver, or by solver alone, and then by GRID if it is a curve."""
    rows = [
        [[_of_course(p, course, tables.solve_tolerance) for course in courses] for courses in p.courses]
        for p in problems
    ]
    table = np.array(rows)
    areas, strict, solve_times, curves = table[..., 0], table[..., 1], table[..., 2], table[..., 3:]
    solvability = (solve_times[..., None] <= GRID).mean(axis=2)
    profile = solvability.mean(axis=0)
    # The 2006 paper's r: the mean area beyond the best solver's, relative to that of staying at the start.
    mean_strict = strict.mean(axis=2)
    least = mean_strict.min(axis=1, keepdims=True)
    ratios = np.minimum((mean_strict - least) / np.maximum(1 - least, 1e-15), 1.0)
    gaps, bests = np.array([(p.gap, p.best.mean()) for p in problems]).T[..., None]
    return {
        "mean progress": curves.mean(axis=2),
        "quantile progress": np.quantile(curves, tables.quantile, axis=2, method="inverted_cdf"),
        "solvability": solvability,
        "solvability profile": profile,
        "difference profile": profile - profile[reference],
        "performance profile": (ratios[..., None] <= GRID).mean(axis=0),
        "area mean": areas.mean(axis=2),
        "area deviation": areas.std(axis=2, ddof=1),
        "terminal mean": curves[..., -1].mean(axis=2),
        "terminal deviation": curves[..., -1].std(axis=2, ddof=1),
        "objective area mean": bests + gaps * mean_strict,
        "objective area variance": gaps**2 * strict.var(axis=2, ddof=1),
    }


def estimates(problems: Sequence[Scores], tables: Tables, reference: int) -> dict[str, Estimate]:
    """With pointwise 95% percentile intervals."""
    rng = np.random.default_rng(0)
    draws = [
        measures([_resampled(p, tables, rng) for p in problems], tables, reference)
        for _ in range(tables.bootstraps)
    ]
    return {
        name: Estimate(value, *np.quantile([draw[name] for draw in draws], [0.025, 0.975], axis=0))
        for name, value in measures(problems, tables, reference).items()
    }


def _of_course(scores: Scores, course: Course, tolerance: float) -> Array:
    """Its area; that with infeasible points counted as the start; its solve time; and its curve on GRID."""
    values, times = scores.progress(course), course.times
    solved = times[values < tolerance].min(initial=np.inf)
    on_grid = np.concatenate([[1.0], values])[np.searchsorted(times, GRID, side="right")]
    return np.concatenate(
        [[area(times, values), area(times, np.where(course.feasible, values, 1.0)), solved], on_grid]
    )


def _resampled(scores: Scores, tables: Tables, rng: np.random.Generator) -> Scores:
    """Draw macroreplications, then post-replications. What shared its random numbers shares its draw."""

    def draw(*shape: int) -> Any:
        return rng.integers(shape[-1], size=shape)

    def redrawn(course: Course, columns: Any) -> Course:
        values = np.take_along_axis(course.values, columns[: len(course.values)], axis=1)
        return replace(course, values=values)

    longest = max(len(course.times) for courses in scores.courses for course in courses)
    shape = (1 if tables.crn_across_budget else longest, tables.postreplications)
    shared = draw(*shape)
    picks = [
        (m, shared if tables.crn_across_macroreplications else draw(*shape))
        for m in draw(tables.macroreplications)
    ]
    first = draw(scores.start.size)
    second = first if tables.crn_start_and_best else draw(scores.best.size)
    courses = [[redrawn(own[m], columns) for m, columns in picks] for own in scores.courses]
    return Scores(scores.start[first], scores.best[second], courses)
