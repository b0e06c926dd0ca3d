"""Read a study's [calibration] table, and the file of observations that it names."""

from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np

from qso.core.arrays import Array
from qso.core.errors import ProblemError, at, listed, suggest
from qso.core.observations import MOST_OBSERVATIONS, Observations
from qso.formats.dates import read_times, timestamp
from qso.formats.tables import Columns, present, read_columns
from qso.study.schema import CalibrationSection, Document

_USUAL_MARKS = (-99.0, -999.0, -9999.0, -99999.0, -99.9, -999.9, -99.99, -999.99, -9999.9)  # of a gap


def read_observations(document: Document, folder: Path) -> Observations | None:
    if (section := document.calibration) is None:
        return None
    if document.problem.objectives:
        raise ProblemError(
            "problem: a calibration minimises its own sum of squares; remove minimize and maximize"
        )
    file = folder / section.observations
    with at(f"calibration.observations: {section.observations}"):
        columns = _compared_columns(document, section, file)
    stated = {key: _by_series(key, getattr(section, key), list(columns)) for key in ("sigma", "weights")}
    further = [own for given in stated.values() for own in (given or {}).values() if isinstance(own, str)]
    names = list(dict.fromkeys([*columns.values(), *further]))
    with at(f"calibration.observations: {section.observations}"):
        table, keys = _read(file, section, names)
    read = dict(zip(names, table.numbers[:, -len(names) :].T, strict=True))
    observed = {name: _with_gaps(read[column], column, section.missing) for name, column in columns.items()}
    sigma, weights = (
        given and {name: read[own] if isinstance(own, str) else own for name, own in given.items()}
        for given in stated.values()
    )
    with at("calibration", "."):
        if section.key is None or keys is None:
            return Observations.stated(observed, sigma, weights)
        at_keys, dated = _converted(keys, section)
        return replace(
            Observations.stated({section.key: at_keys, **observed}, sigma, weights, section.key), dated=dated
        )


def with_series(document: Document, observations: Observations | None) -> Document:
    """If a program's outputs are matched by a key, they are by default columns of its results."""
    simulator = document.simulator
    if not (observations and observations.key) or simulator.patterns:
        return document
    names = observations.names
    if simulator.protocol == "json" or not simulator.command:
        update: dict[str, Any] = {
            "outputs": simulator.outputs and list(dict.fromkeys([*simulator.outputs, *names]))
        }
    elif isinstance(simulator.series, dict):
        update = {"series": {observations.key: simulator.series.get(names[1])} | simulator.series}
    else:
        given = [simulator.series] if isinstance(simulator.series, str) else simulator.series or []
        update = {"series": list(dict.fromkeys([*given, *names])) if isinstance(given, list) else given}
    return document.model_copy(update={"simulator": simulator.model_copy(update=update)})


def _key_columns(section: CalibrationSection) -> list[str]:
    """Two are a date and a time of day."""
    return section.columns.get(section.key, [section.key]) if section.key else []


def _compared_columns(document: Document, section: CalibrationSection, file: Path) -> dict[str, str]:
    """Output → column. By default, each listed output that has one; or else every other column."""
    if stated := {name: own for name, own in section.columns.items() if name != section.key}:
        for name in (name for name, own in stated.items() if len(own) != 1):
            raise ProblemError(f"columns.{name}: name one column")
        return {name: own[0] for name, own in stated.items()}
    simulator, keys = document.simulator, _key_columns(section)
    series = [simulator.series] if isinstance(simulator.series, str) else simulator.series
    outputs = [
        *(simulator.outputs or simulator.patterns or ()),
        *(series if isinstance(series, list | dict) else ()),
    ]
    if outputs := [name for name in dict.fromkeys(map(str, outputs)) if name != section.key]:
        if not (found := [name for name in present(file, [*keys, *outputs]) if name in outputs]):
            raise ProblemError(
                f'has no column for {listed(outputs)}; name it, as in columns.{outputs[0]} = "Q"'
            )
        return {name: name for name in found}
    if not keys:
        raise ProblemError("its columns cannot be told without a key or simulator.outputs; give either")
    further = [
        given.values() if isinstance(given, dict) else [given] for given in (section.sigma, section.weights)
    ]
    further_names = [own for each in further for own in each if isinstance(own, str)]
    table = read_columns(file, (), (), MOST_OBSERVATIONS, [*keys, *dict.fromkeys(further_names)])
    if not (others := table.other_names[len({*keys, *further_names}) :]):
        raise ProblemError("has no column of observations")
    return {name: name for name in others}


def _by_series(key: str, given: Any, series: list[str]) -> dict[str, Any] | None:
    if given is None:
        return None
    each = given if isinstance(given, dict) else dict.fromkeys(series, given)
    for name, own in each.items():
        if name not in series:
            raise ProblemError(
                f"calibration.{key}.{name}: is not among the observed series; {suggest(name, series)}"
            )
        if type(own) not in (int, float, str):
            raise ProblemError(f"calibration.{key}: give a number or a column's name, or one for each series")
    return each


def _read(
    file: Path, section: CalibrationSection, names: list[str]
) -> tuple[Columns, tuple[Array, bool] | None]:
    """The table, whose last columns are those named; and any keys, with whether they are dates."""
    if len(keys := _key_columns(section)) > 1:
        table = read_columns(file, (), names, MOST_OBSERVATIONS, keys)
        cells = [
            (line, " ".join(row[: len(keys)])) for line, row in zip(table.lines, table.others, strict=True)
        ]
        return table, (np.array(read_times(cells, section.date_format)), True)
    table = read_columns(file, keys, names, MOST_OBSERVATIONS, (), keys, section.date_format)
    if keys and section.unit and keys[0] not in table.times:
        raise ProblemError(
            f"column {keys[0]} holds plain numbers, and unit is for dates and times; remove it"
        )
    return table, (table.numbers[:, 0], table.times.get(keys[0], False)) if keys else None


def _converted(keys: tuple[Array, bool], section: CalibrationSection) -> tuple[Array, bool]:
    """To the simulator's own origin and unit."""
    seconds, dated = keys
    if section.origin is None:
        if dated and section.unit:
            raise ProblemError("origin: missing; give the date and time at which the simulator's key is 0")
        return seconds / (section.unit or 1), dated
    if not (dated and section.unit):
        raise ProblemError('origin: it needs dates in the key\'s column, and a unit such as "min"')
    with at("origin"):
        origin = (
            timestamp(section.origin)
            if isinstance(section.origin, date)
            else read_times([(1, str(section.origin))])[0]
        )
    return (seconds - origin) / section.unit, False


def _with_gaps(values: Array, column: str, missing: float | None) -> Array:
    if missing is not None:
        return np.where(values == missing, np.nan, values)
    marks = np.isin(values, _USUAL_MARKS)
    rest = values[~marks & np.isfinite(values)]
    if marks.any() and rest.size and values[marks].min() < rest.min() - np.ptp(rest):
        raise ProblemError(
            f"calibration.missing: column {column} holds {values[marks].min():g}, which looks like the "
            f"mark of a gap; set missing = {values[marks].min():g}, or missing = nan if it is a real value"
        )
    return values
