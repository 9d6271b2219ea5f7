"""Readings one by one, whatever the layout that they came in, and the joining of several tables' into one."""

import itertools
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...errors import DataError, quote
from .ledger import Ids, Ledger


class Mark(NamedTuple):
    """An entry in an event's column."""

    event: str
    time: float
    value: float
    is_read: bool  # its row also holds a reading


class Trace(NamedTuple):
    """A cell or a background region."""

    name: str
    is_background: bool
    labels: dict[str, Any]
    mother: str | None = None
    marks: tuple[Mark, ...] = ()


class Readings(NamedTuple):
    traces: list[Trace]  # in the table's order
    channels: list[str]  # a lone one may be called ""
    trace: Int[np.ndarray, " records"]
    channel: Int[np.ndarray, " records"]
    time: Float[np.ndarray, " records"]
    value: Float[np.ndarray, " records"]
    ids: Ids
    form: str  # in which the ledger names a record's time
    is_dated: bool = False  # the times are hours since 1970
    is_long: bool = False
    own_background: Float[np.ndarray, " records"] | None = None  # measured beside each reading

    def list_names(self, only_read: bool = False) -> set[str]:
        read = set(self.trace[~np.isnan(self.value)].tolist())
        return {
            x.name.casefold() for i, x in enumerate(self.traces) if not x.is_background and (i in read or not only_read)
        }


Part = tuple[str, Readings]  # with its title


def join_tables(parts: Sequence[Part], how: str | None, is_named: bool, ledger: Ledger) -> Readings:
    """If `is_named`, the user has given the parts their titles."""
    if len(parts) == 1 and not is_named:
        return parts[0][1]
    if len({(x.is_dated, x.own_background is None) for _, x in parts}) > 1:
        raise DataError(
            "its tables differ in their kind of times or background. Read each with block=, and combine them."
        )
    if is_named or len({title for title, _ in parts}) > 1:
        parts = _join_pages(parts, ledger)
    titles = [title for title, _ in parts]
    tables = [table for _, table in parts]
    how = how or _guess_join(titles, tables, is_named, ledger)
    if how == "times" and not _follow_in_time(tables):
        ledger.doubt(
            "The tables were joined as later times, but their times overlap or go back, and the readings were sorted "
            "by them. If the clock wrapped or was reset, export the elapsed time."
        )
    return _merge(parts, how, ledger)


def _join_pages(parts: Sequence[Part], ledger: Ledger) -> list[Part]:
    """An instrument breaks a large table into pages under one title, each with other wells or later times."""
    groups: dict[str | int, list[Part]] = {}
    for place, part in enumerate(parts):
        groups.setdefault(part[0] or place, []).append(part)
    joined = []
    for group in groups.values():
        title = group[0][0]
        tables = [table for _, table in group]
        if len(group) > 1 and _hold_other_cells(tables, only_read=False):
            joined.append((title, _merge(group, "cells", ledger)))
        elif len(group) > 1 and (_hold_other_cells(tables, only_read=True) or _follow_in_time(tables)):
            joined.append((title, _merge(group, "times", ledger)))  # which matches the cells by name
        else:
            joined += group
    return joined


def _hold_other_cells(tables: Sequence[Readings], only_read: bool) -> bool:
    names = [table.list_names(only_read) for table in tables]
    return sum(map(len, names)) == len(set().union(*names))


def _follow_in_time(tables: Sequence[Readings]) -> bool:
    spans = [table.time[~np.isnan(table.value)] for table in tables]
    return all(a.max(initial=-np.inf) < b.min(initial=np.inf) for a, b in itertools.pairwise(spans))


def _merge(parts: Sequence[Part], how: str, ledger: Ledger) -> Readings:
    titles = [title or f"block {place}" for place, (title, _) in enumerate(parts)]
    tables = [table for _, table in parts]
    ledger.notes.append(f"the tables {quote(titles)} joined as {how}")
    traces, channels, numbered = dict[Any, Trace](), dict[str, int](), []
    label = "block" if any("group" in trace.labels for table in tables for trace in table.traces) else "group"
    for place, (title, table) in enumerate(zip(titles, tables, strict=True)):
        seen, keys = Counter[str](), []
        for trace in table.traces:
            seen[name := trace.name.casefold()] += 1
            keys.append((place * (how == "cells"), name, seen[name]))
            extra = {label: title} if how == "cells" and len(set(titles)) > 1 and parts[place][0] else {}
            earlier = traces.get(keys[-1], trace)
            traces[keys[-1]] = trace._replace(
                labels=extra | trace.labels | earlier.labels,
                mother=earlier.mother or trace.mother,
                marks=tuple(dict.fromkeys(earlier.marks + trace.marks)) if earlier is not trace else trace.marks,
            )
        names = [f"{title} {name}".strip() if how == "channels" else name for name in table.channels]
        if how == "channels" and set(names) & set(channels):
            raise DataError(
                f"two of its tables are called {title!r}. Name each channel, as in block={{'a': 0, 'b': 1}}."
            )
        own = np.array([channels.setdefault(name, len(channels)) for name in names])
        places = {key: index for index, key in enumerate(traces)}
        numbered.append(
            table._replace(trace=np.array([places[key] for key in keys])[table.trace], channel=own[table.channel])
        )
    fields = ["trace", "channel", "time", "value", "ids", *["own_background"] * (tables[0].own_background is not None)]
    records: dict[str, Any] = {name: np.concatenate([getattr(each, name) for each in numbered]) for name in fields}
    return tables[0]._replace(traces=list(traces.values()), channels=list(channels), **records)


def _guess_join(titles: list[str], tables: list[Readings], is_named: bool, ledger: Ledger) -> str:
    read, listed = [table.list_names(True) for table in tables], [table.list_names() for table in tables]
    is_titled = len(tables) == len(set(titles) - {""})
    if len(tables) > 1 and _hold_other_cells(tables, only_read=True):
        return "cells"
    if not is_named and _follow_in_time(tables):
        if is_titled:
            ledger.doubt(
                f"{quote(titles)} follow one another in time, and were read as one series. Say so with join='times', "
                "or pass join='channels'."
            )
        return "times"
    if is_titled and all(set().union(*read) <= names for names in listed):
        return "channels"
    raise DataError(
        f"it has {len(tables)} tables{f' ({quote(titles)})' * is_titled} with some cells' names in common. Say "
        "what they are with join='channels', 'cells' (groups of other cells) or 'times', or choose one with block=."
    )
