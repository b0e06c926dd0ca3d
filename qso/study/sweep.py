"""The design of a sweep: which variables and parameters take which values."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qso.core.arrays import Array
from qso.core.errors import ProblemError, at, suggest
from qso.core.streams import Run
from qso.core.variables import Coding
from qso.simulators.function import Simulator
from qso.study.schema import Document, SweepSection

MAX_POINTS = 1_000_000


@dataclass(frozen=True)
class Factor:
    """A design holds a factor's value, or the position of its level if those are no numbers."""

    name: str
    lower: float = 0.0
    upper: float = 0.0
    whole: bool = False
    levels: Sequence[Any] = ()
    log: bool = False
    coding: Coding | None = None
    """Of a variable with steps or choices, whose entries and levels are those of the solver's x."""

    @property
    def categorical(self) -> bool:
        return any(type(level) not in (int, float) for level in self.levels)

    def at(self, shares: Array) -> Array:
        """Shares from 0 to 1 as entries of a design. Each level or whole number gets an equal part."""
        if self.levels:
            positions = np.minimum(shares * len(self.levels), len(self.levels) - 1).astype(int)
            return np.array(range(len(self.levels)) if self.categorical else self.levels, float)[positions]
        if self.log:
            values = np.clip(self.lower * (self.upper / self.lower) ** shares, self.lower, self.upper)
            return values.round().clip(math.ceil(self.lower), self.upper // 1) if self.whole else values
        if self.whole:
            lower, upper = math.ceil(self.lower), math.floor(self.upper)
            return np.minimum(np.floor(lower + shares * (upper - lower + 1)), upper)
        return np.clip(self.lower + shares * (self.upper - self.lower), self.lower, self.upper)

    def value(self, entry: float) -> Any:
        if self.coding:
            return self.coding.value(entry)
        return self.levels[int(entry)] if self.categorical else round(entry) if self.whole else entry


@dataclass(frozen=True)
class Varied:
    """A simulator whose x holds the variables, and then the parameters that are swept."""

    simulator: Simulator
    parameters: Sequence[Factor]

    def __call__(self, x: Array, run: Run) -> Any:
        count = x.size - len(self.parameters)
        pairs = zip(self.parameters, x[count:].tolist(), strict=True)
        values = {factor.name: factor.value(entry) for factor, entry in pairs}
        return self.simulator.with_parameters(values)(x[:count], run)


def factors_of(document: Document) -> list[Factor]:
    """Every variable, then the swept parameters. With no factors listed, all bounded variables are swept."""
    listed, variables, parameters = document.sweep.factors, document.variables, document.simulator.parameters
    for name in listed.keys() - variables.keys() - parameters.keys():
        raise ProblemError(
            f"sweep.factors.{name}: is no variable or parameter; {suggest(name, [*variables, *parameters])}"
        )
    factors = []
    for name, coding in document.codings.items():
        start = min(max(coding.start, coding.lower), coding.upper)
        bounded = math.isfinite(coding.upper - coding.lower)
        with at(f"sweep.factors.{name}"):
            if name in listed:
                given = _coded(listed[name], coding)
            elif not bounded or listed:
                given = [round(start) if coding.whole else start]
            else:
                given = list(range(len(coding.choices))) or {"lower": coding.lower, "upper": coding.upper}
        if not (listed or bounded):
            logging.getLogger("qso").warning("%s lacks a bound, so it is held at its start", name)
        factor = _factor(name, given, coding.whole)
        ends = list(factor.levels or (factor.lower, factor.upper))
        if factor.categorical or min(ends) < coding.lower or max(ends) > coding.upper:
            raise ProblemError(f"sweep.factors.{name}: give numbers within the variable's bounds")
        if coding.whole and any(level % 1 for level in factor.levels):
            raise ProblemError(
                f"sweep.factors.{name}: give {'its steps' if coding.step else 'whole numbers'}"
            )
        factors.append(replace(factor, log=bool(coding.log), coding=coding if coding.is_coded else None))
    for name in (name for name in listed if name not in variables):
        given = listed[name]
        numbers = given if isinstance(given, list) else [parameters[name], *getattr(given, "values", tuple)()]
        factors.append(_factor(name, given, all(type(number) is int for number in numbers)))
    return factors


def design_of(factors: Sequence[Factor], section: SweepSection, seed: int) -> Array:
    """One row a point, and one column a factor."""
    from scipy.stats import qmc

    free = [factor for factor in factors if len(factor.levels) > 1 or factor.lower < factor.upper]
    if not free:
        raise ProblemError("sweep.factors: nothing varies; list some, or give the variables both bounds")
    if section.design == "grid":
        counts = [len(factor.levels) or section.levels for factor in free]
        if math.prod(counts) > MAX_POINTS:
            raise ProblemError(f'sweep: the grid has over {MAX_POINTS} points; use design = "sobol"')
        shares = np.indices(counts).reshape(len(free), -1).T / (np.array(counts) - 1)
    elif section.design == "sobol":
        power = math.ceil(math.log2(section.points))
        shares = qmc.Sobol(len(free), rng=seed).random_base2(power)[: section.points]
    else:
        shares = qmc.LatinHypercube(len(free), rng=seed).random(section.points)
    columns = dict(zip((factor.name for factor in free), shares.T, strict=True))
    design = np.column_stack([f.at(columns.get(f.name, np.zeros(len(shares)))) for f in factors]) + 0.0
    return np.array(list(dict.fromkeys(map(tuple, design.tolist()))))


def _coded(given: Any, coding: Coding) -> Any:
    if coding.is_coded and isinstance(given, dict):
        return {end: coding.code(value) for end, value in given.items()}
    return list(map(coding.code, given)) if coding.is_coded and isinstance(given, list) else given


def _factor(name: str, given: Any, whole: bool) -> Factor:
    if isinstance(given, list) and given:
        return Factor(name, whole=whole, levels=given)
    ends = [given.get("lower"), given.get("upper")] if isinstance(given, dict) and len(given) == 2 else [None]
    if any(type(end) not in (int, float) or not math.isfinite(end) for end in ends) or ends != sorted(ends):  # type: ignore[arg-type, type-var]
        raise ProblemError(f"sweep.factors.{name}: give a list of levels, or {{ lower = 1, upper = 2 }}")
    return Factor(name, given["lower"], given["upper"], whole)
