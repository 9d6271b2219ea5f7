"""Times that are written with words or in a local form: 30 min, 1 h 30 min, 2:00 PM, 20/03/2021 10:00."""

import datetime
import re
from collections.abc import Sequence

import numpy as np

from ...errors import DataError
from .tokens import Kind, classify
from .vocabulary import UNITS

_NUMBER_AND_UNIT = re.compile(rf"(?:t ?=? ?)?([+-]?[0-9][0-9.,]*) ?({UNITS})?", re.IGNORECASE)
_PART = re.compile(rf"([0-9]+(?:[.,][0-9]+)?) ?({UNITS}|m)(?![a-z])", re.IGNORECASE)
DURATION = re.compile(rf"(?:[0-9]+(?:[.,][0-9]+)? ?(?:{UNITS}|m)(?![a-z]) ?){{1,5}}", re.IGNORECASE)
_TIME_OF_DAY = r"([0-9]{1,2}):([0-9]{2})(?::([0-9]{2}(?:[.,][0-9]+)?))?"
_HALF_OF_DAY = r"\s?([AP])\.? ?M\.?"
_TWELVE_HOUR = re.compile(_TIME_OF_DAY + _HALF_OF_DAY, re.IGNORECASE)
_LOCAL_DATE = re.compile(
    rf"([0-9]{{1,4}})[./-]([0-9]{{1,2}})[./-]([0-9]{{1,4}}),? +{_TIME_OF_DAY}(?:{_HALF_OF_DAY})?", re.IGNORECASE
)
_LONGEST = 60  # characters
_DATE_ORDERS = (2, 1, 0), (2, 0, 1), (0, 1, 2)  # the places of year, month and day
_LONGEST_PAUSE = 20 * 24  # hours


def is_written_time(text: str) -> bool:
    """Whether it can be nothing but a time."""
    if len(text) > _LONGEST or not text[:1].isdecimal():
        return False
    is_duration = DURATION.fullmatch(text) and not re.fullmatch(r"[0-9.,]+ ?m", text, re.IGNORECASE)  # 5 M is a dose
    return bool(is_duration or _TWELVE_HOUR.fullmatch(text) or _LOCAL_DATE.fullmatch(text))


def looks_like_stamp(text: str) -> bool:
    return bool(_NUMBER_AND_UNIT.fullmatch(text)) or is_written_time(text)


def has_half_of_day(text: str) -> bool:
    return bool(_TWELVE_HOUR.fullmatch(text))


def parse_times(labels: Sequence[str], name: str) -> tuple[np.ndarray, Kind]:
    """Numbers in their own unit if all have the same, and otherwise hours. NaN for any that is unlike most."""
    with_unit = list(filter(None, map(_NUMBER_AND_UNIT.fullmatch, labels)))
    if len(with_unit) == len(labels) and len({_find_hours(match[2]) for match in with_unit}) == 1:
        numbers = [match[1] for match in with_unit]
        mark = "," if any(re.search(r",(?![0-9]{3}$)", each) for each in numbers) else "."
        return np.array([classify(each, mark)[1] for each in numbers]), Kind.NUMBER
    form = max(DURATION, _TWELVE_HOUR, _LOCAL_DATE, key=lambda each: sum(map(bool, map(each.fullmatch, labels))))
    matches = [form.fullmatch(label) for label in labels]
    fitting = list(filter(None, matches))
    hours = np.full(len(labels), np.nan)
    fits = [match is not None for match in matches]
    if form is _LOCAL_DATE:
        hours[fits] = _parse_dates(fitting, name)
        return hours, Kind.DATE
    hours[fits] = [_add_parts(x[0]) if form is DURATION else _hour_of_day(*x.groups()) for x in fitting]
    return hours, Kind.CLOCK


def _find_hours(unit: str | None) -> float | None:
    """How long one of a unit is."""
    if unit is None:
        return None
    lengths = {"ms": 1 / 3_600_000, "s": 1 / 3600, "m": 1 / 60, "h": 1.0, "d": 24.0}
    return next(hours for start, hours in lengths.items() if unit.lower().startswith(start))


def _add_parts(duration: str) -> float:
    return sum(float(number.replace(",", ".")) * (_find_hours(unit) or 0) for number, unit in _PART.findall(duration))


def _hour_of_day(hour: str, minute: str, second: str | None, half: str | None) -> float:
    hours = int(hour) % 12 + 12 * (half.upper() == "P") if half else int(hour)
    return hours + int(minute) / 60 + float((second or "0").replace(",", ".")) / 3600


def _parse_dates(dates: list[re.Match[str]], name: str) -> np.ndarray:
    options = [hours for order in _DATE_ORDERS if (hours := _hours_since_1970(dates, order)) is not None]
    if not options:
        return np.full(len(dates), np.nan)
    # A movie has no pause of a month, so a reading of the dates that needs one is the wrong one.
    options = [hours for hours in options if np.diff(np.sort(hours)).max(initial=0) < _LONGEST_PAUSE] or options
    if any(not np.allclose(hours - hours[0], options[0] - options[0][0]) for hours in options):
        raise DataError(
            f"the dates in {name!r}, such as {dates[0][0]!r}, may have the day or the month first. Write 2024-01-31."
        )
    return options[0]


def _hours_since_1970(dates: list[re.Match[str]], order: tuple[int, int, int]) -> np.ndarray | None:
    """None if the dates cannot be in that order."""
    hours = []
    for match in dates:
        year, month, day = (int(match[place + 1]) for place in order)
        try:
            midnight = datetime.datetime(year + 2000 * (year < 100), month, day)
        except ValueError:
            return None
        hours.append(classify(midnight, ".")[1] + _hour_of_day(*match.groups()[3:]))
    return np.array(hours)
