"""What an experiment is: its problems, its solvers, and how they are scored."""

import json
import logging
from collections.abc import Mapping
from contextlib import chdir
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from qso.bridge import PREFIX
from qso.bridge.problems import SimOptModel, configured, directory
from qso.core.errors import ProblemError, at, suggest
from qso.core.settings import read_table
from qso.driver.planning import Settings, space_for
from qso.formats.toml import read_toml
from qso.numerics.polytope import EmptyRegion
from qso.numerics.space import Space
from qso.simulators.identity import digest, identify
from qso.study import Study, build_study, document_from, read_document
from qso.study.schema import Section
from qso.study.simulators import from_python


def problem_table(given: Any) -> Any:
    return {"model" if given.startswith(PREFIX) else "study": given} if isinstance(given, str) else given


def solver_table(given: Any) -> Any:
    return {"method": given} if isinstance(given, str) else {"python": given} if callable(given) else given


class ProblemEntry(Section):
    name: str | None = None
    model: str | None = None
    study: str | None = None
    factors: dict[str, Any] = Field(default_factory=dict)
    budget: int | None = Field(default=None, ge=1)

    @property
    def title(self) -> str:
        return self.name or (Path(self.study).stem if self.study else str(self.model).removeprefix(PREFIX))


class SolverEntry(Section):
    name: str | None = None
    method: str | None = None
    python: Any = None
    options: dict[str, Any] = Field(default_factory=dict)
    replications: Any = "auto"
    batch: Any = 1
    starts: Any = 1
    jac: bool | None = None


class Tables(Section):
    problems: list[Annotated[ProblemEntry, BeforeValidator(problem_table)]] = Field(
        min_length=1, max_length=1000
    )
    solvers: list[Annotated[SolverEntry, BeforeValidator(solver_table)]] = Field(min_length=1, max_length=100)
    macroreplications: int = Field(default=10, ge=2, le=10_000)
    postreplications: int = Field(default=100, ge=2, le=100_000)
    reference_postreplications: int = Field(default=200, ge=2, le=1_000_000)
    crn_across_solutions: bool = True
    crn_across_budget: bool = True
    crn_across_macroreplications: bool = False
    crn_start_and_best: bool = True
    solve_tolerance: float = Field(default=0.1, gt=0, lt=1)
    quantile: float = Field(default=0.9, gt=0, lt=1)
    reference: str | None = None
    bootstraps: int = Field(default=200, ge=20, le=10_000)


@dataclass(frozen=True)
class Case:
    """A problem. Its key, like a solver's, is a digest of all that decides its results."""

    name: str
    key: float
    study: Study
    folder: Path
    budget: int

    @property
    def simopt(self) -> SimOptModel | None:
        function = self.study.simulator.function
        return function if isinstance(function, SimOptModel) else None


@dataclass(frozen=True)
class Contender:
    """A solver: one of qso's methods, a class of SimOpt's kind, or a function."""

    name: str
    key: float
    settings: Settings | None
    implementation: Any
    options: dict[str, Any]
    common: bool
    jac: bool | None
    """Whether it uses the problem's own gradients. None leaves that to the problem's study."""


@dataclass(frozen=True)
class Design:
    name: str
    tables: Tables
    cases: list[Case]
    contenders: list[Contender]

    @property
    def reference(self) -> int:
        """The solver from whose profile the others' are subtracted."""
        names = [contender.name for contender in self.contenders]
        return names.index(self.tables.reference or names[0])


def read_experiment(source: Path | Mapping[str, Any]) -> Design:
    folder = source.absolute().parent if isinstance(source, Path) else Path.cwd()
    tables = read_table(Tables, read_toml(source) if isinstance(source, Path) else source)
    cases, contenders = [], []
    for i, problem in enumerate(tables.problems):
        with at(f"problems[{i}]"):
            cases.append(_case(problem, folder))
    for i, solver in enumerate(tables.solvers):
        with at(f"solvers[{i}]"):
            contenders.append(contender := _contender(solver, folder, tables.crn_across_solutions))
            for case in cases:
                with at(f"on {case.name}"):
                    _check_pair(case, contender)
    for key, names in (("problems", [c.name for c in cases]), ("solvers", [c.name for c in contenders])):
        for name in (name for name in names if names.count(name) > 1):
            raise ProblemError(f"{key}: two are called {name!r}; give each a name")
    if tables.reference not in (None, *names):
        raise ProblemError(
            f"reference: there is no solver {tables.reference!r}; {suggest(tables.reference or '', names)}"
        )
    return Design(source.name if isinstance(source, Path) else "Experiment", tables, cases, contenders)


def _case(entry: ProblemEntry, folder: Path) -> Case:
    if (entry.model is None) == (entry.study is None) or not (entry.model or PREFIX).startswith(PREFIX):
        raise ProblemError('give either model = "simopt:SAN-1" or study = "mm1.toml"')
    if entry.study is None:
        factors = entry.factors | ({"budget": entry.budget} if entry.budget else {})
        document = document_from({"simulator": {"model": entry.model, "parameters": factors}})
    else:
        with at(entry.study):
            document = read_document(folder / entry.study, entry.factors)
        folder = (folder / entry.study).parent
    with chdir(folder):
        study = build_study(document, folder)
        study.check_plain("a comparison")
    for warning in study.warnings:
        logging.getLogger("qso").warning("%s: %s", entry.study, warning)
    if not isinstance(study.simulator.function, SimOptModel):  # SimOpt's solvers begin where SimOpt says
        study = _with_permitted_start(study)
    if (budget := entry.budget or study.settings.budget) is None:
        raise ProblemError("has no budget; give it one")
    unset = {name: {"log"} for name, variable in document.variables.items() if variable.log is None}
    stated = document.model_dump_json(include={"variables", "problem"}, exclude={"variables": unset})
    return Case(
        entry.title,
        _key([study.simulator.identify(), study.simulator.stochastic, stated, budget]),
        study,
        folder,
        budget,
    )


def _with_permitted_start(study: Study) -> Study:
    """Every solver begins, and every gap is measured from, where `qso run` would begin."""
    try:
        space = Space(study.problem)
    except EmptyRegion:
        raise ProblemError("no point meets its bounds and linear constraints; loosen one") from None
    if space.holds(study.problem.start):
        return study
    return replace(study, problem=replace(study.problem, start=space.origin))


def _contender(entry: SolverEntry, folder: Path, common: bool) -> Contender:
    if (entry.method is None) == (entry.python is None):
        raise ProblemError(
            'give either method = "trust-region", method = "simopt:ASTRODF", or python = "my.py:solve"'
        )
    settings, implementation, identity = None, entry.python, dict[str, str]()
    if isinstance(entry.python, str):
        implementation, identity = from_python(entry.python, folder)
    elif entry.method is None:
        identity = identify(entry.python)
    elif entry.method.startswith(PREFIX):
        implementation = directory("solver", entry.method.removeprefix(PREFIX))
    else:
        settings = Settings.stated(**entry.model_dump(exclude={"name", "python", "jac"}), validate=0)
    if entry.jac is not None and not settings:
        raise ProblemError("jac: is for qso's own methods; give another solver its options instead")
    if isinstance(implementation, type):
        known = getattr(implementation, "specifications", {})
        for name in entry.options.keys() - known.keys():
            raise ProblemError(f"options.{name}: unknown factor; {suggest(name, known)}")
        configured(implementation, fixed_factors=entry.options)
    name = (
        entry.name
        or (entry.method or "").removeprefix(PREFIX)
        or getattr(implementation, "__name__", "solver")
    )
    unset = {"jac"} if entry.jac is None else set()
    key = _key(
        [json.dumps(entry.model_dump(exclude={"name", "python", *unset}), default=str), identity, common]
    )
    return Contender(name, key, settings, implementation, entry.options, common, entry.jac)


def _check_pair(case: Case, contender: Contender) -> None:
    if contender.settings:
        space_for(case.study.problem, contender.settings.method)
        if contender.jac and not (case.simopt or case.study.simulator.jac):
            raise ProblemError("jac: the study's simulator gives no gradients; set jac = true there too")
    elif isinstance(contender.implementation, type) and not case.simopt:
        raise ProblemError("SimOpt's solvers run on SimOpt's problems only")


def _key(identity: Any) -> float:
    """48 bits of a digest, which a float holds exactly."""
    return float(int(digest(identity)[:12], 16))
