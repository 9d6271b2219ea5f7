"""The schedule: time cut into segments at window edges, input points and requested times."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..errors import DataError
from .accumulators import ChannelWindows, PerSegment, Spans, find_spans, snap
from .arrays import Rows
from .clock import resolution
from .inputs import Input, evaluate_input, rows_of
from .windows import Windows

_FEW_LEVELS = 32
_ROUNDING = 1e-12  # of the time from the start to the last stamp

SHARED = ""


class Framing(NamedTuple):
    """What cutting the windows needs beside their times."""

    channels: tuple[str, ...] = ()  # the data's
    overlap: bool = False
    # For each of a model's channels that has any: its name, its place among the data's, and its weights.
    weights: tuple[tuple[str, int, tuple[float, ...]], ...] = ()

    def list_exposures(self, windows: Windows) -> dict[str, tuple[Rows, tuple[float, ...] | None]]:
        """The lengths and weights of each kind of window, by its key in a schedule."""
        exposure = np.full((1, windows.times.shape[1]), np.nan) if windows.exposure is None else windows.exposure
        by_channel = exposure.ndim == 3
        own = dict(zip(self.channels, np.moveaxis(exposure, 2, 0), strict=True)) if by_channel else {SHARED: exposure}
        found: dict[str, Any] = {key: (x, None) for key, x in own.items() if not by_channel or (x > 0).any()}
        for name, place, weights in self.weights:
            found[_weighted(name)] = exposure[..., place] if by_channel else exposure, weights
        return found


def _weighted(channel: str) -> str:
    return f"\0{channel}"  # like no name of a user's


class Schedule(NamedTuple):
    """Cells lie along the last axis, which has length 1 where they share one schedule.

    A cell with fewer segments is padded with empty ones. One slice along the first axis is one
    segment.
    """

    start: PerSegment
    length: PerSegment
    reading: Int[Array, "*segments lanes"]  # the reading taken at its end, or -1
    windows: dict[str, ChannelWindows]  # by channel, or under SHARED for all
    levels: dict[str, PerSegment]  # each input as the segment starts
    slopes: dict[str, PerSegment]  # of each linear input, in time
    closing_levels: dict[str, PerSegment]  # each input at the end, after any jump there
    # Lengths mostly repeat or alternate, so what is computed from one can be kept in two slots.
    slot: Int[Array, "*segments 1"]
    is_new: Bool[Array, "*segments 1"]  # the slot holds another length, or other inputs
    busy_inputs: dict[str, None]  # those with many levels; only the keys matter, and they are known when compiling

    @property
    def end(self) -> PerSegment:
        return self.start + self.length

    def windows_of(self, channel: str, is_weighted: bool = False) -> ChannelWindows:
        return self.windows[_weighted(channel) if is_weighted else SHARED if SHARED in self.windows else channel]

    @property
    def shared_windows(self) -> ChannelWindows | None:
        """Those of all channels, if they follow one another and have no weights."""
        return self.windows[SHARED] if list(self.windows) == [SHARED] and not self.windows[SHARED].shares else None

    def _require_shared(self) -> ChannelWindows:
        if self.shared_windows is None:
            raise DataError("This method needs windows that all channels share, without overlap or weights. Use LNA.")
        return self.shared_windows

    @property
    def opens(self) -> Bool[Array, "*segments lanes"]:
        """For a method of the user's own: whether a window opens as the segment starts."""
        return self._require_shared().opens

    @property
    def exposure(self) -> PerSegment:
        """Likewise, that of the reading at its end."""
        return self._require_shared().exposure

    def segment(self, index: int | Array) -> "Schedule":
        return jax.tree.map(lambda field: field[index], self)

    def pad(self, count: int) -> "Schedule":
        """With empty segments at the end, up to `count`."""
        spare = np.arange(count)[:, None] >= len(self.start)
        longer: Any = jax.tree.map(lambda field: np.pad(field, ((0, count - len(field)), (0, 0)), mode="edge"), self)
        start = np.where(spare, longer.end, longer.start)
        length = np.where(spare, 0.0, longer.length)
        reading = np.where(spare, -1, longer.reading)
        return longer._replace(start=start, length=length, reading=reading, is_new=longer.is_new | spare)


def build_schedule(
    windows: Windows, framing: Framing, inputs: Mapping[str, Input], at: Float[np.ndarray, "rows requests"]
) -> tuple[Schedule, Int[np.ndarray, "requests lanes"]]:
    """The schedule, and for each time in `at` the segment that ends there (-1 for NaN)."""
    exposures = framing.list_exposures(windows)
    parts = (windows.times, windows.start, at)
    lanes = max([*map(len, parts), *(len(x) for x, _ in exposures.values()), *map(rows_of, inputs.values())])
    cuts = [_cut(exposures, framing.overlap, inputs, cell, *(x[cell % len(x)] for x in parts)) for cell in range(lanes)]
    count = max(len(cut.ends) for cut in cuts)
    accumulators = {key: max(cut.spans[key].count_accumulators() for cut in cuts) for key in exposures}
    columns = [_make_segments(cut, count, accumulators, inputs, cell) for cell, cut in enumerate(cuts)]
    schedule = jax.tree.map(lambda *column: np.stack(column, axis=-1), *columns)
    slot, is_new = _assign_slots(schedule)
    busy = dict.fromkeys(
        name for name, levels in schedule.levels.items() if len(np.unique(levels, axis=0)) > _FEW_LEVELS
    )
    requested = np.stack([cut.requested for cut in cuts], axis=-1)
    return schedule._replace(slot=slot, is_new=is_new, busy_inputs=busy), requested


@jax.jit
def arrange_series(
    values: Float[Array, "cells times channels"], schedule: Schedule
) -> Float[Array, "segments channels cells"]:
    """The readings by the segment at whose end they arrive, and NaN for the other segments."""
    values = jnp.transpose(jnp.asarray(values), (1, 2, 0))
    reading = schedule.reading[:, None]
    taken = values[reading[:, 0, 0]] if reading.shape[-1] == 1 else jnp.take_along_axis(values, reading, axis=0)
    return jnp.where(reading >= 0, taken, jnp.nan)


def pick_segments(
    by_segment: ArrayLike, segments: Int[np.ndarray, "chosen lanes"]
) -> Float[np.ndarray, "cells chosen ..."]:
    """From an array (segments, ..., cells). NaN where the segment is -1."""
    by_cell = np.moveaxis(np.asarray(by_segment, float), -1, 0)
    index = np.broadcast_to(segments.T, (len(by_cell), len(segments)))
    chosen = by_cell[np.arange(len(by_cell))[:, None], index]
    chosen[index < 0] = np.nan
    return chosen


def pick_readings(by_segment: ArrayLike, schedule: Schedule, count: int) -> Float[np.ndarray, "cells readings ..."]:
    reading = np.asarray(schedule.reading)
    segments = np.full((count, reading.shape[1]), -1)
    segment, lane = np.nonzero(reading >= 0)
    segments[reading[segment, lane], lane] = segment
    return pick_segments(by_segment, segments)


class _Cut(NamedTuple):
    """One cell's time, cut into segments."""

    start: float
    ends: np.ndarray  # of its segments
    times: np.ndarray  # the stamps of its readings
    spans: dict[str, Spans]  # its windows
    readings: np.ndarray  # the index of each among the data's times
    requested: np.ndarray  # the segment that ends at each requested time, or -1
    slack: float  # points this close to an edge lie on it


def _cut(
    exposures: Mapping[str, tuple[Rows, Any]],
    overlap: bool,
    inputs: Mapping[str, Input],
    cell: int,
    times: np.ndarray,
    start: float,
    at: np.ndarray,
) -> _Cut:
    readings = np.flatnonzero(~np.isnan(times))
    times = np.maximum(times[readings], start)
    edges = np.unique(np.r_[start, times])
    slack = float(_ROUNDING * np.ptp(edges) + resolution(edges).max())
    spans = {}
    for key, (exposure, weights) in exposures.items():
        own = find_spans(times, exposure[cell % len(exposure), readings], start, weights, overlap)
        spans[key] = own._replace(edges=snap(own.edges, edges, slack))
        edges = np.union1d(edges, spans[key].edges)
    at = snap(at, edges, slack)
    needed = np.concatenate([times, at[~np.isnan(at)]])
    last = needed.max(initial=start)
    knots = [snap(signal.times[cell % len(signal.times)], edges, slack) for signal in inputs.values()]
    optional = np.concatenate([edges, *knots])
    ends = np.unique(np.concatenate([needed, [last], optional[(optional > start) & (optional < last)]]))
    requested = np.where(np.isnan(at), -1, np.searchsorted(ends, at))
    return _Cut(start, ends, times, spans, readings, requested, slack)


def _make_segments(
    cut: _Cut, count: int, accumulators: Mapping[str, int], inputs: Mapping[str, Input], cell: int
) -> Any:
    end = np.pad(cut.ends, (0, count - len(cut.ends)), mode="edge")
    start = np.concatenate([[cut.start], end[:-1]])
    length = end - start
    reading = np.full(count, -1, np.int32)
    reading[np.searchsorted(cut.ends, cut.times)] = cut.readings
    windows = {key: spans.by_segment(start, end, accumulators[key]) for key, spans in cut.spans.items()}
    levels = {name: evaluate_input(signal, cell, start, cut.slack) for name, signal in inputs.items()}
    closing_levels = {name: evaluate_input(signal, cell, end, cut.slack) for name, signal in inputs.items()}
    ramps = [name for name, signal in inputs.items() if signal.interpolation == "linear"]
    slopes = {name: (closing_levels[name] - levels[name]) / np.where(length > 0, length, 1.0) for name in ramps}
    unset = np.empty(0)
    return Schedule._make([start, length, reading, windows, levels, slopes, closing_levels, unset, unset, {}])


def _assign_slots(schedule: Schedule) -> tuple[np.ndarray, np.ndarray]:
    keys = np.concatenate([schedule.length, *schedule.levels.values()], axis=1)
    slots = np.zeros((len(keys), 1), np.int32)
    is_new = np.zeros((len(keys), 1), bool)
    held = np.full((2, keys.shape[1]), np.nan)
    slot = 0
    tolerance = 1e-11 * np.abs(keys)
    # A length is a difference of stamps, and is no more exact than they are.
    tolerance[:, : schedule.length.shape[1]] += 4 * np.spacing(np.abs(schedule.end))
    for index, key in enumerate(keys):
        matches = (np.abs(held - key) <= tolerance[index]).all(axis=1)
        if not matches[slot]:
            slot = 1 - slot
        if not matches[slot]:
            held[slot] = key
            is_new[index] = True
        slots[index] = slot
    return slots, is_new
