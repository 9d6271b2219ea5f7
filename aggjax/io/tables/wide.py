"""The roles in a table with a column for each cell."""

import itertools
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...errors import DataError, quote
from . import vocabulary
from .block import Block, Wishes, is_pattern, is_regular, read_label
from .readings import Readings, Trace
from .stamps import drop_footer, read_stamps
from .tokens import Kind

_FEWEST_TO_TELL = 8
_MOST_METADATA, _LEAP = 6, 10  # leading columns to suspect, if they leap by this many times the largest later step


def read_wide(block: Block, wishes: Wishes) -> Readings:
    grid, ledger = block.grid, block.ledger
    if not block.rows.size:
        raise DataError("no readings were found beside its labels.")
    timing = _find_times(block, wishes)
    block = _drop_idle_rows(block, timing)
    by_channel, regions = _find_cells(block, timing, wishes)
    traces = next(iter(by_channel.values()), [])
    if not set(traces) - set(regions):
        raise DataError("no column of readings was found beside the times.")
    if any([i in regions for i in chosen] != [i in regions for i in traces] for chosen in by_channel.values()):
        counts = ", ".join(f"{name!r} has {len(chosen)}" for name, chosen in by_channel.items())
        raise DataError(f"every channel needs one column for each cell, in the same order, but {counts}.")
    clocks = {column: read_stamps(block, column, wishes.time_scale) for column in timing}
    source = f"times from {quote(map(block.name, timing))}" if timing else f"times every {wishes.interval:g}"
    ledger.notes.append(f"a {'row' if grid.is_transposed else 'column'} for each cell, {source}")
    chosen = [column for each in by_channel.values() for column in each]
    # Where cells have their own time columns, each belongs to the nearest on its left.
    counted = np.arange(1.0, len(block.rows) + 1) * (wishes.interval or 1)
    times = np.stack(
        [clocks[max([i for i in timing if i < x] or timing[:1])][0] if timing else counted for x in chosen]
    )
    values, ids = block.readings(chosen)
    if (untimed := np.isnan(times) & ~np.isnan(values)).any():
        row = block.rows[np.argwhere(untimed)[0, 1]]
        raise DataError(f"{grid.row_name(row)} has readings but no time. Give it one, or delete it.")
    _check_rows(block, times[0] if timing else None, values)
    names, labels = _name_cells(block, traces), _find_labels(block, traces, regions, timing)
    repeats = Counter(name for name, column in zip(names, traces, strict=True) if column not in regions)
    if 1 < len(repeats) < repeats.total() and not all(map(vocabulary.names_one_cell, repeats)):
        labels = labels or {"name": list(names)}  # such as genotypes
    found = [
        Trace(names[i], x in regions, {key: each[i] for key, each in labels.items()}) for i, x in enumerate(traces)
    ]
    _doubt_repeated_names(block, found)
    at = place, _ = np.nonzero(~np.isnan(times))
    channels = list(by_channel) if isinstance(wishes.columns, Mapping) else [""]
    records = place % len(traces), place // len(traces), times[at], values[at], ids[at]
    form = "column {1}" if grid.is_transposed else "line {0}"
    return Readings(found, channels, *records, form, is_dated=any(is_dated for _, is_dated in clocks.values()))


def _find_times(block: Block, wishes: Wishes) -> list[int]:
    named = block.find_times(wishes)
    if wishes.interval is not None:
        if named and (wishes.time is not None or vocabulary.is_time(block.names[named[0]])):
            raise DataError(
                f"interval= is for a table with no times, but {block.name(named[0])!r} holds some. Use time_scale=."
            )
        return []
    if wishes.time is None and not block.where(vocabulary.is_time, named):
        skipped = block.matching(wishes.skip, "skip")
        for column in (i for i in block.where(vocabulary.mentions_time) if i not in (*(named or [0]), *skipped)):
            steps = np.diff(block.grid.numbers[block.rows, column])
            if (steps > 0).any() and not (steps <= 0).any() and not vocabulary.names_one_cell(block.names[column]):
                block.only([*(named or [0]), column], "the time", "time", "")
    if len(named) == 1 and wishes.time is None and vocabulary.is_frame(block.names[named[0]]):
        # A column that rises evenly beside the frame numbers may be the time, under a name that is not known.
        numbers = block.grid.numbers[block.rows].T
        rising = [
            i
            for i, x in enumerate(numbers)
            if (np.diff(x[np.isfinite(x)]) > 0).all() and is_regular(x) and i not in named
        ]
        if len(block.rows) >= _FEWEST_TO_TELL and len(rising) == 1 < len(numbers) - 1:
            other = block.where(lambda x: x and not vocabulary.names_one_cell(x) and not vocabulary.is_frame(x), rising)
            block.only(named + other, "the time", "time", "")
    if (np.diff(named) == 1).any():
        block.only(named, "the time", "time", "")
    if named:
        return named
    kinds, numbers = block.grid.kinds[block.rows, 0], block.grid.numbers[block.rows, 0]
    is_evident = np.mean(kinds >= Kind.CLOCK) > 0.5 or (block.has_corner and not (np.diff(numbers) <= 0).any())
    is_cell = vocabulary.names_one_cell(block.names[0]) and not (block.grid.is_transposed and _is_rival_header(block))
    if len(block.names) < 2 or is_cell or not (is_evident or is_regular(numbers)) or _is_bare_row(block, numbers):
        raise DataError(
            f"no time column was found: {block.name(0)!r} is not named like one, or is not evenly spaced. "
            "Name it with time= (its position counts from 0), or pass interval= if the table has none."
            + " If its first columns are no readings, list their positions in skip=."
            * block.grid.is_transposed
        )
    return [0]


def _is_rival_header(block: Block) -> bool:
    """Whether the first row's name, such as OD600, is unlike the cells' own."""
    return re.sub(r"\W|\d", "", block.names[0]) not in {re.sub(r"\W|\d", "", name) for name in block.names[1:]}


def _is_bare_row(block: Block, numbers: np.ndarray) -> bool:
    """A first row that is named as the others are is the times only if it is evenly spaced."""
    name = block.names[0]
    return (
        block.grid.is_transposed
        and bool(name)
        and not vocabulary.identity_rank(name)
        and not (is_regular(numbers) or np.isnan(numbers).all())
    )


def _drop_idle_rows(block: Block, timing: list[int]) -> Block:
    """An instrument that is stopped early fills its last rows with a time of zero."""
    if len(timing) != 1:
        is_total = [vocabulary.is_summary(text) and not timing for text in block.texts(0)]
        return block.without(np.array(is_total, bool), "a summary")
    block = drop_footer(block, timing[0])
    times = block.grid.numbers[block.rows, timing[0]]
    has_readings = np.delete(block.grid.is_value[block.rows], timing + block.where(vocabulary.is_frame), axis=1).any(
        axis=1
    )
    return block.without(~has_readings & (times <= np.r_[-np.inf, np.fmax.accumulate(times)[:-1]]), "never read")


def _check_rows(block: Block, times: np.ndarray | None, values: np.ndarray) -> None:
    grid, gaps = block.grid, np.diff(block.grid.lines[block.rows]) > 1
    after = grid.row_name(block.rows[np.argmax(gaps)] if gaps.size else 0)
    if times is None and gaps.any():
        raise DataError(
            f"after {after} comes one with no readings, which with interval= may or may not be a dropped frame. "
            "Write NA in it if it is, and otherwise delete it."
        )
    if times is not None and (back := np.diff(times) < 0).any() and not (back & ~gaps).any() and not back.all():
        raise DataError(f"the times begin again after {after}. If that is a second table, repeat the header above it.")
    if times is None and grid.is_transposed:
        steps = np.abs(np.diff(values))
        places = range(min(_MOST_METADATA, steps.shape[1] - 2))
        if leaps := [i for i in places if (steps[:, i] > _LEAP * np.nan_to_num(steps[:, i + 1 :]).max(axis=1)).all()]:
            skip = (grid.lines[block.rows[: leaps[-1] + 1]] - 1).tolist()
            block.ledger.doubt(
                f"The first {len(skip)} reading(s) of every row are unlike the rest. "
                f"If they are none, pass skip={skip}."
            )


def _find_cells(block: Block, timing: list[int], wishes: Wishes) -> tuple[dict[str, list[int]], list[int]]:
    """The columns of each channel, where a lone one has the name "", and which of them are background."""
    skipped, regions = block.matching(wishes.skip, "skip"), block.find_background(wishes.background)
    block.leave_out(skipped, "skipped")
    taken, regions = {*timing, *skipped}, [column for column in regions if column not in skipped]
    if wishes.columns is None:
        by_channel = {"": _guess_cells(block, [column for column in range(len(block.names)) if column not in taken])}
    else:
        wanted = wishes.columns if isinstance(wishes.columns, Mapping) else {"": wishes.columns}
        by_channel = {name: _choose_cells(block, each, taken) for name, each in wanted.items()}
        first = next(iter(by_channel.values()), [])
        by_channel = {name: _pair(block, first, chosen) for name, chosen in by_channel.items()}
    if len(by_channel) == 1 and (wishes.background is not None or not set(regions) & set(*by_channel.values())):
        by_channel = {name: sorted({*chosen, *regions}) for name, chosen in by_channel.items()}
    if wishes.columns is not None:
        block.leave_out(sorted(set(range(len(block.names))).difference(taken, *by_channel.values())), "not chosen")
    return by_channel, regions


def _explain(block: Block, column: int) -> str | None:
    """Why a column is no cell."""
    name, kinds = block.names[column], block.grid.kinds[block.rows, column]
    numbers = block.grid.numbers[block.rows, column]
    is_count = (
        column == 0
        and block.has_corner
        and (block.grid.is_transposed or (is_regular(numbers) and np.array_equal(numbers, numbers.round())))
    )
    if is_count or vocabulary.is_time(name) or vocabulary.is_frame(name):
        return "another count of time or rows"
    if vocabulary.is_setting(name) and not vocabulary.is_background(name):
        return "the instrument's own"
    if not name and any(vocabulary.is_summary(block.grid.labels(row)[column]) for row in block.heads):
        return "a summary"
    # A cell that is marked as lost from some time on has more text than numbers too, but begins with readings.
    begins_as_a_cell = (kinds == Kind.NUMBER)[: 1 if vocabulary.names_one_cell(name) else 3].all()
    return None if block.holds_values(column) or begins_as_a_cell else "text"


def _guess_cells(block: Block, columns: list[int]) -> list[int]:
    reasons = {column: _explain(block, column) for column in columns}
    for column, reason in reasons.items():
        block.leave_out([column] if reason else [], str(reason))
    columns = _drop_summaries(block, [column for column in columns if not reasons[column]])
    measures = dict.fromkeys(filter(None, (vocabulary.measure_of(block.names[column]) for column in columns)))
    if len(measures) > 1:
        raise DataError(f"each region has several measurements ({quote(measures)}). Choose one, as in columns='Mean*'.")
    names = [block.names[column] for column in block.where(lambda x: x and not vocabulary.is_background(x), columns)]
    sizes, lights = (list(filter(test, names)) for test in (vocabulary.is_size, vocabulary.is_brightness))
    if sizes and lights:
        text = f"Both sizes, such as {sizes[0]!r}, and intensities, such as {lights[0]!r}, were read as cells."
        block.ledger.doubt(f"{text} Choose one measurement with columns=, where * stands for any text.", sizes[0])
        return columns
    patterns = Counter(re.sub(r"[0-9]+", "*", name) for name in names if vocabulary.names_one_cell(name))
    odd = [name for name in names if not vocabulary.names_one_cell(name)]
    # Repeated names label groups, such as genotypes.
    if patterns.total() >= max(2, 2 * len(odd)) and len(set(odd)) == len(odd):
        advice = (
            f"Choose the cells with columns={next(iter(patterns)) if len(patterns) == 1 else list(patterns)[:16]!r}."
        )
        for name in odd:
            block.ledger.doubt(f"{name!r} was read as a cell, but is not numbered like the others. {advice}", name)
    return columns


def _choose_cells(block: Block, wanted: Any, taken: set[int]) -> list[int]:
    """What is asked for by its own name is taken, but a wildcard passes over summaries, settings and counters."""
    chosen: list[int] = []
    for each in wanted if isinstance(wanted, list | tuple) else [wanted]:
        found = [column for column in block.matching(each, "columns") if column not in taken]
        if is_pattern(each):
            kinds = vocabulary.is_setting, vocabulary.is_time, vocabulary.is_frame
            others = {column for is_kind in kinds for column in block.where(is_kind)}
            found = _drop_summaries(block, [column for column in found if column not in others] or found)
        chosen += found
    return list(dict.fromkeys(chosen))


def _drop_summaries(block: Block, columns: list[int]) -> list[int]:
    names = {column: block.names[column] for column in columns if not vocabulary.is_background(block.names[column])}
    numbered = [name for name in names.values() if vocabulary.names_one_cell(name)]
    averages = {name for name in names.values() if len(numbered) > 1 and vocabulary.summarises(name, numbered)}
    averages.update(vocabulary.list_spreads(list(names.values())))
    summaries = [column for column, name in names.items() if vocabulary.is_summary(name) or name in averages]
    summaries *= len(summaries) < len(names)  # the one cell's column may be called Mean
    block.leave_out(summaries, "a summary")
    kept = [name for column, name in names.items() if column not in summaries]
    if 0 < len(spreads := list(filter(vocabulary.ends_as_spread, kept))) < len(kept):
        text = f"{quote(spreads, 3)} may hold errors, but was read as a cell. Settle that with skip= or columns=."
        block.ledger.doubt(text, spreads[0])
    return [column for column in columns if column not in summaries]


def _span(values: Sequence[Any]) -> list[Any]:
    """A title holds until the next, as merged cells are saved."""
    return list(itertools.accumulate(values, lambda before, own: before if own == "" else own))


def _name_cells(block: Block, columns: Sequence[int]) -> list[str]:
    """Where the header names only the channel, another of its rows may name the cells."""
    names = [block.names[column] for column in columns]
    for row in map(_span, map(block.grid.labels, block.heads if len(set(names)) == 1 else [])):
        if all(others := [row[column] for column in columns]) and len(set(others)) == len(others) > 1:
            return others
    return [name or f"cell_{number}" for number, name in enumerate(names, start=1)]


def _find_labels(block: Block, columns: list[int], regions: list[int], timing: list[int]) -> dict[str, list[Any]]:
    """From the rows of the header that tell cells apart. Each is named by its entry over the times."""
    grid, labels = block.grid, dict[str, list[Any]]()
    cells, key = [place for place, column in enumerate(columns) if column not in regions], min(timing, default=0)
    for row in block.heads:
        texts = grid.labels(row)
        has_name = key not in columns and (grid.is_transposed or (bool(texts[min(columns)]) and len(timing) < 2))
        name = texts[key] if has_name and grid.kinds[row, key] == Kind.TEXT else ""
        # Blanks beside text continue it. Beside numbers under a name, they are missing.
        spans = not name or Kind.TEXT in grid.kinds[row, columns]
        sources = _span([i if (text or not spans) and (i != key or not name) else "" for i, text in enumerate(texts)])
        places = [sources[column] for column in columns]
        read = iter(read_label(grid, row, [place for place in places if place != ""]))
        values = [None if place == "" else next(read) for place in places]
        levels = {values[place] for place in cells}
        is_wanted = len(levels) > 1 or (bool(name) and (grid.is_transposed or vocabulary.is_condition(name)))
        if (
            is_wanted
            and not vocabulary.is_summary(name)
            and not (not name and vocabulary.are_units(levels))
            and [values[i] for i in cells] != _name_cells(block, [columns[i] for i in cells])
        ):
            name = name or next(x for x in ("group", f"group_{len(labels) + 1}") if x not in labels)
            labels[name] = values
            block.ledger.use(grid.ids[row])
            if values[cells[0]] is None and len(levels) > 2 and spans:
                block.ledger.doubt(
                    f"The titles on {grid.row_name(row)} were each taken to begin a group, which leaves the first "
                    "cells in none. Put each above its first cell, or give labels=."
                )
        elif grid.is_value[row].any():
            block.ledger.leave_out(grid.ids[row], name or grid.row_name(row), "no label")
    return labels


def _doubt_repeated_names(block: Block, traces: list[Trace]) -> None:
    cells = [(x.name, *x.labels.values()) for x in traces if vocabulary.names_one_cell(x.name) and not x.is_background]
    runs = Counter(cell for cell, _ in itertools.groupby(cells))
    if len(repeated := [cell[0] for cell, count in runs.items() if count > 1]) > 1:
        block.ledger.doubt(
            f"The names {quote(repeated, 3)} begin again, and were read as other cells. If they are another channel, "
            "give it a header of its own or choose it with columns=. If they are a group, give labels=."
        )


def _own_parts(block: Block, columns: Sequence[int]) -> list[tuple[str, ...]]:
    """Each name without the words that all of them begin or end with."""
    words = [tuple(re.findall(r"[0-9]+|[^\W\d_]+", name.casefold())) for name in _name_cells(block, columns)]
    for end, rest in ((0, slice(1, None)), (-1, slice(-1))):
        while all(words) and len({each[end] for each in words}) == 1:
            words = [each[rest] for each in words]
    return words


def _pair(block: Block, first: list[int], other: list[int]) -> list[int]:
    """`other` in the order of `first`: by name where both name the same cells, and otherwise by position."""
    if len(first) != len(other) or not first:
        return other
    ours, theirs = _own_parts(block, first), _own_parts(block, other)
    if ours == theirs or len(set(ours)) < len(ours) or not set(ours) & set(theirs):
        return other
    if set(ours) == set(theirs):
        block.ledger.notes.append("the channels list the cells in different orders, and were paired by name")
        return [other[theirs.index(part)] for part in ours]
    place = next(index for index, (a, b) in enumerate(zip(ours, theirs, strict=True)) if a != b)
    name, partner = (_name_cells(block, columns)[place] for columns in (first, other))
    text = f"{name!r} was paired with {partner!r} by position, though the channels name different cells."
    block.ledger.doubt(f"{text} Choose the same cells for each with columns=.", name)
    return other
