"""Several tables under one header: the times begin again, or a column names each row's channel."""

import dataclasses
import re

import numpy as np

from ...errors import DataError, quote
from . import clocks, vocabulary
from .block import Block, Wishes, span_titles
from .long import find_identities
from .stamps import drop_equivalent_times, is_wrapping_clock, parse_column

# Beside a clock, a column of days tells the same stamps apart too.
_DAY = re.compile(
    r"[0-9]+[./-][0-9]+[./-][0-9]+|day ?[0-9]|(?:mon|tues?|wed|wednes|thu|thurs|fri|satur|sun)(?:day)?\b", re.I
)


def cut_repeats(block: Block, wishes: Wishes, is_alone: bool) -> list[Block]:
    """The block itself, or its parts. Unless it `is_alone`, their titles begin with its own."""
    time = _find_time(block, wishes)
    if time is None:
        return [block]
    times, kind = parse_column(block, time)
    # An instrument that is stopped early fills its last rows with a time of zero.
    others = np.delete(block.grid.is_value[block.rows], [time, *block.where(vocabulary.is_frame)], axis=1)
    is_read = np.isfinite(times) & others.any(axis=1)
    if is_read.sum() < 3:
        return [block]
    if (column := _find_title_column(block, time, times, is_read, wishes)) is not None:
        titles = np.array(span_titles(block.texts(column)), object)
        _question_titles(block, column, wishes)
        parts = [(title, titles == title) for title in dict.fromkeys(titles)]
    elif is_wrapping_clock(times[is_read], kind):
        return [block]
    else:
        parts = _cut_at_restarts(block, times, is_read, wishes)
    prefix = "" if is_alone else block.title
    cut = [dataclasses.replace(block, title=f"{prefix} {x}".strip(), rows=block.rows[is_own]) for x, is_own in parts]
    return cut or [block]


def _find_time(block: Block, wishes: Wishes) -> int | None:
    """The column, if the table has only one, and if its times have no other reason to repeat."""
    if wishes.layout == "long" or wishes.interval is not None or wishes.duplicates != "error" or not block.rows.size:
        return None
    if not block.grid.is_transposed and find_identities(block):
        return None
    named = drop_equivalent_times(block, block.find_times(wishes))
    if not named and not vocabulary.names_one_cell(block.names[0]):
        return 0
    return named[0] if len(named) == 1 else None


def _list_numbered_cells(block: Block) -> list[str]:
    rows = block.names, *map(block.grid.labels, block.heads)
    return [name for row in rows for name in row if vocabulary.names_one_cell(name)]


def _find_title_column(block: Block, time: int, times: np.ndarray, is_read: np.ndarray, wishes: Wishes) -> int | None:
    """One that sorts the rows into several series. Beside one column of readings, it may rather name cells."""
    steps = np.diff(times[is_read])
    is_one_series = (steps > 0).all() or (steps < 0).all()
    has_cells = wishes.expects_several or len(_list_numbered_cells(block)) > 1
    for column in range(len(block.names)):
        is_named = vocabulary.is_channel(block.names[column])
        if column == time or not (is_named or (has_cells and not is_one_series and not block.holds_values(column))):
            continue
        entries = np.array(span_titles(block.texts(column)))[is_read]
        titles, firsts, series = np.unique(entries, return_index=True, return_inverse=True)
        if len(titles) < 2 or not all(titles) or np.bincount(series).min() < 2:
            continue
        own_steps = clocks.find_steps(times[is_read], series)
        begin_together = (own_steps > 0).all() and np.ptp(times[is_read][firsts]) < np.median(own_steps)
        if is_named or (begin_together and not any(map(_DAY.match, titles))):
            return column
    return None


def _question_titles(block: Block, column: int, wishes: Wishes) -> None:
    """Tables of the same cells under different titles will be taken for channels."""
    name = block.names[column]
    if wishes.expects_several or vocabulary.is_channel(name):
        return
    text = f"times begin again for each of {quote(dict.fromkeys(filter(None, block.texts(column))), 4)}"
    if vocabulary.is_condition(name) or vocabulary.is_field(name):
        raise DataError(f"its {text}. Pass join='cells' if those are groups of other cells, or join='channels'.")
    if sum(bool(re.fullmatch("[A-P][0-9]{1,2}", cell)) for cell in _list_numbered_cells(block)) < 2:
        block.ledger.doubt(
            f"The {text}, which were read as channels. Say so with join='channels', or pass join='cells' if they "
            "are groups of other cells. If each is one cell, name its column with cell=."
        )


def _cut_at_restarts(
    block: Block, times: np.ndarray, is_read: np.ndarray, wishes: Wishes
) -> list[tuple[str, np.ndarray]]:
    """Each part's title, and which rows are its own. A restart follows an empty line, or is at the first time."""
    places = np.flatnonzero(is_read)
    read = times[places]
    steps = np.diff(read)
    is_back = steps < 0
    if not is_back.any() or not (steps > 0).any():
        return []
    follows_gap = np.diff(block.grid.lines[block.rows], prepend=0)[places[1:]] > 1
    lengths = np.diff(np.r_[0, np.flatnonzero(is_back) + 1, len(read)])
    # One channel is read a little after another.
    lag = np.median(steps[steps > 0]) * (1 if wishes.expects_several else 0.45)
    is_at_first = (np.abs(read[1:] - read[0]) < lag) & (lengths.min() > 1)
    if not (follows_gap | is_at_first)[is_back].all():
        return []
    restarts = places[1:][is_back]
    part = np.searchsorted(restarts, np.arange(len(times)), side="right")
    if not wishes.expects_several:
        if _is_told_apart(block, part[is_read], is_read):
            return []
        raise DataError(
            f"the times begin again at {block.grid.row_name(block.rows[restarts[0]])}. If the same cells were read in "
            "another channel, pass join='channels', and if these are other cells, join='cells'; or repeat the header "
            "there, under a title. If the clock wrapped or was reset, export the elapsed time."
        )
    count = len(restarts) + 1
    titles = block.captions[-count:] if len(set(block.captions[-count:])) == count else [""] * count
    return [(title, part == place) for place, title in enumerate(titles)]


def _is_told_apart(block: Block, part: np.ndarray, is_read: np.ndarray) -> bool:
    """Whether a column has one entry for each part, as the cells' names in a long table do."""
    if len(_list_numbered_cells(block)) > 1:
        return False
    columns = (np.array(block.texts(column))[is_read].tolist() for column in range(len(block.names)))
    return any(len(set(texts)) == len(set(zip(texts, part, strict=True))) == part[-1] + 1 for texts in columns)
