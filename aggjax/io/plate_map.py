"""Labels from a second table: a list of the cells, or a drawing of the plate."""

import os
import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import DataError, quote
from .tables.block import read_label
from .tables.grid import Grid
from .tables.ledger import Ledger
from .tables.sources import load_grids
from .tables.tokens import as_label
from .tables.wells import ROWS

ByCell = dict[str, dict[str, Any]]


def read_plate_map(source: Any, cells: Sequence[str]) -> Mapping[str, Any]:
    """A mapping holds the labels themselves."""
    if isinstance(source, Mapping):
        return source
    if hasattr(source, "reset_index") and type(source.index).__name__ != "RangeIndex":
        source = source.reset_index()
    try:
        ((_, grid),) = load_grids(source, None, None, None, Ledger())
        keys = list(map(_spell, cells))
        labels = _read_plates(grid) or _read_list(grid, set(keys))
        if missing := [x for x, key in zip(cells, keys, strict=True) if not any(key in own for own in labels.values())]:
            raise DataError(f"it has no entry for {quote(missing)}. Add them, or leave those cells out with skip=.")
    except DataError as error:
        raise DataError(
            f"labels={os.fspath(source) if isinstance(source, str | os.PathLike) else '...'}: {error}"
        ) from None
    return {name: [own.get(key) for key in keys] for name, own in labels.items()}


def _spell(name: str) -> str:
    """A01 is A1, and so is Incucyte's ": A1". Letters that look the same are the same."""
    name = unicodedata.normalize("NFC", name).removeprefix(": ").replace("\N{MICRO SIGN}", "\N{GREEK SMALL LETTER MU}")
    return re.sub(r"^(A?[A-Z])0+(?=[0-9])", r"\1", name)


def _read_plates(grid: Grid) -> ByCell:
    """Each has numbers along the top, letters down the side, and its name in the corner or just above."""
    rows, labels = [grid.labels(row) for row in range(len(grid.lines))], ByCell()
    is_lettered = [row[0] in ROWS for row in rows] + [False]
    for top, (corner, *numbers) in enumerate(rows):
        if is_lettered[top + 1] and not is_lettered[top] and "".join(numbers).isdecimal():
            above = rows[top - 1][0] if top and not is_lettered[top - 1] else ""
            name = next(
                (x for x in (corner, above) if re.search(r"\w", x) and x != "index"),
                f"group_{len(labels) + 1}" if labels else "group",
            )
            places = [
                (i, j)
                for i in range(top + 1, is_lettered.index(False, top + 1))
                for j in range(1, len(rows[i]))
                if numbers[j - 1]
            ]
            wells = (_spell(rows[i][0] + numbers[j - 1]) for i, j in places)
            labels[name] = dict(zip(wells, read_label(grid, *np.transpose(places)), strict=True))
    return labels


def _read_list(grid: Grid, cells: set[str]) -> ByCell:
    names = np.array([_spell(as_label(entry)) for entry in grid.entries.flat], object).reshape(grid.entries.shape)
    counts = [len(cells.intersection(column)) for column in names.T]
    if not any(counts):
        raise DataError(f"no column of it holds the cells' names, which are {quote(sorted(cells))}.")
    key = int(np.argmax(counts))
    rows = np.flatnonzero([name in cells for name in names[:, key]])
    if not rows[0]:
        raise DataError("it needs a header that names each label.")
    header = int(np.argmax(np.delete(grid.kinds[: rows[0]] > 0, key, axis=1).sum(axis=1)))
    if len(rows) > counts[key]:
        raise DataError(f"it lists a cell twice under {names[header, key]!r}.")
    return {
        name: dict(zip(names[rows, key], read_label(grid, rows, column), strict=True))
        for column, name in enumerate(grid.labels(header))
        if name and column != key
    }
