"""From a path or a DataFrame to grids."""

import bz2
import dataclasses
import gzip
import io
import lzma
import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import DataError, quote, suggest
from .grid import Grid, build_grid
from .ledger import MAX_BYTES, Ledger
from .text import decode_text, split_fields
from .tokens import looks_numeric
from .workbooks import Sheet, is_workbook, read_sheets

_OPENERS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\x00": lzma.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
}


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


def _unpack(content: bytes) -> bytes:
    """A workbook is a zip archive too, and is left as it is."""
    packed = io.BytesIO(content)
    opener = next((each for mark, each in _OPENERS.items() if content.startswith(mark)), None)
    try:
        if opener is None and content.startswith(b"PK") and zipfile.is_zipfile(packed):
            archive = zipfile.ZipFile(packed)
            names = [x for x in archive.namelist() if not x.endswith("/") and not Path(x).name.startswith(".")]
            if not {"[Content_Types].xml", "mimetype"} & set(names):
                if len(names) != 1:
                    raise ValueError(f"it holds {quote(names)}, and not one file")
                opener, packed = archive.open, names[0]  # type: ignore[assignment]
        content = opener(packed).read(MAX_BYTES + 1) if opener else content
    except Exception as error:  # the libraries raise whatever a damaged file leads them to
        raise DataError(f"it cannot be unpacked ({error}). Unpack it yourself, and read the table.") from None
    if len(content) > MAX_BYTES:
        raise DataError(f"it unpacks to more than the limit of {MAX_BYTES:,} bytes.")
    return content


def load_grids(
    source: Any, sheet: Any, encoding: str | None, decimal: str | None, ledger: Ledger
) -> list[tuple[str, Grid]]:
    """With the name that `sheet` gives each. A lone one that is not from a mapping has the name ""."""
    content = _unpack(read_file(source)) if isinstance(source, str | os.PathLike) else None
    if content is not None and is_workbook(content):
        return _load_sheets(read_sheets(content), sheet, decimal, ledger)
    if sheet is not None:
        raise DataError(f"sheet={sheet!r} was given, but this is no Excel workbook.")
    if content is None:
        header, body = _frame_rows(source)
        grid = build_grid(list(enumerate(header + body, start=1)), "", decimal, None, ledger)
        return [("", dataclasses.replace(grid, has_header=bool(header) and 1 in grid.lines))]
    text, note = decode_text(content, encoding)
    ledger.notes += [note] if note else []
    fields, delimiter = split_fields(text)
    return [("", build_grid(fields, "", decimal, delimiter, ledger))]


def _load_sheets(sheets: dict[str, Sheet], wanted: Any, decimal: str | None, ledger: Ledger) -> list[tuple[str, Grid]]:
    titles = list(sheets)
    wanted = _find_sheet(sheets) if wanted is None else wanted
    chosen = [(name, titles[place]) for name, place in choose(titles, wanted, "sheet")]
    read = [title for _, title in chosen]
    others = [title for title in titles if title not in read and any(map(any, sheets[title].rows))]
    ledger.notes.append(f"sheet {quote(read)}" + f", and not {quote(others)}" * bool(others))
    grids = []
    for name, title in chosen:
        sheet = sheets[title]
        if sheet.uncomputed:
            raise DataError(
                f"cell {sheet.uncomputed[0]} holds a formula that was never computed, on sheet {title!r}. "
                "Open the workbook in a spreadsheet program, recalculate it and save it."
            )
        grid = build_grid(list(enumerate(sheet.rows, start=1)), title * (len(chosen) > 1), decimal, None, ledger)
        _note_hidden(title, "line", np.intersect1d(sheet.hidden_rows, grid.lines), ledger)
        _note_hidden(title, "column", np.intersect1d(sheet.hidden_columns, grid.columns), ledger)
        grids.append((name, grid))
    return grids


def _note_hidden(title: str, what: str, numbers: np.ndarray, ledger: Ledger) -> None:
    if numbers.size:
        ledger.notes.append(f"hidden {what}(s) {quote(numbers.tolist())} of sheet {title!r}, read like the others")


def choose(titles: list[str], wanted: Any, what: str) -> list[tuple[str, int]]:
    """Names and places among `titles`, for a title or a position, a list of them, or a mapping from new names to those.

    A title takes every place that has it.
    """

    def find(each: Any) -> list[int]:
        if isinstance(each, list | tuple) and each:
            return list(dict.fromkeys(place for part in each for place in find(part)))
        if isinstance(each, int | np.integer) and 0 <= each < len(titles):
            return [int(each)]
        if not isinstance(each, str) or each not in titles:
            raise DataError(f"it has no {what} {each!r}.{suggest(each, titles)} Its {what}s are {quote(titles)}.")
        return [place for place, title in enumerate(titles) if title == each]

    if isinstance(wanted, Mapping) and wanted:
        return [(str(name), place) for name, each in wanted.items() for place in find(each)]
    if isinstance(wanted, list | tuple):
        return [(titles[place] or f"{what} {place}", place) for place in find(wanted)]
    return [("", place) for place in find(wanted)]


def _find_sheet(sheets: dict[str, Sheet]) -> str:
    def numbers_in(row: list[Any]) -> int:
        return sum(entry is not None and (not isinstance(entry, str) or looks_numeric(entry.strip())) for entry in row)

    counts = {name: [numbers_in(row) for row in sheet.rows] for name, sheet in sheets.items()}
    # A sheet of notes has at most one number in a row.
    tables = [name for name in sheets if sum(count > 1 for count in counts[name]) > 1 or sheets[name].uncomputed[1:]]
    tables = tables or [name for name in sheets if any(counts[name])] or list(sheets)[:1]
    if len(tables) != 1:
        raise DataError(f"it has numbers on {len(tables)} sheets: {quote(tables)}. Name one or a list with sheet=.")
    return tables[0]


def _frame_rows(frame: Any) -> tuple[list[Any], list[Any]]:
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
    return [header] * has_header, entries
