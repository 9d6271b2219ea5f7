"""Tables with a column for each cell."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...data.setup import Notes
from ...errors import DataError, quote
from . import vocabulary
from .cells import cell_names, find_cell_columns
from .records import Records
from .stamps import drop_footer, read_stamps
from .table import Table, is_regular
from .tokens import Kind

_FEWEST_TO_TELL = 8


def labelled_time_columns(table: Table) -> list[int]:
    """Real times come before frame numbers."""
    columns = [
        column for column in range(len(table.names)) if (table.grid.kinds[table.rows, column] >= Kind.NUMBER).any()
    ]
    times = [column for column in columns if vocabulary.is_time(table.names[column])]
    return times or [column for column in columns if vocabulary.is_frame(table.names[column])]


def _time_columns(table: Table, time: Any, interval: float | None) -> list[int]:
    labelled = labelled_time_columns(table) if time is None else table.matching(time, "time")
    if interval is not None:
        if labelled and (time is not None or vocabulary.is_time(table.names[labelled[0]])):
            raise DataError(
                f"interval= is for a table with no times, but {table.label(labelled[0])!r} holds some. Use time_scale=."
            )
        return []
    if len(labelled) > 1 and (np.diff(labelled) == 1).any():
        raise DataError(f"{quote(map(table.label, labelled))} could each be the time. Choose one with time=.")
    if labelled:
        if time is None and vocabulary.is_frame(table.names[labelled[0]]):
            _check_no_other_clock(table, labelled[0])
        return labelled
    name = table.names[0]
    kinds = table.grid.kinds[table.rows, 0]
    numbers = table.grid.numbers[table.rows, 0]
    is_corner = table.has_header and (not name or (vocabulary.identity_rank(name) > 0 and table.grid.is_transposed))
    is_evident = np.mean(kinds >= Kind.CLOCK) > 0.5 or (is_corner and not (np.diff(numbers) <= 0).any())
    if len(table.names) < 2 or vocabulary.names_one_cell(name) or not (is_evident or is_regular(numbers)):
        raise DataError(
            f"no time column was found: {table.label(0)!r} is not named like one, or is not evenly spaced. "
            "Name it with time= (its position counts from 0), or pass interval= if the table has none."
        )
    return [0]


def _check_no_other_clock(table: Table, frames: int) -> None:
    """A column that rises evenly beside the frame numbers may be the time, under a name that is not known."""
    numbers = table.grid.numbers[table.rows]
    rising = [column for column, x in enumerate(numbers.T) if (np.diff(x[np.isfinite(x)]) > 0).all() and is_regular(x)]
    rising = [column for column in rising if column != frames]
    if len(numbers) >= _FEWEST_TO_TELL and len(rising) == 1 < numbers.shape[1] - 1:
        name = table.names[rising[0]]
        if name and not vocabulary.names_one_cell(name) and not vocabulary.is_frame(name):
            raise DataError(f"{quote([table.label(frames), name])} could each be the time. Choose one with time=.")


def _check_rows(table: Table, interval: float | None) -> None:
    gaps = np.flatnonzero(np.diff(table.grid.lines[table.rows]) > 1)
    if interval is not None and gaps.size:
        raise DataError(
            f"after {table.grid.row_name(table.rows[gaps[0]])} comes one with no readings, which with interval= may "
            "or may not be a dropped frame. Write NA in it if it is, and otherwise delete it."
        )


def read_wide(table: Table, time: Any, interval: float | None, columns: Any, background: Any, notes: Notes) -> Records:
    timing = _time_columns(table, time, interval)
    if len(timing) < 2:
        table = drop_footer(table, timing[0] if timing else 0, notes) if timing else table
    _check_rows(table, interval)
    by_channel = find_cell_columns(table, timing, columns, notes)
    regions = [i for i, name in enumerate(table.names) if vocabulary.is_background(name) and table.holds_values(i)]
    regions = regions if background is None else table.matching(background, "background")
    if len(by_channel) == 1 and (background is not None or not set(regions) & set(*by_channel.values())):
        by_channel = {name: sorted({*chosen, *regions}) for name, chosen in by_channel.items()}
    traces = next(iter(by_channel.values()), [])
    if not set(traces) - set(regions):
        raise DataError("no column of readings was found beside the times.")
    if any([i in regions for i in chosen] != [i in regions for i in traces] for chosen in by_channel.values()):
        counts = ", ".join(f"{name!r} has {len(chosen)}" for name, chosen in by_channel.items())
        raise DataError(f"every channel needs one column for each cell, in the same order, but {counts}.")
    clocks = {column: read_stamps(table, column, notes) for column in timing}
    direction = "row" if table.grid.is_transposed else "column"
    source = f"times from {quote(map(table.label, timing))}" if timing else f"times every {interval:g}"
    notes.append(f"a {direction} for each cell, {source}")
    chosen = [column for each in by_channel.values() for column in each]
    # Where cells have their own time columns, each belongs to the nearest on its left.
    counted = np.arange(1.0, len(table.rows) + 1) * (interval or 1)
    times = np.stack(
        [clocks[max([i for i in timing if i < column] or timing[:1])] if timing else counted for column in chosen]
    )
    values = table.readings(chosen).T
    if (untimed := np.isnan(times) & ~np.isnan(values)).any():
        row = table.rows[np.argwhere(untimed)[0, 1]]
        raise DataError(f"{table.grid.row_name(row)} has readings but no time. Give it one, or delete it.")
    place, rows = np.nonzero(~np.isnan(times))
    names, channels = cell_names(table, traces), list(by_channel) if isinstance(columns, Mapping) else None
    by_record = place % len(traces), place // len(traces), times[place, rows], values[place, rows]
    lines = table.rows[rows]
    return Records(
        names, np.isin(traces, regions), channels, *by_record, lambda x: table.grid.row_name(lines[x]), is_long=False
    )
