"""Named variables, and the numbers that stand for their values in a solver's x.

A real or an integer stands for itself. One with a step is counted in steps, and a choice by its position.
"""

import math
import reprlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from decimal import Decimal
from functools import cached_property
from numbers import Real as Number
from typing import Any

import cloudpickle
import numpy as np

from qso.core.arrays import Array
from qso.core.errors import ProblemError, at, positive, suggest

MOST_CHOICES = 100
"""Of one variable without an order. Each is a dimension of the model."""

_ON_A_STEP = 1e-6  # steps: so near is round-off
_MOST_STEPS = 2**52  # beyond it, floats no longer hold every count


@dataclass(frozen=True)
class Real:
    """With a `step`, its values are so far apart, counted from the lower bound, or else from the start."""

    start: float
    lower: float | None = None
    upper: float | None = None
    _: KW_ONLY
    step: float | None = None
    log: bool | None = None

    def __post_init__(self) -> None:
        for name in ("start", "lower", "upper"):
            if not (_is_number(value := getattr(self, name)) or (value is None and name != "start")):
                raise ProblemError(f"{name} must be a number, not {value!r}")
        lower, upper = self._bounds
        if not math.isfinite(self.start):
            raise ProblemError(f"start must be finite, not {self.start}")
        if not lower <= upper or lower == math.inf or upper == -math.inf:
            raise ProblemError(f"no value lies between lower = {lower} and upper = {upper}; swap them?")
        if self.log and lower <= 0:
            raise ProblemError("a log scale needs a lower bound above 0; give one, or remove log")
        if self.step is not None:
            sizes = [abs(end) for end in (self.start, lower, upper) if math.isfinite(end)]
            if max(sizes) / positive("step", self.step) > _MOST_STEPS:
                raise ProblemError(f"a step of {self.step:g} is too fine for such large values; remove it")

    @property
    def _bounds(self) -> tuple[float, float]:
        lower, upper = self.lower, self.upper
        return -math.inf if lower is None else float(lower), math.inf if upper is None else float(upper)

    def _coding(self) -> "Coding":
        if self.step is None:
            return Coding(self.start, *self._bounds, log=self.log)
        lower, upper = self._bounds
        step, anchor = _decimal(self.step), _decimal(lower if math.isfinite(lower) else self.start)
        offset = (
            anchor - math.ceil(anchor / step) * step
        )  # at most 0, so positive values have positive counts
        kind = int if isinstance(self, Integer) else float
        start, first, last = ((_decimal(value) - offset) / step for value in (self.start, lower, upper))
        last = Decimal(math.floor(last + _decimal(_ON_A_STEP))) if last.is_finite() else last
        return Coding(float(start), float(first), float(last), True, self.log, kind(step), kind(offset))


@dataclass(frozen=True)
class Integer(Real):
    """A whole number."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.step is not None and (
            self.step % 1 or (self.start if self.lower is None else self.lower) % 1
        ):
            raise ProblemError("an integer's step, and the value that it is counted from, must be whole")

    def _coding(self) -> "Coding":
        return super()._coding() if self.step else Coding(self.start, *self._bounds, True, self.log)


@dataclass(frozen=True)
class Choice:
    """One of these, by default starting with the first. If they are `ordered`, neighbours are alike."""

    choices: Sequence[Any]
    _: KW_ONLY
    start: Any = None
    ordered: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.choices, str | bytes | set | frozenset) or not isinstance(self.choices, Iterable):
            raise ProblemError(f'choices must be a list, such as ["steel", "oak"], not {self.choices!r}')
        choices = tuple(each.item() if isinstance(each, np.generic) else each for each in self.choices)
        object.__setattr__(self, "choices", choices)
        if not choices or (len(choices) > MOST_CHOICES and not self.ordered):
            raise ProblemError(f"there must be from 1 to {MOST_CHOICES} choices, not {len(choices)}")
        for each in (each for each in choices if _is_number(each) and not math.isfinite(each)):
            raise ProblemError(f"{each} is not a finite number")
        seen = set()
        for each in choices:
            if (key := _key(each)) in seen:
                raise ProblemError(f"{each!r} is listed twice; remove one")
            seen.add(key)
        self._coding()

    def _coding(self) -> "Coding":
        choices = tuple(self.choices)
        if self.ordered and all(map(_is_number, choices)):
            choices = tuple(sorted(choices))
        coding = Coding(0, 0, len(choices) - 1, True, False, choices=choices, ordered=self.ordered)
        with at("start"):
            start = coding.code(self.choices[0] if self.start is None else self.start)
        return Coding(start, 0, len(choices) - 1, True, False, choices=choices, ordered=self.ordered)


@dataclass(frozen=True)
class Coding:
    """One variable as a solver sees it. The start and the bounds are entries of x."""

    start: float = 0.0
    lower: float = -math.inf
    upper: float = math.inf
    whole: bool = False
    log: bool | None = None
    step: float | None = None
    offset: float = 0.0
    choices: Sequence[Any] = ()
    ordered: bool = True

    @property
    def is_coded(self) -> bool:
        """Whether its entry of x differs from its value."""
        return bool(self.step or self.choices)

    @cached_property
    def is_numeric(self) -> bool:
        return all(map(_is_number, self.choices))

    def value(self, code: float) -> Any:
        if self.choices:
            return self.choices[min(max(round(code), 0), len(self.choices) - 1)]
        if self.step and math.isfinite(code):
            kind = int if isinstance(self.step, int) and code % 1 == 0 else float
            return kind(_decimal(self.offset) + _decimal(code) * _decimal(self.step))
        return int(code) if self.whole and code % 1 == 0 else code

    def relaxed(self, code: float) -> Any:
        """Also between its values, if they are numbers in an order."""
        if not self.choices:
            return (
                code
                if not self.step
                else self.value(code)
                if code % 1 == 0
                else self.offset + code * self.step
            )
        if not (self.ordered and self.is_numeric) or len(self.choices) == 1:
            return self.value(code)
        i = min(max(math.floor(code), 0), len(self.choices) - 2)
        return (i + 1 - code) * self.choices[i] + (code - i) * self.choices[i + 1]

    def code(self, value: Any) -> float:
        """A value between two steps gets a fraction."""
        if self.choices:
            value = value.item() if isinstance(value, np.generic) else value
            for i in (i for i, each in enumerate(self.choices) if _key(each) == _key(value)):
                return float(i)
            fix = suggest(str(value), map(str, self.choices))
            raise ProblemError(f"{reprlib.repr(value)} is not among its values; {fix}")
        if not _is_number(value):
            raise ProblemError(f"{reprlib.repr(value)} is not a number")
        if not self.step or not math.isfinite(value):
            return float(value)
        count = (value - self.offset) / self.step
        return float(round(count) if abs(count - round(count)) <= _ON_A_STEP else count)

    def meaning(self) -> dict[str, Any]:
        """What the codes stand for, as JSON can hold it. `Coding(**that)` reads them again."""
        if not self.choices:
            return {"step": self.step, "offset": self.offset}
        plain = (str, int, float, bool, type(None))
        shown = [c if type(c) in plain else getattr(c, "__name__", None) or repr(c) for c in self.choices]
        return {"choices": shown, "ordered": self.ordered}


class Variables(dict[str, Coding]):
    """By name, in the order of x."""

    @classmethod
    def stated(cls, given: Mapping[Any, Any]) -> "Variables":
        """A bare number is the start of a real without bounds."""
        variables = cls()
        for name, variable in given.items():
            if not isinstance(name, str):
                raise ProblemError(f"x0: a variable's name must be a text, not {name!r}")
            if not (isinstance(variable, Real | Choice) or _is_number(variable)):
                raise ProblemError(
                    f"x0: {name} must be a qso.Real, qso.Integer or qso.Choice, not {variable!r}"
                )
            with at(f"x0: {name}"):
                variables[name] = (
                    variable if isinstance(variable, Real | Choice) else Real(variable)
                )._coding()
        if not variables:
            raise ProblemError("x0: there are no variables")
        return variables

    @classmethod
    def described(cls, names: Sequence[str], problem: Mapping[str, Any]) -> "Variables":
        """From a journal's account of the problem. They have no start or bounds."""
        wholes, meanings = problem.get("integers") or [False] * len(names), problem.get("codes") or {}
        pairs = zip(names, wholes, strict=False)
        return cls({name: Coding(whole=bool(whole), **meanings.get(name, {})) for name, whole in pairs})

    def meanings(self) -> dict[str, dict[str, Any]]:
        return {name: coding.meaning() for name, coding in self.items() if coding.is_coded}

    def named(self, x: Iterable[float]) -> dict[str, Any]:
        return {name: coding.value(float(code)) for (name, coding), code in zip(self.items(), x, strict=True)}

    def relaxed(self, x: Array) -> dict[str, Any]:
        return {
            name: coding.relaxed(code) for (name, coding), code in zip(self.items(), x.tolist(), strict=True)
        }

    def codes(self, values: Mapping[str, Any]) -> Array:
        x = []
        for name, coding in self.items():
            if name not in values:
                raise ProblemError(f"has no {name!r}")
            with at(name):
                x.append(coding.code(values[name]))
        return np.array(x) + 0.0

    def typed(self, function: Callable[[dict[str, Any], Any], Any]) -> Callable[[Array, Any], Any]:
        """f(x, y) for a solver, which also asks between whole numbers. The function sees only its own values.

        There it is interpolated on the simplex of whole points round x (Kuhn's triangulation).
        """
        codings = list(self.values())
        counted = [i for i, coding in enumerate(codings) if coding.whole and coding.ordered]
        lowest = np.ceil([codings[i].lower for i in counted])
        highest = np.floor([codings[i].upper for i in counted])

        def interpolated(x: Array, y: Any) -> Any:
            if not (x[counted] % 1).any():
                return function(self.named(x), y)
            corner = x.copy()
            corner[counted] = np.clip(np.floor(x[counted]), lowest, np.maximum(highest - 1, lowest))
            shares = np.where(highest > lowest, (x - corner)[counted], 0.0)
            total = last = np.asarray(function(self.named(corner), y), float)
            for k in np.argsort(-shares, kind="stable"):
                if shares[k]:
                    corner[counted[k]] += 1
                    here = np.asarray(function(self.named(corner), y), float)
                    total, last = total + shares[k] * (here - last), here
            return total

        return interpolated


def value_in_words(value: Any) -> str:
    return (
        f"{value + 0.0:.6g}"
        if isinstance(value, float)
        else str(value).lower()
        if isinstance(value, bool)
        else str(value)
    )


def _is_number(value: Any) -> bool:
    return isinstance(value, Number) and not isinstance(value, bool) and value == value


def _key(choice: Any) -> Any:
    """1 and 1.0 are one choice, and True is another."""
    try:
        hash(choice)
    except TypeError:
        return cloudpickle.dumps(choice)
    return isinstance(choice, bool), choice


def _decimal(number: float) -> Decimal:
    """As it was written, so that three steps of 0.1 make 0.3."""
    return Decimal(repr(float(number)))
