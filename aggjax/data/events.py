"""Things that happen to cells at known times."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from ..errors import DataError
from .accumulators import PerSegment
from .arrays import Ragged, Rows, as_floats, collapse, freeze, select_rows
from .clock import resolution, show_time
from .names import Names, common_names, find_places, match_rows, row_names_of

DIVISION = "division"


class Event(eqx.Module):
    """When something happened, such as a dose. A line of the model, `at dose: G = G + dose`, says what it does.

    `times` is `(occurrences,)` for all cells, or has a row for each cell, by position or by name. Rows may be ragged or
    empty, and NaN is no occurrence. `values` has one for each time, or one for all: in the model's line, the event's
    name stands for it. A reading at an event's time is taken before it.
    """

    times: Rows
    values: Rows | None
    _cells: Names | None = eqx.field(static=True)  # what its rows are called, until a Data puts them in order

    def __init__(self, times: Ragged, values: Ragged | None = None) -> None:
        self._cells = common_names(row_names_of(times), row_names_of(values), "An Event's times and values")
        if self._cells:
            times, values = (match_rows(each, self._cells, "An Event") for each in (times, values))
        moments = np.atleast_2d(as_floats(times, "An Event's times"))
        sizes = np.zeros((1, 1)) if values is None else np.atleast_2d(as_floats(values, "An Event's values"))
        fits = moments.ndim == sizes.ndim == 2 and sizes.shape[1] in (1, moments.shape[1])
        if not fits or len({len(moments), len(sizes)} - {1}) > 1:
            raise DataError(
                "An Event needs one value for each of its times, as (occurrences,) or (cells, occurrences), but times "
                f"has shape {moments.shape} and values {sizes.shape}."
            )
        moments, sizes = np.broadcast_arrays(moments, sizes)
        if (is_bad := ~np.isnan(moments) & ~np.isfinite(moments + sizes)).any():
            raise DataError(f"The Event at time {show_time(moments[is_bad][0])} needs a finite time and value.")
        order = np.argsort(moments, axis=1)
        moments, sizes = (np.take_along_axis(each, order, axis=1) for each in (moments, sizes + 0 * moments))
        if (is_repeat := np.diff(moments) <= resolution(moments[:, 1:])).any():
            raise DataError(f"An Event has the time {show_time(moments[:, 1:][is_repeat][0])} twice. Make them one.")
        self.times = freeze(moments)
        self.values = None if values is None else freeze(sizes)


class Occurrences(NamedTuple):
    """One event in a schedule."""

    is_due: Bool[Array, "*segments lanes"]  # as the segment starts
    value: PerSegment | None  # elsewhere it is a typical one, at which the event's derivatives are finite


def cells_named_in(events: Any) -> list[Names | None]:
    return [each._cells for each in events.values() if isinstance(each, Event)] if isinstance(events, Mapping) else []


def select_event(event: Event, index: Any) -> Event:
    return Event(select_rows(event.times, index), None if event.values is None else select_rows(event.values, index))


def match_events(events: Any, cells: Sequence[str]) -> dict[str, Event]:
    if not isinstance(events, Mapping | None):
        raise DataError("events must map names to occurrences, as in {'dose': aj.Event(times, values)}.")
    checked = {}
    for name, event in (events or {}).items():
        if not isinstance(name, str) or not isinstance(event, Event):
            raise DataError(f"events[{name!r}] must be an aj.Event(times, values), under a name that is text.")
        if event._cells:
            event = select_event(event, find_places(event._cells, cells, f"Event {name!r}"))
        if len(event.times) not in (1, len(cells)):
            raise DataError(f"Event {name!r} has {len(event.times)} rows, but there are {len(cells)} cell(s).")
        checked[name] = event
    return checked


def find_first_events(events: Mapping[str, Event], cells: int, own_only: bool) -> Float[np.ndarray, " cells"]:
    """Infinite for a cell with none. With `own_only`, those that all cells share do not count."""
    rows = [each.times for each in events.values() if len(each.times) == cells or not own_only]
    firsts = [np.broadcast_to(np.fmin.reduce(each, axis=1, initial=np.inf), cells) for each in rows]
    return np.min([np.full(cells, np.inf), *firsts], axis=0)


def check_not_early(events: Mapping[str, Event], start: np.ndarray, cells: Sequence[str], founders: Any) -> None:
    """A cell that comes later than others may miss what all share, and a daughter what her mother met."""
    for name, event in events.items():
        limit = np.broadcast_to(start if len(event.times) > 1 else start.min(), len(cells))
        first = find_first_events({name: event}, len(cells), own_only=False)
        if (is_early := founders & (first < limit - resolution(limit))).any():
            cell = int(np.argmax(is_early))
            whose = f" of cell {cells[cell]!r}" if len(event.times) > 1 else ""
            raise DataError(
                f"Event {name!r}{whose} is at time {show_time(first[cell])}, before the start at "
                f"{show_time(limit[cell])}. Move start earlier, or leave that occurrence out."
            )


def join_events(parts: Sequence[Event | None], counts: Sequence[int]) -> Event:
    """For several sets of cells, of which some may have none."""
    times: list[Any] = []
    values: list[Any] = []
    for event, count in zip(parts, counts, strict=True):
        own = event or Event([], [])
        times += list(np.broadcast_to(own.times, (count, own.times.shape[1])))
        values += list(np.broadcast_to(np.nan if own.values is None else own.values, (count, own.times.shape[1])))
    has_values = any(event is not None and event.values is not None for event in parts)
    rows = collapse(np.stack([as_floats(each, "events") for each in (times, values)], axis=1))
    return Event(rows[:, 0], rows[:, 1] if has_values else None)
