"""Tables with a row for each reading, as trackers write them."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...data.setup import Notes
from ...errors import DataError, quote
from . import vocabulary
from .records import Records
from .stamps import drop_footer, read_stamps
from .table import Table
from .tokens import Kind
from .tracks import cell_labels, drop_untracked, identity_columns, labels_of, naming_columns
from .wide import labelled_time_columns

_BOOKKEEPING = vocabulary.is_time, vocabulary.is_frame, vocabulary.is_field, vocabulary.identity_rank


def looks_long(table: Table, time: Any) -> bool:
    timing = labelled_time_columns(table) if time is None else table.matching(time, "time")
    if not timing or table.grid.is_transposed:
        return False
    stamps = list(filter(None, labels_of(table, timing[0])))
    identities = identity_columns(table)
    if len(set(stamps)) <= 0.6 * len(stamps) and len(stamps) > 3:
        return True
    if len(identities) != 1 or len(table.names) < 3:
        return False
    # The cells have their own time stamps, or there is only one cell.
    named_cells = sum(map(vocabulary.names_one_cell, table.names))
    is_named_once = sum(name == table.names[identities[0]] for name in table.names) == 1
    return is_named_once and (vocabulary.identity_rank(table.names[identities[0]]) > 1 or not named_cells)


def _time_column(table: Table, time: Any) -> int:
    if time is not None:
        return table.one(time, "time")
    return table.only(labelled_time_columns(table), "the time", "time", "no time column was found; name it with time=.")


def _value_columns(table: Table, value: Any, taken: list[int]) -> dict[str, int]:
    if isinstance(value, Mapping):
        return {name: table.one(each, "value") for name, each in value.items()}
    if isinstance(value, list | tuple):
        return {table.label(table.one(each, "value")): table.one(each, "value") for each in value}
    if value is not None:
        return {"": table.one(value, "value")}

    def could_be_readings(column: int) -> bool:
        name, kinds = table.names[column], table.grid.kinds[table.rows, column]
        is_bookkeeping = not name or any(test(name) for test in _BOOKKEEPING)
        return (
            column not in taken and not is_bookkeeping and table.holds_values(column) and (kinds == Kind.NUMBER).any()
        )

    found = list(filter(could_be_readings, range(len(table.names))))
    return {"": table.only(found, "the readings", "value", "no column of readings was found; name it with value=.")}


def _natural_order(label: str) -> tuple[str, str]:
    """Cell 2 before cell 10, whatever the order of the rows."""
    return re.sub(r"[0-9]+", lambda digits: digits[0].zfill(20), label), label


def _encode(labels: list[str]) -> tuple[list[str], np.ndarray]:
    names = sorted(set(labels), key=_natural_order)
    code = {name: index for index, name in enumerate(names)}
    return names, np.array([code[label] for label in labels], int)


def read_long(table: Table, time: Any, cell: Any, value: Any, background: Any, notes: Notes) -> Records:
    time_column = _time_column(table, time)
    naming = naming_columns(table, cell)
    table = drop_untracked(drop_footer(table, time_column, notes), naming[-1], notes)
    traces, trace = _encode(cell_labels(table, naming, cell, notes))
    splitting = [i for i, name in enumerate(table.names) if vocabulary.is_channel(name)]
    beside = [i for i, name in enumerate(table.names) if vocabulary.is_background(name) and table.holds_values(i)]
    beside = beside if background is None else table.matching(background, "background")
    values = _value_columns(table, value, [time_column, *naming, *splitting, *beside])
    times = read_stamps(table, time_column, notes, trace)
    if np.isnan(times).any():
        raise DataError(
            f"{table.grid.row_name(table.rows[np.argmax(np.isnan(times))])} has no time. Give it one, or delete it."
        )
    channels = list(values)
    channel = np.repeat(np.arange(len(values)), len(trace))
    if len(splitting) == 1 and len(values) == 1 and len(set(labels_of(table, splitting[0]))) > 1:
        channels, channel = _encode(labels_of(table, splitting[0]))
    notes.append(
        f"a row for each reading: times from {table.label(time_column)!r}, cells from "
        f"{quote(map(table.label, naming))}, values from {quote(map(table.label, values.values()))}"
    )
    has_own = len(beside) == len(values) and not set(beside) & set(values.values())
    return Records(
        traces,
        np.array([background is None and vocabulary.is_background(name) for name in traces]),
        None if channels == [""] else channels,
        np.tile(trace, len(values)),
        channel,
        np.tile(times, len(values)),
        table.readings(list(values.values())).T.ravel(),
        lambda record: table.grid.row_name(table.rows[record % len(trace)]),
        is_long=True,
        own_background=table.readings(beside).T.ravel() if has_own and (len(values) == 1 or background) else None,
    )
