"""Solve STUB.nl and write STUB.sol, as AMPL and Pyomo expect of a solver (thesis §4.3.2)."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from pydantic import Field

from qso.core.errors import QsoError
from qso.core.settings import read_table
from qso.nlp import outcome, solver
from qso.nlp.derivatives import program_of
from qso.nlp.nlfile import read_nl
from qso.nlp.nlheader import Header
from qso.version import __version__


class Options(outcome.Options):
    objno: int = Field(default=1, ge=0)
    wantsol: int = 1  # AMPL's, for solvers that write the solution only when asked


def solve_stub(stub: str, given: Mapping[str, str]) -> str:
    """Returns the message that the solution file begins with."""
    options = read_table(Options, given, "options")
    file = Path(stub if stub.lower().endswith(".nl") else f"{stub}.nl")
    nl, sol = read_nl(file, options.objno), file.with_suffix(".sol")
    solution = solver.solve(program_of(nl), options)
    sign = -1.0 if nl.maximise else 1.0
    objectives = nl.header.objectives
    which = f" {options.objno} of {objectives}" * (objectives > 1 and options.objno > 0)
    message = (
        f"qso-nlp {__version__}: {solution.status.message}\n"
        f"{solution.iterations} iterations; objective{which} = {sign * solution.values.objective + 0.0:.10g}"
    )
    try:
        sol.write_text(_sol(message, nl.header, solution, sign, options.objno))
    except OSError as error:
        raise QsoError(f"{sol}: cannot be written: {error.strerror}") from error
    return message


def _sol(message: str, header: Header, solution: outcome.Solution, sign: float, objno: int) -> str:
    """As text, also for a binary .nl file: the reader of a .sol file tells its form from its first bytes.

    A dual is the rate at which the file's own objective changes with the constraint's limit.
    """
    duals, x = sign * solution.multipliers + 0.0, solution.values.x
    options = _echoed(header, [duals.size, duals.size, x.size, x.size])
    result = f"objno {max(objno - 1, 0)} {solution.status.code}"
    return "\n".join(map(str, [message, "", *options, *np.r_[duals, x].tolist(), result, ""]))


def _echoed(header: Header, sizes: list[int]) -> list[object]:
    """Without options the sizes are left out too. vbtol counts as two options, and follows the sizes."""
    if not header.options:
        return []
    vbtol = [] if header.vbtol is None else [header.vbtol]
    return ["Options", len(header.options) + 2 * len(vbtol), *header.options, *sizes, *vbtol]
