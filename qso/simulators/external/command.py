"""An existing program as a simulator. docs/programs.md describes the settings and protocols."""

import copy
import os
import re
import secrets
import shlex
import shutil
import signal
import socket
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from qso.errors import ProblemError, SimulationError, at, positive, suggest
from qso.outputs import Outputs, UnusableOutputs
from qso.problem import point
from qso.simulators import site
from qso.simulators.external.belongings import Belongings
from qso.simulators.external.inputs import input_text
from qso.simulators.external.placeholders import Template, fill, names_in
from qso.simulators.external.program import CheckpointWatch, Ended, run_program
from qso.simulators.external.reader import Reader, Unreadable
from qso.simulators.function import Simulator
from qso.simulators.identity import digest
from qso.streams import Run
from qso.text import decode_leniently

FAILURES_KEPT = 5
_FILE_NAMES = {
    "plain": ("input.txt", "output.txt"),
    "json": ("input.json", "output.json"),
    "dakota": ("params.in", "results.out"),
    "nomad": ("input.txt", "output.txt"),
}
_RESERVED = ("input", "output", "seed", "replication")

PathLike = str | os.PathLike[str]


class Command:
    """Runs a program in a fresh working directory for each simulation. No shell is involved.

    Args:
        command: The program and its arguments. These may hold {input}, {output}, {seed},
            {replication}, and {NAME} of a variable or parameter.
        variables: The variables' names; by default x1, x2, ….
        outputs: The outputs' names, in the program's order; by default all that it prints.
        protocol: "plain", "json", "dakota" or "nomad".
        stochastic: Whether the program takes a seed, and is replicated.
        parameters: Fixed settings, for placeholders and the JSON input.
        templates: Input decks to fill in, as {name in the working directory: template file}.
        files: Files, folders or wildcards to copy into the working directory.
        env: Environment variables to add. Their values may hold placeholders.
        patterns: For each output a regular expression, whose group takes its number from a report.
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
        stochastic: bool = False,
        parameters: Mapping[str, Any] | None = None,
        templates: Mapping[str, PathLike] | None = None,
        files: Iterable[PathLike] = (),
        env: Mapping[str, str] | None = None,
        patterns: Mapping[str, str] | None = None,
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
        if protocol not in _FILE_NAMES:
            raise ProblemError(f"protocol: there is no {protocol!r}; {suggest(protocol, _FILE_NAMES)}")
        folder, arguments = Path(directory).absolute(), [str(argument) for argument in command]
        self._variables, self._integers = variables and list(variables), set[int]()
        self._protocol, self._stochastic = protocol, stochastic
        self._parameters, self._env = dict(parameters or {}), {k: str(v) for k, v in (env or {}).items()}
        self._reader = _reader(protocol, outputs, patterns or {}, decimal_comma, failure_value)
        self._max_bytes = int(positive("max_output", max_output) * 2**20)
        self._input = _inside("input_file", input_file or _FILE_NAMES[protocol][0])
        self._output = _inside("output_file", output_file or _FILE_NAMES[protocol][1])
        self._stdin = stdin and _inside("stdin", stdin)
        self._checkpoint = checkpoint and _inside("checkpoint", checkpoint)
        self._templates = {}
        for name, file in (templates or {}).items():
            with at(f"templates: {file}"):
                self._templates[_inside("its name", name)] = Template.read(folder / file)

        texts = [*arguments, *self._env.values(), *(template.text for template in self._templates.values())]
        self._placeholders = set().union(*map(names_in, texts))
        if protocol in ("dakota", "nomad") and not self._placeholders & {"input", "output"}:
            arguments += ["{input}", "{output}"] if protocol == "dakota" else ["{input}"]
        self._from_stdout = not (output_file or protocol == "dakota" or "output" in self._placeholders)

        self._belongings = own = Belongings(folder)
        with at("files"):
            own.add_copies([files] if isinstance(files, str | os.PathLike) else files)
        with at("executables" if executables else "command"):
            self._programs = {
                key: own.program(str(name)) for key, name in (executables or {"": arguments[0]}).items()
            }
        self._arguments = [own.argument(argument, self._made_here) for argument in arguments[1:]]
        self._token = secrets.token_hex(4)
        self._failures = Path(failures).absolute() if failures else None
        self._check_placeholders()

        shown = [argument.name if isinstance(argument, Path) else argument for argument in self._arguments]
        names = (self._input, self._output, self._stdin, self._reader.names, decimal_comma, failure_value)
        self._identity = {
            "the command": digest([Path(program).name for program in self._programs.values()] + shown),
            "the protocol": digest([protocol, *names, dict(patterns or {})]),
            "the environment": digest(self._env),
            **{f"the parameter {name}": digest(value) for name, value in self._parameters.items()},
            **{
                f"the template of {name}": digest(template.text) for name, template in self._templates.items()
            },
            **{os.path.relpath(file, folder): content for file, content in own.digests.items()},
        }

    def __call__(self, x: ArrayLike, run: Run | None = None) -> Outputs:
        """Run the program once, in this process's care."""
        run = run or Run()
        variables = self._named(point("x", x).tolist())
        values = {**self._parameters, **variables, **self._reserved(run)}
        arguments = [self._program(), *(self._resolved(argument, values) for argument in self._arguments)]
        folder, ended = Path(tempfile.mkdtemp(prefix="qso-", dir=site.current.scratch)), None
        try:
            self._prepare(folder, variables, values, run)
            ended = self._execute(arguments, folder, values, run)
            return self._reader.read(self._results(folder, ended))
        except (Unreadable, UnusableOutputs) as error:
            kind = UnusableOutputs if isinstance(error, UnusableOutputs) else SimulationError
            kept = self._keep(folder, digest([variables, run.replication])[:8], ended)
            raise kind(_explained(str(error), arguments, ended, kept)) from None
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    def _simulator(self) -> Simulator:
        return Simulator(
            self, True, self._stochastic, self._identity, tuple(self._belongings.digests), external=True
        )

    def _with_integers(self, positions: Iterable[int]) -> "Command":
        twin = copy.copy(self)
        twin._integers = set(positions)
        return twin

    def _with_parameters(self, values: Mapping[str, Any]) -> "Command":
        twin = copy.copy(self)
        twin._parameters = {**self._parameters, **values}
        return twin

    @property
    def _made_here(self) -> set[str]:
        return {self._input, self._output, self._checkpoint or "", *self._templates}

    def _reserved(self, run: Run) -> dict[str, Any]:
        seeded = "seed" in self._placeholders or self._protocol in ("json", "dakota")  # else spare its cost
        return dict(
            zip(
                _RESERVED,
                (self._input, self._output, run.seed if seeded else 0, run.replication),
                strict=True,
            )
        )

    def _named(self, x: list[float]) -> dict[str, float]:
        names = self._variables or [f"x{i}" for i in range(1, len(x) + 1)]
        if len(names) != len(x):
            raise ProblemError(f"the command names {len(names)} variables, but x has {len(x)}")
        return {
            name: round(v) if i in self._integers else v
            for i, (name, v) in enumerate(zip(names, x, strict=True))
        }

    def _check_placeholders(self) -> None:
        names = self._variables or sorted(name for name in self._placeholders if re.fullmatch(r"x\d+", name))
        for name in sorted({*names, *self._parameters} & self._placeholders & set(_RESERVED)):
            raise ProblemError(f"command: {{{name}}} is qso's own placeholder; rename your {name!r}")
        variables = dict.fromkeys(names, 1)  # which of them are whole is not yet known
        values = {**self._parameters, **variables, **self._reserved(Run())}
        texts = [("command", a) for a in self._arguments if isinstance(a, str)] + [
            ("env", v) for v in self._env.values()
        ]
        for key, text in texts + [(f"templates: {name}", t.text) for name, t in self._templates.items()]:
            with at(key):
                fill(text, values)

    def _program(self) -> str:
        program = self._programs.get("") or self._programs.get(site.platform())
        if program is None:
            raise SimulationError(
                f"there is no executable for {site.platform()}, only for {', '.join(self._programs)}"
            )
        return str(site.current.locate(program)) if isinstance(program, Path) else program

    def _resolved(self, argument: str | Path, values: Mapping[str, Any]) -> str:
        return str(site.current.locate(argument)) if isinstance(argument, Path) else fill(argument, values)

    def _prepare(
        self, folder: Path, variables: dict[str, float], values: Mapping[str, Any], run: Run
    ) -> None:
        self._belongings.lay_out(folder, self._made_here)
        outputs = self._reader.names or ("f",)
        text = input_text(
            self._protocol, variables, self._parameters, outputs, values["seed"], run.replication
        )
        contents = {
            self._input: text.encode(),
            **{name: t.filled(values) for name, t in self._templates.items()},
        }
        if self._checkpoint and (state := run.restore()) is not None:
            contents[self._checkpoint] = state
        for name in self._made_here:
            if "/" in name:
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
        for name, content in contents.items():
            (folder / name).write_bytes(content)

    def _execute(self, arguments: list[str], folder: Path, values: Mapping[str, Any], run: Run) -> Ended:
        added = {name: fill(value, values) for name, value in self._env.items()}
        if self._protocol == "dakota":
            added |= {"DAKOTA_PARAMETERS_FILE": self._input, "DAKOTA_RESULTS_FILE": self._output}
        watch = (
            CheckpointWatch(folder / self._checkpoint, run.save, self._max_bytes)
            if self._checkpoint
            else None
        )
        stdin = folder / self._stdin if self._stdin else None
        try:
            environment = {**os.environ, **added} if added else None
            ended = run_program(
                arguments, folder, environment, stdin, self._from_stdout, self._max_bytes, watch
            )
        except OSError as error:
            hint = "; check its #! line and line ends" * os.path.isfile(str(error.filename))
            raise Unreadable(f"cannot run it: {error.strerror}: {error.filename}{hint}") from None
        if watch and ended.status:
            watch.glance(final=True)
        return ended

    def _results(self, folder: Path, ended: Ended) -> str:
        limit = f"the limit of {self._max_bytes / 2**20:g} MiB (max_output)"
        if ended.status is None:
            raise Unreadable(f"the program printed more than {limit}, and was killed")
        if ended.status:
            raise Unreadable(f"the program {_how(ended.status)}")
        if self._from_stdout:
            return decode_leniently(ended.stdout)
        if not (file := folder / self._output).is_file():
            raise Unreadable(f"expected the results in {self._output}, but the program wrote no such file")
        if file.stat().st_size > self._max_bytes:
            raise Unreadable(f"{self._output} is larger than {limit}")
        return decode_leniently(file.read_bytes())

    def _keep(self, folder: Path, name: str, ended: Ended | None) -> str:
        """Move a failure's working directory to safety, if it is among the first, and say where to look."""
        temporary = Path(tempfile.gettempdir(), f"qso-failures-{self._token}")
        home = temporary if site.current.remote or not self._failures else self._failures
        host = f" on {socket.gethostname()}" * site.current.remote
        with suppress(OSError):
            home.mkdir(0o700, parents=True, exist_ok=True)
            if not (home / name).exists() and len(os.listdir(home)) >= FAILURES_KEPT:
                return f"The working directories of the first failures are in {home}{host}"
            for stream in ("stdout", "stderr") if ended else ():
                (folder / f"qso-{stream}.txt").write_bytes(getattr(ended, stream)[-(2**20) :])
            shutil.rmtree(home / name, ignore_errors=True)
            return f"Working directory: {shutil.move(folder, home / name)}{host}"
        return f"The working directory could not be kept in {home}{host}"


def _reader(
    protocol: str,
    outputs: Sequence[str] | None,
    patterns: Mapping[str, str],
    comma: bool,
    failure: float | None,
) -> Reader:
    names = (outputs,) if isinstance(outputs, str) else tuple(outputs or patterns)
    compiled = {}
    for name in {*names, *patterns} if patterns else ():
        if name not in names or name not in patterns:
            raise ProblemError(f"patterns: give one for each output and no other, but {name!r} breaks that")
        try:
            compiled[name] = re.compile(patterns[name], re.MULTILINE)
        except (re.error, RecursionError, OverflowError) as error:
            raise ProblemError(f"patterns.{name}: is no regular expression: {error}") from None
        if compiled[name].groups > 1:
            raise ProblemError(f"patterns.{name}: has several groups; write (?:…) for all but the number")
    return Reader(protocol, names or None, compiled, comma, failure)


def _inside(key: str, name: str) -> str:
    if Path(name).is_absolute() or ".." in Path(name).parts or not Path(name).parts:
        raise ProblemError(f"{key}: {name!r} is not inside the working directory; give a plain file name")
    return str(Path(name))


def _how(status: int) -> str:
    return (
        f"was killed by signal {-status} ({signal.strsignal(-status)})"
        if status < 0
        else f"exited with status {status}"
    )


def _explained(cause: str, arguments: list[str], ended: Ended | None, kept: str) -> str:
    lines = [cause, f"Command: {shlex.join(arguments)}"]
    if ended:
        lines += ["It exited with status 0."] * (ended.status == 0)
        stream, data = ("error output", ended.stderr) if ended.stderr.strip() else ("output", ended.stdout)
        if tail := decode_leniently(data[-2000:]).strip().split("\n")[-12:] if data.strip() else []:
            lines += [f"The end of its {stream}:", *(f"  {line}" for line in tail)]
    return "\n".join([*lines, kept])
