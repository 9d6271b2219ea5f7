"""Which cell each row of a long table belongs to."""

import dataclasses
import re
from typing import Any

import numpy as np

from ...data.setup import Doubt, Notes
from ...errors import DataError, quote
from . import vocabulary
from .table import Table
from .tokens import Kind, as_label

_TRACK_RANK = 3


def labels_of(table: Table, column: int) -> list[str]:
    return [re.sub(r"^([0-9]+)[.,]0$", r"\1", as_label(entry)) for entry in table.grid.entries[table.rows, column]]


def _could_label(table: Table, column: int) -> bool:
    return not np.nan_to_num(np.modf(table.grid.numbers[table.rows, column])[0]).any()


def identity_columns(table: Table) -> list[int]:
    """Those most surely named like a cell's, whose entries repeat. A spot's own ID never does."""
    ranks = {}
    for column, name in enumerate(table.names):
        if rank := vocabulary.identity_rank(name):
            labels = labels_of(table, column)
            # A daughter's track may be called 1.1.
            if (rank == _TRACK_RANK or _could_label(table, column)) and len(set(labels)) < len(labels):
                ranks[column] = rank
    return [column for column, rank in ranks.items() if rank == max(ranks.values())]


def naming_columns(table: Table, cell: Any) -> list[int]:
    """Together they name a cell. The last is its own ID."""
    if isinstance(cell, list | tuple) and cell:
        return [table.one(each, "cell") for each in cell]
    if cell is not None:
        return [table.one(cell, "cell")]
    found = identity_columns(table)
    breaks = table.rows[np.flatnonzero(np.diff(table.rows) > 1)] + 1
    if breaks.size and not found:
        raise DataError(
            f"the times repeat, and a second table seems to begin on {table.grid.row_name(breaks[0])}. Put the tables "
            "side by side and choose with columns=, or give each its own sheet."
        )
    absent = (
        "times repeat, as in a table with a row for each spot, but it has no tracks: no column says which spots are "
        "the same cell. Track the spots and export the track IDs too, or name that column with cell=."
    )
    return [table.only(found, "the cell", "cell", absent)]


def drop_untracked(table: Table, column: int, notes: Notes) -> Table:
    """Without the rows that belong to no cell."""
    untracked = table.grid.kinds[table.rows, column] <= Kind.MISSING
    if untracked.any() and vocabulary.identity_rank(table.names[column]) < _TRACK_RANK:
        place = table.grid.place(table.rows[np.argmax(untracked)], column)
        raise DataError(f"{place} does not say which cell the reading belongs to. Fill it in, or delete the row.")
    if untracked.any():
        notes.append(f"{untracked.sum()} spot(s) in no track left out")
    labels = labels_of(table, column)
    summaries = sorted(filter(vocabulary.is_summary, set(labels)))
    notes += [f"{name!r} left out as no cell" for name in summaries]
    return dataclasses.replace(table, rows=table.rows[~untracked & ~np.isin(labels, summaries)])


def cell_labels(table: Table, columns: list[int], cell: Any, notes: Notes) -> list[str]:
    """Trackers number the cells afresh in each field of view, so an ID that is in two may be two cells."""
    labels = ["/".join(parts) for parts in zip(*(labels_of(table, column) for column in columns), strict=True)]
    for column, name in enumerate(table.names):
        if column in columns or isinstance(cell, list | tuple) or not vocabulary.is_field(name):
            continue
        fields: dict[str, str] = {}
        pairs = zip(labels, labels_of(table, column), strict=True)
        shared = [label for label, field in pairs if field and fields.setdefault(label, field) != field]
        if shared and _could_label(table, column):
            own = table.label(columns[-1])
            doubt = (
                f"{shared[0]!r} of {own!r} appears under more than one {name!r}. Pass cell=[{quote([name, own])}] if "
                f"those are different cells, or cell=[{own!r}] if they are one."
            )
            if cell is None:
                raise DataError(doubt)
            notes.append(Doubt(shared[0], doubt))
    return labels
