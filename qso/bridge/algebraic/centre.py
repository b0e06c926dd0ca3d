"""Find feasible points of the whole model, in which the outputs are free: a start, and one deep inside."""

from collections.abc import Iterator

import casadi
import numpy as np

from qso.bridge.algebraic.compiled import column, value_at
from qso.bridge.algebraic.model import Infeasible, Model
from qso.bridge.algebraic.parametric import Parametric
from qso.core.arrays import Array, Mask
from qso.core.errors import ProblemError, listed

_GUESSED = 1e-3  # the weight of a start that is not the user's, and of the variables that need not stay
_RESTARTS = 6  # random ones, before a model counts as infeasible
_REACH = 4.0  # sizes: how far a link goes in a direction in which nothing limits it
_BARRIER = 0.01  # the weight of all limits together: the centre moves off a face by little more than it must
_LEAST_EXTENT = 1e-3  # of a link's size


class Projection:
    """On the model's feasible set, in a weighted norm."""

    def __init__(self, model: Model) -> None:
        self._model, variables = model, model.variables
        self._variables = variables
        target, weights = (casadi.SX.sym(name, len(variables)) for name in ("target", "weights"))
        distance = casadi.dot(weights, ((variables.body - target) / column(variables.size)) ** 2)
        self._program = Parametric(variables.bounds, casadi.vertcat(target, weights), distance, model.rows)

    def nearest_to_the_start(self) -> Array:
        """The outputs' initial values count for little, since the simulator will overrule them."""
        model, variables = self._model, self._variables
        chosen = variables.given.copy()
        chosen[model.inputs : len(model.links)] = False
        parameters, tries = np.r_[variables.start, np.where(chosen, 1.0, _GUESSED)], []
        for start in self._starts():
            tries.append(found := self._program.by_ipopt(parameters, start))
            if found.feasible:
                return np.clip(found.z, variables.lower, variables.upper)
        z = min(tries, key=lambda found: found.violation).z
        values, rows = value_at(model.rows.body, variables.body, z), model.rows
        if undefined := list(rows.names[~np.isfinite(values)]):
            raise ProblemError(
                f"{listed(undefined, 5)} cannot be evaluated at the initial values; give the variables "
                "initial values or bounds that keep it defined"
            )
        worst = rows.names[np.argmax(np.abs(values - np.clip(values, rows.lower, rows.upper)) / rows.size)]
        raise Infeasible(
            f"whatever the outputs, no point was found that meets the constraints; the nearest misses {worst}"
        )

    def centre(self, feasible: Array, spanned: Mask) -> Array:
        """A point off all limits, near the mean of the points at which the `spanned` links are extreme."""
        variables, points = self._variables, [feasible]
        for i in np.flatnonzero(spanned):
            axis = np.arange(len(variables)) == i
            reach = _REACH * max(variables.size[i], abs(feasible[i])) * axis
            weights = np.where(axis, 1.0, _GUESSED / len(variables))
            for target in feasible - reach, feasible + reach:
                found = self._program.by_ipopt(np.r_[target, weights], feasible)
                points += [found.z] * found.feasible
        mean, extents = np.mean(points, axis=0), np.ptp(points, axis=0) / variables.size
        weights, links = np.ones(len(variables)), np.flatnonzero(spanned)
        limits = 1 + len(variables) + len(self._model.rows)
        weights[links] = limits / _BARRIER / np.maximum(extents[links], _LEAST_EXTENT) ** 2
        barrier = 1 / (2 * weights.max())  # the program divides its objective by its greatest curvature
        options = {"mu_target": barrier, "mu_init": max(barrier, 0.1), "nlp_scaling_method": "none"}
        found = self._program.by_ipopt(np.r_[mean, weights], mean, **options)
        return found.z if found.feasible else feasible

    def _starts(self) -> Iterator[Array]:
        """The model's own, and then ever further from it."""
        variables, rng = self._variables, np.random.default_rng(0)
        yield variables.start
        for spread in np.geomspace(0.1, 10, _RESTARTS):
            moved = variables.start + spread * variables.size * rng.standard_normal(len(variables))
            yield np.clip(moved, variables.lower, variables.upper)
