"""A semismooth Newton method for the mixed complementarity problem (thesis §4.1.2 and §4.2).

It finds z in a box with Fᵢ(z) ≥ 0 where zᵢ is at its lower bound, Fᵢ(z) ≤ 0 where it is at its upper
bound, and Fᵢ(z) = 0 in between. Each iteration searches along the Newton direction of ψ(z) = 0, then
along ever more damped ones, and at last along the gradient of the merit function.

Every shift δ of the Jacobian is read as a change of the problem, from F(z) to F(z) + δ(z − zₖ). The
shifted step is Newton's own for that problem, so it descends on that problem's merit. This lets the
iterates leave a maximum, which they could never do while Ψ itself had to fall.
"""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
from scipy import sparse

from qso.core.arrays import Array, Mask
from qso.nlp.fischer import Residual, residual
from qso.nlp.linear import LEAST_SHIFT, Factoriser

_MEMORY = 10  # a step has to beat the worst of this many iterates
_ARMIJO = 1e-4
_HALVINGS = 5  # before more damping is tried in place of a shorter step
_DAMPINGS = 10
_FIRST_DAMPING = 1e-2
_FIRST_SMOOTHING, _LAST_SMOOTHING = 1e-2, 1e-40
_LONGEST_STEP = 3.0  # relative to each variable, or to 1
_PATIENCE = 30  # iterations in which Ψ must fall by a fifth


@dataclass(frozen=True)
class State:
    """F at z. An optimisation problem adds its objective, for the merit function."""

    z: Array
    f: Array
    objective: float = 0.0
    gradient: Array | float = 0.0


S = TypeVar("S", bound=State)


@dataclass(frozen=True)
class System(Generic[S]):
    lower: Array
    upper: Array
    evaluate: Callable[[Array], S | None]
    """None where F is not defined."""
    jacobian: Callable[[S], sparse.coo_array]
    primal: int | None = None
    """For KKT conditions: how many variables come before the multipliers. Only they stay inside the box."""

    @property
    def is_primal(self) -> Mask:
        return np.arange(self.lower.size) < (self.primal or self.lower.size)

    def error(self, state: State) -> float:
        """The natural residual ‖z − π(z − F)‖∞, in a form that does not round F away beside a large z."""
        return float(np.abs(np.clip(state.f, state.z - self.upper, state.z - self.lower)).max())


def iterate(system: System[S], start: S, gamma: float = 0.0) -> Iterator[S]:
    """The iterates after `start`, for as long as they make headway. The caller says when they are good."""
    newton = _Newton(system, gamma)
    state = newton.with_multipliers(start)
    while following := newton.step(state) or newton.retreat():
        yield (state := following)


class _Newton(Generic[S]):
    def __init__(self, system: System[S], gamma: float) -> None:
        self._system, self._gamma, self._primal = system, gamma, system.is_primal
        self._factoriser = Factoriser(system.primal)
        self._recent: deque[tuple[float, float]] = deque(maxlen=_MEMORY)
        self._damping, self._smoothing = _FIRST_DAMPING, _FIRST_SMOOTHING
        self._careful = False
        self._foothold: tuple[S, float] | None = None
        self._record, self._waited = np.inf, 0
        # Damped multipliers let x miss each constraint a little, which adds up along a chain of them.
        self._damped = np.where(self._primal, 1.0, 10 / max(10, (~self._primal).sum()))

    def with_multipliers(self, state: S) -> S:
        """Least-squares multipliers, if they help. With none, the first Hessian ignores the constraints."""
        if self._primal.all():
            return state
        psi = self._residual(state)
        diagonal, right = psi.newton_equation()
        shift = np.where(self._primal, 1.0, LEAST_SHIFT)
        if factorised := self._factoriser.regularised(self._system.jacobian(state), diagonal + shift):
            trial = self._system.evaluate(state.z + factorised[0](right * self._primal) * ~self._primal)
            if trial and self._residual(trial).merit < psi.merit:
                return trial
        return state

    def step(self, state: S) -> S | None:
        psi = self._sharpened(state)
        self._waited += 1
        if psi.merit < 0.8 * self._record:
            self._record, self._waited = psi.merit, 0
        if self._waited > _PATIENCE:
            return None
        jacobian = self._system.jacobian(state)
        self._recent.append((psi.merit, _blend(psi.merit, state, self._gamma)))
        return self._newton_step(state, psi, jacobian) or self._gradient_step(state, psi, jacobian)

    def retreat(self) -> S | None:
        """Once: go back to the last smoothed problem that was solved, and sharpen it more slowly."""
        if self._careful or not self._foothold:
            return None
        (state, self._smoothing), self._careful = self._foothold, True
        self._damping, self._record, self._waited = 0.0, np.inf, 0
        self._recent.clear()
        return state

    def _sharpened(self, state: S) -> Residual:
        """ψ, with its corners rounded less whenever the rounded problem is nearly solved.

        With sharp corners a step does not see a bound until it has crossed it. The smoothing falls
        superlinearly, so that the last steps are those of the semismooth method.
        """
        while True:
            psi = self._residual(state)
            solved = np.abs(psi.value).max() < (1 if self._careful else 4) * np.sqrt(self._smoothing)
            if not solved or self._smoothing < _LAST_SMOOTHING:
                return psi
            self._foothold, self._record = (state, self._smoothing), np.inf
            self._smoothing *= 0.2 if self._careful else min(0.2, self._smoothing**0.2)

    def _newton_step(self, state: S, psi: Residual, jacobian: sparse.coo_array) -> S | None:
        """Ψ or the blend may accept a step, since f has to rise on the way to a feasible point.

        The blend may not raise Ψ above 1, or a falling f would pay for any violation. And so lenient a
        test admits cycles: while Ψ is stuck, Ψ itself has to fall.
        """
        diagonal, right = psi.newton_equation()
        worst = np.max(self._recent, axis=0) if self._waited < _MEMORY else np.array([psi.merit, -np.inf])
        least = LEAST_SHIFT / np.clip(np.abs(state.z), 1.0, 1e4)
        self._damping = min(self._damping, np.sqrt(psi.merit))
        for _ in range(_DAMPINGS):
            damping = least + self._damping * self._damped
            if not (factorised := self._factoriser.regularised(jacobian, diagonal + damping)):
                return None
            solve, shift = factorised
            for halvings, length, trial in self._trials(state, solve(right), _HALVINGS):
                merit = self._residual(trial, (damping + shift) * (trial.z - state.z)).merit
                blend = _blend(merit, trial, self._gamma) if merit <= max(1.0, worst[0]) else np.inf
                if ((merit, blend) < worst - _ARMIJO * length * psi.merit).any():
                    self._damping /= 3 if halvings else 10
                    return trial
            self._damping = max(10 * self._damping, 1e-5 * min(1.0, np.sqrt(psi.merit)))
        return None

    def _gradient_step(self, state: S, psi: Residual, jacobian: sparse.coo_array) -> S | None:
        """Armijo's rule along the projected gradient of the blended merit, or else of Ψ alone."""
        self._damping = _FIRST_DAMPING
        slope = psi.by_z * psi.value + jacobian.T @ (psi.by_f * psi.value)
        for gamma in sorted({self._gamma, 0.0}, reverse=True):
            gradient = (1 - gamma) * slope + gamma * state.gradient
            for _, _, trial in self._trials(state, -gradient, 30):
                rise = _blend(self._residual(trial).merit, trial, gamma) - _blend(psi.merit, state, gamma)
                if rise < min(0.0, _ARMIJO * gradient @ (trial.z - state.z)):
                    return trial
        return None

    def _trials(self, state: S, direction: Array, count: int) -> Iterator[tuple[int, float, S]]:
        """The points of the projected path at which F is defined, each with its halvings and step length."""
        if not np.isfinite(direction).all():
            return
        below, above = self._system.lower - state.z, self._system.upper - state.z
        relative = np.abs(np.clip(direction, below, above)) / np.maximum(1.0, np.abs(state.z))
        longest = 1 / max(1.0, relative[self._primal].max() / _LONGEST_STEP)
        share = 1 - min(0.1, np.sqrt(self._smoothing))  # of the way to a bound, where x log x has no slope
        for halvings in range(count):
            move = (length := longest / 2**halvings) * direction
            move = np.where(self._primal, np.clip(move, share * below, share * above), move)
            if trial := self._system.evaluate(state.z + move):
                yield halvings, length, trial

    def _residual(self, state: S, perturbation: Array | float = 0.0) -> Residual:
        return residual(
            state.z, state.f + perturbation, self._system.lower, self._system.upper, self._smoothing
        )


def _blend(merit: float, state: State, gamma: float) -> float:
    """Equation (14)."""
    return (1 - gamma) * merit + gamma * state.objective
