"""After a calibration's search: the errors of its parameters, and why they may mislead."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy.linalg import null_space
from scipy.special import chdtrc

from qso.core.arrays import Array
from qso.core.errors import listed
from qso.core.observations import Observations
from qso.core.result import Calibration, Result
from qso.numerics.least_squares import autocorrelation, inverse_of
from qso.numerics.space import Space
from qso.solvers.neighbours import with_choices_held
from qso.solvers.protocol import Asking
from qso.solvers.samples import Samples
from qso.solvers.search import Requests, Search
from qso.solvers.store import VALIDATION
from qso.solvers.trust.slopes import Slopes, difference_points, differenced, slopes_at

_AT_A_BOUND = 1e-3  # scales
_INVOLVED = 0.2  # of a unit step along a flat direction, by which a variable moves
_MISFIT = 0.01  # the level of the χ² test of the stated deviations
_CORRELATED, _SIGNIFICANT = (
    0.3,
    2.5,
)  # residuals above this, and so many of its errors, bias errors by a third
_EXACT = 1e-5  # of the observations' size: smaller residuals are round-off, whose pattern means nothing
_UNFINISHED = 2.0  # standard errors, between the answer and the least squares
_OWN_VARIANCE = 0.25  # of the residuals' variance, which is the observations' however noisy the simulator is


def calibrated(
    result: Result, search: Search, space: Space, simulate: Callable[[Requests], Asking[None]] | None
) -> Asking[Calibration]:
    """With `simulate` it may spend simulations on differences."""
    problem, x, observations = search.problem, result.x, search.problem.observations
    assert observations
    space, n = with_choices_held(problem, space, x), x.size
    room = np.minimum(x - problem.lower, problem.upper - x)
    at_bounds = np.flatnonzero(space.basis.any(axis=1) & (room <= _AT_A_BOUND * space.scale_at(x))).tolist()
    unknown = Calibration(
        **vars(result), errors=np.full(n, np.nan), correlation=np.full((n, n), np.nan), at_bounds=at_bounds
    )
    if not space.dimension:
        return unknown

    def residuals(y: Array) -> Array:
        return observations.residuals(search.functions.layout.indexed(y))

    at_the_answer = observations.residuals(result.outputs)
    slopes = slopes_at(Samples(search, space, search.path_length), x, lambda y: -residuals(y))
    if simulate:
        points = difference_points(space, x, slopes)
        yield from simulate([(point, VALIDATION) for point in points])
        rows = [
            (point, residuals(y))
            for point in points
            if (y := search.store[point].outputs.get(VALIDATION)) is not None
        ]
        xs, values = map(np.array, zip((x, at_the_answer), *rows, strict=True))
        slopes = min(
            filter(None, [slopes, differenced(space.z(xs), -values)]),
            key=lambda own: own.relative_error,
            default=None,
        )
    if slopes is None:
        return replace(
            unknown, warnings=["too few simulations lie near the answer for errors; raise the budget"]
        )
    fresh = [residuals(y) for r, y in search.store[x].outputs.items() if r >= VALIDATION and y is not None]
    return _with_errors(
        unknown,
        search,
        space,
        _Fit(observations, at_the_answer, np.array(fresh) if len(fresh) > 1 else None, slopes),
    )


def _with_errors(result: Calibration, search: Search, space: Space, fit: "_Fit") -> Calibration:
    problem, x, inverse = search.problem, result.x, fit.inverse
    free, scale, tangent = space.basis.any(axis=1), space.scale_at(x), space.tangent(x)
    step = np.zeros(space.dimension) if problem.constraints else fit.step(_active_faces(space, x))
    variances, warnings = fit.variances(step)
    of_the_data = tangent @ (inverse.matrix * variances) @ inverse.matrix.T @ tangent.T
    # Along a flat direction the truth may lie a whole scale away.
    others = (
        np.outer(step, step) + fit.noise(search.nfev / (space.dimension + 2)) + inverse.flat @ inverse.flat.T
    )
    errors = np.sqrt(np.diag(covariance := of_the_data + tangent @ others @ tangent.T))

    flat, unsure = (
        np.linalg.norm(tangent @ own, axis=1) > _INVOLVED * scale for own in (inverse.flat, inverse.unsure)
    )
    too_wide = (errors > np.maximum(np.abs(x), np.where(space.log, 0, scale))) | (
        4 * errors > problem.upper - problem.lower
    )
    known, undetermined = free & ~flat & (errors > 0), flat | (free & too_wide)
    with np.errstate(all="ignore"):
        correlation = np.where(np.outer(known, known), covariance / np.outer(errors, errors), np.nan).clip(
            -1, 1
        )
    if (
        known & (np.abs(tangent @ step) > _UNFINISHED * np.sqrt(np.diag(of_the_data)))
    ).any() and not fit.is_exact(step):
        warnings.append("the errors come more from the search than from the data; raise the budget")
    if search.plan.stochastic and fit.replications is None:
        warnings.append("without a validation, the errors allow for the simulator's noise only roughly")

    names = np.array(list(problem.variables or (f"x[{i}]" for i in range(x.size))))
    about = {
        "the data do not determine {}": undetermined,
        "the simulations are too few or too rough for good errors of {}, which may not be determined": unsure
        & ~undetermined,
        "a bound holds {}, so the best fit may lie beyond it": result.at_bounds,
    }
    return replace(
        result,
        errors=np.where(flat, np.inf, np.where(free, errors, np.nan)),
        correlation=correlation,
        undetermined=np.flatnonzero(undetermined).tolist(),
        warnings=[
            *(
                text.format(listed(names[which].tolist()))
                for text, which in about.items()
                if names[which].size
            ),
            *warnings,
            *fit.correlated(step),
        ],
    )


class _Fit:
    """Residuals are over their scales, and steps in the solver's coordinates."""

    def __init__(
        self,
        observations: Observations,
        residuals: Array,
        replications: Array | None,
        slopes: Slopes,
    ) -> None:
        self._observations, self._residuals, self.replications = observations, residuals, replications
        self._jacobian, self.inverse = slopes.jacobian, inverse_of(slopes.jacobian, slopes.uncertainty)
        numbers = np.repeat(range(len(observations.series)), [own.values.size for own in observations.series])
        self._series = [
            own
            for i in range(len(observations.series))
            if (own := np.flatnonzero(numbers[observations.counted] == i)).size
        ]

    def step(self, faces: Array) -> Array:
        """Gauss and Newton's, along these faces: how far the answer is from the least squares."""
        ways = null_space(
            np.vstack([faces, self.inverse.flat.T, self.inverse.unsure.T, np.zeros(faces.shape[1])])
        )
        return ways @ np.linalg.pinv(self._jacobian @ ways) @ self._residuals

    def variances(self, step: Array) -> tuple[Array, list[str]]:
        """Of the observations. Each series has its own, unless the residuals bear out its sigma."""
        squares, count = (self._residuals - self._jacobian @ step) ** 2, self._residuals.size
        freedom = count - (step.size - self.inverse.flat.shape[1])
        variances, absolute = np.ones(count), self._observations.absolute
        if freedom < 1:
            too_few = "there are no more observations than parameters, so errors need sigma"
            return (variances, []) if absolute else (np.nan * variances, [too_few])
        noise = (
            0 * squares
            if self.replications is None
            else self.replications.var(axis=0, ddof=1) / len(self.replications)
        )
        # A series too short to show its own variance shares that of all.
        for own in [np.arange(count), *(own for own in self._series if own.size * freedom >= 5 * count)]:
            total = squares[own].mean() * count / freedom
            variances[own] = max(total - noise[own].mean(), _OWN_VARIANCE * total)
        if not absolute:
            return variances, []
        if chdtrc(freedom, freedom * variances.mean()) >= _MISFIT:
            return np.ones(count), []
        misfit = f"the residuals are {np.sqrt(variances.mean()):.2g} times sigma, so the errors are widened"
        return np.maximum(variances, 1.0), [misfit]

    def noise(self, paths: float) -> Array:
        """The covariance that the simulator's noise gives an answer from so many sample paths."""
        if self.replications is None:
            return np.zeros((self._jacobian.shape[1],) * 2)
        return np.atleast_2d(np.cov(self.inverse.matrix @ self.replications.T)) / paths

    def is_exact(self, step: Array) -> bool:
        size = np.linalg.norm(
            (self._observations.values / self._observations.scales)[self._observations.counted]
        )
        return bool(np.linalg.norm(self._residuals - self._jacobian @ step) <= _EXACT * size)

    def correlated(self, step: Array) -> Iterator[str]:
        observations, residuals = self._observations, self._residuals - self._jacobian @ step
        keys = (
            np.arange(residuals.size)
            if observations.keys is None
            else np.tile(observations.keys, len(observations.series))[observations.counted]
        )
        names = [
            series.name
            for series, own in zip(observations.series, observations.split(observations.counted), strict=True)
            if own.any()
        ]
        for name, own in zip(names, self._series, strict=True) if not self.is_exact(step) else ():
            rho = min(autocorrelation(residuals[own[np.argsort(keys[own], kind="stable")]]), 0.99)
            if rho > max(_CORRELATED, _SIGNIFICANT / np.sqrt(own.size)):
                of, factor = f" of {name}" * bool(name), np.sqrt((1 + rho) / (1 - rho))
                yield (
                    f"neighbouring residuals{of} are correlated ({rho:.2f}), so the errors are too small by "
                    f"a factor of about {factor:.2g}; the model may miss something"
                )


def _active_faces(space: Space, x: Array) -> Array:
    region = space.region_at(z := space.z(x))
    return region.faces[region.slack(z) <= _AT_A_BOUND]
