"""What a grid's entries and rows look like, before it is known where its tables are."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Int

from . import vocabulary, wells
from .block import Wishes
from .grid import Grid
from .tokens import Kind, as_label
from .written_times import looks_like_stamp

ByEntry = Bool[np.ndarray, "rows columns"]
ByRow = Bool[np.ndarray, " rows"]


@dataclasses.dataclass(frozen=True)
class Marks:
    grid: Grid
    wishes: Wishes
    is_key: ByEntry  # a word that names the time or the frame, or a column that the user named
    is_stamp: ByEntry  # it could be a time: any value, or text such as "30 min"
    is_word: ByEntry  # text that could not
    is_row_letter: ByEntry  # as down the side of a plate
    has_id: ByRow  # it holds a word such as "Well" or "Track"
    values: Int[np.ndarray, " rows"]  # how many numbers, clock times and dates each row holds
    follows_gap: ByRow  # the line before it is empty
    drawn_rows: Sequence[int] = ()  # those of drawn plates, which may outnumber the table's own

    @functools.cached_property
    def typical(self) -> float:
        """The count of values in the row of the median number, however many lines of settings there are."""
        others = np.delete(np.arange(len(self.values)), np.array(self.drawn_rows, int))
        # With no other table, what looks like a plate is the table: cells A, B and C at times 1, 2 and 3.
        has_table = self.is_key[others].any() and (self.values[others] > 1).sum() > 1
        counts = self.values[others] if has_table else self.values
        return float(np.median(np.repeat(counts, counts)))

    @functools.cached_property
    def is_full(self) -> ByRow:
        """It has enough entries to belong to a table, or names both a time and a cell."""
        filled = (self.grid.kinds != Kind.EMPTY).sum(axis=1)
        names_both = self.has_id & self.is_key.any(axis=1) & (self.values == 0) & (filled > 2)
        return names_both | (filled >= max(min(2, self.typical), self.typical / 2))

    @property
    def stands_apart(self) -> ByRow:
        """It comes after an empty line, or after one with no number."""
        return self.follows_gap | np.roll(self.values == 0, 1)


def mark_grid(grid: Grid, wishes: Wishes) -> Marks:
    is_text = grid.kinds == Kind.TEXT
    words, which = np.unique([as_label(each)[:200] for each in grid.entries[is_text]], return_inverse=True)

    def mark(test: Callable[[str], Any]) -> ByEntry:
        marks = np.zeros_like(is_text)
        marks[is_text] = np.array([bool(test(word)) for word in words.tolist()], bool)[which]
        return marks

    named = [name for name in (wishes.time, wishes.cell, wishes.value) if isinstance(name, str)]
    is_key = mark(lambda word: word in named or vocabulary.is_time(word) or vocabulary.is_frame(word))
    is_written = mark(looks_like_stamp)
    is_stamp = grid.is_value | (is_written & ~_find_wells_of_row_t(grid, is_written, mark(wells.is_well), is_key))
    return Marks(
        grid=grid,
        wishes=wishes,
        is_key=is_key,
        is_stamp=is_stamp,
        is_word=is_text & ~is_stamp,
        is_row_letter=mark(lambda word: word in wells.ROWS),
        has_id=np.asarray(mark(vocabulary.identity_rank).any(axis=1)),
        values=grid.is_value.sum(axis=1),
        follows_gap=np.diff(grid.lines, prepend=-1) > 1,
    )


def _find_wells_of_row_t(grid: Grid, is_written: ByEntry, is_well: ByEntry, is_key: ByEntry) -> ByEntry:
    """T1 is a time point, or a well of a plate of 1536: that, if it is among wells or the times are elsewhere."""
    is_either = is_written & is_well
    is_other_well = is_well & ~is_written
    in_row = is_other_well.any(axis=1)
    in_column = is_other_well.any(axis=0)
    for row in np.flatnonzero(is_either.any(axis=1) & is_key.any(axis=1)):
        in_row[row] |= grid.is_value[row + 1 :, is_key[row]].sum() > 1
    for column in np.flatnonzero(is_either.any(axis=0) & (is_either == is_written).all(axis=0)):
        above = np.flatnonzero(is_key[: np.argmax(is_either[:, column])].any(axis=1))
        numbers = grid.numbers[above[-1]][grid.is_value[above[-1]]] if above.size else np.zeros(0)
        # Cells may be numbered from 1 along the top, but times seldom are.
        in_column[column] |= len(numbers) > 1 and not np.array_equal(numbers, np.arange(1, len(numbers) + 1))
    return is_either & (in_row[:, None] | in_column)
