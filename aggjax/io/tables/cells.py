"""Which columns of a wide table are cells, which of them belong together, and what the cells are called."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...data.setup import Doubt, Notes
from ...errors import DataError, quote
from . import vocabulary
from .table import Table, is_regular
from .tokens import Kind


def find_cell_columns(table: Table, timing: list[int], columns: Any, notes: Notes) -> dict[str, list[int]]:
    """By channel. A lone channel has the name ""."""
    if columns is None:
        return {"": _find_columns(table, timing, notes)}
    wanted = columns if isinstance(columns, Mapping) else {"": columns}
    by_channel = {name: _choose_columns(table, each, timing, notes) for name, each in wanted.items()}
    first = next(iter(by_channel.values()), [])
    return {name: _pair(table, first, chosen, notes) for name, chosen in by_channel.items()}


def cell_names(table: Table, columns: Sequence[int]) -> list[str]:
    """Where the header names only the channel, another header row may name the cells."""
    names = [table.names[column] for column in columns]
    if len(set(names)) == 1:
        for row in zip(*([table.titles[column], *table.aliases[column]] for column in columns), strict=True):
            if all(row) and len(set(row)) == len(row) > 1:
                return list(row)
    return [name or f"cell_{number}" for number, name in enumerate(names, start=1)]


def _is_row_count(table: Table, column: int) -> bool:
    numbers = table.grid.numbers[table.rows, column]
    is_unnamed = table.has_header and not table.names[column]
    return column == 0 and is_unnamed and bool(np.all(numbers == np.round(numbers))) and is_regular(numbers)


def _is_remarks(table: Table, column: int) -> bool:
    """A cell that is marked as lost from some time on has more text than numbers too, but begins with readings."""
    is_number = table.grid.kinds[table.rows, column] == Kind.NUMBER
    begins_as_a_cell = is_number[: 1 if vocabulary.names_one_cell(table.names[column]) else 3].all()
    return not table.holds_values(column) and not begins_as_a_cell


def _find_columns(table: Table, timing: list[int], notes: Notes) -> list[int]:
    columns = []
    for column, name in enumerate(table.names):
        if column in timing:
            continue
        if vocabulary.is_time(name) or vocabulary.is_frame(name) or _is_row_count(table, column):
            notes.append(f"{table.label(column)!r} left out as another count of time or rows")
        elif _is_remarks(table, column):
            notes.append(f"{table.label(column)!r} left out as text")
        else:
            columns.append(column)
    columns = _drop_summaries(table, columns, notes)
    measures = dict.fromkeys(filter(None, (vocabulary.measure_of(table.names[column]) for column in columns)))
    if len(measures) > 1:
        raise DataError(f"each region has several measurements ({quote(measures)}). Choose one, as in columns='Mean*'.")
    _note_odd_names([table.names[column] for column in columns], notes)
    return columns


def _choose_columns(table: Table, wanted: Any, timing: list[int], notes: Notes) -> list[int]:
    """What is asked for by its own name is taken, but a wildcard passes over summaries."""
    chosen: list[int] = []
    for each in wanted if isinstance(wanted, list | tuple) else [wanted]:
        found = [column for column in table.matching(each, "columns") if column not in timing]
        chosen += _drop_summaries(table, found, notes) if isinstance(each, str) and "*" in each else found
    return list(dict.fromkeys(chosen))


def _drop_summaries(table: Table, columns: list[int], notes: Notes) -> list[int]:
    names = {column: table.names[column] for column in columns if not vocabulary.is_background(table.names[column])}
    numbered = [name for name in names.values() if vocabulary.names_one_cell(name)]
    averages = {name for name in names.values() if len(numbered) > 1 and vocabulary.summarises(name, numbered)}
    summaries = [column for column, name in names.items() if vocabulary.is_summary(name) or name in averages]
    if len(summaries) == len(names):  # as when the one cell's column is called Mean
        return columns
    notes += [f"{table.label(column)!r} left out as no cell" for column in summaries]
    return [column for column in columns if column not in summaries]


def _note_odd_names(names: list[str], notes: Notes) -> None:
    names = [name for name in names if name and not vocabulary.is_background(name)]
    if len(set(names)) < len(names):  # repeated names label groups, such as genotypes
        return
    patterns = Counter(re.sub(r"[0-9]+", "*", name) for name in names if vocabulary.names_one_cell(name))
    odd = [name for name in names if not vocabulary.names_one_cell(name)]
    for pattern, count in patterns.most_common(1):
        if count >= max(2, 2 * len(odd)):
            text = (
                f"was read as a cell, but is not numbered like the others. Choose the cells with columns={pattern!r}."
            )
            notes += [Doubt(name, f"{name!r} {text}") for name in odd]


def _own_parts(table: Table, columns: Sequence[int]) -> list[tuple[str, ...]]:
    """Each name without the words that all of them begin or end with."""
    words = [tuple(re.findall(r"[0-9]+|[^\W\d_]+", name.casefold())) for name in cell_names(table, columns)]
    for end, rest in ((0, slice(1, None)), (-1, slice(-1))):
        while all(words) and len({each[end] for each in words}) == 1:
            words = [each[rest] for each in words]
    return words


def _pair(table: Table, first: list[int], other: list[int], notes: Notes) -> list[int]:
    """`other` in the order of `first`: by name where both name the same cells, and otherwise by position."""
    if len(first) != len(other) or not first:
        return other
    ours, theirs = _own_parts(table, first), _own_parts(table, other)
    if ours == theirs or len(set(ours)) < len(ours) or not set(ours) & set(theirs):
        return other
    if set(ours) == set(theirs):
        notes.append("the channels list the cells in different orders, and were paired by name")
        return [other[theirs.index(part)] for part in ours]
    place = next(index for index, (a, b) in enumerate(zip(ours, theirs, strict=True)) if a != b)
    name, partner = (cell_names(table, columns)[place] for columns in (first, other))
    advice = "Choose the same cells for each with columns=."
    text = f"{name!r} was paired with {partner!r} by position, though the channels name different cells. {advice}"
    notes.append(Doubt(name, text))
    return other
