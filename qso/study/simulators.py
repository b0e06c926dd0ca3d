"""Turn a study's [simulator] table into a simulator."""

import importlib
import importlib.util
import inspect
import sys
import traceback
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any, NoReturn

import numpy as np

from qso.bridge import PREFIX
from qso.bridge.problems import SimOptModel
from qso.core.arrays import Array
from qso.core.errors import ProblemError, at, suggest
from qso.models import MODELS
from qso.simulators.external.command import Command
from qso.simulators.function import Simulator, required_arguments
from qso.simulators.identity import digest, digest_file, identify_source
from qso.simulators.named import Named
from qso.simulators.packing import find_files
from qso.simulators.usercode import user_file
from qso.study.schema import COMMAND_KEYS, Document, SimulatorSection


def build_simulator(
    document: Document, folder: Path, start: Array, failures: Path | None, needed: frozenset[str] | None
) -> tuple[Simulator, list[str] | None]:
    """The simulator, and the names of its outputs if they are known before it runs."""
    section = document.simulator
    outputs = section.outputs or (section.patterns and list(section.patterns)) or None
    if section.command is not None:
        with at("simulator", "."):
            command = Command(
                section.command,
                variables=list(document.variables),
                stochastic=bool(section.stochastic),
                directory=folder,
                failures=failures,
                **section.model_dump(
                    include={"outputs", "parameters", "files", "failure_value", *COMMAND_KEYS}
                ),
            )
        simulator = Simulator.of(command)
        return simulator, list(simulator.outputs or ()) or None
    for variable, coding in document.codings.items():
        if not (coding.is_numeric or section.by_name):
            raise ProblemError(
                f"variables.{variable}: its choices are no numbers, so an array cannot hold them; "
                f'set simulator.by_name = true, and read x["{variable}"]'
            )
    if section.model and section.model.startswith(PREFIX):
        model = SimOptModel(section.model.removeprefix(PREFIX), section.parameters)
        identity = {"the model": section.model, "the factors": digest(section.parameters)}
        simulator = Simulator(model, True, section.stochastic is not False, identity)
        return simulator.with_failure_value(section.failure_value), model.adapter.outputs
    if section.model is not None:
        function, outputs = _built_in(
            section, np.array(list(document.codings.relaxed(start).values()), float)
        )
        if (section.jac or document.solver.jac) and not MODELS[section.model].gradients:
            raise ProblemError(f"simulator.jac: the model {section.model!r} gives no gradients; remove it")
        identity = {"the model": section.model}
    else:
        with at("simulator.python"):
            function, identity = from_python(section.python or "", folder)
        _check_parameters(function, section.parameters)
        identity["the outputs"] = digest(outputs)
    identity |= {f"the parameter {name}": digest(value) for name, value in section.parameters.items()}
    with at("simulator.files"):
        for file in find_files(section.files, folder):
            name = file.relative_to(folder) if file.is_relative_to(folder) else file.name
            identity[str(name)] = digest_file(file)

    function = partial(function, **section.parameters)
    try:
        takes_run = Simulator.of(function).takes_run
    except ProblemError:
        names = ", ".join(argument.name for argument in required_arguments(function))
        raise ProblemError(
            f"simulator.python: the function must take (x) or (x, run), but requires ({names}); "
            "x holds all the variables, and other arguments get their values in [simulator.parameters]"
        ) from None
    if section.stochastic and not takes_run:
        if "run" not in inspect.signature(function).parameters:
            raise ProblemError(
                "simulator.stochastic: the function takes no random numbers; define it with (x, run)"
            )
        takes_run = True
    if outputs and section.model is None:
        function = Named(function, tuple(outputs), needed)
    stochastic = takes_run if section.stochastic is None else section.stochastic
    simulator = Simulator(function, takes_run, stochastic, identity, by_name=section.by_name or None)
    return simulator.with_failure_value(section.failure_value), outputs


def _built_in(section: SimulatorSection, start: Array) -> tuple[Callable[..., Any], list[str]]:
    if (model := MODELS.get(section.model or "")) is None:
        raise ProblemError(
            f"simulator.model: there is no {section.model!r}; {suggest(section.model or '', MODELS)}"
        )
    for name in set(section.outputs or ()) - set(model.outputs):
        raise ProblemError(f"simulator.outputs: the model has no {name!r}; {suggest(name, model.outputs)}")
    _check_parameters(model.simulate, section.parameters)
    try:
        if (dimension := model.dimension(section.parameters)) not in (None, start.size):
            raise ProblemError(f"variables: the model takes {dimension}, but {start.size} are given")
        with suppress(_DryRun):
            model.simulate(start, _DryRun(), **section.parameters)
    except ProblemError:
        raise
    except (TypeError, ValueError) as error:
        raise ProblemError(f"simulator.parameters: the model refuses them or the start: {error}") from error
    return model.simulate, list(model.outputs)


class _DryRun(Exception):
    """Stands in for a run, and ends it at its first random number: by then a model has checked its input."""

    def numpy(self, source: int = 0) -> NoReturn:
        raise self

    stream = numpy


def _check_parameters(function: Callable[..., Any], parameters: Mapping[str, Any]) -> None:
    with suppress(TypeError):
        arguments = list(inspect.signature(function).parameters.values()) if parameters else []
        if not any(argument.kind is argument.VAR_KEYWORD for argument in arguments):
            known = [argument.name for argument in arguments[1:] if argument.name != "run"]
            for name in (name for name in parameters if name not in known):
                raise ProblemError(
                    f"simulator.parameters.{name}: the simulator has no such; {suggest(name, known)}"
                )


def from_python(reference: str, folder: Path) -> tuple[Callable[..., Any], dict[str, str]]:
    where, colon, name = (part.strip() for part in reference.rpartition(":"))
    if not (colon and where and name):
        raise ProblemError(f'{reference!r} names no function; write for instance "model.py:simulate"')
    file = folder / where.replace("\\", "/")
    if where.endswith(".py") and not file.is_file():
        others = [other.name for other in file.parent.glob("*.py")]
        fix = suggest(file.name, others) if others else "paths are relative to the study"
        raise ProblemError(f"there is no file {where}; {fix}")
    try:
        module = _import_file(file) if where.endswith(".py") else _import_module(where, folder)
    except (Exception, SystemExit) as error:
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(file)]
        line = f", line {frames[-1].lineno}" if frames else ""
        cause = f"{type(error).__name__}: {error}".partition("\n")[0]
        raise ProblemError(f"importing {where}{line} failed with {cause}; mend that first") from error
    if not callable(function := getattr(module, name, None)):
        known = [n for n, v in vars(module).items() if getattr(v, "__module__", None) == module.__name__]
        raise ProblemError(
            f"{where} has no function {name!r}; {suggest(name, known) if known else 'define it'}"
        )
    source = user_file(module)
    return function, {"the function": reference.strip(), **(identify_source(Path(source)) if source else {})}


def _import_module(name: str, folder: Path) -> ModuleType:
    sys.path.insert(0, str(folder))
    return importlib.import_module(name)


def _import_file(file: Path) -> ModuleType:
    name = file.stem
    taken = name in sys.stdlib_module_names or (name in sys.modules and not user_file(sys.modules[name]))
    if taken or not name.isidentifier():
        name = f"qso_study_{digest(name)}"
    sys.path.insert(len(sys.path) if taken else 0, str(file.parent))
    spec = importlib.util.spec_from_file_location(name, file)
    assert spec
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    # From the text: cached byte code is trusted on its time and size, and may predate a quick edit.
    exec(compile(file.read_bytes(), str(file), "exec", dont_inherit=True), vars(module))
    return module
