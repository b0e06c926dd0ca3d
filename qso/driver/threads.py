"""Keep a solver's linear algebra on one thread.

Its matrices are small, so more threads only spin, and their number would change the answer's last bits.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import numpy as np

_lock, _limit = threading.Lock(), ExitStack()
_users = 0  # the limit is the process's, so the last to leave lifts it


@contextmanager
def solver_arithmetic() -> Iterator[None]:
    """Also without NumPy's warnings, since solvers test for overflow themselves."""
    global _users
    with _lock:
        if not _users and any(library.num_threads != 1 for library in _blas().lib_controllers):
            _limit.enter_context(_blas().limit(limits=1))
        _users += 1
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401 (it has a BLAS of its own, which must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")
