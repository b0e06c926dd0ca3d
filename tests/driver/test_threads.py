"""The solver's linear algebra has one thread, and the simulator's is left alone."""

import scipy.linalg  # noqa: F401 (so that its BLAS is among those that are counted)
from threadpoolctl import threadpool_info, threadpool_limits

import qso


def threads():
    """Of NumPy's and SciPy's BLAS. Other tests may have loaded one that was built without threads."""
    libraries = [library for library in threadpool_info() if library.get("threading_layer") != "disabled"]
    return {library["num_threads"] for library in libraries if library["user_api"] == "blas"}


def test_only_the_solver_is_limited():
    solver, simulator = set(), set()
    with threadpool_limits(2, "blas"):
        qso.minimize(
            lambda x: simulator.update(threads()) or x @ x,
            [1, 2],
            objective=lambda x, y: (x[0] != 1 and len(solver) < 1 and solver.update(threads())) or y[0],
            budget=8,
        )
        assert (solver, simulator, threads()) == ({1}, {2}, {2})
