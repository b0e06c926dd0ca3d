"""An existing program as a simulator. docs/programs.md describes the settings and protocols."""

import copy
import os
import shutil
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from qso.core.errors import ProblemError, SimulationError, at, positive, suggest
from qso.core.outputs import Layout, Outputs, UnusableOutputs
from qso.core.problem import point
from qso.core.streams import Run
from qso.formats.text import decode_leniently
from qso.simulators import workdir
from qso.simulators.external import gradients
from qso.simulators.external.columns import SeriesColumns
from qso.simulators.external.failures import Evidence, explained, how_it_ended
from qso.simulators.external.inputs import Inputs, Template, Texts
from qso.simulators.external.placeholders import Text
from qso.simulators.external.program import CheckpointWatch, Ended, run_program
from qso.simulators.external.protocols import FILE_NAMES, derivative_variables
from qso.simulators.external.reader import Reader
from qso.simulators.external.staging import StagedFiles
from qso.simulators.external.tokens import Unreadable
from qso.simulators.function import Simulator
from qso.simulators.identity import digest

MATCHES = "matches of "
"""Begins the name of an output that counts a pattern's matches, for `qso check`."""

_DAKOTA_ABORT = 255

PathLike = str | os.PathLike[str]


class Command:
    """Runs a program in a fresh working directory for each simulation. No shell is involved.

    Args:
        command: The program and its arguments. These may hold {input}, {output}, {seed},
            {replication}, and {NAME} of a variable or parameter.
        variables: The variables' names; by default x1, x2, ….
        outputs: The outputs' names, in the program's order; by default all that it prints.
        protocol: "plain", "json", "dakota" or "nomad".
        aprepro: Whether Dakota's parameters file has the APREPRO form.
        stochastic: Whether the program takes a seed, and is replicated.
        parameters: Fixed settings, for placeholders and the JSON and Dakota input.
        templates: Input decks to fill in, as {name in the working directory: template file}.
        files: Files, folders or wildcards to copy into the working directory.
        env: Environment variables to add. Their values may hold placeholders.
        patterns: For each output a regular expression, whose group takes its number from a report;
            or {"match": that, "take": "first", "last", "min", "max", "absmax", "sum", "mean" or "all"}.
        series: The outputs that are columns of a table: a list if that is the results, or {name: file}.
        date_format: How such a table writes dates, as for `strptime`, if that is not plain.
        exit_codes: The exit statuses after which the results are read.
        input_file, output_file: The names of those files, for programs that fix them.
        stdin: The file of the working directory to give as standard input.
        checkpoint: A file that the program saves its state to, which follows a retry.
        executables: The program for each platform, such as {"linux-x86_64": "bin/plant"}.
        decimal_comma: Whether the program writes 1,5 for 1.5.
        failure_value: An output that stands for a failure, such as 1e20.
        max_output: The MiB that it may print, or write as results or a checkpoint.
        directory: What relative paths start from; by default the current directory.
        failures: Where to keep the working directories of the first failures.
    """

    def __init__(
        self,
        command: Sequence[PathLike],
        *,
        variables: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
        protocol: str = "plain",
        aprepro: bool = False,
        stochastic: bool = False,
        parameters: Mapping[str, Any] | None = None,
        templates: Mapping[str, PathLike] | None = None,
        files: Iterable[PathLike] = (),
        env: Mapping[str, str] | None = None,
        patterns: Mapping[str, str | Mapping[str, str]] | None = None,
        series: Sequence[str] | Mapping[str, str] | None = None,
        date_format: str | None = None,
        exit_codes: Iterable[int] | None = None,
        input_file: str | None = None,
        output_file: str | None = None,
        stdin: str | None = None,
        checkpoint: str | None = None,
        executables: Mapping[str, PathLike] | None = None,
        decimal_comma: bool = False,
        failure_value: float | None = None,
        max_output: float = 100,
        directory: PathLike = ".",
        failures: PathLike | None = None,
    ) -> None:
        if isinstance(command, str) or not command:
            raise ProblemError(
                'command: give the program and its arguments as a list, such as ["./plant", "{input}"]'
            )
        if protocol not in FILE_NAMES:
            raise ProblemError(f"protocol: there is no {protocol!r}; {suggest(protocol, FILE_NAMES)}")
        if aprepro and protocol != "dakota":
            raise ProblemError('aprepro: it is a form of Dakota\'s parameters file; set protocol = "dakota"')
        self._directory, self._stochastic = Path(directory).absolute(), stochastic
        self._series = SeriesColumns.stated(series, date_format)
        for table in filter(None, self._series.files.values()):
            _inside("series", table)
        listed = [outputs] if isinstance(outputs, str) else list(outputs or patterns or ())
        self._names = tuple(dict.fromkeys([*listed, *self._series.files])) or None
        numbers = [name for name in listed if name not in self._series.files]
        self._reader = Reader.stated(protocol, numbers, patterns or {}, decimal_comma, failure_value)
        self._exit_codes = _exit_codes(exit_codes, protocol)
        self._max_bytes = int(positive("max_output", max_output) * 2**20)
        self._stdin = stdin and _inside("stdin", stdin)
        self._checkpoint = checkpoint and _inside("checkpoint", checkpoint)
        self._evidence = Evidence(Path(failures).absolute() if failures else None)
        self._counts_matches = False
        self._templates = {}
        for name, file in (templates or {}).items():
            with at(f"templates: {file}"):
                self._templates[_inside("its name", name)] = Template.read(self._directory / file)

        first, *arguments = map(str, command)
        env, parameters = {name: str(value) for name, value in (env or {}).items()}, dict(parameters or {})
        texts = Texts.read(arguments, env, self._templates, variables, parameters)
        if protocol in ("dakota", "nomad") and not texts.uses.keys() & {"input", "output"}:
            arguments += ["{input}", "{output}"] if protocol == "dakota" else ["{input}"]
            texts = Texts.read(arguments, env, self._templates, variables, parameters)
        self._from_stdout = not (output_file or protocol == "dakota" or "output" in texts.uses)
        own_input = _inside("input_file", input_file or FILE_NAMES[protocol][0])
        own_output = _inside("output_file", output_file or FILE_NAMES[protocol][1])
        sources = [self._stdin or "", *arguments, *env.values(), *(t.text for t in self._templates.values())]
        named = (
            input_file or "input" in texts.uses or protocol != "plain" or any(own_input in s for s in sources)
        )
        is_read = bool(named) and own_input not in self._templates
        names = tuple(variables) if variables else None
        self._inputs = Inputs(texts, names, parameters, protocol, aprepro, own_input, own_output, is_read)

        self._staged = own = StagedFiles(self._directory)
        with at("files"):
            own.add_copies([files] if isinstance(files, str | os.PathLike) else files, protocol == "dakota")
        with at("executables" if executables else "command"):
            programs = executables or {"": first}
            self._programs = {key: own.program(str(name)) for key, name in programs.items()}
        self._arguments = [own.argument(argument, self._made_here) for argument in arguments]
        if protocol == "dakota":
            self._inputs = replace(self._inputs, in_driver=own.mention(parameters))
        self._inputs.check()
        self._identity = self._identify(env, dict(patterns or {}))

    def __call__(self, x: ArrayLike, run: Run | None = None) -> Any:
        """Run the program once, in this process's care."""
        run, inputs = run or Run(), self._inputs
        variables = inputs.named(point("x", x).tolist())
        values = inputs.values(variables, run)
        arguments = [self._program()] + [
            str(workdir.current.locate(argument)) if isinstance(argument, Path) else _filled(text, values)
            for argument, text in zip(self._arguments, inputs.texts.arguments, strict=True)
        ]
        contents = self._contents(variables, values, run)
        added = {name: _filled(text, values) for name, text in inputs.texts.env.items()}
        folder, ended = Path(tempfile.mkdtemp(prefix="qso-", dir=workdir.current.scratch)), None
        try:
            self._prepare(folder, contents)
            ended = self._execute(arguments, folder, added, run)
            self._check_status(folder, ended)
            outputs = self._read(folder, ended, run._notes)
            return (outputs, self._jacobian(folder, ended, outputs, variables)) if inputs.jac else outputs
        except (Unreadable, UnusableOutputs) as error:
            kind = UnusableOutputs if isinstance(error, UnusableOutputs) else SimulationError
            message = explained(str(error), arguments, ended, folder / inputs.output_file)
            kept = self._evidence.keep(folder, digest([variables, run.replication])[:8], ended)
            raise kind(f"{message}\n{kept}") from None
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    def _simulator(self) -> Simulator:
        files, failure_value = tuple(self._staged.digests), self._reader.notation.failure_value
        state = {"the state variables": digest(list(self._inputs.state))} if self._inputs.state else {}
        identity = self._identity | state
        return Simulator(self, True, self._stochastic, identity, files, True, failure_value=failure_value)

    def _with(self, needed: frozenset[str] | None, **inputs: Any) -> "Command":
        twin = copy.copy(self)
        twin._reader, twin._inputs = replace(self._reader, needed=needed), replace(self._inputs, **inputs)
        return twin

    def _with_parameters(self, values: Mapping[str, Any]) -> "Command":
        return self._with(self._reader.needed, parameters={**self._inputs.parameters, **values})

    def _with_jacobian(self) -> "Command":
        if (protocol := self._inputs.protocol) not in ("json", "dakota"):
            raise ProblemError(
                f'jac: the {protocol} protocol has no gradients; use protocol = "json" or "dakota"'
            )
        twin = self._with(self._reader.needed, jac=True)
        twin._reader = replace(twin._reader, ignored=gradients.KEYS)
        return twin

    def _counting_matches(self) -> "Command":
        twin = copy.copy(self)
        twin._counts_matches = True
        return twin

    @property
    def _made_here(self) -> set[str]:
        own = {self._inputs.input_file, self._inputs.output_file, self._checkpoint or "", *self._templates}
        return own | set(filter(None, self._series.files.values()))

    def _identify(self, env: Mapping[str, str], patterns: Mapping[str, Any]) -> dict[str, str]:
        """A setting adds a part only where it is used, so that earlier journals still match."""
        inputs, notation = self._inputs, self._reader.notation
        shown = [argument.name if isinstance(argument, Path) else argument for argument in self._arguments]
        files = (inputs.input_file, inputs.output_file, self._stdin)
        reading = (self._reader.names, notation.decimal_comma, notation.failure_value, patterns)
        optional = {
            "the form of the parameters file": inputs.aprepro,
            "the series": self._series.files and [self._series.files, self._series.date_format],
            "the placeholders that are filled": any(text.lenient for _, text in inputs.texts),
        }
        return {
            "the command": digest([Path(program).name for program in self._programs.values()] + shown),
            "the protocol": digest([inputs.protocol, *files, *reading]),
            "the environment": digest(env),
            **{f"the parameter {name}": digest(value) for name, value in inputs.parameters.items()},
            **{f"the template of {name}": digest(deck.text) for name, deck in self._templates.items()},
            **{os.path.relpath(file, self._directory): own for file, own in self._staged.digests.items()},
            **{name: digest(value) for name, value in optional.items() if value},
        }

    def _program(self) -> str:
        program = self._programs.get("") or self._programs.get(workdir.platform())
        if program is None:
            raise SimulationError(
                f"there is no executable for {workdir.platform()}, only for {', '.join(self._programs)}"
            )
        return str(workdir.current.locate(program)) if isinstance(program, Path) else program

    def _contents(self, variables: dict[str, Any], values: Mapping[str, Any], run: Run) -> dict[str, bytes]:
        """Of the files that are made for each simulation."""
        inputs = self._inputs
        contents = {inputs.input_file: inputs.file_text(variables, values, self._reader.names or ()).encode()}
        for name, text in inputs.texts.templates.items():
            contents[name] = _filled(text, values).encode(self._templates[name].encoding, "surrogateescape")
        if self._checkpoint and (state := run.restore()) is not None:
            contents[self._checkpoint] = state
        return contents

    def _prepare(self, folder: Path, contents: Mapping[str, bytes]) -> None:
        self._staged.lay_out(folder, self._made_here)
        for name in self._made_here:
            if "/" in name:
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
        for name, content in contents.items():
            (folder / name).write_bytes(content)

    def _execute(self, arguments: list[str], folder: Path, added: dict[str, str], run: Run) -> Ended:
        if self._inputs.protocol == "dakota":
            path = (
                folder,
                workdir.current.locate(self._directory),
                added.get("PATH") or os.environ.get("PATH", os.defpath),
            )
            added = added | {
                "DAKOTA_PARAMETERS_FILE": self._inputs.input_file,
                "DAKOTA_RESULTS_FILE": self._inputs.output_file,
                "PATH": os.pathsep.join(map(str, path)),
            }
        saved = self._checkpoint
        watch = CheckpointWatch(folder / saved, run.save, self._max_bytes) if saved else None
        stdin = folder / self._stdin if self._stdin else None
        try:
            env = {**os.environ, **added} if added else None
            ended = run_program(arguments, folder, env, stdin, self._from_stdout, self._max_bytes, watch)
        except OSError as error:
            hint = "; check its #! line and line ends" * os.path.isfile(str(error.filename))
            raise Unreadable(f"cannot run it: {error.strerror}: {error.filename}{hint}") from None
        if watch and ended.status:
            watch.glance(final=True)
        return ended

    def _check_status(self, folder: Path, ended: Ended) -> None:
        if ended.status is None:
            raise Unreadable(f"the program printed more than {self._limit}, and was killed")
        if ended.status in self._exit_codes:
            return
        cause = f"the program {how_it_ended(ended.status)}"
        if ended.status < 0 or (self._inputs.protocol, ended.status) == ("dakota", _DAKOTA_ABORT):
            raise Unreadable(cause)
        with suppress(Unreadable, UnusableOutputs):
            self._read(folder, ended, [])
            codes = sorted({*self._exit_codes, ended.status})
            cause += f", although all outputs were found; if that status is normal, set exit_codes = {codes}"
        # To NOMAD this marks a hidden constraint, so another attempt would end in the same way.
        raise (UnusableOutputs if self._inputs.protocol == "nomad" else Unreadable)(cause)

    def _read(self, folder: Path, ended: Ended, notes: list[str]) -> Outputs:
        text_of = partial(self._text, folder, ended)
        if not self._series.files:
            return self._read_numbers(text_of(None), notes)
        numbers: Any = self._read_numbers(text_of(None), notes) if self._reader.names else {}
        found = numbers | self._series.read(text_of, self._reader.needed, notes)
        return {name: found[name] for name in self._names or ()} | found

    def _jacobian(self, folder: Path, ended: Ended, outputs: Any, variables: Mapping[str, Any]) -> Any:
        text, notation = self._text(folder, ended, None), self._reader.notation
        if self._inputs.protocol == "json":
            return gradients.from_json(text, outputs, notation)
        names = self._reader.names
        count = len(names) if names else Layout.of(outputs).size
        rows = gradients.from_dakota(text, count, derivative_variables(variables), notation)
        return dict(zip(names, rows, strict=True)) if names and rows else rows

    def _text(self, folder: Path, ended: Ended, file: str | None) -> str:
        """Of a file that the program wrote, or else of its results."""
        if file is None and self._from_stdout:
            return decode_leniently(ended.stdout)
        if not (folder / (name := file or self._inputs.output_file)).is_file():
            raise Unreadable(f"expected the results in {name}, but the program wrote no such file")
        if (folder / name).stat().st_size > self._max_bytes:
            raise Unreadable(f"{name} is larger than {self._limit}")
        return decode_leniently((folder / name).read_bytes())

    def _read_numbers(self, text: str, notes: list[str]) -> Outputs:
        outputs = self._reader.read(text)
        if self._counts_matches and isinstance(outputs, dict):
            outputs |= {MATCHES + name: count for name, count in self._reader.matches(text).items()}
        else:
            notes += (
                f"the pattern of {name} matches several times, and the last counts; "
                'say which is meant with take = "last", "max", "absmax" or the like'
                for name in self._reader.ambiguous(text)
            )
        return outputs

    @property
    def _limit(self) -> str:
        return f"the limit of {self._max_bytes / 2**20:g} MiB (max_output)"


def _filled(text: Text, values: Mapping[str, Any]) -> str:
    try:
        return text.filled(values)
    except ProblemError as error:  # the point's doing, so another attempt is no use
        raise UnusableOutputs(str(error)) from None


def _exit_codes(given: Iterable[int] | None, protocol: str) -> frozenset[int]:
    if given is None:
        return frozenset(range(_DAKOTA_ABORT) if protocol == "dakota" else [0])
    codes = list(given) if isinstance(given, Iterable) else [given]
    if not codes or any(type(code) is not int or not 0 <= code <= 255 for code in codes):
        raise ProblemError(f"exit_codes: list whole numbers from 0 to 255, such as [0, 1], not {given!r}")
    return frozenset(codes)


def _inside(key: str, name: str) -> str:
    if Path(name).is_absolute() or ".." in Path(name).parts or not Path(name).parts:
        raise ProblemError(f"{key}: {name!r} is not inside the working directory; give a plain file name")
    return str(Path(name))
