"""The roles in a table with a row for each reading, as trackers write them."""

import itertools
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...errors import DataError, quote
from . import clocks, happenings, vocabulary
from .block import Block, Wishes, is_regular, read_label
from .readings import Readings, Trace
from .stamps import drop_equivalent_times, drop_footer, is_wrapping_clock, parse_column, read_stamps
from .tokens import Kind, as_label

_TRACK_RANK = 3
_MANY_REPEATS = 0.2  # a few may be tracks that split, which a column could tell apart by chance
_SHARE_STRAY = 0.02  # of the rows, or one row, may differ from their cells' others in a column that is meant as a label
_BOOKKEEPING = vocabulary.is_time, vocabulary.is_frame, vocabulary.is_field, vocabulary.identity_rank


def looks_long(block: Block, wishes: Wishes) -> bool:
    if block.grid.is_transposed:
        return False
    if not (timing := block.find_times(wishes)):
        return wishes.interval is None and bool(_list_unnamed_times(block))
    has_more = block.grid.is_value[block.rows].sum(axis=1) > block.grid.is_value[block.rows, timing[0]]
    stamps = list(filter(None, itertools.compress(block.texts(timing[0]), has_more)))
    identities = find_identities(block)
    if len(set(stamps)) <= 0.6 * len(stamps) and len(stamps) > 3:
        return bool(identities) or not is_wrapping_clock(*parse_column(block, timing[0]))
    if len(identities) != 1 or len(block.names) < 3:
        return False
    # The cells have their own time stamps, or there is only one cell.
    name, has_named_cells = block.names[identities[0]], block.where(vocabulary.names_one_cell)
    return block.names.count(name) == 1 and (vocabulary.identity_rank(name) > 1 or not has_named_cells)


def read_long(block: Block, wishes: Wishes) -> Readings:
    grid, ledger, skipped = block.grid, block.ledger, block.matching(wishes.skip, "skip")
    block.leave_out(skipped, "skipped")
    for row in (row for row in block.heads if grid.is_value[row].any()):
        ledger.leave_out(grid.ids[row], grid.row_name(row), "above the table")
    time = _find_time(block, wishes)
    parent = [] if wishes.parent is None else [block.one(wishes.parent, "parent")]
    events = {name: block.one(column, f"events[{name!r}]") for name, column in wishes.events.items()}
    statuses = [i for i in block.where(vocabulary.marks_unread) if i not in skipped]
    skipped = [*skipped, *parent, *events.values(), *statuses]
    naming = _find_naming(block, wishes.cell, skipped)
    block = _drop_untracked(drop_footer(block, time), naming[-1])
    splitting, beside = block.where(vocabulary.is_channel), block.find_background(wishes.background)
    free = [i for i in range(len(block.names)) if i not in (time, *naming, *splitting, *beside, *skipped)]
    if not isinstance(wishes.cell, list | tuple):
        naming = _complete_naming(block, wishes, naming, [time, *splitting], free)
    names, trace = _encode(block, naming)
    firsts = np.unique(trace, return_index=True)[1]
    # Wells may be named by their conditions alone, as in cell=["replicate", "dose"].
    has_own_id = len(naming) == 1 or vocabulary.identity_rank(block.names[naming[-1]])
    conditions = naming[:-1] if has_own_id else naming
    constant = {i: label for i in [*conditions, *free] if (label := _read_constant(block, i, trace)) is not None}
    series = _encode(block, [*splitting, *naming])[1] if splitting else trace
    times, is_dated = read_stamps(block, time, wishes.time_scale, series)
    varying = [i for i in free if i not in naming and i not in constant]
    strays = {i: text for i in varying if block.names[i] and (text := _describe_stray(block, i, trace))}
    counters = [i for i in varying if _counts_readings(block, i, times, series)] if wishes.value is None else []
    values = _find_values(block, wishes.value, [i for i in free if i not in naming], {*constant, *counters}, strays)
    for column in (i for i in strays if i not in values.values()):
        block.ledger.doubt(f"{strays[column]}, so it is no label. Correct that entry, or name the column in skip=.")
    if wishes.time is None and vocabulary.is_frame(block.names[time]):
        _question_frames(block, time, times, trace, [i for i in free if i not in (*naming, *values.values())])
    if np.isnan(times).any():
        raise DataError(
            f"{grid.row_name(block.rows[np.argmax(np.isnan(times))])} has no time. Give it one, or delete it."
        )
    channels, channel = list(values), np.repeat(np.arange(len(values)), len(trace))
    if len(splitting) == 1 and len(values) == 1 and len(set(block.texts(splitting[0]))) > 1:
        channels, channel = _encode(block, splitting)
        naming = [*splitting, *naming]
    ledger.notes.append(
        f"a row for each reading: times from {block.name(time)!r}, cells from "
        f"{quote(block.name(i) for i in naming if i not in splitting)}, "
        f"values from {quote(map(block.name, values.values()))}"
    )
    labelled = [i for i in constant if i not in values.values() and block.names[i] and len(firsts) < len(trace)]
    has_own = len(beside) == len(values) and not set(beside) & set(values.values())
    beside *= has_own and (len(values) == 1 or bool(wishes.background))
    ledger.use(grid.ids[np.ix_(block.rows, np.array(naming + labelled, int))])
    others = set(range(len(block.names))).difference([time], naming, labelled, beside, skipped, values.values())
    block.leave_out(sorted(others), "neither the readings nor the same throughout each cell")
    numbers, ids = block.readings(list(values.values()))
    sizes = {name: happenings.read_sizes(block, column) for name, column in events.items()}
    is_unread = happenings.find_unread_rows(block, statuses)
    if is_unread.any():
        ledger.leave_out(ids[:, is_unread], f"rows with {' or '.join(map(block.name, statuses))}", "no readings")
    is_blank = is_unread | np.isnan(numbers).all(axis=0)
    is_record = np.tile(~is_unread & ~(is_blank & np.any([0 * times, *sizes.values()], axis=0)), len(values))
    marks = happenings.list_marks(sizes, times, trace, ~is_blank)
    mothers = happenings.read_mothers(block, parent[0], naming[-1], names, trace) if parent else [None] * len(names)
    happenings.doubt_lineages(block, [] if parent else free, naming[-1])
    traces = [
        Trace(
            name,
            wishes.background is None and vocabulary.is_background(name),
            {block.names[i]: constant[i][place] for i in labelled},
            mothers[place],
            tuple(dict.fromkeys(marks[place]) if splitting else marks[place]),  # each channel's row may repeat it
        )
        for place, name in enumerate(names)
    ]
    records = np.tile(trace, len(values)), channel, np.tile(times, len(values)), numbers.ravel(), ids.ravel()
    levels, level_ids = map(np.ravel, block.readings(beside))
    ledger.use(level_ids)
    kept: Any = [each[is_record] for each in records]
    return Readings._make([traces, channels, *kept, "line {0}", is_dated, True, levels[is_record] if beside else None])


def _find_time(block: Block, wishes: Wishes) -> int:
    found = block.find_times(wishes)
    if wishes.time is None:
        found = drop_equivalent_times(block, found)
    if not found and (likely := _list_unnamed_times(block)):
        raise DataError(
            f"no time column was found: none is named like one, though {quote(map(block.name, likely), 3)} rises "
            "within each cell. Name it with time=."
        )
    return block.only(found, "the time", "time", "no time column was found; name it with time=.")


def _list_unnamed_times(block: Block) -> list[int]:
    """The columns that rise within each cell and begin again with the next, those that mention time first."""
    identities = find_identities(block)
    if len(identities) != 1:
        return []
    _, trace = _encode(block, identities)
    columns = block.grid.numbers[block.rows].T
    rising = [
        i for i, x in enumerate(columns) if (clocks.find_steps(x, trace) > 0).all() and not (np.diff(x) > 0).all()
    ]
    return block.where(vocabulary.mentions_time, rising) or block.where(bool, rising)


def _counts_readings(block: Block, column: int, times: np.ndarray, series: np.ndarray) -> bool:
    """Whether it is a plate reader's "Repeat" or the like, which goes 1, 2, 3 in every well."""
    if not vocabulary.is_counter(block.names[column]):
        return False
    order = np.argsort(times, kind="stable")
    return bool((clocks.find_steps(block.grid.numbers[block.rows[order], column], series[order]) >= 1).all())


def _describe_stray(block: Block, column: int, trace: np.ndarray) -> str | None:
    """Where a column would be a label but for an entry or so, the first of those."""
    allowed = max(1, _SHARE_STRAY * len(trace))
    if len(set(block.grid.entries[block.rows, column])) > trace.max() + 2 + allowed:  # one more for a blank
        return None
    values = read_label(block.grid, block.rows, column)
    counts = Counter(pair for pair in zip(trace.tolist(), values, strict=True) if pair[1] is not None)
    usual = {cell: value for (cell, value), _ in reversed(counts.most_common())}
    strays = [place for place, cell in enumerate(trace.tolist()) if values[place] not in (None, usual.get(cell))]
    # The same in every cell but for a few rows, it rather flags an event, such as a division.
    tells_apart = len(set(usual.values())) > 1 or vocabulary.is_label(block.names[column])
    if not 0 < len(strays) <= allowed or not tells_apart or counts.total() - len(strays) <= len(usual):
        return None
    row = block.rows[strays[0]]
    return (
        f"{block.name(column)!r} is the same throughout each cell, except that "
        f"{block.ledger.locate(block.grid.ids[row, column])} holds {block.grid.labels(row)[column][:40]!r} where its "
        f"cell has {as_label(usual[trace[strays[0]]])[:40]!r}"
    )


def _question_frames(block: Block, frame: int, frames: np.ndarray, trace: np.ndarray, others: list[int]) -> None:
    """A column that rises with the frame numbers in every cell may be the time, under a name that is not known."""
    order = np.lexsort((frames, trace))
    follows = (np.diff(trace[order]) == 0) & (np.diff(frames[order]) > 0)
    for column in block.where(lambda name: name and not vocabulary.identity_rank(name), others):
        paces = np.diff(block.grid.numbers[block.rows[order], column])[follows] / np.diff(frames[order])[follows]
        paces = paces[np.isfinite(paces)]
        if not paces.size or (paces <= 0).any() or (paces == 1).all():
            continue
        if vocabulary.mentions_time(block.names[column]):
            block.refuse_rivals([frame, column], "the time", "time")
        if len(paces) > 3 and is_regular(np.cumsum(paces)):
            block.ledger.doubt(
                f"The times were taken from {block.name(frame)!r}, but {block.name(column)!r} rises evenly too. "
                "Choose with time=."
            )


def _encode(block: Block, columns: Sequence[int]) -> tuple[list[str], np.ndarray]:
    """The distinct entries, with Cell 2 before Cell 10 whatever the order of the rows, and each row's place there."""
    keys = list(zip(*map(block.texts, columns), strict=True))
    distinct = sorted(set(keys), key=lambda key: (re.sub(r"[0-9]+", lambda x: x[0].zfill(20), "/".join(key)), key))
    code = {key: place for place, key in enumerate(distinct)}
    return list(map("/".join, distinct)), np.array([code[key] for key in keys], int)


def _read_constant(block: Block, column: int, trace: np.ndarray) -> list[Any] | None:
    """Each cell's value, if it has only one. Its other rows may be blank."""
    own: dict[int, Any] = {}
    for cell, value in zip(trace.tolist(), read_label(block.grid, block.rows, column), strict=True):
        if value is not None and own.setdefault(cell, value) != value:
            return None
    return [own.get(cell) for cell in range(trace.max() + 1)] if own else None


def _is_whole(block: Block, column: int) -> bool:
    return not np.nan_to_num(np.modf(block.grid.numbers[block.rows, column])[0]).any()


def find_identities(block: Block, skipped: Sequence[int] = ()) -> list[int]:
    """Those most surely named like a cell's, whose entries repeat. A spot's own ID never does."""
    ranks = {column: vocabulary.identity_rank(block.names[column]) for column in block.where(vocabulary.identity_rank)}
    ranks = {i: x for i, x in ranks.items() if i not in skipped}
    # A daughter's track may be called 1.1.
    ranks = {
        i: x
        for i, x in ranks.items()
        if (x == _TRACK_RANK or _is_whole(block, i)) and len(set(block.texts(i))) < len(block.rows)
    }
    # "Parent" is a spot's track in Imaris. Beside a column of cells that it names, it is their mother.
    for column in block.where(vocabulary.is_parent, list(ranks)):
        others = [set(block.texts(i)) for i in ranks if i != column and not vocabulary.is_field(block.names[i])]
        if any(set(block.texts(column)) & cells and len(set(block.texts(column))) <= len(cells) for cells in others):
            del ranks[column]
    return [column for column, rank in ranks.items() if rank == max(ranks.values())]


def _find_naming(block: Block, cell: Any, skipped: list[int]) -> list[int]:
    """Together they name a cell. The last is its own ID."""
    if cell is not None:
        return [block.one(each, "cell") for each in (cell if isinstance(cell, list | tuple) and cell else [cell])]
    # CellProfiler numbers the objects afresh in every image.
    found = block.where(lambda name: name.casefold() != "objectnumber", find_identities(block, skipped))
    # Of a dish and a cell, the cell has more names.
    found = block.where(lambda name: not vocabulary.is_field(name), found) or found
    absent = (
        "it was taken to have a row for each reading, but no column says which rows are of one cell or well. Name it "
        "with cell=, or list those that do together, as in cell=['replicate', 'dose']. If each sample is read once, "
        "name the column that numbers the rows. If they are spots with no tracks, track them and export the track IDs. "
        "If each cell has a column of its own, use columns= and not value=."
    )
    return [block.only(found, "the cell", "cell", absent)]


def _drop_untracked(block: Block, column: int) -> Block:
    """Without the rows that belong to no cell."""
    untracked = block.grid.kinds[block.rows, column] <= Kind.MISSING
    if untracked.any() and vocabulary.identity_rank(block.names[column]) < _TRACK_RANK:
        place = block.ledger.locate(block.grid.ids[block.rows[np.argmax(untracked)], column])
        raise DataError(f"{place} does not say which cell the reading belongs to. Fill it in, or delete the row.")
    block = block.without(untracked, "in no track")
    block = block.without(np.array(list(map(vocabulary.is_summary, block.texts(column))), bool), "a summary")
    if not block.rows.size:
        raise DataError(f"no row has a cell's name under {block.name(column)!r}.")
    return block


def _complete_naming(block: Block, wishes: Wishes, naming: list[int], moment: list[int], free: list[int]) -> list[int]:
    """Cells are numbered afresh in each dish or field of view. Two readings at one time prove that they were."""

    def count(columns: list[int]) -> int:
        return len(_encode(block, columns)[0])

    rows, own = len(block.rows), block.name(naming[-1])
    known = block.where(
        lambda x: vocabulary.is_field(x) or vocabulary.is_condition(x) or vocabulary.identity_rank(x), free
    )
    worded = [i for i in free if not block.holds_values(i)]
    options = [i for i in dict.fromkeys(known + worded) if count([i, *naming]) <= rows / 2]
    has_repeats = wishes.duplicates == "error" and count(naming + moment) <= (1 - _MANY_REPEATS) * rows
    if has_repeats and count(options + naming + moment) == rows:
        for column in options[::-1]:
            rest = [i for i in options if i != column]
            options = rest if count(rest + naming + moment) == rows else options
        for column in (i for i in options if i not in known and count([i, *naming]) == count([i]) * count(naming)):
            block.ledger.doubt(
                f"Each {own!r} is read under every {block.name(column)!r}, and those were taken for different "
                f"cells. If they are, pass cell=[{quote(map(block.name, options + naming))}]. If they are channels, "
                "call that column 'channel'."
            )
        naming = sorted(options) + naming
    for column in known:
        name, is_field = block.names[column], vocabulary.is_field(block.names[column])
        is_varied = _read_constant(block, column, _encode(block, naming)[1]) is None and count([column]) > 1
        if (
            is_varied
            and _is_whole(block, column)
            and (is_field or (vocabulary.is_condition(name) and column in worded))
        ):
            doubt = (
                f"One {own!r} appears under more than one {name!r}. "
                f"Pass cell=[{quote([name, *map(block.name, naming)])}] "
                f"if those are different cells, or cell=[{quote(map(block.name, naming))}] if they are one."
            )
            stray = _describe_stray(block, column, _encode(block, naming)[1])
            if wishes.cell is None and is_field:
                raise DataError(f"{doubt} If it is a slip, correct it: {stray}." if stray else doubt)
            if is_field or not stray:
                block.ledger.doubt(doubt)
    return naming


def _find_values(
    block: Block, value: Any, free: list[int], unlikely: set[int], strays: Mapping[int, str]
) -> dict[str, int]:
    """The `unlikely` columns are the readings only if no other is. `strays` describes those that are nearly labels."""
    if isinstance(value, Mapping) and value:
        return {name: block.one(each, "value") for name, each in value.items()}
    if isinstance(value, list | tuple) and value:
        return {block.name(block.one(each, "value")): block.one(each, "value") for each in value}
    if value is not None:
        return {"": block.one(value, "value")}
    named = block.where(lambda x: x and not any(test(x) for test in (*_BOOKKEEPING, vocabulary.is_setting)), free)
    found = [i for i in named if block.holds_values(i) and Kind.NUMBER in block.grid.kinds[block.rows, i]]
    found = [column for column in found if column not in unlikely] or found
    if len(found) > 1 and (nearly := [column for column in found if column in strays]):
        raise DataError(
            f"{strays[nearly[0]]}. If it is a label, correct that entry. Otherwise {quote(map(block.name, found), 40)} "
            "could each be the readings: choose with value=."
        )
    return {"": block.only(found, "the readings", "value", "no column of readings was found; name it with value=.")}
