"""Time stamps and exposures, checked and turned into windows that never overlap."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..errors import DataError, warn
from .arrays import Rows, as_floats, as_rows, collapse, freeze
from .names import is_indexed_by_cell, match_cells, match_rows

JITTER = 0.02


class Windows(NamedTuple):
    """Each array has one row per cell, or one for all. A NaN time marks a place with no reading."""

    times: Rows
    exposure: Rows | None
    start: Float[np.ndarray, " rows"]


def rounding(times: np.ndarray, length: np.ndarray | float) -> np.ndarray:
    """The distance within which two edges are one: what arithmetic or single-precision stamps leave behind."""
    return 1e-6 * np.asarray(length) + 1e-14 * np.abs(times)


def previous_times(times: Rows) -> Rows:
    earlier = np.fmax.accumulate(np.where(np.isnan(times), -np.inf, times), axis=1)
    return np.pad(earlier[:, :-1], ((0, 0), (1, 0)), constant_values=-np.inf)


def build_windows(times: Any, exposure: Any, start: Any, cells: Sequence[str], readings: int) -> Windows:
    stamps = as_rows(match_rows(times, cells, "times"), "times", len(cells), readings)
    _check_order(stamps, cells)
    lengths = None
    if exposure is not None:
        lengths = exposure_rows(exposure, cells, readings)
        ends, lengths = np.broadcast_arrays(stamps, lengths)
        lengths = freeze(collapse(_trim(ends, lengths, cells)))
    return Windows(freeze(stamps), lengths, freeze(_check_start(start, stamps, lengths, cells)))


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
            f"{place} has time {times[at]:g}, which does not come after {previous[at]:g}. "
            "Times must increase: sort the readings and remove repeats."
        )


def _trim(times: Rows, exposure: Rows, cells: Sequence[str]) -> Rows:
    unusable = ~np.isnan(times) & ~((exposure > 0) & np.isfinite(exposure))
    if unusable.any():
        at, place = _place(unusable, cells)
        raise DataError(f"{place} has exposure {exposure[at]:g}. It must be positive; leave it out for snapshots.")
    spacing = times - previous_times(times)
    overlap, slack = exposure - spacing, rounding(times, exposure)
    if (too_long := overlap > JITTER * exposure + slack).any():
        at, place = _place(too_long, cells)
        raise DataError(
            f"{place}, at time {times[at]:g}, overlaps the one before: its exposure is {exposure[at]:g} but they are "
            f"only {spacing[at]:g} apart. Check that the times and the exposure are in the same unit. Channels "
            "with their own stamps share the exposure, so it must fit between those too."
        )
    jittered = overlap > slack
    if jittered.any():
        warn(
            f"{jittered.sum()} window(s) overlap the one before by up to {np.max((overlap / exposure)[jittered]):.2%} "
            "of the exposure. That was taken for clock jitter, and they were trimmed."
        )
    return np.where(jittered, spacing, exposure)


def _check_start(start: Any, times: Rows, exposure: Rows | None, cells: Sequence[str]) -> np.ndarray:
    opening = times if exposure is None else times - exposure
    if start is None:
        return np.array([np.nanmin(opening)])
    begin = np.atleast_1d(as_floats(match_cells(start, cells, "start"), "start"))
    if begin.shape not in ((1,), (len(cells),)) or not np.isfinite(begin).all():
        raise DataError(f"start must be one finite number, or one for each of the {len(cells)} cell(s).")
    begin = collapse(begin)
    opening, limit = np.broadcast_arrays(opening, begin[:, None])
    if (early := opening < limit - rounding(times, 0.0 if exposure is None else exposure)).any():
        at, place = _place(early, cells)
        raise DataError(
            f"{place} begins at time {opening[at]:g}, before the start at {limit[at]:g}. A reading stamped t covers "
            "[t - exposure, t]: move start earlier, or stamp each window with its end. To leave a file's early "
            "readings out, read it with between=."
        )
    return begin
