"""A table as it stands in its file, with each entry classified and its place remembered."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...errors import DataError
from .limits import check_entries
from .tokens import NUMBER, Kind, as_label, classify, clean


@dataclasses.dataclass(frozen=True)
class Grid:
    """Empty rows and columns are left out. `lines` and `columns` number what remains as the file does, from 1."""

    entries: np.ndarray
    kinds: np.ndarray
    numbers: np.ndarray
    lines: np.ndarray
    columns: np.ndarray
    widths: np.ndarray | None  # how many fields each line of a text file has
    is_transposed: bool = False

    @property
    def is_value(self) -> np.ndarray:
        return (self.kinds >= Kind.NUMBER) & (self.kinds <= Kind.DATE)

    def labels(self, row: int | np.integer) -> list[str]:
        return [as_label(entry) for entry in self.entries[row]]

    def from_row(self, first: int) -> "Grid":
        rows = np.arange(first, len(self.lines))
        return self.cut(rows, np.flatnonzero(self.kinds[rows].any(axis=0)))

    def cut(self, rows: np.ndarray, columns: np.ndarray) -> "Grid":
        entries, kinds, numbers = (each[np.ix_(rows, columns)] for each in (self.entries, self.kinds, self.numbers))
        widths = None if self.widths is None else self.widths[rows]
        return Grid(entries, kinds, numbers, self.lines[rows], self.columns[columns], widths, self.is_transposed)

    def transposed(self) -> "Grid":
        return Grid(self.entries.T, self.kinds.T, self.numbers.T, self.columns, self.lines, None, True)

    def row_name(self, row: int) -> str:
        return f"{'column' if self.is_transposed else 'line'} {self.lines[row]}"

    def column_name(self, column: int) -> str:
        return f"{'line' if self.is_transposed else 'column'} {self.columns[column]}"

    def place(self, row: int, column: int) -> str:
        return ", ".join([self.row_name(row), self.column_name(column)][:: -1 if self.is_transposed else 1])


def build_grid(
    rows: Sequence[tuple[int, Sequence[Any]]], decimal: str | None, delimiter: str | None
) -> tuple[Grid, str]:
    """The grid, and the decimal mark that was used."""
    rows = [(line, row) for line, row in rows if any(entry is not None and entry != "" for entry in row)]
    width = max((len(row) for _, row in rows), default=0)
    check_entries(len(rows) * width)
    entries = np.full((len(rows), width), None, object)
    for index, (_, row) in enumerate(rows):
        entries[index, : len(row)] = [clean(entry) for entry in row]
    lines = np.array([line for line, _ in rows], int)
    decimal = decimal or _decimal_mark(entries, lines, delimiter)
    pairs = np.array([classify(entry, decimal) for entry in entries.flat], float).reshape(*entries.shape, 2)
    widths = np.array([len(row) for _, row in rows], int) if delimiter else None
    grid = Grid(entries, pairs[..., 0].astype(np.int8), pairs[..., 1], lines, np.arange(1, width + 1), widths)
    return grid.cut(np.flatnonzero(grid.kinds.any(axis=1)), np.flatnonzero(grid.kinds.any(axis=0))), decimal


def _decimal_mark(entries: np.ndarray, lines: np.ndarray, delimiter: str | None) -> str:
    """1.5 and 1,5 settle it. 1.234 and 1,234 do not: either mark could group thousands."""
    votes, doubtful = {".": 0, ",": 0}, dict[str, str]()
    for (row, _), entry in np.ndenumerate(entries):
        if isinstance(entry, str) and ("." in entry or "," in entry):
            fitting = [mark for mark, pattern in NUMBER.items() if pattern.fullmatch(entry)]
            if len(fitting) == 1:
                votes[fitting[0]] += 1
            elif fitting:
                doubtful.setdefault("," if "," in entry else ".", f"{entry!r} on line {lines[row]}")
    if min(votes.values()) > 0 and doubtful and 10 * min(votes.values()) > max(votes.values()):
        doubt = next(iter(doubtful.values()))
    elif max(votes.values()) > 0:
        return max(votes, key=lambda mark: votes[mark])
    else:
        doubt = doubtful.get(",") or (doubtful.get(".", "") if delimiter == "semicolons" else "")
    if doubt:
        raise DataError(f"in {doubt}, the mark may be a decimal mark or may group thousands. Pass decimal='.' or ','.")
    return "."
