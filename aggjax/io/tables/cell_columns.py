"""Which columns of a wide table are cells, and which of each channel's belong together."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...errors import DataError, quote
from . import vocabulary, wells
from .block import Block, Wishes, is_pattern, is_regular
from .cell_labels import name_cells
from .tokens import Kind


class CellColumns(NamedTuple):
    by_channel: dict[str, list[int]]  # cells and background regions, in one order; a lone channel is called ""
    regions: list[int]  # those that are background

    @property
    def traces(self) -> list[int]:
        """The first channel's, which give the names and labels."""
        return next(iter(self.by_channel.values()), [])


def find_cell_columns(block: Block, timing: list[int], wishes: Wishes) -> CellColumns:
    skipped = block.matching(wishes.skip, "skip")
    regions = [column for column in block.find_background(wishes.background) if column not in skipped]
    block.leave_out(skipped, "skipped")
    free = [column for column in range(len(block.names)) if column not in {*timing, *skipped}]
    if wishes.columns is None:
        by_channel = {"": _guess_cells(block, free)}
    else:
        by_channel = _choose_channels(block, wishes.columns, set(free))
    if len(by_channel) == 1 and (wishes.background is not None or not set(regions) & set(*by_channel.values())):
        by_channel = {name: sorted({*chosen, *regions}) for name, chosen in by_channel.items()}
    if wishes.columns is not None:
        block.leave_out(sorted(set(free).difference(*by_channel.values())), "not chosen")
    found = CellColumns(by_channel, regions)
    _check_channels(found)
    return found


def _check_channels(found: CellColumns) -> None:
    if not set(found.traces) - set(found.regions):
        raise DataError("no column of readings was found beside the times.")
    if len({tuple(column in found.regions for column in chosen) for chosen in found.by_channel.values()}) > 1:
        counts = ", ".join(f"{name!r} has {len(chosen)}" for name, chosen in found.by_channel.items())
        raise DataError(f"every channel needs one column for each cell, in the same order, but {counts}.")


def _guess_cells(block: Block, columns: list[int]) -> list[int]:
    settings = _find_settings(block, columns)
    reasons = {column: _explain(block, column, settings) for column in columns}
    for column, reason in reasons.items():
        if reason:
            block.leave_out([column], reason)
    cells = _drop_summaries(block, [column for column in columns if not reasons[column]])
    _refuse_several_measurements([block.names[column] for column in cells])
    names = [block.names[column] for column in block.where(lambda x: x and not vocabulary.is_background(x), cells)]
    if not _doubt_sizes(block, names):
        _doubt_unnumbered(block, names)
    return cells


def _find_settings(block: Block, among: Sequence[int]) -> set[int]:
    """The instrument's own columns. One `among` these that could be a well too is a doubt."""
    settings, unsure = wells.find_settings(block.names)
    for column in sorted(unsure.intersection(among)):
        name = block.names[column]
        if column in settings:
            text = f"{name!r} was left out as the instrument's own. If it is a well, list it in columns=."
            block.ledger.doubt(f"{text} If not, name it in skip=.")
        else:
            text = f"{name!r} was read as a well, but may be the instrument's own. If so, name it in skip=."
            block.ledger.doubt(f"{text} If not, list it in columns=, as in columns=['*', {name!r}].", name)
    return settings


def _explain(block: Block, column: int, settings: set[int]) -> str | None:
    """Why a column is no cell."""
    name = block.names[column]
    if _numbers_the_rows(block, column) or vocabulary.is_time(name) or vocabulary.is_frame(name):
        return "another count of time or rows"
    if column in settings and not vocabulary.is_background(name):
        return "the instrument's own"
    if vocabulary.is_channel(name) and len(set(block.texts(column))) == 1:
        return "the channel's name"
    if not name and any(vocabulary.is_summary(block.grid.labels(row)[column]) for row in block.heads):
        return "a summary"
    # A cell that is marked as lost from some time on has more text than numbers too, but begins with readings.
    first = block.rows[: 1 if vocabulary.names_one_cell(name) else 3]
    begins_as_a_cell = (block.grid.kinds[first, column] == Kind.NUMBER).all()
    return None if block.holds_values(column) or begins_as_a_cell else "text"


def _numbers_the_rows(block: Block, column: int) -> bool:
    if column or not block.has_corner:
        return False
    numbers = block.grid.numbers[block.rows, column]
    return block.grid.is_transposed or (is_regular(numbers) and np.array_equal(numbers, numbers.round()))


def _refuse_several_measurements(names: list[str]) -> None:
    """Fiji writes X1, Y1, X2, Y2 and so on, which are also wells of a plate of 1536."""
    measured = list(filter(vocabulary.measure_of, names))
    measures = list(map(vocabulary.measure_of, measured))
    if len(set(measures)) < 2:
        return
    has_other_wells = sum(map(wells.is_well, names)) > len(measured)
    if not (all(map(wells.is_well, measured)) and (has_other_wells or measures[0] == measures[1])):
        kinds = quote(dict.fromkeys(measures))
        raise DataError(f"each region has several measurements ({kinds}). Choose one, as in columns='Mean*'.")


def _doubt_sizes(block: Block, names: list[str]) -> bool:
    sizes = list(filter(vocabulary.is_size, names))
    lights = list(filter(vocabulary.is_brightness, names))
    if sizes and lights:
        text = f"Both sizes, such as {sizes[0]!r}, and intensities, such as {lights[0]!r}, were read as cells."
        block.ledger.doubt(f"{text} Choose one measurement with columns=, where * stands for any text.", sizes[0])
    return bool(sizes and lights)


def _doubt_unnumbered(block: Block, names: list[str]) -> None:
    patterns = Counter(re.sub(r"[0-9]+", "*", name) for name in names if vocabulary.names_one_cell(name))
    odd = [name for name in names if not vocabulary.names_one_cell(name)]
    # Repeated names label groups, such as genotypes.
    if patterns.total() < max(2, 2 * len(odd)) or len(set(odd)) < len(odd):
        return
    choice = next(iter(patterns)) if len(patterns) == 1 else list(patterns)[: len(wells.ROWS)]
    for name in odd:
        text = f"{name!r} was read as a cell, but is not numbered like the others."
        block.ledger.doubt(f"{text} Choose the cells with columns={choice!r}.", name)


def _choose_channels(block: Block, wanted: Any, free: set[int]) -> dict[str, list[int]]:
    wanted = wanted if isinstance(wanted, Mapping) else {"": wanted}
    by_channel = {name: _choose_cells(block, each, free) for name, each in wanted.items()}
    first = next(iter(by_channel.values()), [])
    return {name: _pair(block, first, chosen) for name, chosen in by_channel.items()}


def _choose_cells(block: Block, wanted: Any, free: set[int]) -> list[int]:
    """What is asked for by its own name is taken, but a wildcard passes over summaries, settings and counters."""
    wanted = wanted if isinstance(wanted, list | tuple) else [wanted]
    matches = [[column for column in block.matching(each, "columns") if column in free] for each in wanted]
    named = {column for each, found in zip(wanted, matches, strict=True) if not is_pattern(each) for column in found}
    chosen: list[int] = []
    for each, found in zip(wanted, matches, strict=True):
        if is_pattern(each):
            others = _find_settings(block, [column for column in found if column not in named])
            others.update(block.where(vocabulary.is_time), block.where(vocabulary.is_frame))
            found = _drop_summaries(block, [column for column in found if column not in others] or found)
        chosen += found
    return list(dict.fromkeys(chosen))


def _drop_summaries(block: Block, columns: list[int]) -> list[int]:
    names = {column: block.names[column] for column in columns if not vocabulary.is_background(block.names[column])}
    numbered = [name for name in names.values() if vocabulary.names_one_cell(name)]
    averages = set(vocabulary.list_averages(list(names.values()), numbered)) if len(numbered) > 1 else set()
    averages.update(vocabulary.list_spreads(list(names.values())))
    summaries = [column for column, name in names.items() if vocabulary.is_summary(name) or name in averages]
    if len(summaries) == len(names):  # the one cell's column may be called Mean
        summaries = []
    block.leave_out(summaries, "a summary")
    kept = [name for column, name in names.items() if column not in summaries]
    spreads = list(filter(vocabulary.ends_as_spread, kept))
    if 0 < len(spreads) < len(kept):
        text = f"{quote(spreads, 3)} may hold errors, but was read as a cell. Settle that with skip= or columns=."
        block.ledger.doubt(text, spreads[0])
    return [column for column in columns if column not in summaries]


def _list_own_words(block: Block, columns: Sequence[int]) -> list[tuple[str, ...]]:
    """Each name without the words that all of them begin or end with."""
    words = [tuple(re.findall(r"[0-9]+|[^\W\d_]+", name.casefold())) for name in name_cells(block, columns)]
    for end, rest in ((0, slice(1, None)), (-1, slice(-1))):
        while all(words) and len({each[end] for each in words}) == 1:
            words = [each[rest] for each in words]
    return words


def _pair(block: Block, first: list[int], other: list[int]) -> list[int]:
    """`other` in the order of `first`: by name where both name the same cells, and otherwise by position."""
    if len(first) != len(other) or not first:
        return other
    ours = _list_own_words(block, first)
    theirs = _list_own_words(block, other)
    if ours == theirs or len(set(ours)) < len(ours) or not set(ours) & set(theirs):
        return other
    if set(ours) == set(theirs):
        block.ledger.notes.append("the channels list the cells in different orders, and were paired by name")
        return [other[theirs.index(part)] for part in ours]
    place = next(index for index, (a, b) in enumerate(zip(ours, theirs, strict=True)) if a != b)
    name = name_cells(block, first)[place]
    partner = name_cells(block, other)[place]
    text = f"{name!r} was paired with {partner!r} by position, though the channels name different cells."
    block.ledger.doubt(f"{text} Choose the same cells for each with columns=.", name)
    return other
