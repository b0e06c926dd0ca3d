"""Dates and times as people and loggers write them, in seconds. What reads in two ways is refused."""

import itertools
import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, date, datetime

from qso.core.errors import ProblemError

_CLOCK = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?(?: ?([ap])m)?", re.IGNORECASE)
_DATE = re.compile(
    r"\d{1,4}([-/.])\d\d?\1\d{1,4}(?![\d.]\d)"
    r"|\d\d?[-. ]+[A-Za-z]{3,9}[-., ]+\d\d|[A-Za-z]{3,9}\.? \d\d?,? \d{4}"
)
_DAYS = (
    *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d"),
    *(
        day + year
        for day in (
            "%d.%m.",
            "%d/%m/",
            "%m/%d/",
            "%d-%m-",
            "%m-%d-",
            "%d-%b-",
            "%d %b ",
            "%d %B ",
            "%b %d ",
            "%B %d ",
        )
        for year in ("%Y", "%y")
    ),
)
_TIMES = (" %H:%M", " %H:%M:%S", " %H:%M:%S.%f", "", " %I:%M %p", " %I:%M:%S %p")
_YEARS = range(1000, 3000)


def is_date(text: str) -> bool:
    return bool(_DATE.match(text))


def is_clock(text: str) -> bool:
    """Hours and minutes, with or without seconds."""
    return bool(_CLOCK.fullmatch(text))


def timestamp(moment: date) -> float:
    """Seconds since 1970. Without a time zone it counts as UTC, so that no clock change moves it."""
    if not isinstance(moment, datetime):
        moment = datetime(moment.year, moment.month, moment.day)
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def read_times(cells: Sequence[tuple[int, str]], date_format: str | None = None) -> list[float]:
    """Of cells with their line numbers: seconds since 1970, or for times without a date since 0:00."""
    if date_format:
        return [_in_format(line, cell, date_format) for line, cell in cells]
    if is_clock(cells[0][1]):
        return [_clock_seconds(line, cell) for line, cell in cells]
    readings: dict[str, list[float]] = {day: [] for day in _DAYS}
    for line, cell in cells:
        found = {day: seconds for day in readings if (seconds := _on_day(cell, day)) is not None}
        if not found:
            raise ProblemError(
                f"line {line}: {cell[:40]!r} is no date like those above it; mend it, or set date_format"
            )
        readings = {day: readings[day] for day in found}
        for day, seconds in found.items():
            readings[day].append(seconds)
    for one, other in itertools.pairwise(readings):
        for (line, cell), a, b in zip(cells, readings[one], readings[other], strict=True):
            if a != b:
                time = next(time for time in _TIMES if _parsed(_tidy(cell), one + time))
                raise ProblemError(
                    f"line {line}: in {cell!r} the day or the month may come first; "
                    f'set date_format = "{one}{time}" or "{other}{time}"'
                )
    return next(iter(readings.values()))


def _on_day(cell: str, day: str) -> float | None:
    """A spreadsheet leaves out the time at midnight, so only the day's form must stay the same."""
    if day == _DAYS[0]:
        with suppress(ValueError):
            return timestamp(datetime.fromisoformat(cell.removesuffix(" UTC")))
    moment = next(filter(None, (_parsed(_tidy(cell), day + time) for time in _TIMES)), None)
    return timestamp(moment) if moment and moment.year in _YEARS else None


def _tidy(cell: str) -> str:
    return " ".join(cell.replace(",", " ").split())


def _parsed(cell: str, form: str) -> datetime | None:
    try:
        return datetime.strptime(cell, form)
    except (ValueError, re.error):
        return None


def _in_format(line: int, cell: str, form: str) -> float:
    day = form.partition(" %H")[0].partition(" %I")[0]
    seconds = timestamp(moment) if (moment := _parsed(cell, form)) else _on_day(cell, day)
    if seconds is None:
        raise ProblemError(f"line {line}: {cell[:40]!r} is not in the date_format, {form!r}")
    return seconds


def _clock_seconds(line: int, cell: str) -> float:
    if not (found := _CLOCK.fullmatch(cell)):
        raise ProblemError(f"line {line}: {cell[:40]!r} is no time such as 13:05")
    hours = int(found[1]) % 12 + 12 * (found[4].lower() == "p") if found[4] else int(found[1])
    return 3600 * hours + 60 * int(found[2]) + float((found[3] or "0").replace(",", "."))
