"""Find the outputs on which a user's function depends, by changing them in groups. Pure."""

from collections import deque
from collections.abc import Callable

import numpy as np

from qso.core.arrays import Array, Indices

_LARGE_CHANGE = 1e3  # times an output's size: enough to pass a threshold, or the other argument of a max
_ANY_VALUE = 1e50  # nothing is known of the size of an output that is missing
_USUAL_VALUES = (0.0, 1.0, -1.0, 0.5, 5.0, 50.0, 500.0)  # for a flag, or a test of a range
_MOST_TESTS = 400  # keeps the cost linear; it singles out every one of 200 outputs, or a dozen of 10,000

Values = Callable[[Array], Array]


def depends_on(values: Values, y: Array, group: Indices) -> bool:
    """Whether `values` changes with any of these entries of y, which may be NaN."""
    here, entries = values(y), y[group]
    # Each entry changes by its own amount, or a difference of two would hide both.
    change = np.where(np.isnan(entries), _ANY_VALUE, _LARGE_CHANGE * (np.abs(entries) + 1))
    change *= np.sqrt(2 + group) / np.sqrt(2 + y.size)
    stand_ins = [np.nan_to_num(entries) + sign * change for sign in (1, -1)]
    for stand_in in (*stand_ins, *_USUAL_VALUES * bool(np.isnan(entries).any())):
        trial = y.copy()
        trial[group] = stand_in
        try:
            if not np.array_equal(values(trial), here, equal_nan=True):
                return True
        except Exception:  # it looked at them
            return True
    return False


def dependencies(values: Values, y: Array, among: Indices) -> Indices:
    """Those of the entries on which `values` depends, by bisection. If they are many, it adds others."""
    if not among.size or not depends_on(values, y, among):
        return among[:0]
    found, groups, tests = [], deque([among]), 0
    while groups and tests < _MOST_TESTS:
        group = groups.popleft()
        halves = np.array_split(group, 2) if group.size > 1 else []
        tests += len(halves)
        if relevant := [half for half in halves if depends_on(values, y, half)]:
            groups += relevant
        else:
            found.append(group)
    return np.sort(np.concatenate([*found, *groups]))
