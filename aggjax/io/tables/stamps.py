"""A table's time column, as numbers."""

import datetime
import re

import numpy as np

from ...data.setup import Notes
from ...errors import DataError
from . import vocabulary
from .block import Block
from .tokens import Kind, as_label, classify

_LOCAL_DATE = re.compile(
    r"([0-9]{1,4})[./-]([0-9]{1,2})[./-]([0-9]{1,4}),? +([0-9]{1,2}):([0-9]{2})(?::([0-9]{2}))?(?: ?([AP]M))?",
    re.IGNORECASE,
)


def looks_like_stamp(text: str) -> bool:
    return bool(vocabulary.UNIT_SUFFIX.fullmatch(text) or _LOCAL_DATE.fullmatch(text))


def drop_footer(block: Block, key: int) -> Block:
    """Rows of totals or averages are no readings, and nor are rows that hold nothing."""
    grid, rows = block.grid, block.rows
    has_word = (grid.kinds[rows, : key + 1] == Kind.TEXT).any(axis=1)
    sides = [grid.entries[row, : 1 if grid.is_value[row, key] else key + 1] for row in rows[has_word]]
    is_summary = has_word.copy()
    is_summary[has_word] = [any(vocabulary.is_summary(as_label(entry)) for entry in side) for side in sides]
    is_summary &= ~grid.is_value[rows, key] | (is_summary.sum() < len(rows) / 2)
    is_blank = (grid.kinds[rows, key] <= Kind.MISSING) & ~grid.is_value[rows].any(axis=1)
    return block.without(is_summary | is_blank, "a summary")


def read_stamps(block: Block, column: int, scale: float, tracks: np.ndarray | None = None) -> tuple[np.ndarray, bool]:
    """The times, with NaN for none, and whether they are dates. `tracks` says which cell each row is of."""
    grid, rows, notes = block.grid, block.rows, block.ledger.notes
    kinds, times = grid.kinds[rows, column], grid.numbers[rows, column]
    given = kinds >= Kind.NUMBER
    if not given.any():
        raise DataError(f"the time column, {block.name(column)!r}, is empty.")
    if (kinds[given] == Kind.TEXT).all():
        labels = [as_label(entry) for entry in grid.entries[rows[given], column]]
        times[given], kinds[given] = _parse_stamps(labels, block.name(column))
    usual = np.bincount(kinds[given]).argmax()
    odd = given & ((kinds != usual) | ~np.isfinite(times)) & ~((times == 0) & (usual == Kind.CLOCK))
    if odd.any():
        row = rows[np.argmax(odd)]
        raise DataError(
            f"{block.ledger.locate(grid.ids[row, column])} holds {grid.labels(row)[column][:40]!r} where a time is "
            "expected. Times are all numbers, all h:mm:ss, or all dates with a time of day. "
            + ("If it is a footer, delete it." if row > rows[0] else "Choose another column with time=.")
        )
    block.ledger.use(grid.ids[rows, column])
    last = as_label(grid.entries[rows[given][-1], column])
    is_in_hours = usual == Kind.DATE or (usual == Kind.CLOCK and last.count(":") == 2)
    if is_in_hours and np.isclose(1 / scale, [60, 3600], 0.05).any():
        block.ledger.doubt(
            f"Times such as {last!r} are read as hours already, and time_scale divided them by {1 / scale:.4g} too. "
            "For hours, leave time_scale out."
        )
    if usual == Kind.CLOCK:
        notes.append("clock times, with the first field as the unit: 1:30:00 and 1:30 are both 1.5")
        times = _unwrap_midnight(times, notes) if tracks is None else _unwrap_tracks(times, tracks, notes)
    return times, bool(usual == Kind.DATE)


def _passes_midnight(times: np.ndarray, steps: np.ndarray) -> bool:
    """Whether the clock runs back, and only ever by about a day."""
    if not (steps < 0).any() or not np.max(times) < 24:
        return False
    usual = np.median(steps[steps > 0]) if (steps > 0).any() else 0.0
    return bool((steps[steps < 0] + 24 <= min(6, 3 * usual)).all())


def _unwrap_midnight(times: np.ndarray, notes: Notes) -> np.ndarray:
    if not _passes_midnight(times, np.diff(times)):
        return times
    notes.append("the clock passes midnight")
    return times + 24 * np.concatenate([[0], np.cumsum(np.diff(times) < 0)])


def _unwrap_tracks(times: np.ndarray, tracks: np.ndarray, notes: Notes) -> np.ndarray:
    """A track may begin on either day. The movie begins after the longest stretch of the clock with no reading."""
    order = np.argsort(tracks, kind="stable")

    def steps_of(times: np.ndarray) -> np.ndarray:
        return np.diff(times[order])[np.diff(tracks[order]) == 0]

    if not _passes_midnight(times, steps_of(times)):
        return times
    stamps = np.unique(times)
    gaps = np.diff(stamps)
    moved = times + 24 * (times <= stamps[np.argmax(gaps)])
    if (steps_of(moved) < 0).any() or gaps.max() <= 1.5 * np.median(steps_of(moved)):
        raise DataError(
            "the clock passes midnight, and the times fill the whole day, so a track's day cannot be told. Export the "
            "elapsed time, or dates with the times."
        )
    notes.append("the clock passes midnight")
    return moved


def _parse_stamps(labels: list[str], name: str) -> tuple[np.ndarray, Kind]:
    with_unit = [vocabulary.UNIT_SUFFIX.fullmatch(label) for label in labels]
    if all(with_unit) and len({(match[2] or "").lower() for match in with_unit if match}) == 1:
        numbers = [match[1] for match in with_unit if match]
        mark = "," if any(re.search(r",(?![0-9]{3}$)", each) for each in numbers) else "."
        return np.array([classify(each, mark)[1] for each in numbers]), Kind.NUMBER
    dates = [match for label in labels if (match := _LOCAL_DATE.fullmatch(label))]
    if len(dates) < len(labels):
        return np.full(len(labels), np.nan), Kind.TEXT
    readings = [hours for order in ((2, 1, 0), (2, 0, 1), (0, 1, 2)) if (hours := _hours(dates, order)) is not None]
    if not readings:
        return np.full(len(labels), np.nan), Kind.TEXT
    # A movie has no pause of a month, so a reading of the dates that needs one is the wrong one.
    readings = [hours for hours in readings if np.diff(np.sort(hours)).max(initial=0) < 24 * 20] or readings
    if any(not np.allclose(hours - hours[0], readings[0] - readings[0][0]) for hours in readings):
        raise DataError(
            f"the dates in {name!r}, such as {labels[0]!r}, may have the day or the month first. Write 2024-01-31."
        )
    return readings[0], Kind.DATE


def _hours(dates: list[re.Match[str]], order: tuple[int, int, int]) -> np.ndarray | None:
    """`order` gives the places of year, month and day."""
    hours = []
    for match in dates:
        year, month, day = (int(match[place + 1]) for place in order)
        hour = int(match[4]) % 12 + 12 * (match[7].upper() == "PM") if match[7] else int(match[4])
        try:
            moment = datetime.datetime(year + 2000 * (year < 100), month, day, hour, int(match[5]), int(match[6] or 0))
        except ValueError:
            return None
        hours.append(classify(moment, ".")[1])
    return np.array(hours)
