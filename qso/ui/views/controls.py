"""Check, run and stop: the controls at the top of a study's or an experiment's pages."""

import hashlib
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

import flask

from qso.core.errors import ProblemError
from qso.core.settings import Table
from qso.formats.text import read_bytes
from qso.formats.toml import MAX_BYTES
from qso.storage import locks
from qso.ui.commands import Options, argument_for, check_arguments, run_arguments
from qso.ui.contents import Source
from qso.ui.folder import Outside
from qso.ui.jobs import Job, as_typed
from qso.ui.named_paths import paths_outside
from qso.ui.standing import Standing
from qso.ui.views import argument, asked_file, asked_source, body, folder

routes = flask.Blueprint("controls", __name__)


class Order(Table):
    job: Literal["run", "check"]
    options: Options = Options()


@routes.get("/controls")
def controls() -> dict[str, Any]:
    """The stamp changes with the file, and with what a command has found in it."""
    source = asked_source()
    shown = header(source, argument("options", Options))
    parts = {
        name: flask.render_template(f"{name}.html", **shown)
        for name in ("state", "buttons", "command", "check")
    }
    return {"parts": parts, "stamp": f"{_digest(source.file)} {mistakes_found_by_commands(source.file)}"}


@routes.post("/start")
def start() -> dict[str, Any]:
    source, order = asked_source(), body(Order)
    for mistake in paths_outside(folder(), source.file, source.tables):
        raise Outside(mistake)
    if order.job == "run" and locks.has_writer(folder().directory(source.run_dir)):
        raise ProblemError("it is running already")
    arguments = _arguments(source, order.job, order.options)
    notes = {"options": order.options.model_dump(include={"workers", "ray"}), "file": _digest(source.file)}
    Job.of(folder(), source.file, order.job).start(arguments, **notes)
    return {"command": as_typed(arguments)}


@routes.post("/stop")
def stop() -> dict[str, Any]:
    Job.of(folder(), asked_file(), body(Order).job).stop()
    return {}


def header(source: Source, options: Options | None = None) -> dict[str, Any]:
    """What the templates of the controls show. By default the options are those of the last run."""
    standing, check = Standing.of(folder(), source), _job(source.file, "check")
    if options is None:
        last = standing.job.record.get("options", {}) if standing.job else {}
        options = Options(workers=str(last.get("workers", "")), ray=str(last.get("ray", "")))
    try:
        command, mistake = as_typed(_arguments(source, "run", options)), None
    except ProblemError as error:
        command, mistake = None, str(error)
    return {
        "standing": standing,
        "title": folder().name_of(source.file),
        "options": options,
        "command": command,
        "mistake_in_options": mistake,
        "check": check if check and (check.is_alive or _is_current(check, source.file)) else None,
    }


def mistakes_found_by_commands(file: Path) -> list[str]:
    """By the last check and the last run, if the file is as it was then."""
    jobs = [job for kind in ("check", "run") if (job := _job(file, kind)) and _is_current(job, file)]
    latest = max(jobs, key=lambda job: job.ended_at, default=None)
    prefix = f"{Path(argument_for(folder().name_of(file)))}: "
    return [latest.error.removeprefix(prefix)] if latest and latest.error else []


def _arguments(source: Source, job: str, options: Options) -> list[str]:
    name = folder().name_of(source.file)
    return (
        check_arguments(name, options)
        if job == "check"
        else run_arguments(name, source.kind or "study", options)
    )


def _job(file: Path, kind: str) -> Job | None:
    with suppress(Outside):
        return Job.of(folder(), file, kind)
    return None


def _is_current(job: Job, file: Path) -> bool:
    return job.record.get("file") == _digest(file)


def _digest(file: Path) -> str:
    with suppress(ProblemError):
        return hashlib.sha256(read_bytes(file, MAX_BYTES)).hexdigest()
    return ""
