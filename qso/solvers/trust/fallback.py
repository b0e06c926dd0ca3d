"""Where to retreat to when fresh replications show that an answer is infeasible."""

import numpy as np

from qso.core.arrays import Array
from qso.numerics.space import Space
from qso.solvers.neighbours import with_choices_held
from qso.solvers.samples import Samples
from qso.solvers.search import Search
from qso.solvers.store import VALIDATION
from qso.solvers.trust import constants as c
from qso.solvers.trust.surrogate import SurrogateFitter


def safest_point(search: Search, space: Space, answer: Array) -> tuple[Array, Array] | None:
    """The best simulated point that is clearly feasible, or else the one most likely to be, and its outputs.

    It must be feasible by its own values, and by a surrogate that knows the answer's validation.
    """
    space = with_choices_held(search.problem, space, answer)
    if not 0 < space.dimension <= c.MOST_VARIABLES:
        return None
    samples = Samples(search, space, search.plan.replications)
    samples.add([answer], [r for r in search.store[answer].outputs if r >= VALIDATION])
    functions = search.functions
    sound = [
        row
        for row in np.flatnonzero(functions.met(samples.values).all(axis=1))
        if (samples.x[row] != answer).any()
    ]
    if not sound:
        return None
    model = SurrogateFitter().fit(samples, space.z(answer), np.inf)
    found = model.predict(points := model.region.u(samples.z[sound]))
    values = model.values_at(points, found.y)
    errors = found.limit_errors(model.sensitivities())
    safety = np.where(errors > 0, functions.slack(values) / errors, np.inf).min(axis=1)
    best = sound[np.lexsort((values[:, 0], -np.minimum(safety, c.FALLBACK_CAUTION)))[0]]
    return samples.x[best], samples.y[best]
