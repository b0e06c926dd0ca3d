"""The command `qso-nlp`. Its flags are those of every AMPL solver, which argument parsers do not take."""

import os
import re
import sys

from qso.core.errors import ProblemError, QsoError
from qso.version import __version__

USAGE = """\
usage: qso-nlp STUB[.nl] [-AMPL] [KEY=VALUE ...]
       qso-nlp -v

Solves the nonlinear program in STUB.nl, which may be text or binary, and writes STUB.sol.
Options may also stand in the environment variable qso_nlp_options.

  gamma=0.3      the objective's weight in the merit function, from 0 to below 1
  tol=1e-6       the largest miss of a KKT condition that counts as solved
  maxiter=3000   the most iterations
  hessian=exact  or bfgs
  objno=1        which objective; 0 asks only for a feasible point"""


def main() -> int:
    try:
        answer = _answer(sys.argv[1:])
    except QsoError as error:
        print(f"qso-nlp: {error}", file=sys.stderr)
        return 2 if isinstance(error, ProblemError) else 1
    except KeyboardInterrupt:
        return 130
    if not _run_by_ampl(sys.argv[1:]):  # AMPL prints the message in the .sol file itself
        print(answer)
    return 0


def _run_by_ampl(arguments: list[str]) -> bool:
    """Pyomo passes -AMPL too, but only AMPL puts its own options in the environment."""
    return "solver_msg" in os.environ and any(word.startswith("-AMPL") for word in arguments)


def _answer(arguments: list[str]) -> str:
    if {"-v", "--version"} & set(arguments):  # Pyomo waits 5 s for this, so nothing heavy is imported yet
        return f"qso-nlp {__version__}"
    if {"-h", "--help", "-?", "-="} & set(arguments):
        return USAGE
    words = [word for word in arguments if word not in ("-s", "-e", "--") and not word.startswith("-AMPL")]
    if not words or words[0].startswith("-"):
        raise ProblemError(f"name the .nl file first\n{USAGE}")
    # Pyomo sets the second variable, whose name neither AMPL nor a shell allows. Later settings win.
    sources = [os.environ.get(name, "") for name in ("qso_nlp_options", "qso-nlp_options")]
    options = {key: value for text in [*sources, " ".join(words[1:])] for key, value in _settings(text)}

    from qso.nlp.ampl import solve_stub

    return solve_stub(words[0], options)


def _settings(text: str) -> list[tuple[str, str]]:
    """`key=value` or `key value`. IPOPT's users write max_iter."""
    words = [word.strip("\"'") for word in re.findall(r"[^\s=]+", text)]
    if len(words) % 2:
        raise ProblemError(f"options: write each as key=value, not {text!r}")
    keys = [key.lower().replace("max_iter", "maxiter") for key in words[::2]]
    return list(zip(keys, words[1::2], strict=True))
