"""What columns' names say about them."""

import functools
import re
from collections.abc import Iterable, Sequence

UNITS = r"ms|msec|s|sec|secs|seconds?|min|mins|minutes?|h|hr|hrs|hours?|d|days?"
_IN_A_UNIT = rf"(?: (?:in )?(?:{UNITS}|frames?|h+ mm(?: ss)?))?"
_PLAIN_TIME = re.compile(
    rf"(?:(?:elapsed|rel|relative|acquisition) )?(?:time|times|t|zeit|temps|tiempo|tempo|time ?stamp|time ?point|"
    rf"date ?time|elapsed|position t|hours?|hrs?|minutes|seconds|days?){_IN_A_UNIT}"
    rf"|time (?:since|after|from|post|elapsed)\b.*|time(?:{UNITS})"
    rf"|(?:{UNITS}) (?:since|after|from|post)\b.*|[hd]p[fit]"
)
_OTHER_TIME = re.compile(
    r"(?:(?:real|run|clock|wall|abs|absolute|elapsed|rel|relative|acq|acquisition|experiment|measurement|kinetic) ?time"
    rf"|timeelapsed){_IN_A_UNIT}"
)
_FRAME = re.compile(r"(?:frames?|slices?|time index|cycle|index|image)(?: ?(?:no|nr|num|number|index|id))?")
_COUNTER = re.compile(r"(?:repeat|rep|read|reading|measurement|loop|scan|step)(?: ?(?:no|nr|num|number|index))?")
_TRACK = re.compile(
    r"(?:track|trace|trajectory|particle|spur|piste) ?(?:id|no|nr|number|name|index)?|parent|track ?objects label.*"
)
_PARENT = re.compile(r"(?:parent|mother)(?: ?(?:cell|track))?(?: ?(?:id|no|nr|number|name|index|label))?")
_CELL = re.compile(
    r"(?:cell|zelle|cellule|roi|well|object|nucleus|region|sample)s? ?(?:id|no|nr|number|name|index|label)?"
)
_FIELD = re.compile(
    r"(?:(?:stage |xy )?pos(?:ition)?|field(?: of view)?|fov|site|scene|movie|file|dish|plate|well"
    r"|experiment|replicate) ?(?:id|no|nr|number|name|index)?|group number"
)
_CONDITION = re.compile(
    r"(?:condition|treatment|drug|compound|dose|conc(?:entration)?|genotype|strain|(?:cell )?line|group|batch|day|date"
    r"|construct|mouse|animal|patient|donor)(?: .*)?"
)
_SETTING = re.compile(
    r"(?:temp(?:erature)?|humidity|co 2|o 2|baseline|trend|(?:start|end) time|focus position"
    r"|.*\bincubat(?:or|ion) .*temperature)(?: .*)?|(?:plate|(?:plate )?bar ?code)(?: (?:id|no|nr|number))?"
)
_SIZE, _BRIGHTNESS = re.compile(r"\b(?:area|perimeter|volume)\b"), re.compile(r"\b(?:intensity|mean)\b")
_ID = re.compile(r"id|label|name|variable|series")
_BACKGROUND = re.compile(
    r"(?:^| )(?:back ?ground|b ?ground|backgr?|backgrd|bc?kg(?:r?n?d)?|bgr?n?d?|blank|hintergrund|"
    r"empty (?:well|roi|region|area)|no cell|medi(?:a|um) only)s?(?: |$)"
)
_SUMMARY = re.compile(
    r"(?:grand )?(?:average|avg|mean|median|sum|totals?|sd|std|stdev|std ?dev|sem|se|err|error|min|max)"
    r"(?: (?:of )?(?:all )?cells| all)?|(?:note|comment|remark)s?"
)
_STATISTIC = re.compile(r"average|avg|mean|median|sum|totals?|sd|std?|stdev|dev|sem?|err|error|ci|cv|min|max|n|count")
_UNIT = re.compile(r"[(\[]?(?:[#%]|°C|[µμun]m(?:\^?[23²³])?|px|pixels?|a\.u\.|R[FL]U|counts|sec|min)[)\]]?")
_SPREAD = re.compile(r"\b(?:(?:st|std|standard) ?(?:dev|deviation|err|error)|sd|std|sem?|err|error)(?: img| well)?\b")
_MEASURE = re.compile(
    r"(Area|Mean|Min|Max|StdDev|Mode|Median|IntDen|RawIntDen|X|Y|XM|YM|Perim\.|Major|Minor|Angle)(?:[0-9]+|\(.*\))"
)
_PER_WELL = re.compile(r"dilutions?|sample ids?|layout|content")


@functools.lru_cache(maxsize=4096)
def _words(label: str) -> str:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Za-z])(?=[0-9])", " ", label[:200])
    return " ".join(re.findall(r"[^\W_]+", spaced.casefold())).removeprefix("metadata ")


def _names_time(pattern: re.Pattern[str], label: str) -> bool:
    spellings = label, re.sub(r"([(\[]|::).*", "", label)
    return "°" not in label and any(pattern.fullmatch(_words(each)) for each in spellings)


def is_plain_time(label: str) -> bool:
    return _names_time(_PLAIN_TIME, label)


def is_time(label: str) -> bool:
    """Also such as "realtime", which is the time unless another column is plainly that."""
    return is_plain_time(label) or _names_time(_OTHER_TIME, label)


def mentions_time(label: str) -> bool:
    """Such as "Time_adjusted" or "movietime", which may be the time, or "Rise time", which is not."""
    has_word = any(_PLAIN_TIME.fullmatch(word) or word.endswith("time") for word in _words(label).split())
    return has_word and not (is_frame(label) or is_setting(label) or "lifetime" in _words(label))


def is_frame(label: str) -> bool:
    return bool(_FRAME.fullmatch(_words(label)))


def is_counter(label: str) -> bool:
    """Such as "Repeat", which may number the readings of a well, or its copies."""
    return bool(_COUNTER.fullmatch(_words(label)))


def identity_rank(label: str) -> int:
    """How surely a column names the cell that a row belongs to: 3 for a track, down to 0 for not at all."""
    words = _words(label)
    return next((rank for rank, pattern in ((3, _TRACK), (2, _CELL), (1, _ID)) if pattern.fullmatch(words)), 0)


def is_parent(label: str) -> bool:
    return bool(_PARENT.fullmatch(_words(label)))


def marks_unread(label: str) -> bool:
    return label.upper() in ("MDV", "EVID")


def is_field(label: str) -> bool:
    """Whether a column says where, or in which experiment, a cell was filmed."""
    return bool(_FIELD.fullmatch(_words(label)))


def is_condition(label: str) -> bool:
    return bool(_CONDITION.fullmatch(_words(label)))


def is_label(label: str) -> bool:
    """Whether it names something that each cell has one of."""
    return is_condition(label) or is_field(label) or bool(_PER_WELL.fullmatch(_words(label)))


def is_setting(label: str) -> bool:
    """What an instrument writes beside the wells, such as "T° 600" or "Baseline"."""
    return bool(_SETTING.fullmatch(_words(label)) or re.match(r"(?i)t ?(?:[°º\ufffd]|[(\[].?c[)\]])", label))


def names_one_cell(label: str) -> bool:
    """Such as "Cell 3" or "Mean1"."""
    return bool(re.search(r"[0-9](?![0-9]* ?%)", label)) and not is_time(label)


def is_channel(label: str) -> bool:
    return _words(label) in ("channel", "ch", "reporter")


def is_background(label: str) -> bool:
    words = _words(label)
    return bool(_BACKGROUND.search(words)) and not re.search(r"subtract|correct|minus|less", words)


def is_summary(label: str) -> bool:
    return bool(_SUMMARY.fullmatch(_words(label)))


def list_averages(labels: Sequence[str], cells: Sequence[str]) -> list[str]:
    """Such as "GFP mean" or "St Dev" beside numbered `cells`, which do not have that word themselves."""
    common = {word for cell in cells for word in _words(cell).split()}
    return [label for label in labels if any(map(_STATISTIC.fullmatch, set(_words(label).split()) - common))]


def list_spreads(labels: Sequence[str]) -> list[str]:
    """Such as "B2 (Std Err)" beside "B2", "SD B2" beside "Mean B2", or "St Dev" alone."""

    def stem(label: str) -> tuple[str, ...]:
        return tuple(word for word in _SPREAD.sub("", _words(label)).split() if not _STATISTIC.fullmatch(word))

    plain = {(), *(stem(label) for label in labels if not _SPREAD.search(_words(label)))}
    return [
        label for label in labels if _SPREAD.search(_words(label)) and stem(label) in plain and not measure_of(label)
    ]


def ends_as_spread(label: str) -> bool:
    """As "B2 SD" does, and "Std 1", which is a standard, does not."""
    return any(match.end() == len(_words(label)) for match in _SPREAD.finditer(_words(label)))


def are_units(labels: Iterable[object]) -> bool:
    return all(label is None or _UNIT.fullmatch(str(label)) for label in labels)


def is_size(label: str) -> bool:
    return bool(_SIZE.search(_words(label)))


def is_brightness(label: str) -> bool:
    return bool(_BRIGHTNESS.search(_words(label))) and not is_size(label)


def measure_of(label: str) -> str | None:
    """Which of Fiji's measurements a column such as "Area1" or "Mean(roi)" holds."""
    match = _MEASURE.fullmatch(label)
    return match[1] if match else None
