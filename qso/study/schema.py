"""The keys of a study file. docs/studies.md describes them."""

import json
import math
import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, ConfigDict, Field, field_validator, model_validator

from qso.core.settings import Table
from qso.formats.durations import seconds

Duration = Annotated[float, Field(gt=0, allow_inf_nan=False), BeforeValidator(seconds)]
Texts = Annotated[list[str], BeforeValidator(lambda given: [given] if isinstance(given, str) else given)]


class Section(Table):
    model_config = ConfigDict(strict=True)


COMMAND_KEYS = {
    *("protocol", "templates", "env", "patterns", "input_file", "output_file", "stdin", "checkpoint"),
    *("executables", "decimal_comma", "max_output", "exit_codes", "aprepro"),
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
        return self


class Variable(Section):
    start: float = Field(allow_inf_nan=False)
    lower: float = -math.inf
    upper: float = math.inf
    integer: bool = False
    log: bool | None = None

    @model_validator(mode="before")
    @classmethod
    def _bare_start(cls, given: Any) -> Any:
        return {"start": given} if isinstance(given, int | float) else given

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if not self.lower <= self.upper or self.lower == math.inf or self.upper == -math.inf:
            raise ValueError(
                f"no value lies between lower = {self.lower} and upper = {self.upper}; swap them?"
            )
        if self.log and self.lower <= 0:
            raise ValueError("a log scale needs a lower bound above 0; give one, or remove log")
        return self


class ProblemSection(Section):
    minimize: str | None = None
    maximize: str | None = None
    subject_to: Texts = Field(default_factory=list)

    @model_validator(mode="after")
    def _one_sense(self) -> Self:
        if self.minimize is not None and self.maximize is not None:
            raise ValueError("has both minimize and maximize; remove one")
        return self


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
    solver: SolverSection = SolverSection()
    sweep: SweepSection = SweepSection()
