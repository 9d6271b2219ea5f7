"""From a path or a DataFrame to a grid."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from ...data.setup import Notes
from ...errors import DataError, quote, suggest
from .grid import Grid, build_grid
from .limits import MAX_BYTES
from .text import decode_text, split_fields
from .tokens import looks_numeric
from .workbooks import Sheets, is_workbook, read_sheets


def read_file(path: str | os.PathLike[str]) -> bytes:
    try:
        with Path(path).expanduser().open("rb") as file:
            content = file.read(MAX_BYTES + 1 if os.fstat(file.fileno()).st_size <= MAX_BYTES else 0)
            if len(content) > MAX_BYTES or file.read(1):
                raise DataError(f"it is larger than the limit of {MAX_BYTES:,} bytes.")
    except (OSError, ValueError) as error:
        if isinstance(error, DataError):
            raise
        raise DataError(f"it cannot be opened: {getattr(error, 'strerror', None) or error}.") from None
    return content


def load_grid(source: Any, sheet: Any, encoding: str | None, decimal: str | None) -> tuple[Grid, Notes]:
    """The grid, and notes on how it was understood."""
    notes: Notes = []
    delimiter, rows = None, list[tuple[int, Any]]()
    content = read_file(source) if isinstance(source, str | os.PathLike) else None
    if content is not None and is_workbook(content):
        sheets = read_sheets(content)
        name = _choose_sheet(sheets, sheet)
        rows = list(enumerate(sheets[name], start=1))
        notes.append(f"sheet {name!r}")
    elif sheet is not None:
        raise DataError(f"sheet={sheet!r} was given, but this is no Excel workbook.")
    elif content is not None:
        text, note = decode_text(content, encoding)
        rows, delimiter = split_fields(text)
        notes += [note] if note else []
    else:
        rows = list(enumerate(_frame_rows(source), start=1))
    grid, mark = build_grid(rows, decimal, delimiter)
    if not grid.is_value.any():
        raise DataError("it holds no numbers." if grid.kinds.size else "it is empty.")
    if delimiter:
        notes.append(f"fields split by {delimiter}, with a decimal {'point' if mark == '.' else 'comma'}")
    return grid, notes


def _choose_sheet(sheets: Sheets, sheet: Any) -> str:
    names = list(sheets)
    if isinstance(sheet, int | np.integer) and 0 <= sheet < len(names):
        return names[sheet]
    if sheet is not None:
        if not isinstance(sheet, str) or sheet not in sheets:
            raise DataError(f"it has no sheet {sheet!r}.{suggest(sheet, names)} Its sheets are {quote(names)}.")
        return sheet

    def numbers_in(row: list[Any]) -> int:
        return sum(entry is not None and (not isinstance(entry, str) or looks_numeric(entry.strip())) for entry in row)

    counts = {name: [numbers_in(row) for row in rows] for name, rows in sheets.items()}
    # A sheet of notes has at most one number in a row.
    tables = [name for name in names if sum(count > 1 for count in counts[name]) > 1]
    tables = tables or [name for name in names if any(counts[name])] or names[:1]
    if len(tables) != 1:
        raise DataError(f"it has numbers on {len(tables)} sheets: {quote(tables)}. Choose one with sheet=.")
    return tables[0]


def _frame_rows(frame: Any) -> list[list[Any]]:
    import pandas as pd

    if isinstance(frame, pd.Series):
        frame = frame.to_frame()
    if not isinstance(frame, pd.DataFrame):
        raise DataError(f"read takes a path or a DataFrame, not {type(frame).__name__}. For arrays, use aj.Data.")
    has_header = not (isinstance(frame.columns, pd.RangeIndex) and frame.columns.name is None)
    header = [" ".join(map(str, label)) if isinstance(label, tuple) else label for label in frame.columns]
    # pandas names blank headers itself, and numbers repeated ones.
    header = [None if isinstance(label, str) and label.startswith("Unnamed: ") else label for label in header]
    index = frame.index
    if any(name is not None for name in index.names) or not pd.api.types.is_integer_dtype(index):
        header = [*index.names, *map(str, header)]
        has_header = has_header or index.names[0] is not None
        frame = pd.concat([index.to_frame(index=False), frame.reset_index(drop=True)], axis=1)
    entries = frame.astype(object).where(frame.notna(), np.nan).to_numpy().tolist()
    return [header] * has_header + entries
