"""Bound what could still be gained near an answer, from the stored simulations alone.

Models are drawn from the posterior of the fit, and each is minimised. The gain within a radius is
concave in that radius if the problem is convex, so a small region also bounds the gain further out.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np
from scipy.special import ndtri

from qso.core.arrays import Array
from qso.numerics.gaussian_process import Regression, error_draws
from qso.numerics.space import Space
from qso.quadfit import Quadratic
from qso.solvers.neighbours import held, neighbours, with_choices_held
from qso.solvers.samples import Samples
from qso.solvers.search import Search
from qso.solvers.trust import constants as c
from qso.solvers.trust.box import Box
from qso.solvers.trust.failures import FailureModel
from qso.solvers.trust.geometry import permitted_steps
from qso.solvers.trust.global_model import GlobalModel
from qso.solvers.trust.model import LocalModel, ModelFitter, TrustRegion, in_order, local_scale
from qso.solvers.trust.subproblem import Subproblem
from qso.solvers.trust.surrogate import SurrogateFitter


def spread(samples: Samples) -> float:
    """How much the objective differs from the answer's at the stored points round it.

    Those very near it do not count, nor do those beyond the start, where exploration may find huge values.
    """
    best = samples.search.history[-1]
    if not len(samples):
        return 0.0
    distances = np.linalg.norm(samples.z - samples.space.z(best.x), axis=1)
    least = min(c.ELSEWHERE, distances.max())
    most = max(c.NEAR, float(np.linalg.norm(samples.space.z(best.x))), distances[distances >= least].min())
    elsewhere = samples.values[(distances >= least) & (distances <= c.SPREAD_REACH * most), 0]
    return float(np.quantile(np.abs(elsewhere - best.fun), c.SPREAD_QUANTILE))


def upper_bound(samples: Samples, x: Array) -> float | None:
    """At 95%. None if too few different values are known near x, or there are too many variables."""
    search, space, length = samples.search, samples.space, samples.search.path_length
    if not space.dimension:
        return 0.0
    if untried_choices(search, space):
        return None
    if space.choices:
        rest = upper_bound(Samples(search, with_choices_held(search.problem, space, x), length), x)
        return None if rest is None or not len(samples) else max(_gain_of_other_choices(samples, x), rest)
    if (gain := _gain_of_whole_steps(samples, x)) is not None:
        rest = upper_bound(Samples(search, held(search.problem, space, x), length), x)
        return None if rest is None else max(gain, rest)
    if space.dimension > c.MOST_VARIABLES:
        return None
    z, rng = space.z(x), search.generator()
    fitted = (ModelFitter(samples, wary=True).smoothed(region) for region in regions_round(samples, z))
    defined = (model for model in fitted if np.isfinite(model.values(0 * z)).all())
    if length:
        models = list(defined)
    else:  # the widest alone, and a single sample path says nothing of its own bias
        models = [model for model in islice(defined, 1) if np.unique(samples.paths[model.rows]).size > 1]
    if not models:
        return None
    if len(models) > 1:  # on draws of its own, or the choice would favour a lucky bound
        models.sort(key=lambda model: _gains(model, samples, c.DRAWS_TO_CHOOSE, rng).max())
    gains = _gains(models[0], samples, c.PATH_DRAWS if length else c.NOISY_DRAWS, rng)
    bound = float(np.quantile(gains, c.GAP_CONFIDENCE, method="weibull"))
    return bound if np.isfinite(bound) else None


def untried_choices(search: Search, space: Space) -> int:
    """No model can vouch for those."""
    return sum(count - len({x[i] for x in search.store.points}) for i, count in space.choices.items())


def _gain_of_whole_steps(samples: Samples, x: Array) -> float | None:
    """It needs no model if x and all its whole neighbours were simulated on the one sample path."""
    search, length = samples.search, samples.search.path_length
    if not (length and samples.space.integers):
        return None
    points = [search.store[point] for point in [x, *neighbours(samples.space, x)]]
    if not all(set(range(length)) <= point.outputs.keys() for point in points):
        return None
    values = [search.functions(p.x, y) for p in points if (y := p.mean(range(length))) is not None]
    feasible = [float(v[0]) for v in values if not search.functions.violation(v)]
    return feasible[0] - min(feasible) if feasible else 0.0


def _gain_of_other_choices(samples: Samples, x: Array) -> float:
    """Of changing one choice at x, by the model that all share. Those on the one path are known."""
    search, space = samples.search, samples.space
    others = [point for point in neighbours(space, x) if (point != x)[list(space.choices)].any()]
    if length := search.path_length:
        others = [point for point in others if not set(range(length)) <= search.store[point].outputs.keys()]
    if not others:
        return 0.0
    box = Box(search.problem, space, search.generator())
    model = GlobalModel(samples, box, SurrogateFitter(), FailureModel(box.dimension))
    found = model.forecast(np.array([x, *others]))
    reach = ndtri(c.GAP_CONFIDENCE) * c.INFLATION
    gains = (
        found.values[0, 0] - found.values[1:, 0] + reach * np.hypot(found.errors[0, 0], found.errors[1:, 0])
    )
    possible = (search.functions.slack(found.values) >= -reach * found.errors[:, 1:])[1:].all(axis=1)
    return float(np.nanmax(gains[possible], initial=0.0))


def regions_round(samples: Samples, z: Array) -> list[TrustRegion]:
    """Ever smaller ones, for as long as they hold enough points, whose values differ."""
    n, least, regions = z.size, samples.space.grid(z), list[TrustRegion]()
    radius, distances = max(c.NEAR * local_scale(z), least), np.linalg.norm(samples.z - z, axis=1)
    unknown = int((~samples.known_derivatives().all(axis=0)).sum()) if samples.check.is_borne_out() else n
    while radius >= max(least, c.LEAST_GAP_RADIUS):
        near = distances <= radius * (c.GAP_REACH if regions else c.NOISY_REACH)
        if near.sum() < unknown + c.SPARE_POINTS or not np.ptp(samples.values[near], axis=0).any():
            break
        regions.append(TrustRegion(z, radius, np.eye(n)))
        radius /= c.GAP_RADIUS_RATIO
    return regions


def _gains(model: LocalModel, samples: Samples, count: int, rng: np.random.Generator) -> Array:
    """For each of `count` draws, how much lower its objective gets within `NEAR`."""
    region, origin, gains = model.region, 0 * model.region.centre, []
    by_chance = samples.search.store.fails_by_chance()  # then failures mark no limit
    permitted = region.permitted(samples.space) if by_chance else permitted_steps(samples, region, 1.0)
    further = max(c.NEAR * local_scale(region.centre) / region.radius - 1, 0.0)
    for drawn in _draws(model, count, rng):
        subproblem = Subproblem(drawn, permitted)
        step = subproblem.solve()
        lowest = drawn.values(step.u)[0]
        if further and step.length > c.ON_THE_EDGE:
            lowest -= further * 2 * max(drawn.values(subproblem.solve(0.5).u)[0] - lowest, 0.0)
        gains.append(drawn.values(origin)[0] - lowest)
    return np.maximum(gains, 0.0)


def _draws(model: LocalModel, count: int, rng: np.random.Generator) -> Iterator[LocalModel]:
    mean = model.outputs
    each = [
        error_draws(model.sites, fit, model.data[:, own], count, rng)
        if isinstance(fit, Regression)
        else fit.error_draws(count, rng)
        for own, fit in model.fits
    ]
    for errors in zip(*each, strict=True):
        value, jacobian, hessian = (
            c.INFLATION * in_order(model.fits, own) for own in zip(*errors, strict=True)
        )
        drawn = Quadratic(mean.centre, mean.value + value, mean.jacobian + jacobian, mean.hessian + hessian)
        yield replace(model, outputs=drawn)
