"""Finding the header and the body of a table, and turning it so that time runs down the rows."""

import dataclasses
import fnmatch
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...errors import DataError, quote, suggest
from . import vocabulary
from .grid import Grid
from .guards import remove_guards
from .tokens import Kind

_HEADER_DEPTH = 200


@dataclasses.dataclass(frozen=True)
class Table:
    grid: Grid
    names: list[str]  # "" for a column with none
    aliases: list[list[str]]  # what further header rows call each column
    titles: list[str]  # what the row above the header does, where a title spans the columns to its right
    rows: np.ndarray  # of the body
    has_header: bool

    def label(self, column: int) -> str:
        return self.names[column] or self.grid.column_name(column)

    def holds_values(self, column: int) -> bool:
        """Mostly numbers, or nothing at all. A column of remarks does not."""
        kinds = self.grid.kinds[self.rows, column]
        return bool(np.sum(kinds >= Kind.CLOCK) <= np.sum(kinds == Kind.NUMBER))

    def matching(self, wanted: Any, argument: str) -> list[int]:
        """The columns that a name, a pattern with * or a position from 0 picks out."""
        if isinstance(wanted, list | tuple | range | np.ndarray):
            return list(dict.fromkeys(column for each in wanted for column in self.matching(each, argument)))
        if isinstance(wanted, int | np.integer):
            found = np.flatnonzero(self.grid.columns == wanted + 1).tolist()
        else:
            text = " ".join(str(wanted).split())
            tests = (
                lambda column: self.names[column] == text,
                lambda column: self.names[column] == remove_guards(text),
                lambda column: text.casefold() in map(str.casefold, [self.names[column], *self.aliases[column]]),
                lambda column: "*" in text and fnmatch.fnmatchcase(self.names[column], text.replace("[", "[[]")),
            )
            found = next(filter(None, (list(filter(test, range(len(self.names)))) for test in tests)), [])
        if not found:
            known = quote(filter(None, self.names), 40)
            raise DataError(
                f"{argument}={wanted!r} names no column.{suggest(wanted, self.names)} The columns are {known}."
            )
        return found

    def one(self, wanted: Any, argument: str) -> int:
        found = self.matching(wanted, argument)
        if len(found) != 1:
            raise DataError(
                f"{argument}={wanted!r} names {len(found)} columns. Give the position of one, counting from 0."
            )
        return found[0]

    def only(self, found: Sequence[int], what: str, argument: str, otherwise: str) -> int:
        """The one column that was found to be `what`."""
        if not found:
            raise DataError(f"{otherwise} Its columns are {quote(filter(None, self.names), 40)}.")
        if len(found) > 1:
            raise DataError(f"{quote(map(self.label, found), 40)} could each be {what}. Choose with {argument}=.")
        return found[0]

    def readings(self, columns: Sequence[int]) -> np.ndarray:
        """(rows, columns), with NaN where a reading is missing."""
        block = np.ix_(self.rows, np.array(columns, int))
        values = self.grid.numbers[block]
        if (faulty := (self.grid.kinds[block] >= Kind.CLOCK) | np.isinf(values)).any():
            row = self.rows[np.argwhere(faulty)[0, 0]]
            column = columns[np.argwhere(faulty)[0, 1]]
            raise DataError(
                f"{self.grid.place(row, column)} ({self.label(column)!r}) holds "
                f"{self.grid.labels(row)[column][:40]!r}, which is not a finite number. Correct it, or leave it empty "
                "for a missing reading."
            )
        return values


def is_regular(values: np.ndarray) -> bool:
    """Whether these could only be time stamps: evenly spaced once sorted, apart from jitter and dropped frames."""
    steps = np.diff(np.sort(values[np.isfinite(values)]))
    if len(steps) < 1 or not np.median(steps) > 0:
        return False
    return bool(np.mean(np.abs(steps / np.median(steps) - 1) < 0.05) >= (0.6 if len(steps) > 2 else 1))


def find_table(grid: Grid, layout: str | None, named: Sequence[str], has_times: bool) -> Table:
    """`named` are column names that the user gave, which mark the header."""
    header = _labelled_header(grid, named)
    if layout == "rows" or (layout is None and _has_cells_in_rows(grid, header, has_times)):
        return _build_table(*_transpose(grid, named))
    return _build_table(grid, _unlabelled_header(grid) if header is None else header)


def _is_full(grid: Grid) -> np.ndarray:
    """Rows that span the table, as titles and lines of settings do not."""
    filled = (grid.kinds != Kind.EMPTY).sum(axis=1)
    typical = np.median(filled[grid.is_value.any(axis=1)])
    return (filled >= min(2, typical)) & (filled >= typical / 2)


def _is_key(label: str, named: Sequence[str]) -> bool:
    return label in named or vocabulary.is_time(label) or vocabulary.is_frame(label)


def _labelled_header(grid: Grid, named: Sequence[str]) -> int | None:
    """The row that names the time column."""
    is_value, found = grid.is_value, []
    for row in np.flatnonzero(_is_full(grid)[:_HEADER_DEPTH]):
        labels = grid.labels(row)
        if any(_is_key(labels[column], named) for column in np.flatnonzero(grid.kinds[row] == Kind.TEXT)):
            found.append(int(row))
            if not is_value[row].any() and is_value[row + 1 : row + 6].any():
                return found[-1]
    return found[-1] if found else None


def _unlabelled_header(grid: Grid) -> int | None:
    values = grid.is_value.sum(axis=1)
    texts = (grid.kinds == Kind.TEXT).sum(axis=1)
    is_full = _is_full(grid)
    body = np.flatnonzero(is_full & (values > texts) & (grid.kinds[:, 0] != Kind.TEXT))
    rows = np.flatnonzero((is_full & (texts > 0))[: body[0] if body.size else 1])
    is_wordy = texts[rows] > values[rows]
    rows = rows[is_wordy] if is_wordy.any() else rows[values[rows] >= values.max() - 1]
    return max(rows.tolist(), key=lambda row: (len(set(grid.labels(row))), row), default=None)


def _widest_row(grid: Grid) -> int:
    """The first row of numbers that spans the table; numbers with a unit count too."""
    for row in np.flatnonzero(_is_full(grid)[:_HEADER_DEPTH]):
        worded = [each for each in grid.labels(row) if not each[-1:].isdigit() or each[:1].isalpha()]
        count = grid.is_value[row].sum() + sum(bool(vocabulary.UNIT_SUFFIX.fullmatch(each)) for each in worded)
        if count >= max(1, np.median(grid.is_value.sum(axis=1)) / 2):
            return int(row)
    return int(np.argmax(grid.is_value.any(axis=1)))


def _has_cells_in_rows(grid: Grid, header: int | None, has_times: bool) -> bool:
    if header is not None and not grid.is_value[header].any():
        return False
    top = _widest_row(grid) if header is None else header
    below = grid.from_row(top)
    if len(below.lines) < 2 or not below.is_value[1:].any():
        return False
    side = below.kinds[1:, 0][below.is_value[1:].any(axis=1)]
    corner = below.labels(0)[0]
    is_stamped = np.mean([bool(label[:1].isdigit()) for label in map(str, below.entries[1:, 0])]) > 0.5
    if np.mean(side == Kind.TEXT) > 0.5 and not is_stamped:
        return _unlabelled_header(grid) is None or header is not None or is_regular(below.numbers[0]) or not has_times
    if vocabulary.identity_rank(corner):
        return True
    is_across = len(below.columns) > 3 and below.is_value[0, 1:].all() and is_regular(below.numbers[0, 1:])
    if not is_across or not has_times or header is not None or _unlabelled_header(grid) not in (None, top):
        return False
    if is_regular(below.numbers[1:, 0]) and (below.kinds[0, 0] != Kind.NUMBER or not is_regular(below.numbers[:, 0])):
        raise DataError(
            f"both {below.row_name(0)} and {below.column_name(0)} could hold the times. "
            "Pass layout='columns' if each cell is a column, or layout='rows' if each is a row."
        )
    return not is_regular(below.numbers[:, 0])


def _transpose(grid: Grid, named: Sequence[str]) -> tuple[Grid, int | None]:
    header = _labelled_header(grid, named)
    grid = grid.from_row(_widest_row(grid) if header is None else header).transposed()
    header = _labelled_header(grid, named)
    if header is None and grid.kinds[0, 0] in (Kind.EMPTY, Kind.TEXT):
        header = 0
    return grid, header


def _build_table(grid: Grid, header: int | None) -> Table:
    has_values = np.asarray(grid.is_value.any(axis=1))
    is_data = has_values | ~(grid.kinds == Kind.TEXT).any(axis=1)
    if header is None:
        first = int(np.argmax(is_data & (grid.kinds[:, 0] != Kind.TEXT)))
        grid = grid.from_row(first)
        blank = [""] * len(grid.columns)
        return Table(grid, blank, [[] for _ in blank], blank, np.flatnonzero(is_data[first:]), False)
    above = grid.labels(header - 1) if header else [""] * len(grid.columns)
    titles, title = {}, ""
    for column, own in zip(grid.columns, above, strict=True):
        titles[column] = title = own or title
    grid, is_data = grid.from_row(header), is_data[header:].copy()
    is_data[0] = False
    first = int(np.argmax(is_data & has_values[header:]))
    if not first:
        raise DataError(f"there are no numbers below the header on {grid.row_name(0)}.")
    names = _names(grid, first)
    others = [grid.labels(row) for row in range(1, first) if not is_data[row]]
    is_data &= (grid.entries != grid.entries[0]).any(axis=1)  # the header again, where two exports were joined
    aliases = [[row[column] for row in others] for column in range(len(names))]
    return Table(grid, names, aliases, [titles[column] for column in grid.columns], np.flatnonzero(is_data), True)


def _names(grid: Grid, first: int) -> list[str]:
    names = grid.labels(0)
    if grid.widths is None:
        return names
    beyond = (grid.kinds[first:, grid.columns > grid.widths[0]] == Kind.NUMBER).any(axis=1)
    if not beyond.any():
        return names
    is_counted = np.array_equal(grid.numbers[first:, 0], np.arange(1, len(beyond) + 1))
    if is_counted and (grid.widths[first:] == grid.widths[0] + 1).all():  # R leaves its row names without a header
        return ["", *names[:-1]]
    row = first + int(np.argmax(beyond))
    raise DataError(
        f"{grid.row_name(row)} has {grid.widths[row]} fields, but the header on {grid.row_name(0)} has "
        f"{grid.widths[0]}. "
        "Name every column; if commas both split fields and mark decimals, export with semicolons or tabs."
    )
