"""The `qso` command. Each command imports what it needs when it runs, so that `--help` is quick."""

import atexit
import functools
import gc
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import Annotated, Any

import typer

from qso.cli.terminal import Request, configure_stdout, exit_status
from qso.core.errors import ProblemError, QsoError
from qso.version import __version__

app = typer.Typer(
    context_settings={"help_option_names": ["-h", "--help"]},
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
master_app = typer.Typer(no_args_is_help=True, rich_markup_mode=None)
app.add_typer(master_app, name="master", help="Keep a shared master on a Ray cluster.")

Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Address = Annotated[str, typer.Option("--ray", metavar="ADDRESS", help="The Ray cluster: HOST:PORT or auto.")]


Verbose = Annotated[bool, typer.Option("--verbose", "-v", help="Log each round's decision, and why.")]
Study = Annotated[Path, typer.Argument(metavar="STUDY.toml")]
Workers = Annotated[
    int | None, typer.Option(min=-1, metavar="N", help="Processes: all cores by default, 0 for none.")
]
Cluster = Annotated[
    str | None, typer.Option("--ray", metavar="ADDRESS", help="Simulate on this Ray cluster.")
]
RunDir = Annotated[
    Path | None, typer.Option(metavar="DIR", help="For the journal: beside the study by default.")
]
Fresh = Annotated[bool, typer.Option("--fresh", help="Set the earlier run aside and start anew.")]
Same = Annotated[
    bool, typer.Option("--same-simulator", help="Resume though the simulator changed: its results did not.")
]
Output = Annotated[
    Path | None, typer.Option("--output", "-o", metavar="FILE", help="By default, standard output.")
]


def _with_run_options(*without: str) -> Callable[[Callable[..., Any]], Callable[..., None]]:
    """Give a command the options of a run. It takes them as `**run`, and may return an exit status."""
    kinds = {"workers": Workers, "ray": Cluster, "run_dir": RunDir, "fresh": Fresh, "same_simulator": Same}
    shared = [
        Parameter(
            name, Parameter.KEYWORD_ONLY, default=False if kind in (Fresh, Same) else None, annotation=kind
        )
        for name, kind in kinds.items()
        if name not in without
    ]

    def decorate(command: Callable[..., Any]) -> Callable[..., None]:
        @functools.wraps(command)
        def guarded(**arguments: object) -> None:
            try:
                raise typer.Exit(command(**arguments) or 0)
            except KeyboardInterrupt as interrupt:
                raise typer.Exit(exit_status(interrupt)) from None

        own = list(signature(command).parameters.values())[:-1]
        guarded.__signature__ = Signature([*own, *shared])  # type: ignore[attr-defined]
        return guarded

    return decorate


@contextmanager
def _importing() -> Iterator[None]:
    """Searches for garbage would take a sixth of the time that SciPy needs to load, and find none."""
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


def main() -> None:
    """The exit status is 2 for a mistake in what the user wrote, and 1 for any other error."""
    configure_stdout()
    atexit.register(gc.freeze)  # spares a last search for garbage among all of SciPy's objects
    try:
        app(prog_name="qso")
    except QsoError as error:
        print(f"qso: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, ProblemError) else 1)


def _version(wanted: bool) -> None:
    if wanted:
        print(f"qso {__version__}")
        raise typer.Exit


@app.callback()
def qso(
    version: Annotated[bool, typer.Option("--version", callback=_version, help="Show the version.")] = False,
) -> None:
    """Optimise expensive, noisy simulators. Begin with `qso init`."""


@app.command()
def init(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="Where to write them.")] = Path(),
) -> None:
    """Write a small study and simulator to start from."""
    from qso.cli.init import write_starter

    write_starter(folder)


@app.command()
@_with_run_options("run_dir", "fresh", "same_simulator")
def check(study: Study, json: Json = False, **run: Any) -> None:
    """Validate a study, and try its start."""
    with _importing():
        from qso.cli.check import check_study

    check_study(Request(study, **run), json)


@app.command()
@_with_run_options()
def run(study: Study, json: Json = False, verbose: Verbose = False, **run: Any) -> int:
    """Optimise a study. The same command again resumes it."""
    started = time.monotonic()  # the imports count towards a time limit
    with _importing():
        from qso.cli.run import run_study

    return run_study(Request(study, verbose=verbose, **run), json, started)


@app.command("eval")
@_with_run_options()
def evaluate(
    study: Study,
    points: Annotated[Path, typer.Argument(metavar="POINTS.csv")],
    output: Output = None,
    replications: Annotated[int | None, typer.Option(min=1, metavar="N", help="For each point.")] = None,
    **run: Any,
) -> int:
    """Simulate a table of points, resumably, and write CSV."""
    with _importing():
        from qso.cli.evaluate import evaluate_points

    return evaluate_points(Request(study, **run), points, output, replications)


@app.command()
@_with_run_options()
def select(
    study: Study,
    candidates: Annotated[Path, typer.Argument(metavar="CANDIDATES.csv")],
    delta: Annotated[
        float | None, typer.Option(metavar="D", help="The least difference that matters.")
    ] = None,
    confidence: Annotated[float, typer.Option(metavar="P", help="The probability of a right choice.")] = 0.95,
    budget: Annotated[
        int | None, typer.Option(metavar="N", help="The most simulations. Without --delta, spend them all.")
    ] = None,
    json: Json = False,
    **run: Any,
) -> None:
    """Select the best of a table of candidates."""
    with _importing():
        from qso.cli.select import select_candidate
    from qso.solvers.ranking import Rule

    select_candidate(Request(study, **run), candidates, Rule.stated(delta, confidence, budget), json)


@app.command()
@_with_run_options()
def sweep(study: Study, output: Output = None, **run: Any) -> int:
    """Explore a study on a grid or a space-filling design."""
    with _importing():
        from qso.cli.sweep import sweep_study

    return sweep_study(Request(study, **run), output)


@app.command()
@_with_run_options("same_simulator")
def compare(experiment: Annotated[Path, typer.Argument(metavar="EXPERIMENT.toml")], **run: Any) -> None:
    """Compare solvers on problems, and write a report."""
    with _importing():
        from qso.cli.compare import compare_solvers

    compare_solvers(Request(experiment, **run))


@app.command()
def models(json: Json = False) -> None:
    """List the built-in models."""
    from qso.cli.models import show_models

    show_models(json)


@app.command()
def status(run_dir: Annotated[Path, typer.Argument(metavar="RUN_DIR")], json: Json = False) -> None:
    """Show a live or finished run."""
    from qso.cli.status import show_run

    show_run(run_dir, json)


@app.command()
def report(
    run_dir: Annotated[Path, typer.Argument(metavar="RUN_DIR")],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="By default, RUN_DIR/report.html.")
    ] = None,
) -> None:
    """Write one HTML page on a live or finished run."""
    with _importing():
        from qso.cli.report import write_report

    write_report(run_dir, output)


@app.command()
def export(
    run_dir: Annotated[Path, typer.Argument(metavar="RUN_DIR")],
    output: Output = None,
    json: Annotated[bool, typer.Option("--json", help="Write JSON, not CSV.")] = False,
    front: Annotated[bool, typer.Option("--front", help="Write the front of a trade-off instead.")] = False,
) -> None:
    """Write every simulation of a run as CSV or JSON."""
    from qso.cli.export import export_run

    export_run(run_dir, output, json, front)


@app.command()
def ui(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="The page touches no other.")] = Path(),
    port: Annotated[
        int | None, typer.Option(min=0, max=65535, metavar="N", help="By default 8765, or any that is free.")
    ] = None,
) -> None:
    """Edit, run and watch studies on a local web page."""
    from qso.cli.ui import serve_page

    serve_page(folder, port)


@master_app.command("start")
def start_master(
    ray: Address = "auto",
    workers: Annotated[int | None, typer.Option(min=1, metavar="N", help="Hold at most this many.")] = None,
    idle_timeout: Annotated[
        str | None,
        typer.Option(metavar="TIME", help='Release the workers after this long idle, such as "30m".'),
    ] = None,
) -> None:
    """Start the master. It runs until it is stopped."""
    from qso.cli import master

    master.start(ray, workers, idle_timeout)


@master_app.command("status")
def master_status(ray: Address = "auto", json: Json = False) -> None:
    """Show its workers and studies."""
    from qso.cli import master

    master.show(ray, json)


@master_app.command("stop")
def stop_master(ray: Address = "auto") -> None:
    """Stop it. Running studies go on with workers of their own."""
    from qso.cli import master

    master.stop(ray)
