"""One sample path of the record, whose values are taken as exact."""

from collections.abc import Sequence

import numpy as np

from qso.core.arrays import Array
from qso.solvers.trust.outlook import Outlook
from qso.solvers.trust.record import Record


class Path:
    """Recommends the best point that has been simulated on it."""

    def __init__(self, record: Record, replications: range, start: int) -> None:
        self.record, self._replications = record, replications
        self.slots = max(1, record.evaluator.plan.batch // len(replications))
        """How many points fill a round."""
        self.start = self.best = start
        self._ranked = 0
        self._next_listen, self._rough_rounds = record.space.dimension + 2, 0
        self._take_stock(announce=True)

    def rank(self, row: int) -> tuple[float, float]:
        """Feasible first, then lowest."""
        values = self.record.values[row]
        return self.record.evaluator.functions.violation(values), float(values[0])

    def simulate(self, zs: Sequence[Array] | Array) -> list[int | None]:
        try:
            return self.record.simulate(zs, self._replications)
        finally:
            self._take_stock()

    def is_noisy(self, outlook: Outlook, centre: int) -> bool:
        """Now and then, simulate a hair's breadth from the centre. Only noise shows there, not a kink."""
        self._rough_rounds += self.slots
        if self._rough_rounds <= self._next_listen:
            return False
        self._next_listen = 3 * self._rough_rounds
        rows = [centre]
        for hair in (1e-7, 2e-7):  # twice, since the centre may stand on the very edge of a step
            (row,) = self.simulate([outlook.model.frame.z(hair * outlook.probes[-1])])
            if row is None:
                return False
            change = (self.record.y[row] - self.record.y[rows[-1]])[outlook.model.columns]
            if abs(outlook.weights @ np.nan_to_num(change)) <= 1e-3 * outlook.roughness:
                return False
            rows.append(row)
        return True

    def _take_stock(self, announce: bool = False) -> None:
        record, before = self.record, self.best
        new = self._ranked + np.flatnonzero(record.paths[self._ranked :] == self._replications[0])
        self.best, self._ranked = min([self.best, *map(int, new)], key=self.rank), len(record)
        if announce or self.best != before:
            record.evaluator.recommend(record.x[self.best], record.y[self.best])
