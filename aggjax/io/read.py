"""Reading a table of time series, as an imaging program or a spreadsheet saved it."""

import functools
import math
import numbers
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..data.arrays import collapse
from ..data.constraints import Constraint
from ..data.data import Data, annotate
from ..data.events import Event
from ..data.inputs import Input
from ..data.names import unique_names
from ..data.own_stamps import is_by_channel
from ..data.windows import exposure_rows
from ..errors import DataError, quote
from .plate_map import read_plate_map
from .tables.assembly import assemble
from .tables.block import Block, Wishes
from .tables.grid import Grid
from .tables.happenings import choose_late_marks, place_event
from .tables.ledger import Ledger
from .tables.long import looks_long, read_long
from .tables.readings import Readings, Trace, join_tables
from .tables.sources import choose, load_grids
from .tables.splitting import split_grid
from .tables.tokens import looks_numeric
from .tables.wide import read_wide

Column = str | int
Choice = Column | Sequence[Column] | Mapping[str, Column] | None
_SHARE_AFTER_STAMP = {"end": 0.0, "middle": 0.5, "start": 1.0}


def read(
    path_or_dataframe: Any,
    *,
    exposure: Any = None,
    time: Column | None = None,
    cell: Column | Sequence[Column] | None = None,
    value: Choice = None,
    columns: Column | Sequence[Column] | Mapping[str, Any] | None = None,
    sheet: Choice = None,
    time_scale: float = 1,
    interval: float | None = None,
    duplicates: str = "error",
    stamp: str = "end",
    layout: str | None = None,
    background: Column | Sequence[Column] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    start: Any = None,
    inputs: Mapping[str, Input] | None = None,
    constraints: Sequence[Constraint] = (),
    labels: Any = None,
    skip: Column | Sequence[Column] = (),
    block: Choice = None,
    join: str | None = None,
    between: Sequence[float] | None = None,
    overlap: bool = False,
    parent: Column | Mapping[Any, Any] | None = None,
    events: Mapping[str, Column | Event] | None = None,
    after: str | Sequence[str] | None = None,
) -> Data:
    """Read a CSV, TSV, text, xlsx or xls file, compressed or not, or a DataFrame.

    Print the result to see what was understood. Every number is a reading, a time, a label or a background, or is
    listed as left out.

    The layout is found where the table shows it; what is ambiguous is refused, naming the argument that settles it.
    A column is given by its name, or by its position from 0.

    - `exposure`, `overlap`, `start`, `inputs`, `constraints`: as for `Data`, in the unit of time after `time_scale`.
      With an `exposure` by channel, each channel's stamps are those at which it was read.
      For tracks that begin at different times, `start` is `"first"`, or a mapping or Series by cell name.
    - `time`: the time column. `time_scale` multiplies it. `interval`: the time between rows, if no column has it.
    - `between`: the first and last time stamp to keep, after `time_scale`. Either may be infinite.
    - `stamp`: whether a time marks its window's `"start"`, `"middle"` or `"end"`.
    - `layout`: `"columns"` or `"rows"` for one of those for each cell, or `"long"` for a row for each reading.
    - `cell`, `value`: a long table's columns. For several channels, `value` is a list or a mapping from their names.
      `cell` is a list where it takes several columns to name a cell, such as a field of view and a track.
    - `parent`: a long table's column of each cell's mother, or a mapping as `parents` of `Data`.
    - `events`: maps each event's name to an `Event`, or to a long table's column of its values, with 0 or a blank for
      none. `after` lists those whose column marks the first frame after the event, and not its time. By default,
      they are those that are flagged by a 1 in rows with readings.
    - `columns`: which columns (or rows) are cells; `*` is a wildcard. For several channels, map their names to columns.
    - `background`: the background columns, if their names do not say so; `[]` for none.
    - `duplicates`: for readings of one cell at one time: `"error"`, `"mean"`, or `"drop"` the track (or the rows).
    - `labels`: a plate map, as a file or a DataFrame, or a mapping as for `Data`. The table's own need no argument.
    - `skip`: columns to leave out; `*` is a wildcard. A position is the file's column, even where cells are rows.
    - `sheet`, and `block` for tables one below another: a title or position, a list of them, or a mapping from names
      to them. A title takes every table that has it.
    - `join`: whether several tables are `"channels"`, groups of `"cells"`, or later `"times"`.
    - `decimal` (`"."` or `","`), `encoding`: for a file that leaves them open.
    """
    _check_choice("duplicates", duplicates, ("error", "drop", "mean"))
    _check_choice("stamp", stamp, tuple(_SHARE_AFTER_STAMP))
    _check_choice("layout", layout, (None, "columns", "rows", "long"))
    _check_choice("decimal", decimal, (None, ".", ","))
    _check_choice("join", join, (None, "channels", "cells", "times"))
    _check_timing(time_scale, interval, stamp, exposure)
    span = _check_between(between, time_scale)
    skipped, ledger = list(skip) if isinstance(skip, list | tuple | range) else [skip], Ledger()
    if not isinstance(events, Mapping | None):
        raise DataError("events must map each event's name to a column or an aj.Event, as in {'dose': 'AMT'}.")
    given = {name: each for name, each in (events or {}).items() if isinstance(each, Event)}
    marked = {name: each for name, each in (events or {}).items() if name not in given}
    mothers = None if isinstance(parent, Mapping) else parent
    if (marked or mothers is not None) and (columns is not None or layout in ("columns", "rows")):
        raise DataError("Only a long table has columns of parents or events. Give a mapping, or an aj.Event.")
    layout = layout or ("long" if marked or any(each is not None for each in (cell, value, mothers)) else None)
    names = [each for each in skipped if not isinstance(each, numbers.Integral)]
    expects_several = block is not None or join in ("channels", "cells")
    wishes = Wishes(
        layout, time, interval, cell, value, columns, background, names, duplicates, time_scale, expects_several
    )._replace(parent=mothers, events=marked)
    try:
        grids = load_grids(path_or_dataframe, sheet, encoding, decimal, ledger)
        blocks = _find_blocks([(name, _skip(grid, skipped, ledger)) for name, grid in grids], block, wishes, ledger)
        is_named = isinstance(sheet if block is None else block, Mapping | list | tuple)
        readings = join_tables([(title, _assign_roles(each, wishes)) for title, each in blocks], join, is_named, ledger)
        cells, own_labels, times, values, levels, traces = assemble(readings, duplicates, span, ledger)
        times, cells = times * time_scale, list(unique_names(cells))
        if stamp != "end":
            times = _move_to_ends(times, values, exposure, _SHARE_AFTER_STAMP[stamp], readings.channels, cells)
            if levels is not None and isinstance(times, dict):
                raise DataError(
                    f"with stamp={stamp!r} and an exposure by channel, leave the background out: background=[]."
                )
            ledger.notes.append(f"each stamp marked its window's {stamp}, and was moved to its end")
        parents: Any = parent if mothers is None else _list_mothers(readings.traces)
        build = functools.partial(
            Data,
            values
            if readings.channels == [""]
            else dict(zip(readings.channels, np.moveaxis(values, 2, 0), strict=True)),
            times,
            exposure=exposure,
            start=start,
            parents=parents,
            cells=cells,
            overlap=overlap,
            labels={**own_labels, **({} if labels is None else read_plate_map(labels, cells))},
        )
        late = choose_late_marks(after, list(marked), traces)
        if marked:
            traces = [x._replace(marks=tuple(y._replace(time=y.time * time_scale) for y in x.marks)) for x in traces]
            plain = build()
            given |= {name: place_event(name, traces, plain, name in late, stamp, ledger) for name in marked}
        data = build(inputs=inputs, constraints=constraints, events=given)
        return annotate(data, levels, [*ledger.close(), *data.doubts])
    except DataError as error:
        name = os.fspath(path_or_dataframe) if isinstance(path_or_dataframe, str | os.PathLike) else "The table"
        raise DataError(f"{name}: {error}") from error.__cause__


def _list_mothers(traces: Sequence[Trace]) -> dict[str, str]:
    """A cell with no reading still links her mother to her daughters."""
    if len({trace.name for trace in traces}) < len(traces):
        raise DataError("its tables use the same names for different cells. Read each alone, and use aj.combine.")
    return {trace.name: trace.mother for trace in traces if trace.mother is not None}


def _move_to_ends(
    times: np.ndarray, values: np.ndarray, exposure: Any, share: float, channels: Sequence[str], cells: Sequence[str]
) -> Any:
    """The stamps, each moved by that share of its exposure. They are by channel if that is."""
    if not is_by_channel(exposure, [name for name in channels if name], cells):
        return times + share * exposure_rows(exposure, cells, values.shape[1])
    moved = {}
    for name, own in zip(channels, np.moveaxis(values, 2, 0), strict=True):
        is_read = ~np.isnan(own) if len(collapse(np.atleast_2d(times))) > 1 else ~np.isnan(own).all(axis=0)
        ends = times + share * exposure_rows(exposure.get(name, 0.0), cells, values.shape[1])
        moved[name] = np.where(is_read, ends, np.nan)
    return moved


def _skip(grid: Grid, skipped: list[Any], ledger: Ledger) -> Grid:
    is_skipped = np.isin(grid.columns - 1, [int(each) for each in skipped if isinstance(each, numbers.Integral)])
    for column in np.flatnonzero(is_skipped).tolist():
        ledger.leave_out(grid.ids[:, column], grid.column_name(column), "skipped")
    return grid.cut(grid.kinds[:, ~is_skipped].any(axis=1), ~is_skipped)


def _find_blocks(
    grids: list[tuple[str, Grid]], wanted: Choice, wishes: Wishes, ledger: Ledger
) -> list[tuple[str, Block]]:
    """Those that were chosen, with their titles."""
    found = []
    for sheet, grid in grids:
        own = split_grid(grid, wishes, ledger)
        found += [(f"{sheet} {each.title * (len(own) > 1)}".strip() or each.title, each) for each in own]
    if wanted is None:
        return found
    chosen = choose([title for title, _ in found], wanted, "block")
    for place, (title, each) in enumerate(found):
        if place not in {place for _, place in chosen}:
            ledger.leave_out(each.grid.ids[[*each.heads, *each.rows]], title or f"block {place}", "not chosen")
    return [(name, found[place][1]) for name, place in chosen]


def _assign_roles(block: Block, wishes: Wishes) -> Readings:
    if wishes.layout == "long" or (wishes.layout is None and wishes.columns is None and looks_long(block, wishes)):
        if wishes.columns is not None or wishes.interval is not None:
            raise DataError("this is a long table, so use value= and time_scale=, not columns= or interval=.")
        return read_long(block, wishes)
    return read_wide(block, wishes)


def _check_choice(name: str, value: Any, choices: tuple[str | None, ...]) -> None:
    if not isinstance(value, str | None) or value not in choices:
        raise DataError(f"{name} must be one of {quote(choices)}, not {value!r}.")


def _check_between(between: Any, time_scale: float) -> tuple[float, float]:
    """In the file's unit of time."""
    match (-math.inf, math.inf) if between is None else between:
        case [numbers.Real() as first, numbers.Real() as last] if first <= last:
            return float(first) / time_scale, float(last) / time_scale
    raise DataError(f"between must list a first and a last time, as in [5, 60] or [5, inf], not {between!r}.")


def _check_timing(time_scale: Any, interval: Any, stamp: str, exposure: Any) -> None:
    for name, value in (("time_scale", time_scale), ("interval", 1 if interval is None else interval)):
        if not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
            raise DataError(f"{name} must be a positive number, not {value!r}.")
    if isinstance(exposure, str) and not looks_numeric(exposure):
        raise DataError(f"exposure must be a number, in the unit of the times after time_scale, not {exposure!r}.")
    if stamp != "end" and exposure is None:
        raise DataError(f"stamp={stamp!r} needs exposure=, to tell where each window ends.")
    if interval is not None and (time_scale != 1 or stamp != "end"):
        raise DataError(
            "interval= puts the windows' ends at interval, 2*interval and so on. Leave out time_scale and stamp."
        )
