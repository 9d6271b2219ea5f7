"""Channels that have their own time stamps and exposures, laid out on the union of those stamps."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from ..errors import DataError, quote, suggest
from .arrays import Rows, collapse
from .clock import rounding
from .names import Names
from .windows import OwnExposures, exposure_rows, in_channel, previous_times, stamp_rows


def is_by_channel(value: Any, channels: Sequence[str] | None, cells: Sequence[str]) -> bool:
    """A mapping that names the cells means cells."""
    if not isinstance(value, Mapping) or not channels:
        return False
    keys = set(map(str, value))
    names_cells = bool(keys & set(cells)) and (keys >= set(cells) or not keys & set(channels))
    return not names_cells and all(isinstance(key, str) for key in value)


def lay_out(
    readings: Sequence[Rows], times: Any, exposure: Any, channels: Names | None, cells: Names
) -> tuple[Float[np.ndarray, "cells times channels"], Any, Any]:
    """The values, the times and the exposure. Those two are as given, unless one of them is by channel."""
    has_own_times = is_by_channel(times, channels, cells)
    if not has_own_times and len({each.shape for each in readings}) > 1:
        shapes = ", ".join(f"{name!r} is {each.shape}" for name, each in zip(channels or (), readings, strict=True))
        raise DataError(
            f"Every channel needs the same shape, but {shapes}. Use NaN where a channel was not read, or give times "
            "as a mapping from each channel to its own."
        )
    if channels is None or not (has_own_times or is_by_channel(exposure, channels, cells)):
        return np.stack(readings, axis=-1), times, exposure
    stamps = []
    lengths = []
    given = zip(_split(times, "times", channels, cells), _split(exposure, "exposure", channels, cells), strict=True)
    for name, values, (own_times, own_exposure) in zip(channels, readings, given, strict=True):
        with in_channel(name):
            stamps.append(_read_stamps(own_times, values, cells))
            lengths.append(_read_lengths(own_exposure, stamps[-1], values, cells, has_own_times))
    if not has_own_times:
        return np.stack(readings, axis=-1), stamps[0], OwnExposures(np.stack(np.broadcast_arrays(*lengths), axis=-1))
    union, places = _unite(stamps)
    placed = [
        np.stack(
            [_scatter(part, own, (len(cells), union.shape[1])) for part, own in zip(parts, places, strict=True)], -1
        )
        for parts in (readings, lengths)
    ]
    return placed[0], union, OwnExposures(placed[1])


def _split(value: Any, what: str, channels: Names, cells: Names) -> list[Any]:
    """What each channel was given, or None."""
    if not is_by_channel(value, channels, cells):
        return [value] * len(channels)
    for key in value:
        if key not in channels:
            raise DataError(
                f"{what} names {key!r}, which is neither a channel nor a cell.{suggest(key, [*channels, *cells])} "
                f"The channels are {quote(channels)}."
            )
    return [value.get(name) for name in channels]


def _read_stamps(times: Any, values: Rows, cells: Names) -> Rows:
    if times is None:
        raise DataError("times has no entry for it.")
    if len(values) != len(cells):
        raise DataError(f"values has {len(values)} row(s), but there are {len(cells)} cell(s).")
    stamps = stamp_rows(times, cells, values.shape[1])
    if (is_untimed := np.isnan(stamps) & ~np.isnan(values)).any():
        cell, reading = np.argwhere(is_untimed)[0]
        raise DataError(f"Reading {reading + 1} of cell {cells[cell]!r} has a value but no time.")
    return stamps


def _read_lengths(exposure: Any, stamps: Rows, values: Rows, cells: Names, has_own_times: bool) -> Rows:
    """0 for a snapshot, and NaN where the channel has no stamp.

    Among common stamps, a channel's own are those at which it was read.
    """
    lengths = np.zeros((1, 1)) if exposure is None else exposure_rows(exposure, cells, values.shape[1])
    is_read = ~np.isnan(values)
    if (is_bad := (np.isnan(lengths) & is_read) | (lengths < 0) | np.isinf(lengths)).any():
        cell, reading = np.argwhere(np.broadcast_to(is_bad, values.shape))[0]
        raise DataError(
            f"Reading {reading + 1} of cell {cells[cell]!r} has exposure {lengths[cell % len(lengths), reading]:g}. "
            "It must be positive; leave the channel out for snapshots."
        )
    is_own = ~np.isnan(stamps)
    if not has_own_times and is_read.any():
        is_own = is_own & (is_read if len(stamps) > 1 else is_read.any(axis=0, keepdims=True))
    return collapse(np.where(is_own, lengths, np.nan))


def _unite(stamps: list[Rows]) -> tuple[Rows, list[Int[np.ndarray, "rows columns"]]]:
    """All the stamps in order, and the place of each channel's among them. Those that differ by rounding are one."""
    rows = max(map(len, stamps))
    joined = np.concatenate([np.broadcast_to(each, (rows, each.shape[1])) for each in stamps], axis=1)
    gaps = np.concatenate([(each - previous_times(each)).ravel() for each in stamps])
    spacing = gaps[np.isfinite(gaps)].min() if np.isfinite(gaps).any() else 0.0
    order = np.argsort(joined, axis=1)
    ordered = np.take_along_axis(joined, order, axis=1)
    ranks = np.cumsum(np.diff(ordered, axis=1, prepend=-np.inf) > rounding(ordered, spacing), axis=1) - 1
    places = np.empty_like(ranks)
    np.put_along_axis(places, order, np.where(np.isnan(ordered), -1, ranks), axis=1)
    union = _scatter(joined, places, (rows, ranks.max() + 1))
    return union, np.split(places, np.cumsum([each.shape[1] for each in stamps])[:-1], axis=1)


def _scatter(part: Rows, places: Int[np.ndarray, "rows columns"], shape: tuple[int, int]) -> Rows:
    """NaN elsewhere. A place of -1 is none."""
    whole = np.full((shape[0], shape[1] + 1), np.nan)
    np.put_along_axis(whole, np.broadcast_to(places, (shape[0], places.shape[1])), part, axis=1)
    return whole[:, :-1]
