"""All that a program is handed: its arguments, environment, input decks and input file."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import filterfalse
from pathlib import Path
from typing import Any

import numpy as np

from qso.core.errors import ProblemError, at
from qso.core.problem import Problem, Rounding
from qso.core.streams import Run
from qso.core.variables import Coding
from qso.formats.text import encoding_of, read_bytes
from qso.numerics.precision import rounded_within
from qso.simulators.external import protocols
from qso.simulators.external.placeholders import Placeholder, Text, TooWide

MAX_TEMPLATE_BYTES = 16 * 2**20
RESERVED = ("input", "output", "seed", "replication")

_LARGEST_COUNT = 2**31 - 2  # that a seed or a replication may be
_IN_FULL = Placeholder("", "")


@dataclass(frozen=True)
class Template:
    """Every byte outside the placeholders is kept, whatever the encoding: the deck is the program's."""

    text: str
    encoding: str

    @classmethod
    def read(cls, file: Path) -> "Template":
        data = read_bytes(file, MAX_TEMPLATE_BYTES)
        encoding = encoding_of(data)
        try:
            return cls(data.decode(encoding, "surrogateescape"), encoding)
        except UnicodeDecodeError:
            raise ProblemError(f"is not {encoding.upper()} text, though it begins like it") from None


@dataclass(frozen=True)
class Texts:
    arguments: list[Text]
    env: dict[str, Text]
    templates: dict[str, Text]

    @classmethod
    def read(
        cls,
        arguments: Sequence[str],
        env: Mapping[str, str],
        templates: Mapping[str, Template],
        variables: Sequence[str] | None,
        parameters: Collection[str],
    ) -> "Texts":
        """Variables without names are x1, x2 and so on."""
        sources = [*arguments, *env.values(), *(template.text for template in templates.values())]
        numbered = (name for source in sources for name in re.findall(r"\bx[1-9]\d*\b", source))
        names = dict.fromkeys([*(variables or numbered), *parameters, *RESERVED])

        def read(key: str, source: str, deck: bool = False) -> Text:
            with at(key):
                return Text(source, names, deck)

        return cls(
            [read("command", argument) for argument in arguments],
            {name: read("env", value) for name, value in env.items()},
            {name: read(f"templates: {name}", template.text, True) for name, template in templates.items()},
        )

    def __iter__(self) -> Iterator[tuple[str, Text]]:
        """Each with the key that it came from."""
        yield from (("command", text) for text in self.arguments)
        yield from (("env", text) for text in self.env.values())
        yield from ((f"templates: {name}", text) for name, text in self.templates.items())

    @cached_property
    def uses(self) -> dict[str, list[Placeholder]]:
        """Name → the placeholders that hold it."""
        uses: dict[str, list[Placeholder]] = {}
        for placeholder in (placeholder for _, text in self for placeholder in text.placeholders):
            for name in placeholder.names:
                uses.setdefault(name, []).append(placeholder)
        return uses


@dataclass(frozen=True)
class Inputs:
    texts: Texts
    variables: tuple[str, ...] | None
    parameters: Mapping[str, Any]
    protocol: str
    aprepro: bool
    input_file: str
    output_file: str
    file_is_read: bool
    """Whether anything shows that the program reads the input file."""
    codings: tuple[Coding, ...] = ()
    """What each entry of x stands for, if not for a real."""
    in_expressions: frozenset[str] = frozenset()
    """The parameters that the objective or a constraint uses, and that need not be meant for the program."""
    in_driver: frozenset[str] = frozenset()
    """The parameters whose names stand in the program or its files."""
    jac: bool = False
    """Whether the program is asked for gradients."""

    def names(self, size: int) -> tuple[str, ...]:
        if self.variables and len(self.variables) != size:
            raise ProblemError(f"the command names {len(self.variables)} variables, but x has {size}")
        return self.variables or tuple(f"x{i}" for i in range(1, size + 1))

    def named(self, x: Sequence[float]) -> dict[str, Any]:
        values = map(Coding.value, self.codings, x) if self.codings else x
        return dict(zip(self.names(len(x)), values, strict=True))

    def values(self, variables: Mapping[str, float], run: Run) -> dict[str, Any]:
        """For the placeholders."""
        seeded = "seed" in self.texts.uses or self.protocol in ("json", "dakota")  # else spare its cost
        own = (self.input_file, self.output_file, run.seed if seeded else 0, run.replication)
        return {**self.parameters, **variables, **dict(zip(RESERVED, own, strict=True))}

    @property
    def state(self) -> dict[str, Any]:
        """Dakota's state variables. A driver may count its entries, so it gets none meant for others."""
        taken = ({*self.texts.uses, *self.in_expressions} - self.in_driver) | {*(self.variables or ())}
        others = {name: value for name, value in self.parameters.items() if name not in taken}
        return protocols.state_variables(others) if self.protocol == "dakota" else {}

    def file_text(
        self, variables: Mapping[str, float], values: Mapping[str, Any], outputs: Sequence[str]
    ) -> str:
        if self.protocol == "json":
            return protocols.json_text(
                variables, self.parameters, values["seed"], values["replication"], self.jac
            )
        if self.protocol == "dakota":
            labels = outputs or ("obj_fn_1",)
            return protocols.dakota_text(
                variables, self.state, labels, values["seed"], self.aprepro, self.jac
            )
        return protocols.values_text(variables, " " if self.protocol == "nomad" else "\n")

    def rounding(self, size: int) -> tuple[Rounding, ...]:
        """For each variable, the value that the most exact of its placeholders gives the program."""

        def forms(name: str) -> list[Placeholder]:
            uses = self.texts.uses.get(name, [])
            exact = self.file_is_read or not uses or any(not isinstance(use.source, str) for use in uses)
            return [_IN_FULL] if exact else uses

        pairs = zip(self.names(size), self.codings, strict=True)
        return tuple(float if coding.whole else partial(_seen, forms(name)) for name, coding in pairs)

    def check(self) -> None:
        """Refuse what is wrong whatever the point."""
        names = self.variables or [name for name in self.texts.uses if re.fullmatch(r"x\d+", name)]
        for name in sorted({*names, *self.parameters} & self.texts.uses.keys() & set(RESERVED)):
            raise ProblemError(f"command: {{{name}}} is qso's own placeholder; rename your {name!r}")
        values = self.values(dict.fromkeys(names, 1), Run())  # which of them are whole is not yet known
        for key, text in self.texts:
            with at(key):
                for placeholder in text.placeholders:
                    of_a_text = placeholder.form.endswith("s") and not placeholder.names.isdisjoint(names)
                    if (
                        isinstance(placeholder.source, str) or placeholder.names.isdisjoint(names)
                    ) and not of_a_text:
                        placeholder.filled(values)
                left = text.escaped | (text.mentioned if key.startswith("templates") else {})
                for name in (name for name in left if name not in RESERVED and not self._reaches(name)):
                    if name in text.escaped or name not in self.parameters:
                        raise ProblemError(
                            f"{left[name]} would be left unfilled, and {name} reaches the program in no "
                            f"other way; write {{{name}}}"
                        )

    def check_bounds(self, problem: Problem, stochastic: bool) -> None:
        """Refuse a field that the bounds show to be too narrow, or too coarse."""
        names, start = self.names(problem.start.size), np.clip(problem.start, problem.lower, problem.upper)
        centre = self.values(
            self.named(np.where([c.whole for c in self.codings], start.round(), start).tolist()), Run()
        )
        ends = {name: [_LARGEST_COUNT] * stochastic for name in ("seed", "replication")}
        for i, (name, rounding) in enumerate(zip(names, self.rounding(len(names)), strict=True)):
            bounds = float(problem.lower[i]), float(problem.upper[i])
            if (coding := self.codings[i]).is_coded:
                ends[name] = self._check_values(
                    name, coding, [*filter(np.isfinite, bounds), round(start[i]) + 1]
                )
                continue
            ends[name] = [type(centre[name])(bound) for bound in bounds if np.isfinite(bound)]
            seen = {rounding(rounded_within(rounding, end, *bounds)) for end in ends[name]}
            distinct = len(seen) == 2 and bounds[0] <= min(seen) and max(seen) <= bounds[1]
            if len(set(ends[name])) == 2 and not distinct:
                raise ProblemError(
                    f"{self.texts.uses[name][0].text} cannot tell values from {bounds[0]:g} to {bounds[1]:g} "
                    f"apart; give it more decimals, or an exponent as in {{{name}:.6e}}"
                )
        for key, text in self.texts:
            for placeholder in text.placeholders:
                with at(key):
                    placeholder.filled(centre)
                    for name in placeholder.names & ends.keys():
                        for end in ends[name]:
                            _check_width(placeholder, centre | {name: end}, f"{name} may be {_shown(end)}")

    def _check_values(self, name: str, coding: Coding, codes: list[float]) -> list[Any]:
        """Steps and choices are not rounded to suit a format. Returns those that show how wide they get."""
        codes = [code for own in codes for code in (own - 1, own) if coding.lower <= code <= coding.upper]
        values = list(coding.choices) or [coding.value(code) for code in codes]
        between_spaces = self.protocol == "nomad" or (self.protocol == "dakota" and not self.aprepro)
        for value in (value for value in values if between_spaces and len(str(value).split()) != 1):
            raise ProblemError(f"{name}: spaces part the values in {self.input_file}, so rename {value!r}")
        for use in (use for use in self.texts.uses.get(name, []) if isinstance(use.source, str)):
            for value in values:
                text = use.formatted(value).strip()
                if (
                    (float(text) != value)
                    if type(value) is float
                    else (isinstance(value, str) and text != value.strip())
                ):
                    raise ProblemError(f"{use.text} writes {value!r} as {text}; give it more room")
        return values

    def warnings(self, size: int) -> Iterator[str]:
        nowhere = "reaches no argument, template, environment variable or input file of the program"
        for name in filterfalse(self._reaches, self.names(size)):
            yield (
                f"the variable {name} {nowhere}; write {{{name}}} where it belongs, or if the program reads "
                f'{self.input_file}, say so with input_file = "{self.input_file}"'
            )
        for name in filterfalse(self._reaches, sorted(self.parameters.keys() - self.in_expressions)):
            yield f"the parameter {name} {nowhere}; write {{{name}}} where it belongs"
        for key, text in self.texts:
            for braces in text.defaults[:1]:
                yield f"{key}: {braces} names no variable or parameter, and is left as it is"

    def _reaches(self, name: str) -> bool:
        in_file = name not in self.parameters or self.protocol == "json" or name in self.state
        return name in self.texts.uses or (self.file_is_read and in_file)


def _seen(placeholders: Sequence[Placeholder], value: float) -> float:
    seen = (float(placeholder.formatted(value).replace(" ", "")) for placeholder in placeholders)
    return min(seen, key=lambda number: abs(number - value))


def _shown(value: Any) -> str:
    return f"{value:.10g}" if isinstance(value, int | float) else repr(value)


def _check_width(placeholder: Placeholder, values: Mapping[str, Any], case: str) -> None:
    try:
        placeholder.filled(values)
    except TooWide as error:
        raise ProblemError(f"{case}: {error}") from None
    except ProblemError:  # arithmetic need not be defined on a bound
        pass
