"""The command lines that the page's buttons stand for. Pure."""

import re

from qso.core.errors import ProblemError
from qso.core.settings import Table
from qso.ui.contents import Kind

_ADDRESS = re.compile(r"[\w\[][\w.:/\[\]-]*", re.ASCII)


class Options(Table):
    """As they were typed."""

    workers: str = ""
    ray: str = ""
    same_simulator: bool = False
    fresh: bool = False


def argument_for(name: str) -> str:
    """A file's name must not pass for an option."""
    return f"./{name}" if name.startswith("-") else name


def check_arguments(name: str, options: Options) -> list[str]:
    return ["check", argument_for(name), *_where(options)]


def run_arguments(name: str, kind: Kind, options: Options) -> list[str]:
    flags = {"--same-simulator": options.same_simulator and kind == "study", "--fresh": options.fresh}
    command = "run" if kind == "study" else "compare"
    return [command, argument_for(name), *_where(options), *(flag for flag, given in flags.items() if given)]


def _where(options: Options) -> list[str]:
    workers, ray = options.workers.strip(), options.ray.strip()
    if workers and not re.fullmatch(r"-1|[0-9]{1,6}", workers):
        raise ProblemError(f"workers: must be a whole number, not {workers!r}")
    if ray and not _ADDRESS.fullmatch(ray):
        raise ProblemError(f"Ray address: write HOST:PORT or auto, not {ray!r}")
    return [*["--workers", workers] * bool(workers), *["--ray", ray] * bool(ray)]
