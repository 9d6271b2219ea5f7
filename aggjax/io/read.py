"""Reading a table of time series, as an imaging program or a spreadsheet saved it."""

import math
import numbers
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..data.constraints import Constraint
from ..data.data import Data, annotate
from ..data.inputs import Input
from ..data.names import unique_names
from ..data.windows import exposure_rows
from ..errors import DataError, quote
from .tables.long import looks_long, read_long
from .tables.records import assemble_records
from .tables.sources import load_grid
from .tables.table import find_table
from .tables.tokens import looks_numeric
from .tables.wide import read_wide

Column = str | int
_SHARE_AFTER_STAMP = {"end": 0.0, "middle": 0.5, "start": 1.0}


def read(
    path_or_dataframe: Any,
    *,
    exposure: Any = None,
    time: Column | None = None,
    cell: Column | Sequence[Column] | None = None,
    value: Column | Sequence[Column] | Mapping[str, Column] | None = None,
    columns: Column | Sequence[Column] | Mapping[str, Any] | None = None,
    sheet: str | int | None = None,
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
) -> Data:
    """Read a CSV, TSV, text, xlsx or xls file, or a DataFrame. Print the result to see what was understood.

    The layout is found where the table shows it; what is ambiguous is refused, naming the argument that settles it.
    A column is given by its name, or by its position from 0.

    - `exposure`, `start`, `inputs`, `constraints`: as for `Data`, in the unit of time after `time_scale`.
    - `time`: the time column. `time_scale` multiplies it. `interval`: the time between rows, if no column has it.
    - `stamp`: whether a time marks its window's `"start"`, `"middle"` or `"end"`.
    - `layout`: `"columns"` or `"rows"` for one of those for each cell, or `"long"` for a row for each reading.
    - `cell`, `value`: a long table's columns. For several channels, `value` is a list or a mapping from their names.
      `cell` is a list where it takes several columns to name a cell, such as a field of view and a track.
    - `columns`: which columns (or rows) are cells; `*` is a wildcard. For several channels, map their names to columns.
    - `background`: the background columns, if their names do not say so; `[]` for none.
    - `duplicates`: for readings of one cell at one time: `"error"`, `"mean"`, or `"drop"` the track (or the rows).
    - `sheet`, `decimal` (`"."` or `","`), `encoding`: for a file that leaves them open.
    """
    _check_choice("duplicates", duplicates, ("error", "drop", "mean"))
    _check_choice("stamp", stamp, tuple(_SHARE_AFTER_STAMP))
    _check_choice("layout", layout, (None, "columns", "rows", "long"))
    _check_choice("decimal", decimal, (None, ".", ","))
    _check_timing(time_scale, interval, stamp, exposure)
    try:
        grid, notes = load_grid(path_or_dataframe, sheet, encoding, decimal)
        layout = layout or ("long" if cell is not None or value is not None else None)
        table = find_table(
            grid, layout, [name for name in (time, cell, value) if isinstance(name, str)], interval is None
        )
        if layout == "long" or (layout is None and columns is None and looks_long(table, time)):
            if columns is not None or interval is not None:
                raise DataError("this is a long table, so use value= and time_scale=, not columns= or interval=.")
            records = read_long(table, time, cell, value, background, notes)
        else:
            records = read_wide(table, time, interval, columns, background, notes)
        cells, times, values, levels = assemble_records(records, duplicates, notes)
        times = times * time_scale
        if stamp != "end":
            times = times + _SHARE_AFTER_STAMP[stamp] * exposure_rows(exposure, unique_names(cells), values.shape[1])
            notes.append(f"each stamp marked its window's {stamp}, and was moved to its end")
        by_channel = dict(zip(records.channels, np.moveaxis(values, 2, 0), strict=True)) if records.channels else values
        data = Data(
            by_channel, times, exposure=exposure, start=start, inputs=inputs, constraints=constraints, cells=cells
        )
    except DataError as error:
        name = os.fspath(path_or_dataframe) if isinstance(path_or_dataframe, str | os.PathLike) else "The table"
        raise DataError(f"{name}: {error}") from error.__cause__
    return annotate(data, levels, list(dict.fromkeys(notes)))


def _check_choice(name: str, value: Any, choices: tuple[str | None, ...]) -> None:
    if not isinstance(value, str | None) or value not in choices:
        raise DataError(f"{name} must be one of {quote(choices)}, not {value!r}.")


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
