"""One descent on a sample path. Each round does one of three things, and then moves the region."""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from qso.core.arrays import Array
from qso.solvers.trust.geometry import cross
from qso.solvers.trust.model import Frame, Modeller
from qso.solvers.trust.outlook import Outlook, Verdict
from qso.solvers.trust.path import Path

_OTHER_LENGTHS = (2.0, 0.5, 4.0, 1.4, 0.25, 0.7, 2.8)  # of the further steps of a round
FURTHEST = 1e9
"""A search that has gone this many scales from its start is running away."""


class Ending(Enum):
    CONVERGED = auto()
    STALLED = auto()  # on a rough path
    NOISY = auto()
    GIVEN_UP = auto()


@dataclass
class _Cliff:
    """A step that a sure model got badly wrong. Somewhere along it the function leaves its slope."""

    beyond: Array
    slope: float
    chances: float = 3.0


class Descent:
    def __init__(self, path: Path, centre: int, radius: float, rng: np.random.Generator) -> None:
        self._path, self._record, self._rng = path, path.record, rng
        self._n = path.record.space.dimension
        self._modeller = Modeller(path.record)
        self._centre, self._radius = centre, radius
        self._axes: Array = np.eye(self._n)
        self._widest = radius
        self._tries = 0  # points without success at this radius
        self._stalled = 0  # points without any progress
        self._repair = False
        self._cliff: _Cliff | None = None

    @property
    def frame(self) -> Frame:
        return Frame(self._record.z[self._centre], self._radius, self._axes)

    def survey(self, again: bool = False) -> None:
        """Try a step along each axis, moving on whenever that helps, to have a slope to start with.

        Stored points that already span the region will do, unless this is to look `again`.
        """
        n, slots, rng = self._n, self._path.slots, self._rng
        stored = self.frame.u(self._record.z)
        if not again and np.linalg.matrix_rank(stored[np.linalg.norm(stored, axis=1) <= 3], tol=0.05) == n:
            return
        moves = cross(n, rng, slots) * (rng.choice([-1.0, 1.0], n) if again else 1.0)
        for group in rng.permutation(moves)[:, None] if slots == 1 else [moves]:
            region = self._record.space.region_at(self.frame.centre)
            rows = self._path.simulate(region.fold(self.frame.z(group)))
            self._centre = min([self._centre, *(row for row in rows if row is not None)], key=self._path.rank)

    def run(self, tolerance: float, most_points: float = np.inf, rival: int | None = None) -> Ending:
        """A descent that is unlikely to beat the row of its `rival` is given up."""
        while self._radius > tolerance and np.abs(self.frame.centre).max() < FURTHEST:
            if len(self._record) >= most_points:
                return Ending.GIVEN_UP
            outlook = self._look()
            if outlook.subproblem.blind:
                return Ending.GIVEN_UP
            rough = outlook.roughness > max(0.1 * outlook.relief, 0.5 * outlook.misfit)
            if self._cliff:
                self._bisect(outlook, self._cliff)
            elif rough and outlook.diagnosis()[0] is not Verdict.CLOSE:
                if self._path.is_noisy(outlook, self._centre):
                    return Ending.NOISY
                self._explore(outlook)
                if self._stalled > max(3 * self._n + 8, 2 * self._path.slots):
                    return Ending.STALLED
            else:
                self._advance(outlook)
            self._axes = outlook.reshaped(0.1 * min(self._path.slots, 3))
            if rival is not None and self._outclassed(outlook, rival):
                return Ending.GIVEN_UP
        return Ending.CONVERGED

    def polish(self, tolerance: float) -> None:
        """Between its kinks and steps a rough path is smooth. Follow it there, for as long as that pays."""
        patience, values = (2 * self._n + 6) // self._path.slots + 1, self._record.values[:, 0]
        trail = [values[self._centre]]
        worth = 0.003 * abs(values[self._path.start] - trail[0])
        while self._radius > tolerance and (
            len(trail) <= patience or trail[-1 - patience] - trail[-1] > worth
        ):
            outlook = self._look()
            if self._cliff:
                self._bisect(outlook, self._cliff)
            else:
                self._advance(outlook)
            self._axes = outlook.reshaped(0.1)
            trail.append(self._record.values[self._centre, 0])

    def _look(self) -> Outlook:
        # Many simulators blow up at a bound. That costs a lone step one point, but a batch a whole round.
        # And a single replication may like a bound that the others would not.
        approach = 1.0 if self._path.slots == 1 and self._record.evaluator.plan.replications else 0.7
        return Outlook(
            self._modeller.through(self.frame, self._centre), self._record, self._rng, 0.0, approach
        )

    def _advance(self, outlook: Outlook) -> None:
        """The classical round: try the model's step. If it fails, repair an unsure model, or else shrink."""
        step, slots = outlook.step, self._path.slots
        unsure = outlook.doubt > 0.2 * outlook.relief
        level = abs(self._record.values[self._centre, 0])
        if step.length < 0.5 and step.gain + outlook.gain_error <= 1e-4 * level and self._radius < 0.1:
            self._record.evaluator.settled = True
        above_round_off = step.gain > 1e-14 * level
        worthwhile = above_round_off and (step.length > 0.1 or step.gain > outlook.gain_error)
        steps = self._steps(outlook) if worthwhile and not (self._repair and unsure and slots == 1) else []
        points = steps + (outlook.telling(slots - len(steps), steps) if len(steps) < slots else [])
        gains, winner = self._try(outlook, points)

        ratio, error = gains[0] / step.gain if steps else 0.0, outlook.gain_error + outlook.misfit
        best_step = int(gains[: len(steps)].argmax()) if steps else 0
        self._repair = False
        if steps and (ratio > 0.1 or gains[best_step] > 0.1 * step.gain):
            length = np.linalg.norm(steps[best_step])
            self._radius = min(self._radius * np.clip((2 if ratio > 0.7 else 1) * length, 0.5, 4.0), FURTHEST)
            self._tries = 0
        elif (
            steps
            and winner is None
            and step.length > 0.9
            and 8 * error < min(8 * step.gain, step.gain - gains[0])
        ):
            beyond = outlook.model.frame.z(step.u)
            self._cliff = _Cliff(beyond, step.gain / float(np.linalg.norm(beyond - self.frame.centre)))
        elif unsure and self._tries <= self._n:
            self._repair = bool(steps)
        else:
            self._radius *= 0.5 if unsure else float(np.clip(step.length, 0.2, 0.5))
            self._tries = 0

    def _steps(self, outlook: Outlook) -> list[Array]:
        step = outlook.step
        steps = [step.u]
        for length in _OTHER_LENGTHS[: self._path.slots // 4]:
            u = outlook.subproblem.solve(length if length > 1 else length * step.length).u
            if min(np.linalg.norm(u - other) for other in (*steps, 0 * u)) > 0.1 * step.length:
                steps.append(u)
        return steps

    def _explore(self, outlook: Outlook) -> None:
        """On a rough path a failed step says little. Sample where hope is greatest; the radius follows."""
        points = outlook.promising(self._path.slots, 0.1, 2.0)
        _, winner = self._try(outlook, points)
        pace = 0.3 * min(self._path.slots, 2)
        self._radius *= (np.linalg.norm(points[winner or 0]) / 0.6) ** pace
        if winner is not None:
            self._widest = max(self._widest, self._radius)
            return
        verdict, share = outlook.diagnosis()
        self._radius = min(0.97 * self._radius, self._widest)
        if verdict is Verdict.WRONG and self._tries > self._n:
            self._radius, self._tries = self._radius * max(share, 0.5), 0

    def _bisect(self, outlook: Outlook, cliff: _Cliff) -> None:
        """Feel for the edge, for as long as the gains keep to the slope before it."""
        frame = outlook.model.frame
        points = list(np.outer(np.linspace(0, 1, self._path.slots + 2)[1:-1], frame.u(cliff.beyond)))
        gains, winner = self._try(outlook, points)
        if winner is None:
            cliff.beyond, cliff.chances = frame.z(points[0]), cliff.chances - len(points)
        else:
            expected = cliff.slope * np.linalg.norm(frame.z(points[winner]) - frame.centre)
            cliff.chances -= len(points) / 2 if abs(gains[winner] / expected - 1) < 0.3 else np.inf
        if cliff.chances <= 0:
            self._cliff, self._radius, self._tries = None, self._radius / 2, 0

    def _try(self, outlook: Outlook, points: list[Array]) -> tuple[Array, int | None]:
        """Simulate, and move to the best point if it is better. Returns the gains, and which point won."""
        rows = self._path.simulate([outlook.model.frame.z(u) for u in points])
        merit, values = outlook.step.merit, self._record.values
        gains = np.array(
            [-np.inf if row is None else merit(values[self._centre]) - merit(values[row]) for row in rows]
        )
        self._tries += len(rows)
        self._stalled += len(rows)
        if (row := rows[winner := int(gains.argmax())]) is None or gains[winner] <= 0:
            return gains, None
        self._centre, self._stalled = row, 0
        return gains, winner

    def _outclassed(self, outlook: Outlook, rival: int) -> bool:
        behind = float(np.subtract(*outlook.step.merit(self._record.values[[self._centre, rival]])))
        hope = 5 * max(outlook.relief, outlook.roughness)
        return (behind >= 0 and self._radius < 1e-3) or (behind > hope and self._radius < 0.1)
