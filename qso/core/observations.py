"""Measurements to calibrate against, and how a simulation's outputs are matched to them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from qso.core.arrays import Array, Mask
from qso.core.errors import ProblemError, listed, suggest
from qso.core.outputs import UnusableOutputs
from qso.core.returned import are_names, fields_of, is_data_frame

MATCHED = "at the observations"
"""The name of the series that holds a simulation's values at all the observations' keys."""
MOST_OBSERVATIONS = 100_000

_AT_AN_END = 1e-6  # of the keys' range: so far beyond a series' end is round-off
_DATES_FROM, _DATES_TO = 3e7, 1e11  # seconds since 1970: other keys are more likely elapsed times


@dataclass(frozen=True)
class Series:
    """The observations of one output, or of all if they have no names. NaN is a gap."""

    name: str | None
    values: Array
    scales: Array
    """What each residual is divided by. It is infinite where the weight is 0."""


@dataclass(frozen=True)
class Observations:
    series: tuple[Series, ...]
    key: str | None = None
    """The output that says where each entry of a series belongs. Without one, they are matched in order."""
    keys: Array | None = None
    absolute: bool = False
    """Whether the scales are the observations' standard deviations, and not only in proportion to them."""
    dated: bool = False
    """Whether the keys are seconds since 1970."""

    @classmethod
    def stated(
        cls, observed: Any, sigma: Any = None, weights: Any = None, key: str | None = None
    ) -> "Observations":
        """Several series without `sigma` or `weights` count alike: each is divided by its own spread."""
        columns, keys, dated = _columns("observed", observed), None, False
        if key is not None:
            if key not in columns:
                raise ProblemError(f"key: observed has no {key!r}; {suggest(key, filter(None, columns))}")
            dated = np.asarray(columns[key]).dtype.kind == "M"
            if not np.isfinite(keys := _numbers(f"observed: {key}", columns.pop(key))).all():
                raise ProblemError(f"observed: {key} has a gap, so that row cannot be matched; remove it")
        series = []
        for name, column in columns.items():
            values = _numbers(label := f"observed: {name}" if name else "observed", column)
            if keys is not None and values.size != keys.size:
                raise ProblemError(f"{label} has {values.size} values, but {key} has {keys.size}")
            if np.isinf(values).any() or np.isnan(values).all():
                raise ProblemError(f"{label} must hold finite numbers, with NaN for any gaps")
            spread = float(np.nanstd(values) or np.nanmax(np.abs(values)) or 1.0)
            default = spread if len(columns) > 1 and sigma is None and weights is None else 1.0
            deviations = _of_series("sigma", sigma, name, values, default)
            with np.errstate(divide="ignore"):
                scales = deviations / np.sqrt(_of_series("weights", weights, name, values, 1.0))
            series.append(Series(name, values, scales))
        found = cls(tuple(series), key, keys, sigma is not None and weights is None, dated)
        if not series or not 0 < found.counted.sum() <= MOST_OBSERVATIONS:
            raise ProblemError(f"observed: there must be from 1 to {MOST_OBSERVATIONS} values that count")
        return found

    @classmethod
    def described(cls, facts: Mapping[str, Any]) -> "Observations":
        """From a journal, which has null for what is not finite."""
        series = (
            Series(
                own["name"],
                np.array(own["values"], float),
                np.nan_to_num(np.array(own["scales"], float), nan=np.inf),
            )
            for own in facts["series"]
        )
        keys = None if facts["keys"] is None else np.array(facts["keys"], float)
        return cls(tuple(series), facts["key"], keys, facts["absolute"], facts["dated"])

    @property
    def names(self) -> list[str]:
        """Of the outputs that they need."""
        return list(filter(None, [self.key, *(series.name for series in self.series)]))

    @cached_property
    def values(self) -> Array:
        """Of all series, one after another, as are the `scales` and what is `counted`."""
        return np.concatenate([series.values for series in self.series])

    @cached_property
    def scales(self) -> Array:
        return np.concatenate([series.scales for series in self.series])

    @cached_property
    def counted(self) -> Mask:
        return np.isfinite(self.values) & np.isfinite(self.scales)

    def split(self, values: Array | Mask) -> list[Any]:
        return np.split(values, np.cumsum([series.values.size for series in self.series])[:-1])

    def matched(self, outputs: Any) -> list[float]:
        """One simulation's series, interpolated linearly at the keys. They are never extrapolated."""
        assert self.key
        assert self.keys is not None
        keys, matched = _output(outputs, self.key), []
        if not np.isfinite(keys).all():
            raise UnusableOutputs(f"output {self.key!r} has an entry that is missing")
        if _goes_back(keys):
            raise UnusableOutputs(
                f"output {self.key!r} comes back to earlier values; write one series at a time"
            )
        order, slack = np.argsort(keys, kind="stable"), _AT_AN_END * (np.ptp(keys) or abs(keys[0]))
        outside = (self.keys < keys.min() - slack) | (self.keys > keys.max() + slack)
        for series, counted in zip(self.series, self.split(self.counted), strict=True):
            if (values := _output(outputs, series.name)).size != keys.size:
                raise UnusableOutputs(
                    f"output {series.name!r} has {values.size} entries, but {self.key!r} has {keys.size}"
                )
            if (beyond := self.keys[outside & counted]).size:
                raise UnusableOutputs(self._out_of_range(beyond, keys))
            matched.append(np.where(outside, np.nan, np.interp(self.keys, keys[order], values[order])))
        return np.concatenate(matched).tolist()

    def fitted(self, y: Any) -> Array:
        """The outputs that stand for the `values`."""
        if self.key:
            return _output(y, MATCHED)
        fitted = [_output(y, series.name) for series in self.series]
        for series, own in zip(self.series, fitted, strict=True):
            if own.size != series.values.size:
                what = f" of {series.name}" * bool(series.name)
                raise ProblemError(
                    f"there are {series.values.size} observations{what}, but the simulator gives {own.size} "
                    "values; to match them by time or the like, name a key"
                )
        return np.concatenate(fitted)

    def residuals(self, y: Any) -> Array:
        """Observed less fitted, over the scales, for the observations that count."""
        return ((self.values - self.fitted(y)) / self.scales)[self.counted]

    def sum_of_squares(self, x: Any, y: Any) -> float:
        residuals = self.residuals(y)
        return float(residuals @ residuals)

    def _out_of_range(self, beyond: Array, keys: Array) -> str:
        def shown(key: float) -> str:
            is_date = self.dated and _DATES_FROM < key < _DATES_TO
            return str(np.datetime64(round(key), "s")).replace("T", " ") if is_date else f"{key:.10g}"

        counts_time = self.dated and keys.max() <= _DATES_FROM
        fix = (
            "set origin and unit"
            if counts_time
            else "simulate all of it, remove them, or check the key's unit"
        )
        return (
            f"{beyond.size} observations, such as that at {self.key} = {shown(beyond[0])}, lie outside the "
            f"simulated range, {shown(keys.min())} to {shown(keys.max())}; {fix}"
        )


def _goes_back(keys: Array) -> bool:
    """A key may come twice in a row, at a jump. One that comes again later belongs to another series."""
    return bool(np.unique(keys).size < 1 + np.count_nonzero(np.diff(keys)))


def _output(y: Any, name: str | None) -> Array:
    if name is None:
        if isinstance(y, Mapping) and len(y) > 1 and any(np.ndim(value) for value in y.values()):
            raise ProblemError(
                f"observed: say which of the outputs ({listed(list(y))}) it is, as in {{name: values}}"
            )
        return np.array(list(y.values()) if isinstance(y, Mapping) else y, float).ravel()
    if not hasattr(y, "keys") or name not in y.keys():  # noqa: SIM118 (a named list is no mapping)
        fix = suggest(name, y.keys()) if hasattr(y, "keys") else "have the simulator return them by name"
        raise ProblemError(f"the observations name {name!r}, which is no output; {fix}")
    return np.array(y[name], float, ndmin=1)


def _columns(label: str, given: Any) -> dict[str | None, Any]:
    if is_data_frame(given) and are_names(given.columns):
        named = given.reset_index() if getattr(getattr(given, "index", None), "name", None) else given
        return {str(name): named[name] for name in named.columns}
    if isinstance(given, np.ndarray) and given.dtype.names:
        return {name: given[name] for name in given.dtype.names}
    if isinstance(given, str | bytes) or hasattr(given, "__fspath__"):
        raise ProblemError(f"{label}: give the values themselves, for instance from pandas.read_csv")
    fields = fields_of(given)
    return {None: given} if fields is None else dict(fields.items())


def _numbers(label: str, given: Any) -> Array:
    try:
        if (array := np.asarray(given)).dtype.kind == "M":
            return np.asarray((array.ravel() - np.datetime64(0, "s")) / np.timedelta64(1, "s"))
        if array.dtype.kind in "USmc" or np.squeeze(array).ndim > 1:
            raise ValueError
        if hasattr(given, "isna") or hasattr(given, "mask"):  # pandas, or a masked array
            array = np.where(given.isna() if hasattr(given, "isna") else given.mask, np.nan, array)
        return array.astype(float).ravel()
    except (TypeError, ValueError):
        raise ProblemError(f"{label} must be a sequence of numbers") from None


def _of_series(label: str, given: Any, name: str | None, values: Array, default: float) -> Array:
    """One number for all series, one for each, or one for each observation."""
    if given is None:
        return np.full(values.size, default)
    columns = _columns(label, given)
    if None not in columns and name not in columns:
        raise ProblemError(f"{label}: has nothing for {name or 'the observations'}; give one for each series")
    numbers = _numbers(label, columns[None if None in columns else name])
    if numbers.size not in (1, values.size):
        raise ProblemError(f"{label}: has {numbers.size} values, but there are {values.size} observations")
    numbers = np.where(np.isnan(values), 1.0, numbers)
    if not (np.isfinite(numbers) & (numbers >= 0 if label == "weights" else numbers > 0)).all():
        least = "0 or more" if label == "weights" else "above 0"
        raise ProblemError(f"{label}: every observation needs a finite number that is {least}")
    return numbers
