"""A table's time column, as numbers."""

import numpy as np

from ...errors import DataError
from . import clocks, vocabulary
from .block import Block
from .tokens import Kind, as_label
from .written_times import has_half_of_day, looks_like_stamp, parse_times

# Rows in no order go back half of the time, and a clock that wraps far less often.
_SHARE_BACK_IF_ORDERED = 1 / 3
_SERIAL_DAYS = 36_526, 55_153  # the years 2000 to 2050, as a spreadsheet counts them
_SAME_TIME = 0.05  # of a step, since an elapsed time is often rounded


def drop_footer(block: Block, key: int) -> Block:
    """Rows of totals or averages are no readings, and nor are rows that hold nothing."""
    grid = block.grid
    rows = block.rows
    has_word = (grid.kinds[rows, : key + 1] == Kind.TEXT).any(axis=1)
    sides = [grid.entries[row, : 1 if grid.is_value[row, key] else key + 1] for row in rows[has_word]]
    is_summary = has_word.copy()
    is_summary[has_word] = [any(vocabulary.is_summary(as_label(entry)) for entry in side) for side in sides]
    is_summary &= ~grid.is_value[rows, key] | (is_summary.sum() < len(rows) / 2)
    is_blank = (grid.kinds[rows, key] <= Kind.MISSING) & ~grid.is_value[rows].any(axis=1)
    return block.without(is_summary | is_blank, "a summary")


def parse_column(block: Block, column: int, series: np.ndarray | None = None) -> tuple[np.ndarray, Kind]:
    """The stamps as they are written, and the kind of most. Any other entry gives NaN."""
    entries = block.grid.entries[block.rows, column]
    kinds = block.grid.kinds[block.rows, column]
    times = block.grid.numbers[block.rows, column]
    is_written = kinds == Kind.TEXT
    is_written[is_written] = [looks_like_stamp(as_label(entry)) for entry in entries[is_written]]
    is_time = np.isfinite(times)
    if is_written.sum() > np.count_nonzero(times[is_time]):
        times[is_written], kind = parse_times(list(map(as_label, entries[is_written])), block.name(column))
        is_usual = is_written | ((times == 0) & (kind != Kind.DATE))
    elif is_time.any():
        kind = Kind(int(np.bincount(kinds[is_time]).argmax()))
        is_usual = is_time & ((kinds == kind) | ((times == 0) & (kind == Kind.CLOCK)))
    else:
        return np.full(len(times), np.nan), Kind.TEXT
    times[~is_usual] = np.nan
    if kind == Kind.CLOCK and not is_written.any():
        colons = np.array([as_label(entry).count(":") for entry in entries[is_usual]])
        if {1, 2} <= set(colons):
            own = np.zeros(len(colons), int) if series is None else series[is_usual]
            times[is_usual] = clocks.read_short_stamps(times[is_usual], colons == 1, own)
    return times, kind


def is_wrapping_clock(times: np.ndarray, kind: Kind) -> bool:
    """Whether stamps from `parse_column` are one series, which repeats only because its clock wraps."""
    times = times[np.isfinite(times)]
    series = np.zeros(len(times), int)
    return kind == Kind.CLOCK and bool(np.diff(times).all() and clocks.find_period(times, series))


def drop_equivalent_times(block: Block, columns: list[int]) -> list[int]:
    """Beside the elapsed hours, a date or a clock that keeps step with them adds nothing."""
    if not 1 < len(columns) <= 3:
        return columns
    parsed = {column: parse_column(block, column) for column in columns}
    best = min(columns, key=lambda column: parsed[column][1])
    times, kind = parsed[best]
    steps = np.diff(np.unique(times[np.isfinite(times)]))

    def keeps_step(other: np.ndarray, other_kind: Kind) -> bool:
        if other_kind == kind or not steps.size or (np.isnan(other) != np.isnan(times)).any():
            return False
        lags = (other - times)[np.isfinite(times)]
        drift = lags - lags[0]
        if other_kind == Kind.CLOCK:
            drift = (drift + 12) % 24 - 12
        return bool(np.abs(drift).max() <= _SAME_TIME * min(np.median(steps), 1))

    return [column for column in columns if not keeps_step(*parsed[column])]


def read_stamps(block: Block, column: int, scale: float, series: np.ndarray | None = None) -> tuple[np.ndarray, bool]:
    """The times, with NaN for none, and whether they are dates. In a long table, `series` says whose each row is."""
    is_given = block.grid.kinds[block.rows, column] > Kind.MISSING
    if not is_given.any():
        raise DataError(f"the time column, {block.name(column)!r}, is empty.")
    times, kind = parse_column(block, column, series)
    _refuse_odd_entries(block, column, is_given & np.isnan(times))
    block.ledger.use(block.grid.ids[block.rows, column])
    rows = block.rows[is_given]
    own = np.zeros(len(rows), int) if series is None else series[is_given]
    if kind == Kind.CLOCK:
        times[is_given] = _read_clock(block, column, rows, times[is_given], own, scale)
        if series is None:  # a long table's dates may be those of several experiments
            _doubt_days_left_out(block, times[is_given])
    elif kind == Kind.DATE:
        _doubt_scaled_hours(block, as_label(block.grid.entries[rows[-1], column]), scale)
        times[is_given] = _read_dates(block, rows, times[is_given], own)
    elif scale == 1 and _look_like_serial_days(times[is_given]):
        block.ledger.notes.append("times as they stand; if they are a spreadsheet's days, time_scale=24 gives hours")
    if not vocabulary.is_frame(block.names[column]):
        _doubt_order(block, column, rows, times[is_given], own, kind, is_long=series is not None)
    return times, kind == Kind.DATE


def _look_like_serial_days(times: np.ndarray) -> bool:
    return bool(_SERIAL_DAYS[0] < times.min() and times.max() < _SERIAL_DAYS[1] and (times % 1).any())


def _refuse_odd_entries(block: Block, column: int, is_odd: np.ndarray) -> None:
    if not is_odd.any():
        return
    row = block.rows[np.argmax(is_odd)]
    raise DataError(
        f"{block.ledger.locate(block.grid.ids[row, column])} holds {block.grid.labels(row)[column][:40]!r} where a "
        "time is expected. Times are all numbers, all h:mm:ss, or all dates with a time of day. "
        + ("If it is a footer, delete it." if row > block.rows[0] else "Choose another column with time=.")
    )


def _doubt_scaled_hours(block: Block, example: str, scale: float) -> None:
    if np.isclose(1 / scale, [60, 3600], 0.05).any():
        block.ledger.doubt(
            f"Times such as {example!r} are read as hours already, and time_scale divided them by {1 / scale:.4g} too. "
            "For hours, leave time_scale out."
        )


def _read_clock(
    block: Block, column: int, rows: np.ndarray, times: np.ndarray, series: np.ndarray, scale: float
) -> np.ndarray:
    notes = block.ledger.notes
    labels = [as_label(entry) for entry in block.grid.entries[rows, column]]
    colons = np.array([label.count(":") for label in labels])
    is_twelve_hour = any(map(has_half_of_day, labels))
    is_short = (colons == 1) & (not is_twelve_hour)
    if not colons.any():
        notes.append(f"durations such as {labels[-1]!r}, taken as hours")
    elif is_short.any() and (colons == 2).any():
        are_minutes = (times != block.grid.numbers[rows, column]).any()
        form = "minutes and seconds" if are_minutes else "hours and minutes"
        notes.append(f"clock times in hours, where one such as {labels[np.flatnonzero(is_short)[-1]]!r} is {form}")
    else:
        notes.append("clock times, with the first field as the unit: 1:30:00 and 1:30 are both 1.5")
    has_own_unit = is_short.any() and not (colons == 2).any()
    if not has_own_unit:
        _doubt_scaled_hours(block, labels[-1], scale)
    periods = (24,) if is_twelve_hour else (24, 12, 60) if has_own_unit else (24, 12) if colons.any() else ()
    if period := clocks.find_period(times, series, periods):
        notes.append(clocks.WRAPS[period])
        return clocks.unwrap(times, series, period)
    return times


def _doubt_days_left_out(block: Block, hours: np.ndarray) -> None:
    """A clock does not show a pause of a day, but a column of dates beside it does."""
    for column in block.where(lambda name: name.casefold() in ("date", "datum")):
        dates = {text for text in block.texts(column) if text and ":" not in text}
        if len(dates) > np.ceil(np.ptp(hours) / 24) + 1:
            block.ledger.doubt(
                f"The times are from a clock alone, and span fewer days than {block.name(column)!r} holds. If they "
                "are times of day, put the date and the time in one column."
            )


def _read_dates(block: Block, rows: np.ndarray, dates: np.ndarray, series: np.ndarray) -> np.ndarray:
    advice = "export the elapsed time, or write the dates with their offsets, as in 2024-10-27 02:10+01:00."
    if undone := clocks.undo_repeated_hour(dates, series):
        dates, place = undone
        block.ledger.doubt(
            f"The clock goes back at {block.grid.row_name(rows[place])}, as when summer time ends, so an hour was "
            f"added from there on. To be sure, {advice}"
        )
    elif (skip := clocks.find_skipped_hour(dates, series)) is not None:
        block.ledger.doubt(
            f"The clock skips an hour before {block.grid.row_name(rows[skip])}, as when summer time begins, and that "
            f"was read as a pause. If it was none, {advice}"
        )
    return dates


def _doubt_order(
    block: Block, column: int, rows: np.ndarray, times: np.ndarray, series: np.ndarray, kind: Kind, is_long: bool
) -> None:
    """Readings are sorted by time, which is wrong if it was the clock that went back."""
    before, after = clocks.pair_stamps(series)
    is_back = times[after] < times[before]
    if not is_back.any() or (is_back.all() and kind != Kind.CLOCK and len(is_back) > 1):
        return
    if is_long and kind != Kind.CLOCK and is_back.mean() > _SHARE_BACK_IF_ORDERED:
        return
    for frame in block.where(vocabulary.is_frame):
        counts = block.grid.numbers[rows, frame]
        if (counts[after] < counts[before])[is_back].all():  # the frames go back there too
            return
    earlier = rows[before[np.argmax(is_back)]]
    later = rows[after[np.argmax(is_back)]]
    first, second = (as_label(block.grid.entries[row, column]) for row in (earlier, later))
    block.ledger.doubt(
        f"The time goes back from {first!r} to {second!r} at {block.grid.row_name(later)}, and the readings were "
        "sorted by it. If the clock wrapped or was reset, export the elapsed time. If not, sort the table by time."
    )
