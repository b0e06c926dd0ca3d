"""Descent under noise. The models average it out, so the answer is their optimum, not the luckiest point.

Each round samples the centre and a simplex round it. Where it may, it does so on a sample path of
its own, with an intercept of its own in the regression: differences within a round have the benefit
of common random numbers, and the rounds together average over as many paths as the budget allows.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from qso.core.arrays import Array
from qso.core.functions import ProblemFunctions
from qso.driver.evaluator import BudgetSpent
from qso.solvers.trust.descent import FURTHEST
from qso.solvers.trust.geometry import simplex
from qso.solvers.trust.model import Frame, Modeller
from qso.solvers.trust.outlook import Outlook
from qso.solvers.trust.record import Record

_APPROACH = 0.6  # many simulators blow up at a bound, and one such point would swamp an average
_CAUTION = 2.0
_FURTHEST_SCOUT = 6.0
_ROUNDS_AVERAGED = 8  # a round is this many times shorter than the effort that it adds to


def reach(z: Array) -> float:
    """The scale of the variables at z. A search that has gone far shows them larger than they began."""
    return max(1.0, float(np.abs(z).max()) / 4)


@dataclass
class _Champion:
    """An earlier centre that the later ones have yet to beat: a check on the models that needs none."""

    z: Array
    leads: list[float] = field(default_factory=list)  # over the centre, round by round
    values: list[Array] = field(default_factory=list)  # its (f, c)

    def verdict(self, functions: ProblemFunctions) -> bool | None:
        """Whether it is better than the centres that it has met, once that is clear."""
        if (count := len(self.leads)) < 2:
            return None
        if (
            functions.violation(np.mean(self.values, axis=0))
            or sum(self.leads) <= 0
            or count > _ROUNDS_AVERAGED
        ):
            return False
        clear = count >= 3 and np.mean(self.leads) > 2.5 * np.std(self.leads, ddof=1) / math.sqrt(count)
        return True if clear else None


class Averaging:
    def __init__(self, record: Record, frame: Frame, rng: np.random.Generator) -> None:
        self._record, self._frame, self._rng = record, frame, rng
        self._n = frame.centre.size
        self._modeller = Modeller(record)
        self._fixed = record.evaluator.plan.replications
        self._effort = 0.0  # simulations spent while noise was what held the search back
        self._safe = frame.centre
        self._blind = False
        self._gaining: list[bool] = []
        self._blank: list[bool] = []
        self._scouts: list[Array] = []
        self._champion = _Champion(frame.centre)

    def run(self, tolerance: float) -> None:
        while self._frame.radius > tolerance and np.abs(self._frame.centre).max() < FURTHEST:
            before = self._record.evaluator.nfev
            try:
                centre, champion = self._sample()
            except BudgetSpent:
                if len(self._record) > self._n + 2:
                    outlook = self._look()
                    self._recommend(outlook, self._move(outlook))
                raise
            if centre is None:
                self._frame = Frame(self._safe, 0.7 * self._frame.radius, self._frame.axes)
                continue
            if self._blind and self._find_way_out(centre):
                continue
            outlook, self._safe = self._look(), self._frame.centre
            u, self._blind = self._move(outlook), outlook.subproblem.blind
            factor = self._adapt(outlook, self._record.evaluator.nfev - before)
            if self._champion_wins(outlook, centre, champion):
                u, factor = self._frame.u(self._champion.z), 0.3
            self._recommend(outlook, u)
            scouting = not self._scouts  # far out, every other round: there may be better beyond a plateau
            self._scouts = (
                [self._frame.z(scout) for scout in outlook.promising(1, 1.0, 4.0)] if scouting else []
            )
            z = self._record.space.nearest(self._frame.z(u))
            grid = self._record.space.grid(z)
            self._frame = Frame(
                z,
                max(factor * self._frame.radius, grid),
                outlook.reshaped(0.15 * (self._frame.radius > 2 * grid)),
            )

    def _sample(self) -> tuple[int | None, int | None]:
        """Returns the rows of the centre and of the champion."""
        frame, n, batch = self._frame, self._n, self._record.evaluator.plan.batch
        racing = not self._fixed and np.linalg.norm(frame.u(self._champion.z)) > 1e-9
        named = [frame.centre, *[self._champion.z] * int(racing), *self._scouts]
        count = len(named) + n + 1
        length = self._fixed or max(1, int(self._effort / (_ROUNDS_AVERAGED * (n + 2))))
        slots = math.ceil(count * length / batch) * batch  # spare ones go to replications, then to points
        length = self._fixed or slots // count
        count = slots // length - len(named)

        corners = np.vstack([simplex(n, self._rng) for _ in range(math.ceil(count / (n + 1)))])[:count]
        corners = frame.region(self._record.space, _APPROACH).fold(
            corners * self._rng.uniform(0.7, 1, (count, 1))
        )
        path = range(length) if self._fixed else self._record.new_path(length)
        rows = self._record.simulate([*named, *frame.z(corners)], path)
        return rows[0], rows[1] if racing else None

    def _find_way_out(self, centre: int) -> bool:
        """Where all was equally infeasible, go straight to a point of this round that is less so."""
        record = self._record
        violations = [record.evaluator.functions.violation(values) for values in record.values[centre:]]
        if min(violations) < violations[0]:
            z = record.z[centre + int(np.argmin(violations))]
            self._frame = Frame(z, self._frame.radius / 2, self._frame.axes)
            self._modeller, self._blind, self._scouts = Modeller(record), False, []
        return not self._blind

    def _look(self) -> Outlook:
        return Outlook(self._modeller.smoothed(self._frame), self._record, self._rng, _CAUTION, _APPROACH)

    def _move(self, outlook: Outlook) -> Array:
        """The step, cut short if its gain is not resolved; or a known point that is clearly better."""
        step, u = outlook.step, outlook.step.u
        if outlook.subproblem.blind:
            return u
        confidence = step.gain / max(1.5 * outlook.gain_error, 1e-300)
        if confidence < 1 and step.length > 0.3:
            u = outlook.subproblem.solve(max(step.length * confidence, 0.3)).u
        seen = outlook.model.steps[:150]
        points = np.vstack([u, 0 * u, seen[(outlook.region.slack(seen) >= 0).all(axis=1)]])
        _, values, covariance = outlook.forecast(points)
        errors = np.sqrt(np.maximum(np.diag(covariance) + covariance[0, 0] - 2 * covariance[0], 0.0))
        errors[1] = 0.0  # staying needs no evidence
        excess = step.merit.excess(values)
        eligible = (excess <= excess[0]) & (np.linalg.norm(points, axis=1) <= _FURTHEST_SCOUT)
        return points[np.argmin(np.where(eligible, step.merit(values) + 1.5 * errors, np.inf))]

    def _adapt(self, outlook: Outlook, spent: int) -> float:
        """Lengthen the paths while noise hides the step. Returns the factor for the radius.

        The best radius is that at which what a quadratic misses is as large as the noise of the average.
        """
        step, model = outlook.step, outlook.model
        replications = self._record.lengths[model.rows[np.linalg.norm(model.steps, axis=1) < 2]].sum()
        noise = outlook.scatter / math.sqrt(max(replications / (self._n + 2), 1.0))
        travelling = step.gain > 2 * math.hypot(outlook.gain_error, outlook.limit_error) and step.length > 0.9
        self._effort = self._effort * (0.8 if travelling else 1.0) + spent * (noise > 0.3 * outlook.misfit)
        self._note_progress(outlook)
        stranded = model.functions.violation(model.values(step.u)) and self._frame.radius < 0.2
        if outlook.subproblem.blind or stranded:  # nothing in this region is feasible, so look further
            return 1.5 if self._frame.radius < 100 else 1.0
        if travelling:
            return 1.3 if outlook.bend < 0.5 * step.gain else 1.0
        room = self._frame.radius < reach(self._frame.centre)
        self._blank.append(not np.ptp(self._record.y[-self._n - 2 :, model.columns], axis=0).any())
        if any(self._blank[-3:]):  # where whole rounds see no difference, a rare one is no reason to shrink
            return 1.3 if room and self._blank[-1] else 1.0
        # Steps that all paths share are worth a closer look only if they outweigh those of each path's own.
        misfit = outlook.misfit if outlook.misfit > 0.5 * outlook.grain else outlook.bend
        if math.hypot(outlook.bend, misfit) > noise:
            return 0.75 if outlook.bend < 5 * noise else 0.5
        if outlook.relief > (5 if misfit > 0.5 * noise else 30) * outlook.doubt:
            return 0.75
        drowned = outlook.relief < 2 * outlook.doubt and outlook.grain > 0.5 * outlook.scatter
        return 1.2 if room and drowned and outlook.bend < 0.5 * noise else 1.0

    def _note_progress(self, outlook: Outlook) -> None:
        """The search has settled unless round after round finds a clear gain that is not small by now."""
        evaluator, step = self._record.evaluator, outlook.step
        midway = [entry for entry in evaluator.history if entry.nfev <= evaluator.nfev / 4][-1:]
        so_far = abs((midway or evaluator.history)[0].fun - evaluator.history[-1].fun)
        clear = step.gain > max(3 * math.hypot(outlook.gain_error, outlook.limit_error), 1e-3 * so_far)
        self._gaining.append(clear and step.gain > 1e-6 * abs(evaluator.history[-1].fun))
        evaluator.settled = len(self._gaining) >= 3 and not all(self._gaining[-3:])

    def _champion_wins(self, outlook: Outlook, centre: int, row: int | None) -> bool:
        if row is not None:
            own, theirs = self._record.values[[row, centre]]
            self._champion.leads.append(float(outlook.step.multipliers @ (theirs - own)))
            self._champion.values.append(own)
        if (verdict := self._champion.verdict(outlook.model.functions)) is not None:
            self._champion = _Champion(self._champion.z if verdict else self._frame.centre)
        return bool(verdict)

    def _recommend(self, outlook: Outlook, u: Array) -> None:
        """The next centre, unless failures or steps in the function make an untried point a gamble."""
        model, y = outlook.model, outlook.model.outputs(u)
        if len(self._record.failed) or outlook.roughness > outlook.scatter:
            points = np.vstack([0 * u, model.steps[:150]])
            ys, values, covariance = outlook.forecast(points)
            merits = outlook.step.merit(values) + 1.5 * np.sqrt(np.maximum(np.diag(covariance), 0.0))
            best = min(range(len(points)), key=lambda i: (model.functions.violation(values[i]), merits[i]))
            if not model.functions.violation(values[best]) or model.functions.violation(model.values(u)):
                u, y = points[best], ys[best]
        x = model.space.x(model.frame.z(u))
        if model.space.integers:
            y = y + model.outputs(model.frame.u(model.space.z(x))) - model.outputs(u)
        if np.isfinite(model.functions.modelled(x, y)).all():
            self._record.evaluator.recommend(x, self._modeller.all_outputs(model, u, y))
