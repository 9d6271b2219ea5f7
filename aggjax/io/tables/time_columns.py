"""Which columns of a wide table hold its times."""

import re

import numpy as np

from ...errors import DataError, quote
from . import vocabulary
from .block import Block, Wishes, is_regular
from .stamps import drop_equivalent_times
from .tokens import Kind

_FEWEST_TO_TELL = 8  # rows, for a cell not to rise evenly by chance


def find_time_columns(block: Block, wishes: Wishes) -> list[int]:
    """None with interval=, and several where cells have their own."""
    named = block.find_times(wishes)
    if wishes.interval is not None:
        if named and (wishes.time is not None or vocabulary.is_time(block.names[named[0]])):
            raise DataError(
                f"interval= is for a table with no times, but {block.name(named[0])!r} holds some. Use time_scale=."
            )
        return []
    if wishes.time is None:
        named = drop_equivalent_times(block, named)
        if not block.where(vocabulary.is_time, named):
            _refuse_rival_by_name(block, named, wishes)
        if len(named) == 1 and vocabulary.is_frame(block.names[named[0]]):
            _refuse_rival_of_frames(block, named[0])
    if (np.diff(named) == 1).any():  # with no cell between them
        block.refuse_rivals(named, "the time", "time")
    if named:
        return named
    if not _first_column_is_time(block):
        raise DataError(_explain_absence(block))
    _doubt_numbered_rows(block)
    return [0]


def _refuse_rival_by_name(block: Block, frames: list[int], wishes: Wishes) -> None:
    """A rising column such as "Time_adjusted" is as likely the time as frame numbers or an even first column are."""
    taken = frames or [0]
    skipped = block.matching(wishes.skip, "skip")
    for column in block.where(lambda name: vocabulary.mentions_time(name) and not vocabulary.names_one_cell(name)):
        steps = np.diff(block.grid.numbers[block.rows, column])
        if column in (*taken, *skipped) or not (steps > 0).any() or (steps <= 0).any():
            continue
        if not frames and not _first_column_is_time(block):
            name = block.name(column)
            raise DataError(f"no column is plainly the time. If {name!r} is, pass time={name!r}.")
        block.refuse_rivals([*taken, column], "the time", "time")


def _find_even_columns(block: Block) -> list[int]:
    columns = block.grid.numbers[block.rows].T
    return [i for i, x in enumerate(columns) if (np.diff(x[np.isfinite(x)]) > 0).all() and is_regular(x)]


def _refuse_rival_of_frames(block: Block, frames: int) -> None:
    """A column that rises evenly beside the frame numbers may be the time, under a name that is not known."""
    even = [column for column in _find_even_columns(block) if column != frames]
    if len(block.rows) >= _FEWEST_TO_TELL and len(even) == 1 and len(block.names) > 2:
        rivals = block.where(lambda x: x and not vocabulary.names_one_cell(x) and not vocabulary.is_frame(x), even)
        block.refuse_rivals([frames, *rivals], "the time", "time")


def _first_column_is_time(block: Block) -> bool:
    name = block.names[0]
    numbers = block.grid.numbers[block.rows, 0]
    is_turned = block.grid.is_transposed
    if len(block.names) < 2 or (vocabulary.names_one_cell(name) and not (is_turned and _is_named_unlike_cells(block))):
        return False
    if is_regular(numbers):
        return True
    # A first row that is named as the others are is the times only if it is evenly spaced.
    if is_turned and name and not vocabulary.identity_rank(name) and not np.isnan(numbers).all():
        return False
    is_clock = np.mean(block.grid.kinds[block.rows, 0] >= Kind.CLOCK) > 0.5
    is_words = block.holds_words(0) and bool(_find_even_columns(block))
    return bool(is_clock and not is_words) or (block.has_corner and not (np.diff(numbers) <= 0).any())


def _is_named_unlike_cells(block: Block) -> bool:
    """Whether the first row's name, such as OD600, is unlike the cells' own."""
    return re.sub(r"\W|\d", "", block.names[0]) not in {re.sub(r"\W|\d", "", name) for name in block.names[1:]}


def _explain_absence(block: Block) -> str:
    even = block.where(lambda name: name and not vocabulary.names_one_cell(name), _find_even_columns(block))
    cause = f"{block.name(0)!r} is not named like one, or is not evenly spaced"
    if even:
        cause = f"none is named like one, though {quote(map(block.name, even), 3)} rises evenly"
    advice = "Name it with time= (its position counts from 0), or pass interval= if the table has none."
    if block.grid.is_transposed:
        advice += " If its first columns are no readings, list their positions in skip=."
    return f"no time column was found: {cause}. {advice}"


def _doubt_numbered_rows(block: Block) -> None:
    """A list of tracks, with their first and last frames and their parents, has a first column that counts too."""
    numbers = block.grid.numbers[block.rows]
    first = numbers[:, :1]
    if block.grid.is_transposed or len(block.names) < 3 or block.where(vocabulary.names_one_cell):
        return
    is_whole = not np.nan_to_num(np.modf(numbers)[0]).any()
    is_counted = np.array_equal(np.diff(first, axis=0), np.ones_like(first[1:]))
    has_parents = ((numbers <= 0) | (np.isin(numbers, first) & (numbers < first))).all(axis=0).any()
    if is_whole and (has_parents or (is_counted and not any(block.names))):
        block.ledger.doubt(
            f"{block.name(0)!r} was taken for the times, but is not named so, and all entries are whole numbers. "
            "A list of tracks with their frames and parents looks the same, and holds no readings. If these are "
            f"readings, say so with time={block.grid.columns[0] - 1}."
        )
