"""Where a table begins, and which way its time runs."""

from typing import Any, NamedTuple

import numpy as np

from ...errors import DataError
from . import vocabulary
from .block import is_regular
from .marks import Marks
from .tokens import Kind

_HEADER_DEPTH = 5  # rows of units and the like, between a header and its first reading


class Top(NamedTuple):
    row: int  # the table's first
    is_header: bool  # that row holds names or times, and no readings
    across: bool  # time runs along the rows, so each cell is a row


def heads_columns(marks: Marks, row: int) -> bool:
    """By a key with stamps below it."""
    depth = 1 if marks.is_stamp[row].sum() > 1 else _HEADER_DEPTH  # one with numbers may hold the times itself
    below = marks.is_stamp[row + 1 : row + 1 + depth, marks.is_key[row]]
    return bool(marks.is_full[row] and below.any() and marks.wishes.layout != "rows")


def heads_rows(marks: Marks, row: int) -> bool:
    """By a key with stamps beside it, or by a word such as "Well" before numbers that rise."""
    if marks.wishes.layout not in (None, "rows") or not marks.is_full[row]:
        return False
    if marks.is_key[row].any():
        return bool(marks.is_stamp[row, marks.is_key[row].argmax() :].sum() > 1)
    numbers = marks.grid.numbers[row][marks.grid.is_value[row]]
    return bool(marks.has_id[row] and len(numbers) > 2 and (np.diff(numbers) > 0).all())


def find_first_top(marks: Marks) -> Top:
    for row in np.flatnonzero(marks.is_key.any(axis=1) | marks.has_id).tolist():
        if heads_columns(marks, row):
            last = row + np.argmax(marks.is_stamp[row + 1 :, marks.is_key[row]].any(axis=1))
            rivals = [each for each in range(row, last + 1) if heads_columns(marks, each)]
            return Top(max(rivals, key=lambda each: _rank_as_header(marks, each)), True, False)
        if heads_rows(marks, row):
            return Top(row, True, True)
    return _guess_top(marks)


def _rank_as_header(marks: Marks, row: int) -> tuple[Any, ...]:
    spans_table = np.count_nonzero(marks.grid.kinds[row]) >= marks.typical
    gaps_above = marks.follows_gap[: row + 1].sum()
    return spans_table, not marks.values[row], marks.is_word[row].sum() // 2, gaps_above


class _Corner(NamedTuple):
    """The upper left of the numbers, in a table that does not name its time."""

    row: int  # the first that is mostly numbers
    column: int  # the first that holds anything from there down
    text: str  # where those meet
    stamps: np.ndarray  # the rest of that row, which may be the times
    below: np.ndarray  # the later rows that hold numbers
    names_rows: bool  # most of those begin with a word
    header: int | None  # a row of words above


def _find_corner(marks: Marks) -> _Corner:
    grid = marks.grid
    row = int(np.argmax(marks.is_full & (marks.is_stamp.sum(axis=1) >= marks.typical / 2)))
    column = int(np.argmax(grid.kinds[row:].any(axis=0)))
    below = row + 1 + np.flatnonzero(marks.values[row + 1 :])
    names_rows = bool(below.size and marks.is_word[below, column].mean() > 0.5)
    worded = [i for i in range(row) if marks.is_full[i] and np.sum(grid.kinds[i] == Kind.TEXT) > marks.values[i]]
    header = max(worded, key=lambda i: (len(set(grid.labels(i))), i), default=0 if grid.has_header else None)
    return _Corner(row, column, grid.labels(row)[column], grid.numbers[row, column + 1 :], below, names_rows, header)


def _guess_top(marks: Marks) -> Top:
    corner = _find_corner(marks)
    has_times = marks.wishes.interval is None
    across = marks.wishes.layout == "rows" or (marks.wishes.layout is None and _runs_across(marks, corner))
    is_word = bool(marks.is_word[corner.row, corner.column])
    # Such a corner is no cell's name, so the numbers beside it are no readings.
    is_a_heading = not corner.text or vocabulary.identity_rank(corner.text) or (is_word and not corner.names_rows)
    if across and (is_a_heading or (has_times and (corner.header is None or is_regular(corner.stamps)))):
        return Top(corner.row, True, True)
    if corner.header is not None:
        return Top(corner.header, True, across)
    if is_a_heading and (has_times or is_word):
        return Top(corner.row, True, across)
    return Top(int(np.argmax((marks.values > 0) & (across | ~marks.is_word[:, 0]))), False, across)


def _runs_across(marks: Marks, corner: _Corner) -> bool:
    if not corner.below.size:
        return False
    grid = marks.grid
    has_times = marks.wishes.interval is None
    is_topmost = corner.header in (None, corner.row)
    is_even = len(corner.stamps) > 2 and is_regular(corner.stamps)
    if vocabulary.identity_rank(corner.text) or (corner.names_rows and (is_topmost or is_even or not has_times)):
        return True
    side = grid.numbers[corner.row :, corner.column]
    begins_times = grid.is_value[corner.row, corner.column] and is_regular(side)
    if not (has_times and is_topmost and is_even and np.isfinite(corner.stamps).all()) or begins_times:
        return False
    if is_regular(grid.numbers[corner.below, corner.column]):
        raise DataError(
            f"both {grid.row_name(corner.row)} and {grid.column_name(corner.column)} could hold the times. "
            "Pass layout='columns' if each cell is a column, or layout='rows' if each is a row."
        )
    return True
