"""The whole neighbours of a point."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import replace
from fractions import Fraction

import numpy as np

from qso.core.arrays import Array
from qso.core.problem import Problem
from qso.numerics.space import Space

_LONGEST_EXCHANGE = 100


def neighbours(space: Space, x: Array, pairs: bool = False) -> list[Array]:
    """The permitted points a step away in one whole variable, or two. Constraints may move others too.

    Each value of a choice is a step from every other.
    """
    steps = {i: np.delete(np.arange(count), int(x[i])) - x[i] for i, count in space.choices.items()}
    units = [step * np.eye(x.size)[i] for i in space.integers for step in steps.get(i, (1, -1))]
    moves = [a + b for a, b in itertools.combinations(units, 2) if (a + b).any()] if pairs else units
    points: Iterable[Array | None]
    if not len(space.ties):
        points = (x + move if space.holds(x + move) else space.x(space.z(x + move)) for move in moves)
    elif pairs:
        points = (_completed(space, x + move) for move in moves)
    else:
        points = (point for unit in units for point in _along_equalities(space, x, unit))
    return list({p.tobytes(): p for p in points if p is not None and (p != x).any()}.values())


def held(problem: Problem, space: Space, x: Array, which: Iterable[int] | None = None) -> Space:
    """The space of the other variables, with these as they are at x. By default they are the whole ones."""
    whole = space.fixed | np.isin(np.arange(x.size), list(space.integers if which is None else which))
    lower, upper = np.where(whole, x, problem.lower), np.where(whole, x, problem.upper)
    return Space(replace(problem, start=x, lower=lower, upper=upper, log=tuple(space.log), units=space.units))


def with_choices_held(problem: Problem, space: Space, x: Array) -> Space:
    """A local model has no use for the order in which choices happen to be listed."""
    return held(problem, space, x, space.choices) if space.choices else space


def _along_equalities(space: Space, x: Array, unit: Array) -> Iterator[Array | None]:
    """A step in one whole variable. If the continuous ones cannot make up for it, other whole ones do."""
    if (alone := _completed(space, x + unit)) is not None:
        yield alone
        return
    nearest = space.within(x, np.where(unit > 0, x + 1, -np.inf), np.where(unit < 0, x - 1, np.inf))
    if nearest is None:
        return
    yield nearest  # several equalities at once may need more than two to move
    i = int(np.flatnonzero(unit)[0])
    for j in space.integers:
        for ratio in np.unique([-row[i] / row[j] for row in space.ties if j != i and row[i] and row[j]]):
            exchange = Fraction(ratio).limit_denominator(_LONGEST_EXCHANGE)
            move = exchange.denominator * unit
            move[j] = exchange.numerator * unit[i]
            yield _completed(space, x + move)


def _completed(space: Space, x: Array) -> Array | None:
    """The nearest permitted point with the same whole variables, if there is one."""
    if space.holds(x):
        return x
    whole = np.isin(np.arange(x.size), space.integers)
    if not space.ties[:, ~whole].any():
        return None
    return space.within(x, np.where(whole, x, -np.inf), np.where(whole, x, np.inf))
