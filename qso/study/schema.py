"""The keys of a study file. docs/studies.md describes them."""

import json
import math
import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, ConfigDict, Field, ValidationInfo, field_validator, model_validator

from qso.core.settings import Table
from qso.core.variables import Choice, Integer, Real, Variables
from qso.formats.durations import seconds

Duration = Annotated[float, Field(gt=0, allow_inf_nan=False), BeforeValidator(seconds)]
Texts = Annotated[list[str], BeforeValidator(lambda given: [given] if isinstance(given, str) else given)]


def _one_unit(given: Any) -> Any:
    """`min` or `minutes` stands for 1 min."""
    if not (isinstance(given, str) and given.isalpha()):
        return given
    return "1" + re.sub(r"(?<=^sec)onds?|(?<=^min)utes?|(?<=^h)ours?|(?<=^d)ays?", "", given.lower())


class Section(Table):
    model_config = ConfigDict(strict=True)


COMMAND_KEYS = {
    *("protocol", "templates", "env", "patterns", "input_file", "output_file", "stdin", "checkpoint"),
    *("executables", "decimal_comma", "max_output", "exit_codes", "aprepro", "series", "date_format"),
}


class SimulatorSection(Section):
    python: str | None = None
    model: str | None = None
    command: list[str] | None = None
    outputs: Texts | None = None
    stochastic: bool | None = None
    timeout: Duration | None = None
    retries: int = Field(default=2, ge=0)
    failure_value: float | None = None
    by_name: bool = False
    jac: bool = False
    parameters: dict[str, Any] = Field(default_factory=dict)
    files: Texts = Field(default_factory=list)
    cpus: float = Field(default=1, gt=0, allow_inf_nan=False)
    resources: dict[str, Annotated[float, Field(gt=0, allow_inf_nan=False)]] = Field(default_factory=dict)
    labels: dict[str, str] = Field(default_factory=dict)

    # For a command only.
    protocol: str = "plain"
    templates: dict[str, str] | None = None
    env: dict[str, str | int | float] | None = None
    patterns: dict[str, Any] | None = None
    series: Any = None
    date_format: str | None = None
    input_file: str | None = None
    output_file: str | None = None
    stdin: str | None = None
    checkpoint: str | None = None
    executables: dict[str, str] | None = None
    decimal_comma: bool = False
    exit_codes: Any = None
    aprepro: bool = False
    max_output: float = 100

    @field_validator("command", mode="before")
    @classmethod
    def _listed(cls, given: Any) -> Any:
        if isinstance(given, str):
            raise ValueError(f"no shell splits it, so write it as a list: {json.dumps(given.split())}")
        return given

    @field_validator("outputs", mode="before")
    @classmethod
    def _one_name_each(cls, given: Any) -> Any:
        entry = given[0] if isinstance(given, list) and len(given) == 1 else given
        if isinstance(entry, str) and re.search(r"[,;]" if entry is not given else r"[,;\s]", entry.strip()):
            names = re.findall(r"[^,;\s]+", entry)
            raise ValueError(f"is one text; write it as a list: {json.dumps(names, ensure_ascii=False)}")
        return given

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if [self.command, self.python, self.model].count(None) != 2:
            raise ValueError(
                'give exactly one of command = ["./plant"], python = "model.py:simulate" and model'
            )
        for key in sorted(self.model_fields_set & COMMAND_KEYS) if self.command is None else ():
            if (key, self.protocol) != ("protocol", "plain"):
                raise ValueError(f"{key} goes with a command only; remove it")
        if self.by_name and self.python is None:
            raise ValueError("by_name goes with a Python simulator only; remove it")
        return self


class Variable(Section):
    lower: float | None = None
    upper: float | None = None
    integer: bool = False
    log: bool | None = None
    step: float | None = None
    values: list[Any] | None = None
    choices: list[Any] | None = None
    start: Any = Field(default=None, validate_default=True)

    @model_validator(mode="before")
    @classmethod
    def _bare_start(cls, given: Any) -> Any:
        return {"start": given} if isinstance(given, int | float) else given

    @field_validator("start")
    @classmethod
    def _number_or_choice(cls, given: Any, others: ValidationInfo) -> Any:
        if any(others.data.get(key, ()) is not None for key in ("values", "choices")):
            return given
        if given is None:
            raise ValueError("missing; add it")
        if type(given) not in (int, float) or not math.isfinite(given):
            raise ValueError(
                f"should be a {'finite' if type(given) is float else 'valid'} number, not {given!r}"
            )
        return given

    @field_validator("values", "choices")
    @classmethod
    def _plain(cls, given: list[Any]) -> list[Any]:
        for each in (each for each in given if not isinstance(each, str | int | float)):
            raise ValueError(f"should hold texts or numbers, not {each!r}")
        return given

    @model_validator(mode="after")
    def _stated_once(self) -> Self:
        self.stated()
        return self

    def stated(self) -> Real | Choice:
        if (listed := self.choices if self.values is None else self.values) is None:
            kind = Integer if self.integer else Real
            return kind(self.start, self.lower, self.upper, step=self.step, log=self.log)
        key = "choices" if self.values is None else "values"
        for other in sorted(self.model_fields_set - {"start", key}):
            raise ValueError(f"{other} does not go with {key}; remove one of them")
        return Choice(listed, start=self.start, ordered=key == "values")


class ProblemSection(Section):
    minimize: Any = None
    maximize: Any = None
    subject_to: Texts = Field(default_factory=list)

    @field_validator("minimize", "maximize")
    @classmethod
    def _expressions(cls, given: Any) -> Any:
        if not (
            given and all(isinstance(each, str) for each in given)
            if isinstance(given, list)
            else isinstance(given, str)
        ):
            raise ValueError(f"should be an expression in quotes, or a list of them, not {given!r}")
        return given

    @model_validator(mode="after")
    def _one_sense(self) -> Self:
        if isinstance(self.minimize, str) and isinstance(self.maximize, str):
            raise ValueError(
                "has both minimize and maximize; remove one, or for a trade-off make each a list"
            )
        return self

    @property
    def objectives(self) -> list[tuple[str, str]]:
        """Each expression, after its key."""
        both = {"minimize": self.minimize, "maximize": self.maximize}
        return [
            (key, text)
            for key, own in both.items()
            for text in ([own] if isinstance(own, str) else own or ())
        ]


class CalibrationSection(Section):
    observations: str
    key: str | None = None
    columns: Annotated[
        dict[str, Texts],
        BeforeValidator(lambda given: {n: n for n in given} if isinstance(given, list) else given),
    ] = Field(default_factory=dict)
    sigma: Any = None
    weights: Any = None
    missing: float | None = None
    origin: Any = None
    unit: Annotated[Duration | None, BeforeValidator(_one_unit)] = None
    date_format: str | None = None


class SolverSection(Section):
    """Those of `minimize`'s keywords that are typed Any here are checked where it checks them."""

    method: str = "auto"
    budget: Any = None
    replications: Any = "auto"
    seed: Any = 0
    batch: Any = None
    starts: Any = 1
    validation: Any = Field(default="auto", alias="validate")
    options: dict[str, Any] = Field(default_factory=dict)
    timeout: Duration | None = None
    asynchronous: bool = False
    jac: bool = False
    time_limit: Duration | None = None
    workers: int = Field(default=-1, ge=-1)
    run_dir: str | None = None
    options_file: str | None = None
    warm_start: str | None = None
    copies: bool = True


class SweepSection(Section):
    design: Literal["sobol", "latin-hypercube", "grid"] = "sobol"
    points: int = Field(default=64, ge=2, le=1_000_000)
    levels: int = Field(default=5, ge=2)
    replications: int = Field(default=1, ge=1)
    factors: dict[str, Any] = Field(default_factory=dict)


class Document(Section):
    simulator: SimulatorSection
    variables: dict[str, Variable]
    problem: ProblemSection = ProblemSection()
    calibration: CalibrationSection | None = None
    solver: SolverSection = SolverSection()
    sweep: SweepSection = SweepSection()

    @property
    def codings(self) -> Variables:
        return Variables.stated({name: variable.stated() for name, variable in self.variables.items()})

    @property
    def numbers(self) -> dict[str, float]:
        """The parameters that expressions may use."""
        return {name: float(v) for name, v in self.simulator.parameters.items() if type(v) in (int, float)}
