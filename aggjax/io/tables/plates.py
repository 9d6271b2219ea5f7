"""Plates as they look from above, with numbers along the top. An instrument may write one for each time."""

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from . import vocabulary, wells
from .block import Block
from .grid import Grid
from .ledger import Ledger, check_entries
from .marks import Marks
from .tokens import Kind, as_label, classify
from .written_times import DURATION, is_written_time

_USUAL_SHAPES = (8, 12), (16, 24), (32, 48)
_TIMED_TITLE = re.compile(r"(?:time|elapsed|cycle|kinetic|read|t)\b", re.IGNORECASE)
_CLOCK_IN_A_TITLE = re.compile(r"[0-9]+:[0-9]{2}(?::[0-9]{2})?(?: ?[AP]M)?")
_NUMBER_IN_A_TITLE = re.compile(r"(?<=[:=]) ?[0-9]+(?:\.[0-9]+)?$")
_LONGEST_TITLE = 200  # characters


class DrawnPlate(NamedTuple):
    """Its places are those of the grid."""

    header: int  # the row that numbers its columns
    rows: list[int]
    letters: list[str]  # of those rows
    columns: list[int]


class TimedPlate(NamedTuple):
    plate: DrawnPlate
    stamp: Any  # the entry that gives its time, or the part of a title that does
    row: int  # where that stands
    column: int


def _count_numbered(numbers: np.ndarray) -> int:
    """How many of these, from the first, count up as a plate's columns do."""
    if not numbers.size or not 1 <= numbers[0] < wells.MOST_COLUMNS or numbers[0] % 1:
        return 0
    return int(np.logical_and.accumulate(numbers == numbers[0] + np.arange(len(numbers))).sum())


def find_drawn_plates(marks: Marks) -> list[DrawnPlate]:
    """Those with letters down the side."""
    grid = marks.grid
    is_letter = marks.is_row_letter
    plates = []
    for header, side in np.argwhere(is_letter[1:] & ~is_letter[:-1] & ~marks.is_key[:-1]).tolist():
        width = _count_numbered(grid.numbers[header, side + 1 :])
        height = int(np.logical_and.accumulate(is_letter[header + 1 :, side]).sum())
        rows = list(range(header + 1, header + 1 + height))
        letters = [as_label(entry) for entry in grid.entries[rows, side]]
        is_in_order = all(wells.ROWS.index(a) < wells.ROWS.index(b) for a, b in itertools.pairwise(letters))
        if width > 1 and width == grid.is_value[header, side + 1 :].sum() and is_in_order:
            plates.append(DrawnPlate(header, rows, letters, list(range(side + 1, side + 1 + width))))
    return plates


def find_plate_series(marks: Marks, drawn: Sequence[DrawnPlate]) -> list[list[TimedPlate]]:
    """Each run of plates that were read one after another."""
    begins = [0, *(plate.rows[-1] + 1 for plate in drawn)]
    timed = [each for begin, plate in zip(begins, drawn, strict=False) if (each := _find_time(marks, begin, plate))]
    if len({each.stamp for each in timed}) > 1:
        return [timed]
    return list(_find_unlettered_series(marks))


def _find_time(marks: Marks, begin: int, plate: DrawnPlate) -> TimedPlate | None:
    """The nearest, from the plate's first row up to the row `begin`."""
    grid = marks.grid
    for row in range(plate.rows[0], begin - 1, -1):
        labels = grid.labels(row)[: plate.columns[0] if row >= plate.header else None]
        for column, label in enumerate(labels):
            is_named = column > 0 and vocabulary.is_time(labels[column - 1]) and marks.is_stamp[row, column]
            is_evident = grid.kinds[row, column] in (Kind.CLOCK, Kind.DATE) or is_written_time(label)
            if is_named or (is_evident and (row >= plate.header or not any(labels[:column]))):
                return TimedPlate(plate, grid.entries[row, column], row, column)
            if stamp := _find_stamp_in(label):
                return TimedPlate(plate, stamp, row, column)
    return None


def _find_stamp_in(title: str) -> str | None:
    """As in "Cycle 2 (0 h 10 min)" or "Time: 600". The number of a cycle is no time."""
    if len(title) > _LONGEST_TITLE or not _TIMED_TITLE.match(title):
        return None
    match = _CLOCK_IN_A_TITLE.search(title) or DURATION.search(title)
    if not match and vocabulary.is_time(re.split("[:=]", title)[0]):
        match = _NUMBER_IN_A_TITLE.search(title)
    return match[0].strip() if match else None


def _find_unlettered_series(marks: Marks) -> Iterator[list[TimedPlate]]:
    """One header serves all the plates, and each has its time beside its first row. Channels lie side by side."""
    grid = marks.grid
    first_stamp = marks.is_stamp.argmax(axis=1)
    could_head = (marks.values[:-1] > 1) & marks.is_stamp[1:].any(axis=1) & (first_stamp[1:] < first_stamp[:-1])
    end = 0
    for header in np.flatnonzero(could_head).tolist():
        runs = _list_numbered_runs(grid, header) if header >= end else []
        if runs and (frames := _list_frames(marks, header, int(first_stamp[header + 1]), runs[0])):
            end = frames[-1].plate.rows[-1] + 1
            for columns in runs:
                yield [each._replace(plate=each.plate._replace(columns=columns)) for each in frames]


def _list_numbered_runs(grid: Grid, row: int) -> list[list[int]]:
    """The columns of each, if the row has no other number."""
    runs = []
    columns = np.flatnonzero(grid.is_value[row]).tolist()
    while columns:
        width = _count_numbered(grid.numbers[row, columns])
        if width < 2:
            return []
        runs.append(columns[:width])
        columns = columns[width:]
    return runs


def _list_frames(marks: Marks, header: int, side: int, columns: list[int]) -> list[TimedPlate]:
    """`side` is the column of the times."""
    grid = marks.grid
    rows = np.arange(header + 1, len(grid.lines))
    has_stamp = marks.is_stamp[rows, side]
    belongs = np.logical_and.accumulate(has_stamp | ~grid.kinds[rows, : columns[0]].any(axis=1))
    frames = np.split(rows[belongs], np.flatnonzero(has_stamp[belongs])[1:])
    # Empty lines are not in the grid, so a row's letter goes by its line.
    offsets = [grid.lines[frame] - grid.lines[frame[0]] for frame in frames]
    height = max((int(each[-1]) + 1 for each in offsets[:-1]), default=0)
    if not 1 < height <= len(wells.ROWS) or any(len(frame) < 2 for frame in frames[:-1]):
        return []
    # Otherwise it may be a table of numbered cells in which only some rows were given a time.
    are_apart = all(marks.follows_gap[frame[0]] for frame in frames[1:])
    has_temperature = any(map(vocabulary.is_setting, grid.labels(header)[: columns[0]]))
    if not (are_apart or has_temperature or (height, len(columns)) in _USUAL_SHAPES):
        return []
    plates = []
    for frame, own in zip(frames, offsets, strict=True):
        plate = DrawnPlate(header, frame[own < height].tolist(), [wells.ROWS[i] for i in own[own < height]], columns)
        plates.append(TimedPlate(plate, grid.entries[frame[0], side], int(frame[0]), side))
    return plates


def is_bare_plate(grid: Grid, rows: np.ndarray) -> bool:
    """Whether these rows are numbers in the shape of a plate, with at most its column numbers above, and no times."""
    numbers = grid.numbers[rows][:, grid.kinds[rows].any(axis=0)]
    if _count_numbered(numbers[0]) == numbers.shape[1]:
        numbers = numbers[1:]
    return bool(numbers.shape in _USUAL_SHAPES and np.isfinite(numbers).all() and (np.diff(numbers[:, 0]) <= 0).any())


def list_rows(series: Sequence[Sequence[TimedPlate]]) -> set[int]:
    return {row for plates in series for x in plates for row in (x.row, x.plate.header, *x.plate.rows)}


def stack_plates(grid: Grid, plates: Sequence[TimedPlate], ledger: Ledger) -> Block:
    """A table with a row for each plate, and a column for the time and for each well."""
    places = [_place_wells(grid, each.plate) for each in plates]
    names = list(dict.fromkeys(name for own in places for name in own))
    check_entries(len(plates) * len(names))
    # A well that one plate lacks points at the time, and is then emptied.
    index = np.array(
        [[own.get(x, (each.row, each.column)) for x in ["", *names]] for own, each in zip(places, plates, strict=True)]
    )
    entries, kinds, numbers, ids = (
        x[index[..., 0], index[..., 1]] for x in (grid.entries, grid.kinds, grid.numbers, grid.ids)
    )
    is_absent = np.array([[False, *(name not in own for name in names)] for own in places])
    entries[is_absent] = None
    kinds[is_absent] = Kind.EMPTY
    numbers[is_absent] = np.nan
    for place, each in enumerate(plates):
        if each.stamp != entries[place, 0]:
            entries[place, 0] = each.stamp
            kinds[place, 0], numbers[place, 0] = classify(each.stamp, ".")
        ledger.use(grid.ids[each.plate.header, each.plate.columns])
    ledger.notes.append("a plate for each time, with its wells named by row and column")
    lines = grid.lines[[each.row for each in plates]]
    stacked = Grid(entries, kinds, numbers, ids, lines, np.arange(1, len(names) + 2), None)
    return Block(stacked, ledger, "", ["Time", *names], [], np.arange(len(plates)), False)


def _place_wells(grid: Grid, plate: DrawnPlate) -> dict[str, tuple[int, int]]:
    return {
        f"{letter}{grid.numbers[plate.header, column]:.0f}": (row, column)
        for row, letter in zip(plate.rows, plate.letters, strict=True)
        for column in plate.columns
    }
