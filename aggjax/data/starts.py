"""When each cell's initial state holds, and which cells begin long after it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from ..errors import DataError, quote
from .arrays import Rows, as_floats, collapse
from .clock import show_time
from .names import match_cells

IsRead = Bool[np.ndarray, "cells times"]

# A cell is late if it missed more than this many of its own intervals, and this share of the time
# to its last reading.
_LATE_INTERVALS = 2.5
_LATE_SHARE = 0.1
_ADVICE = 'If they were born or came into view then, pass start="first", or a start for each cell.'


def choose_start(start: Any, openings: Rows, is_read: IsRead, cells: Sequence[str]) -> Float[np.ndarray, " rows"]:
    """From the argument `start` of `Data`: one time for all cells, or one for each."""
    if start is None:
        return np.array([np.nanmin(openings)])
    if isinstance(start, str) and start == "first":
        return collapse(_find_first_openings(openings, is_read))
    forms = f'start must be "first", one finite number, or one for each of the {len(cells)} cell(s)'
    given = match_cells(start, cells, "start")
    try:
        times = np.atleast_1d(as_floats(given, "start"))
    except DataError:
        raise DataError(f"{forms}, in the unit of the times, not {start!r:.80}.") from None
    if times.shape not in ((1,), (len(cells),)):
        raise DataError(f"{forms}.")
    if not np.isfinite(times).all():
        place = int(np.argmin(np.isfinite(times)))
        whose = f" for cell {cells[place]!r}" if len(times) > 1 else ""
        raise DataError(f"{forms}, but it is {times[place]}{whose}.")
    return collapse(times)


def _find_first_openings(openings: Rows, is_read: IsRead) -> Float[np.ndarray, " cells"]:
    """A cell with no reading goes by its stamps, and one with no stamp either by the other cells'."""
    counts = is_read | ~is_read.any(axis=1, keepdims=True)
    first = np.fmin.reduce(np.where(counts, openings, np.nan), axis=1)
    return np.where(np.isnan(first), np.nanmin(openings), first)


def is_common_start(start: Any) -> bool:
    """Whether the user left the start open or gave one number, and so said nothing of any one cell."""
    return not isinstance(start, Mapping) and np.ndim(start) == 0 and not (isinstance(start, str) and start == "first")


def find_late_cells(openings: Rows, is_read: IsRead, start: np.ndarray | None = None) -> Bool[np.ndarray, " cells"]:
    """Those that begin long after `start`, by default the earliest reading.

    A cell that is read only once does not.
    """
    read = np.where(is_read, openings, np.nan)
    first = np.fmin.reduce(read, axis=1)
    last = np.fmax.reduce(read, axis=1)
    origin = np.fmin.reduce(first) if start is None else start
    intervals = is_read.sum(axis=1) - 1
    spacing = (last - first) / np.maximum(intervals, 1)
    allowed = np.maximum(_LATE_INTERVALS * spacing, _LATE_SHARE * (last - origin))
    return (intervals > 0) & (first - origin > 1.001 * allowed)  # on an even grid, rounding would decide a tie


def word_late_cells(openings: Rows, is_read: IsRead, start: np.ndarray, cells: Sequence[str]) -> list[str]:
    """One text for all the late cells, or none."""
    is_late = find_late_cells(openings, is_read, start)
    if not is_late.any():
        return []
    delays = np.where(is_late, _find_first_openings(openings, is_read) - start, 0)
    latest = int(np.argmax(delays))
    same = f"start=[{float(start[0])!r}]" if len(start) == 1 else "the same start for each"
    return [
        f"{is_late.sum()} cell(s) begin long after the start, {cells[latest]!r} by {show_time(delays[latest])}: "
        f"{quote(np.array(cells)[is_late].tolist(), 5)}. They are taken to have run unseen from the initial state "
        f"since the start; if they did, say so with {same}. {_ADVICE}"
    ]


def is_about_late_cells(text: str) -> bool:
    """A doubt is saved as its text alone."""
    return text.endswith(_ADVICE)
