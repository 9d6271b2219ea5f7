"""The schedule: time cut into segments at window edges, input points and requested times."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .clock import resolution, rounding
from .inputs import Input, evaluate_input, rows_of
from .windows import Windows

_FEW_LEVELS = 32
_ROUNDING = 1e-12  # of the time from the start to the last stamp

PerSegment = Float[Array, "*segments lanes"]


class Schedule(NamedTuple):
    """Cells lie along the last axis, which has length 1 where they share one schedule.

    A cell with fewer segments is padded with empty ones. One slice along the first axis is one
    segment.
    """

    start: PerSegment
    length: PerSegment
    opens: Bool[Array, "*segments lanes"]  # a window opens as the segment starts
    reading: Int[Array, "*segments lanes"]  # the reading taken at its end, or -1
    exposure: PerSegment  # of that reading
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
    windows: Windows, inputs: Mapping[str, Input], at: Float[np.ndarray, "rows requests"]
) -> tuple[Schedule, Int[np.ndarray, "requests lanes"]]:
    """The schedule, and for each time in `at` the segment that ends there (-1 for NaN)."""
    exposure = np.full((1, windows.times.shape[1]), np.nan) if windows.exposure is None else windows.exposure
    parts = (windows.times, exposure, windows.start, at)
    lanes = max([*map(len, parts), *map(rows_of, inputs.values())])
    cuts = [_cut(inputs, cell, *(part[cell % len(part)] for part in parts)) for cell in range(lanes)]
    count = max(len(cut.ends) for cut in cuts)
    columns = [_make_segments(cut, count, inputs, cell) for cell, cut in enumerate(cuts)]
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
    openings: np.ndarray  # when each reading's window opens, or NaN with no exposure
    readings: np.ndarray  # the index of each among the data's times
    requested: np.ndarray  # the segment that ends at each requested time, or -1
    slack: float  # points this close to an edge lie on it


def _cut(
    inputs: Mapping[str, Input], cell: int, times: np.ndarray, exposure: np.ndarray, start: float, at: np.ndarray
) -> _Cut:
    readings = np.flatnonzero(~np.isnan(times))
    times = np.maximum(times[readings], start)
    exposure = exposure[readings]
    previous = np.concatenate([[start], times])[:-1]
    openings = np.where(times - exposure < previous + rounding(times, exposure), previous, times - exposure)
    edges = np.unique(np.concatenate([[start], openings[~np.isnan(openings)], times]))
    slack = float(_ROUNDING * np.ptp(edges) + resolution(edges).max())
    at = _snap(at, edges, slack)
    needed = np.concatenate([times, at[~np.isnan(at)]])
    last = needed.max(initial=start)
    knots = [_snap(signal.times[cell % len(signal.times)], edges, slack) for signal in inputs.values()]
    optional = np.concatenate([openings, *knots])
    ends = np.unique(np.concatenate([needed, [last], optional[(optional > start) & (optional < last)]]))
    requested = np.where(np.isnan(at), -1, np.searchsorted(ends, at))
    return _Cut(start, ends, times, openings, readings, requested, slack)


def _snap(points: np.ndarray, edges: np.ndarray, slack: float) -> np.ndarray:
    """A point that differs from the start or from a window's edge by rounding alone is that edge."""
    nearest = edges[np.minimum(np.searchsorted(edges, points - slack), len(edges) - 1)]
    return np.where(np.abs(nearest - points) <= slack, nearest, points)


def _make_segments(cut: _Cut, count: int, inputs: Mapping[str, Input], cell: int) -> Any:
    end = np.pad(cut.ends, (0, count - len(cut.ends)), mode="edge")
    start = np.concatenate([[cut.start], end[:-1]])
    length = end - start
    reading = np.full(count, -1, np.int32)
    exposure = np.ones(count)
    closing = np.searchsorted(cut.ends, cut.times)
    reading[closing] = cut.readings
    exposure[closing] = np.nan_to_num(cut.times - cut.openings, nan=1.0)
    levels = {name: evaluate_input(signal, cell, start, cut.slack) for name, signal in inputs.items()}
    closing_levels = {name: evaluate_input(signal, cell, end, cut.slack) for name, signal in inputs.items()}
    ramps = [name for name, signal in inputs.items() if signal.interpolation == "linear"]
    slopes = {name: (closing_levels[name] - levels[name]) / np.where(length > 0, length, 1.0) for name in ramps}
    opens = np.isin(start, cut.openings)
    unset = np.empty(0)
    return Schedule._make([start, length, opens, reading, exposure, levels, slopes, closing_levels, unset, unset, {}])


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
