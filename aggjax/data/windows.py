"""Time stamps and exposures, checked and turned into windows."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..errors import DataError, warn
from .arrays import Rows, as_rows, collapse, freeze
from .clock import rounding, show_time
from .names import is_indexed_by_cell, match_cells, match_rows
from .starts import IsRead, choose_start

JITTER = 0.02


class Windows(NamedTuple):
    """Each array has one row per cell, or one for all. A NaN time marks a place with no reading."""

    times: Rows  # the stamps, at which windows close
    exposure: Float[np.ndarray, "rows columns *channels"] | None  # each window's length; by channel if they differ
    start: Float[np.ndarray, " rows"]  # when the initial state holds


class OwnExposures(NamedTuple):
    """Each channel's windows at the stamps of all: 0 for a snapshot, and NaN where it has no stamp."""

    lengths: Float[np.ndarray, "rows columns channels"]


def find_openings(times: Rows, exposure: np.ndarray | None) -> Rows:
    """Of the longest window at each stamp."""
    if exposure is None:
        return times
    return times - (np.nan_to_num(exposure).max(axis=2) if exposure.ndim == 3 else exposure)


def previous_times(times: Rows) -> Rows:
    earlier = np.fmax.accumulate(np.where(np.isnan(times), -np.inf, times), axis=1)
    return np.pad(earlier[:, :-1], ((0, 0), (1, 0)), constant_values=-np.inf)


@contextlib.contextmanager
def in_channel(name: str) -> Iterator[None]:
    try:
        yield
    except DataError as error:
        raise DataError(f"In channel {name!r}: {error}") from None


def build_windows(
    times: Any,
    exposure: Any,
    start: Any,
    cells: Sequence[str],
    channels: Sequence[str],
    is_read: Bool[np.ndarray, "cells times channels"],
    overlap: bool,
) -> Windows:
    stamps = stamp_rows(times, cells, is_read.shape[1])
    if isinstance(exposure, OwnExposures):
        return _build_own_windows(stamps, exposure.lengths, start, cells, channels, is_read, overlap)
    lengths = None
    if exposure is not None:
        lengths = exposure_rows(exposure, cells, is_read.shape[1])
        _check_exposure(stamps, lengths, cells)
    has_reading = np.asarray(is_read.any(axis=2))
    starts = choose_start(start, find_openings(stamps, lengths), has_reading, cells)
    stamps = _begin_at(starts, stamps, lengths, has_reading, cells)
    if lengths is not None:
        ends, lengths = np.broadcast_arrays(stamps, lengths)
        lengths = freeze(collapse(lengths if overlap else _trim(ends, lengths, cells)))
    return Windows(freeze(stamps), lengths, freeze(starts))


def _build_own_windows(
    stamps: Rows,
    lengths: Float[np.ndarray, "rows columns channels"],
    start: Any,
    cells: Sequence[str],
    channels: Sequence[str],
    is_read: Bool[np.ndarray, "cells times channels"],
    overlap: bool,
) -> Windows:
    openings = (stamps[..., None] - lengths).reshape(max(len(stamps), len(lengths)), -1)
    starts = choose_start(start, openings, is_read.reshape(len(cells), -1), cells)
    checked = []
    for name, own, reads in zip(channels, np.moveaxis(lengths, 2, 0), np.moveaxis(is_read, 2, 0), strict=True):
        with in_channel(name):
            ends = _begin_at(starts, collapse(stamps + 0 * own), own, reads, cells)
            own = collapse(own + 0 * ends)
            checked.append(own if overlap else _trim(ends + 0 * own, own + 0 * ends, cells))
    lengths = collapse(np.stack(np.broadcast_arrays(*checked), axis=-1))
    stamps = collapse(np.where(stamps < starts[:, None] - rounding(stamps, 0.0), np.nan, stamps))
    first = lengths[..., 0]
    if np.array_equal(lengths, np.broadcast_to(first[..., None], lengths.shape), equal_nan=True):
        if ((first > 0) | np.isnan(stamps)).all():
            return Windows(freeze(stamps), freeze(np.array(first)), freeze(starts))
        if ((first == 0) | np.isnan(stamps)).all():
            return Windows(freeze(stamps), None, freeze(starts))
    return Windows(freeze(stamps), freeze(lengths), freeze(starts))


def stamp_rows(times: Any, cells: Sequence[str], readings: int) -> Rows:
    stamps = as_rows(match_rows(times, cells, "times"), "times", len(cells), readings)
    _check_order(stamps, cells)
    return stamps


def exposure_rows(exposure: Any, cells: Sequence[str], readings: int) -> Rows:
    if is_indexed_by_cell(exposure, cells, readings):
        exposure = dict(zip(cells, match_cells(exposure, cells, "exposure"), strict=True))
    return as_rows(match_rows(exposure, cells, "exposure"), "exposure", len(cells), readings)


def _place(where: np.ndarray, cells: Sequence[str]) -> tuple[tuple[int, int], str]:
    row, column = np.argwhere(where)[0]
    return (row, column), f"Reading {column + 1}" + (f" of cell {cells[row]!r}" if len(where) > 1 else "")


def _check_order(times: Rows, cells: Sequence[str]) -> None:
    if np.isnan(times).all():
        raise DataError("times holds no number. Give each reading's time stamp.")
    if np.isinf(times).any():
        raise DataError(f"{_place(np.isinf(times), cells)[1]} has an infinite time.")
    previous = previous_times(times)
    if (times <= previous).any():
        at, place = _place(times <= previous, cells)
        raise DataError(
            f"{place} has time {show_time(times[at])}, which does not come after {show_time(previous[at])}. "
            "Times must increase: sort the readings and remove repeats."
        )


def _check_exposure(times: Rows, exposure: Rows, cells: Sequence[str]) -> None:
    times, exposure = np.broadcast_arrays(times, exposure)
    unusable = ~np.isnan(times) & ~((exposure > 0) & np.isfinite(exposure))
    if unusable.any():
        at, place = _place(unusable, cells)
        raise DataError(f"{place} has exposure {exposure[at]:g}. It must be positive; leave it out for snapshots.")


def _trim(times: Rows, exposure: Rows, cells: Sequence[str]) -> Rows:
    spacing = times - previous_times(times)
    overlap = exposure - spacing
    slack = rounding(times, exposure)
    if (too_long := overlap > JITTER * exposure + slack).any():
        at, place = _place(too_long, cells)
        raise DataError(
            f"{place}, at time {show_time(times[at])}, overlaps the one before: its exposure is {exposure[at]:g} but "
            f"they are only {spacing[at]:g} apart. Check that the times and the exposure are in the same unit. "
            "If channels have their own stamps, give exposure as a mapping by channel. If windows do overlap, as in a "
            "sliding sum, pass overlap=True."
        )
    jittered = overlap > slack
    if jittered.any():
        warn(
            f"{jittered.sum()} window(s) overlap the one before by up to {np.max((overlap / exposure)[jittered]):.2%} "
            "of the exposure. That was taken for clock jitter, and they were trimmed."
        )
    return np.where(jittered, spacing, exposure)


def _begin_at(start: np.ndarray, times: Rows, exposure: Rows | None, is_read: IsRead, cells: Sequence[str]) -> Rows:
    """The times, without the empty places that a late cell has before its start on a grid that it shares."""
    opening, limit = np.broadcast_arrays(find_openings(times, exposure), start[:, None])
    is_early = opening < limit - rounding(times, 0.0 if exposure is None else exposure)
    if not is_early.any():
        return times
    # Stamps with no reading at all are a plan for a simulation, and none of those may be dropped.
    is_needed = is_read | ~is_read.any()
    if (is_faulty := is_early & is_needed).any():
        (row, column), place = _place(is_faulty if len(is_early) > 1 else is_faulty.any(axis=0)[None], cells)
        raise DataError(
            f"{place} begins at time {show_time(opening[row, column])}, before the start at "
            f"{show_time(limit[row, column])}. A reading stamped t covers [t - exposure, t]: move start earlier, or "
            "stamp each window with its end. To leave a file's early readings out, read it with between=."
        )
    return collapse(np.where(is_early, np.nan, times))
