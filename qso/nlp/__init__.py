"""Nonlinear programs, solved through their complementarity form (thesis chapter 4).

- command, ampl, derivatives, nlfile, nlheader, tokens: qso-nlp, from STUB.nl to STUB.sol
- front: the Python functions, in SciPy's terms
- solver, elastic, descent, outcome: descents, escapes from saddles, and infeasibility
- kkt, quasi, program: a program, and its KKT conditions as a complementarity problem
- newton, fischer, linear: the complementarity solver
"""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from qso.nlp.front import complementarity, minimize

__all__ = ["complementarity", "minimize"]


def __getattr__(name: str) -> Any:
    """Loads SciPy on first use, so that `qso-nlp -v` answers at once."""
    if name not in __all__:
        raise AttributeError(f"module 'qso.nlp' has no attribute {name!r}")
    from qso.nlp import front

    return getattr(front, name)
