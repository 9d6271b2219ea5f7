"""What one entry of a table is: nothing, a missing reading, a number, a time, or text."""

import datetime
import enum
import math
import numbers
import re
import unicodedata
from typing import Any

from .guards import remove_guards


class Kind(enum.IntEnum):
    EMPTY = 0
    MISSING = 1
    CENSORED = 2  # an instrument's word in place of a reading that was out of its range, or that it rejected
    NUMBER = 3
    CLOCK = 4  # h:mm or h:mm:ss; the value is in hours
    DATE = 5  # the value is in hours since 1970
    TEXT = 6


_MISSING = frozenset(
    "na n/a n.a. nan -nan null none nil nd n.d. missing <na> nat - -- --- . ? \\n – — "  # noqa: RUF001, SIM905
    "#n/a #na #nv #div/0! #value! #num! #ref! #null!".split()
)
_CENSORED = re.compile(
    r"[#*<(\[]?(?:ovr?fl?w?|ovrflo|(?:over|under)[ _-]?(?:flow|range|load|exposed)?|sat\.?|saturat(?:ed|ion)"
    r"|range\?|path\?|out(?: of range)?|oor|too (?:high|low)|(?:above|below) (?:range|limit)"
    r"|invalid|missed|masked)[!*>)\]]?"
    r"|#(?:low|high)|[*+?]{3,}|[<>\u2264\u2265]=? ?(?:[+-]?[0-9][0-9.,]*(?:e[+-]?[0-9]+)?|max|min|[lu]?lo[dq])",
    re.IGNORECASE,
)
_GAP = " '\u2019\u00a0\u202f\u2009"
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))
_EXPONENT = r"(?:[eE][+-]?[0-9]+)?"


def _number_pattern(decimal: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{other}{_GAP}][0-9]{{3}})+"
    return re.compile(rf"[+-]?(?:(?:{grouped}|[0-9]+)(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+){_EXPONENT}")


NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PLAIN = {
    ".": str.maketrans("", "", "," + _GAP),
    ",": str.maketrans(",", ".", "." + _GAP),
}
_SIXTIETHS = r"[0-5]?[0-9](?:[.,][0-9]+)?"
_CLOCK = re.compile(rf"(?:([0-9]{{1,6}})(?: days?,? |\.))?([0-9]{{1,6}}):({_SIXTIETHS})(?::({_SIXTIETHS}))?")
_ISO_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}([ T].*)?")
_EPOCH = datetime.datetime(1970, 1, 1)
_WORKBOOK_EPOCHS = {1900: datetime.datetime(1899, 12, 31), 1904: datetime.datetime(1904, 1, 1)}
_HOUR = datetime.timedelta(hours=1)


def clean(entry: Any) -> Any:
    """Text without padding, invisible marks, or the guards that spreadsheets put round numbers and names."""
    if not isinstance(entry, str):
        return entry
    text = entry.strip()
    if not text.isascii() or text.endswith("\x1a"):
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE)).replace("\u2212", "-").strip()
    if text.startswith('="') and text.endswith('"'):
        return text[2:-1]
    return text[1:] if text.startswith("'") and looks_numeric(text[1:]) else remove_guards(text)


def looks_numeric(text: str) -> bool:
    return any(pattern.fullmatch(text) for pattern in NUMBER.values())


def looks_like_data(text: str) -> bool:
    patterns = *NUMBER.values(), _CLOCK, _ISO_DATE, _CENSORED
    return text.casefold() in _MISSING or any(pattern.fullmatch(text) for pattern in patterns)


def classify(entry: Any, decimal: str) -> tuple[Kind, float]:
    if entry is None or (isinstance(entry, str) and not entry):
        return Kind.EMPTY, math.nan
    if isinstance(entry, str):
        return _classify_text(entry, decimal)
    if isinstance(entry, numbers.Real) and not isinstance(entry, bool):
        value = float(entry)
        return (Kind.MISSING, value) if math.isnan(value) else (Kind.NUMBER, value)
    if isinstance(entry, datetime.timedelta):
        return Kind.CLOCK, entry / _HOUR
    if isinstance(entry, datetime.time):
        return Kind.CLOCK, entry.hour + entry.minute / 60 + (entry.second + entry.microsecond / 1e6) / 3600
    if isinstance(entry, datetime.datetime):
        return _classify_date(entry)
    return Kind.TEXT, math.nan


def _classify_text(text: str, decimal: str) -> tuple[Kind, float]:
    if NUMBER[decimal].fullmatch(text):
        return Kind.NUMBER, float(text.translate(_TO_PLAIN[decimal]))
    if text.casefold() in _MISSING:
        return Kind.MISSING, math.nan
    if _CENSORED.fullmatch(text):
        return Kind.CENSORED, math.nan
    if match := _CLOCK.fullmatch(text):
        days, hours, minutes, seconds = (float((part or "0").replace(",", ".")) for part in match.groups())
        return Kind.CLOCK, 24 * days + hours + minutes / 60 + seconds / 3600
    if _ISO_DATE.fullmatch(text):
        try:
            return _classify_date(datetime.datetime.fromisoformat(text))
        except (ValueError, OverflowError):
            pass
    return Kind.TEXT, math.nan


def _classify_date(moment: datetime.datetime) -> tuple[Kind, float]:
    if moment.tzinfo is not None:
        moment = moment.astimezone(datetime.UTC).replace(tzinfo=None)
    if moment.year in _WORKBOOK_EPOCHS and moment.month <= 2:  # how a workbook holds a duration of a day or more
        return Kind.CLOCK, (moment - _WORKBOOK_EPOCHS[moment.year]) / _HOUR
    return Kind.DATE, (moment - _EPOCH) / _HOUR


def as_label(entry: Any) -> str:
    if isinstance(entry, float) and entry.is_integer():
        return str(int(entry))
    return "" if entry is None else " ".join(str(entry).split())
