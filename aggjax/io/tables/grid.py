"""A table as it stands in its file, with each entry classified and its place remembered."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...errors import DataError
from .ledger import Ids, Ledger, check_entries
from .tokens import NUMBER, Kind, as_label, classify, clean

Row = tuple[int, Sequence[Any]]  # with its line


@dataclasses.dataclass(frozen=True)
class Grid:
    """Empty rows and columns are left out. `lines` and `columns` number what remains as the file does, from 1."""

    entries: np.ndarray  # as the file has them, cleaned
    kinds: np.ndarray  # the `Kind` of each
    numbers: np.ndarray  # the value of each, or NaN
    ids: Ids  # by which the ledger knows each
    lines: np.ndarray
    columns: np.ndarray
    widths: np.ndarray | None  # how many fields each line of a text file has
    has_header: bool = False  # the first row is a DataFrame's column labels, and so no readings
    is_transposed: bool = False
    delimiter: str | None = None  # its name, in a text file

    @functools.cached_property
    def is_value(self) -> np.ndarray:
        return (self.kinds >= Kind.NUMBER) & (self.kinds <= Kind.DATE)

    def labels(self, row: int | np.integer) -> list[str]:
        return [as_label(entry) for entry in self.entries[row]]

    def cut(self, rows: Any, columns: Any = None) -> "Grid":
        columns = np.flatnonzero(self.kinds[rows].any(axis=0)) if columns is None else columns
        entries, kinds, numbers, ids = (x[rows][:, columns] for x in (self.entries, self.kinds, self.numbers, self.ids))
        widths = None if self.widths is None else self.widths[rows]
        places = self.lines[rows], self.columns[columns]
        return Grid(entries, kinds, numbers, ids, *places, widths, self.has_header, delimiter=self.delimiter)

    def transposed(self) -> "Grid":
        arrays = self.entries.T, self.kinds.T, self.numbers.T, self.ids.T
        return Grid(*arrays, self.columns, self.lines, None, is_transposed=True)

    def row_name(self, row: int | np.integer) -> str:
        return f"{'column' if self.is_transposed else 'line'} {self.lines[row]}"

    def column_name(self, column: int) -> str:
        return f"{'line' if self.is_transposed else 'column'} {self.columns[column]}"


def build_grid(rows: Sequence[Row], sheet: str, decimal: str | None, delimiter: str | None, ledger: Ledger) -> Grid:
    rows = [(line, row) for line, row in rows if any(entry is not None and entry != "" for entry in row)]
    width = max((len(row) for _, row in rows), default=0)
    check_entries(len(rows) * width)
    entries = np.full((len(rows), width), None, object)
    for index, (_, row) in enumerate(rows):
        entries[index, : len(row)] = [clean(entry) for entry in row]
    lines = np.array([line for line, _ in rows], int)
    decimal = decimal or _decimal_mark(entries, lines, delimiter)
    if delimiter:
        ledger.notes.append(f"fields split by {delimiter}, with a decimal {'point' if decimal == '.' else 'comma'}")
    pairs = np.array([classify(entry, decimal) for entry in entries.flat], float).reshape(*entries.shape, 2)
    widths = np.array([len(row) for _, row in rows], int) if delimiter else None
    kinds = pairs[..., 0].astype(np.int8)
    ids = ledger.enter(sheet, lines, ~np.isnan(pairs[..., 1]))
    if kinds.any() and Kind.NUMBER not in (first := kinds[:, kinds.any(axis=0).argmax()]):
        first[first == Kind.CENSORED] = Kind.TEXT  # a cell may be called "Over"
    is_censored = kinds == Kind.CENSORED
    ledger.censored.update(zip(ids[is_censored].tolist(), entries[is_censored], strict=True))
    grid = Grid(entries, kinds, pairs[..., 1], ids, lines, np.arange(1, width + 1), widths, delimiter=delimiter)
    return grid.cut(kinds.any(axis=1))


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
