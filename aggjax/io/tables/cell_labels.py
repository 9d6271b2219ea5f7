"""What the cells of a wide table are called, and the labels that its other rows give them."""

import itertools
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from ...errors import quote
from . import vocabulary, wells
from .block import Block, read_label, span_titles
from .readings import Trace
from .tokens import Kind


class _LabelRow(NamedTuple):
    name: str  # "" if the row does not say
    values: list[Any]  # for each column that was asked for, with None if missing
    spans: bool  # a blank continues the entry before it


def describe_traces(block: Block, columns: list[int], regions: list[int], timing: list[int]) -> list[Trace]:
    """`columns` holds the cells and the background `regions`."""
    names = name_cells(block, columns)
    cells = [place for place, column in enumerate(columns) if column not in regions]
    labels = _find_labels(block, columns, cells, timing)
    headers = [block.names[column] for column in columns]
    repeats = Counter(names[place] for place in cells)
    if all(headers) and headers != names and len(set(headers)) > 1:  # the wells took their place
        labels.setdefault(block.names[0] if block.names[0] and 0 not in (*timing, *columns) else "name", headers)
    elif not labels and 1 < len(repeats) < len(cells) and not all(map(vocabulary.names_one_cell, repeats)):
        labels["name"] = list(names)  # such as genotypes
    traces = [
        Trace(names[place], column in regions, {name: values[place] for name, values in labels.items()})
        for place, column in enumerate(columns)
    ]
    _doubt_repeated_names(block, traces)
    return traces


def name_cells(block: Block, columns: Sequence[int]) -> list[str]:
    """Where the header names only the channel, or the samples in the wells, another of its rows may name the cells."""
    names = [block.names[column] for column in columns]
    for row in block.heads if len(set(names)) < len(names) else []:
        titles = span_titles(block.grid.labels(row))
        others = [titles[column] for column in columns]
        is_better = len(set(names)) == 1 or all(map(wells.is_well, others))
        if is_better and all(others) and len(set(others)) == len(others):
            return others
    return [name or f"cell_{number}" for number, name in enumerate(names, start=1)]


def _find_labels(block: Block, columns: list[int], cells: list[int], timing: list[int]) -> dict[str, list[Any]]:
    """From the rows that tell cells apart. `cells` holds the places among `columns` that are no background."""
    grid = block.grid
    names = name_cells(block, [columns[place] for place in cells])
    labels: dict[str, list[Any]] = {}
    for row in block.heads:
        found = _read_label_row(block, row, columns, timing)
        own = [found.values[place] for place in cells]
        if own == names or not _is_label(found.name, set(own), grid.is_transposed):
            if grid.is_value[row].any():
                block.ledger.leave_out(grid.ids[row], found.name or grid.row_name(row), "no label")
            continue
        unnamed = "group" if "group" not in labels else f"group_{len(labels) + 1}"
        labels[found.name or unnamed] = found.values
        block.ledger.use(grid.ids[row])
        if found.spans and own[0] is None and len(set(own)) > 2:
            block.ledger.doubt(
                f"The titles on {grid.row_name(row)} were each taken to begin a group, which leaves the first "
                "cells in none. Put each above its first cell, or give labels=."
            )
    return labels


def _is_label(name: str, levels: set[Any], is_side: bool) -> bool:
    if levels == {None}:
        return False
    if not name:
        return len(levels) > 1 and not vocabulary.are_units(levels)
    return not vocabulary.is_summary(name) and (len(levels) > 1 or is_side or vocabulary.is_condition(name))


def _read_label_row(block: Block, row: int, columns: list[int], timing: list[int]) -> _LabelRow:
    """It is named by its entry over the times, or below the readings by its first entry."""
    grid = block.grid
    texts = grid.labels(row)
    key = min(timing, default=0)
    is_below = not grid.is_transposed and row > block.rows[-1]
    if is_below:
        key = next(column for column, text in enumerate(texts) if text)
    # Otherwise that entry is the first group's title.
    has_name = key not in columns and (
        is_below or grid.is_transposed or (bool(texts[min(columns)]) and len(timing) < 2)
    )
    name = texts[key] if has_name and grid.kinds[row, key] == Kind.TEXT else ""
    # Blanks beside text continue it. Beside numbers under a name, they are missing.
    spans = not is_below and (not name or Kind.TEXT in grid.kinds[row, columns])
    sources = span_titles([i if (text or not spans) and (i != key or not name) else "" for i, text in enumerate(texts)])
    places = [sources[column] for column in columns]
    values = iter(read_label(grid, row, [place for place in places if place != ""]))
    return _LabelRow(name, [None if place == "" else next(values) for place in places], spans)


def _doubt_repeated_names(block: Block, traces: list[Trace]) -> None:
    cells = [(x.name, *x.labels.values()) for x in traces if vocabulary.names_one_cell(x.name) and not x.is_background]
    runs = Counter(cell for cell, _ in itertools.groupby(cells))
    repeated = [cell[0] for cell, count in runs.items() if count > 1]
    if len(repeated) > 1:
        block.ledger.doubt(
            f"The names {quote(repeated, 3)} begin again, and were read as other cells. If they are another channel, "
            "give it a header of its own or choose it with columns=. If they are a group, give labels=."
        )
