"""Refit the outputs near the answer, and slice the fit along each variable. Pure functions."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from qso import quadfit
from qso.core.arrays import Array, Indices

Form = Literal["quadratic", "quadratic without cross terms", "linear model"]

_MOST_POINTS = 600
_MOST_ROWS = 6000
_MOST_CROSSED = 24  # variables
_RANK = 1e-7


@dataclass(frozen=True)
class LocalModel:
    """Steps from the centre are in units of `spread`, so each coordinate lies within ±1."""

    form: Form
    centre: Array
    spread: Array  # n; 0 for a variable that does not vary among the points
    points: Array  # k × n, distinct
    rows: Indices  # the simulations at those points
    level: Array  # m
    coefficients: Array
    projector: Array  # n × n, onto the directions in which the points differ
    tied: bool  # whether some variables move only together
    levelled: bool  # whether replications have levels of their own

    def along(self, variable: int, values: Array) -> Array:
        """The outputs as one variable takes these values. Those tied to it follow by the shortest way."""
        direction = self.projector[variable] / self.projector[variable, variable]
        steps = np.outer((values - self.centre[variable]) / self.spread[variable], direction)
        return self.level + _design(steps[:, self.spread > 0], self.form) @ self.coefficients


def local_model(
    points: Array, replications: Indices, values: Array, centre: Array, scale: Array, radius: float
) -> LocalModel | None:
    """None if the points are too few to test even a plane."""
    rows = _nearby(points, centre, scale, radius)
    distinct, point = np.unique(points[rows], axis=0, return_inverse=True)
    spread = np.abs(distinct - centre).max(axis=0, initial=0.0)
    spread[spread <= 1e-12 * np.abs(centre)] = 0.0
    if not spread.any():
        return None
    steps = (distinct - centre) / np.where(spread > 0, spread, np.inf)
    _, singular, directions = np.linalg.svd(steps, full_matrices=False)
    span = directions[singular > _RANK * singular[0]]
    form = _form(len(distinct), len(span), int(np.count_nonzero(spread)))
    if form is None:
        return None

    design, values = _design(steps[:, spread > 0], form)[point], values[rows]
    path = np.unique(replications[rows], return_inverse=True)[1]
    if not _levels_separable(design, path):
        path = np.zeros_like(path)
    # Each replication has a level of its own, which is the same as fitting to deviations from its means.
    coefficients = np.linalg.lstsq(
        design - _means(design, path)[path], values - _means(values, path)[path], rcond=_RANK
    )[0]
    levels = _means(values - design @ coefficients, path)
    tied = bool(len(span) < np.count_nonzero(spread))
    return LocalModel(
        form,
        centre,
        spread,
        distinct,
        rows,
        levels.mean(axis=0),
        coefficients,
        span.T @ span,
        tied,
        len(levels) > 1,
    )


def _nearby(points: Array, centre: Array, scale: Array, radius: float) -> Indices:
    """The rows within the radius, or else at enough of the nearest points to overdetermine a quadratic."""
    distances = np.linalg.norm((points - centre) / scale, axis=1)
    nearest = np.argsort(distances, kind="stable")[: 5 * _MOST_ROWS]
    _, first, point = np.unique(points[nearest], axis=0, return_index=True, return_inverse=True)
    within = int(np.count_nonzero(distances[nearest[first]] <= radius))
    count = min(max(within, 3 * quadfit.coefficient_count(centre.size), 12), _MOST_POINTS)
    return nearest[np.isin(point, np.argsort(first)[:count])][:_MOST_ROWS]


def _levels_separable(design: Array, path: Indices) -> bool:
    """Whether the points share enough replications to tell the model from the levels, with rows to spare."""
    pooled = design - design.mean(axis=0)
    tolerance = _RANK * np.linalg.norm(pooled)
    rank = np.linalg.matrix_rank(design - _means(design, path)[path], tolerance)
    return bool(rank == np.linalg.matrix_rank(pooled, tolerance) and len(path) - path.max() > rank + 2)


def _form(points: int, rank: int, variables: int) -> Form | None:
    if points > quadfit.coefficient_count(rank) + rank and variables <= _MOST_CROSSED:
        return "quadratic"
    if points > 2 * variables + 1:
        return "quadratic without cross terms"
    return "linear model" if points > rank + 1 else None


def _design(steps: Array, form: Form) -> Array:
    if form == "quadratic":
        return quadfit.design(steps)[:, 1:]
    return steps if form == "linear model" else np.hstack([steps, steps**2 / 2])


def _means(columns: Array, group: Indices) -> Array:
    sums = np.zeros((group.max() + 1, columns.shape[1]))
    np.add.at(sums, group, columns)
    return sums / np.bincount(group)[:, None]
