"""From a grid to blocks, one table after another."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from ...errors import DataError
from .block import Block, Wishes
from .extents import find_end
from .grid import Grid
from .headers import Top, find_first_top
from .ledger import Ledger
from .marks import Marks, mark_grid
from .plates import DrawnPlate, find_drawn_plates, find_plate_series, list_rows, stack_plates
from .repeats import cut_repeats
from .shaping import leave_out_rows, shape_columns, shape_rows


def split_grid(grid: Grid, wishes: Wishes, ledger: Ledger) -> list[Block]:
    if not grid.is_value.any():
        raise DataError("it holds no numbers." if grid.kinds.size else "it is empty.")
    marks = mark_grid(grid, wishes)
    drawn = find_drawn_plates(marks)
    if wishes.layout is None and (series := find_plate_series(marks, drawn)):
        blocks = [stack_plates(grid, plates, ledger) for plates in series]
        _leave_out_beside(marks, blocks, list_rows(series), ledger)
    else:
        marks = dataclasses.replace(marks, drawn_rows=[row for plate in drawn for row in (plate.header, *plate.rows)])
        blocks = list(_split_tables(marks, drawn, ledger))
    return [part for block in blocks for part in cut_repeats(block, wishes, is_alone=len(blocks) == 1)]


def _leave_out_beside(marks: Marks, blocks: list[Block], inside: set[int], ledger: Ledger) -> None:
    """What is no well and no time, such as the temperature. `inside` holds the plates' rows."""
    ids = marks.grid.ids[sorted(inside)]
    beside = np.setdiff1d(ids, np.concatenate([block.grid.ids.ravel() for block in blocks]))
    if ledger.is_owed[beside].any():
        ledger.leave_out(beside, "numbers beside the plates", "the instrument's own")
    leave_out_rows(marks, [row for row in range(len(marks.values)) if row not in inside], "outside the plates", ledger)


def _split_tables(marks: Marks, drawn: list[DrawnPlate], ledger: Ledger) -> Iterator[Block]:
    top = find_first_top(marks)
    shape = shape_rows if top.across else shape_columns
    end = 0
    while True:
        above = list(range(end, top.row))
        end, following = find_end(marks, top, drawn)
        yield shape(marks, above, top, end, ledger)
        if following is None:
            break
        top = Top(following, True, top.across)
    _leave_out_below(marks, end, drawn, ledger)


def _leave_out_below(marks: Marks, end: int, drawn: list[DrawnPlate], ledger: Ledger) -> None:
    """A drawn plate is no lost table. It may have several lines for each letter, up to the next empty one."""
    rows = np.arange(end, len(marks.values))
    paragraph = np.cumsum(marks.follows_gap)
    is_drawn = np.zeros(len(rows), bool)
    for plate in (each for each in drawn if each.header >= end):
        is_drawn |= (rows >= plate.header) & (paragraph[rows] <= paragraph[plate.rows[-1]])
    if is_drawn.any():
        ledger.leave_out(marks.grid.ids[rows[is_drawn]], "a drawn plate", "below the table")
    leave_out_rows(marks, rows[~is_drawn].tolist(), "below the table", ledger)
