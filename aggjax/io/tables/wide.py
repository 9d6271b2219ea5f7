"""The roles in a table with a column for each cell."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from ...errors import DataError, quote
from . import vocabulary
from .block import Block, Wishes
from .cell_columns import find_cell_columns
from .cell_labels import describe_traces
from .readings import Readings
from .stamps import drop_footer, read_stamps
from .time_columns import find_time_columns

ByColumn = Float[np.ndarray, "columns rows"]

_MOST_METADATA = 6  # leading readings to suspect of being none,
_LEAP = 10  # if they leap by this many times the largest later step


def read_wide(block: Block, wishes: Wishes) -> Readings:
    if not block.rows.size:
        raise DataError("no readings were found beside its labels.")
    timing = find_time_columns(block, wishes)
    block = _drop_idle_rows(block, timing)
    cells = find_cell_columns(block, timing, wishes)
    columns = [column for each in cells.by_channel.values() for column in each]
    times, is_dated = _read_times(block, timing, columns, wishes)
    values, ids = block.readings(columns)
    _refuse_untimed(block, times, values)
    if not timing:
        _refuse_gaps(block)
        _doubt_leading_metadata(block, values)
    is_timed = ~np.isnan(times)
    channel, trace = np.divmod(np.nonzero(is_timed)[0], len(cells.traces))
    return Readings(
        traces=describe_traces(block, cells.traces, cells.regions, timing),
        channels=list(cells.by_channel) if isinstance(wishes.columns, Mapping) else [""],
        trace=trace,
        channel=channel,
        time=times[is_timed],
        value=values[is_timed],
        ids=ids[is_timed],
        form="column {1}" if block.grid.is_transposed else "line {0}",
        is_dated=is_dated,
    )


def _drop_idle_rows(block: Block, timing: list[int]) -> Block:
    """Summaries, and the rows that an instrument fills with a time of zero when it is stopped early."""
    if len(timing) > 1:
        return block
    if not timing:
        return block.without(np.array(list(map(vocabulary.is_summary, block.texts(0))), bool), "a summary")
    block = drop_footer(block, timing[0])
    times = block.grid.numbers[block.rows, timing[0]]
    latest_before = np.r_[-np.inf, np.fmax.accumulate(times)[:-1]]
    is_reading = np.delete(block.grid.is_value[block.rows], timing + block.where(vocabulary.is_frame), axis=1)
    return block.without(~is_reading.any(axis=1) & (times <= latest_before), "never read")


def _read_times(block: Block, timing: list[int], columns: list[int], wishes: Wishes) -> tuple[ByColumn, bool]:
    """The times of each of `columns`, and whether they are dates."""
    stamps = {column: read_stamps(block, column, wishes.time_scale) for column in timing}
    source = f"times from {quote(map(block.name, timing))}" if timing else f"times every {wishes.interval:g}"
    block.ledger.notes.append(f"a {'row' if block.grid.is_transposed else 'column'} for each cell, {source}")
    if wishes.interval is not None:
        return np.tile(wishes.interval * np.arange(1.0, len(block.rows) + 1), (len(columns), 1)), False
    # Where cells have their own time columns, each belongs to the nearest on its left.
    own = [max((each for each in timing if each < column), default=timing[0]) for column in columns]
    return np.stack([stamps[each][0] for each in own]), any(is_dated for _, is_dated in stamps.values())


def _refuse_untimed(block: Block, times: ByColumn, values: ByColumn) -> None:
    if (is_untimed := np.isnan(times) & ~np.isnan(values)).any():
        row = block.rows[np.argwhere(is_untimed)[0, 1]]
        raise DataError(f"{block.grid.row_name(row)} has readings but no time. Give it one, or delete it.")


def _refuse_gaps(block: Block) -> None:
    if (is_gap := np.diff(block.grid.lines[block.rows]) > 1).any():
        raise DataError(
            f"after {block.grid.row_name(block.rows[np.argmax(is_gap)])} comes one with no readings, which with "
            "interval= may or may not be a dropped frame. Write NA in it if it is, and otherwise delete it."
        )


def _doubt_leading_metadata(block: Block, values: ByColumn) -> None:
    """A row with no header may begin with its cell's number or position."""
    if not block.grid.is_transposed:
        return
    steps = np.abs(np.diff(values))
    places = range(min(_MOST_METADATA, steps.shape[1] - 2))
    leaps = [i for i in places if (steps[:, i] > _LEAP * np.nan_to_num(steps[:, i + 1 :]).max(axis=1)).all()]
    if leaps:
        skip = (block.grid.lines[block.rows[: leaps[-1] + 1]] - 1).tolist()
        block.ledger.doubt(
            f"The first {len(skip)} reading(s) of every row are unlike the rest. If they are none, pass skip={skip}."
        )
