"""The schedule: time cut into segments at window edges, input points, events and requested times."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..errors import DataError
from ..tracers import choose_arrays, is_traced
from .accumulators import ChannelWindows, PerSegment
from .arrays import Rows
from .events import Occurrences
from .pedigree import Pedigree
from .windows import Windows

SHARED = ""


class Framing(NamedTuple):
    """What a schedule depends on that is no array."""

    channels: tuple[str, ...] = ()  # the data's
    overlap: bool = False
    pedigree: Pedigree | None = None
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


class Kin(NamedTuple):
    """Where a lineage passes from one cell to the next, as the segment starts. See `pedigree.Visit`."""

    is_second: Bool[Array, "*segments lanes"]  # the daughter who is visited
    stores: tuple[Bool[Array, "*segments lanes"], ...]  # for each place, whether her sister is put there to wait
    resumes: tuple[Bool[Array, "*segments lanes"], ...]  # or the cell who has waited there is visited


class Schedule(NamedTuple):
    """Cells or lineages lie along the last axis, which has length 1 where they share one schedule.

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
    is_first: Bool[Array, "*segments lanes"]  # it follows the initial state
    events: dict[str, Occurrences]
    kin: Kin | None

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
        events = {name: each._replace(is_due=each.is_due & ~spare) for name, each in longer.events.items()}
        is_first, kin = jax.tree.map(lambda flags: flags & ~spare, (longer.is_first, longer.kin))
        longer = longer._replace(is_new=longer.is_new | spare, is_first=is_first, events=events, kin=kin)
        return longer._replace(start=start, length=length, reading=reading)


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
    by_segment: ArrayLike, segments: Int[np.ndarray, "chosen cells"], lanes: Int[np.ndarray, " cells"] | None = None
) -> Float[np.ndarray, "cells chosen ..."]:
    """From an array (segments, ..., lanes), of which each cell has its own by default. NaN where the segment is -1."""
    arrays = choose_arrays(by_segment, segments)
    by_lane = arrays.moveaxis(arrays.asarray(by_segment, float), -1, 0)
    lanes = np.arange(len(by_lane)) if lanes is None else lanes
    index = arrays.broadcast_to(segments.T, (len(lanes), len(segments)))
    is_chosen = (index >= 0).reshape(*index.shape, *[1] * (by_lane.ndim - 2))
    return arrays.where(is_chosen, by_lane[lanes[:, None], index], np.nan)


def pick_readings(by_segment: ArrayLike, schedule: Schedule, count: int) -> Float[np.ndarray, "cells readings ..."]:
    return pick_segments(by_segment, locate_readings(schedule, count))


def locate_readings(schedule: Schedule, count: int) -> Int[Any, "readings lanes"]:
    """The segment at whose end each is taken, or -1."""
    segment, lane = np.indices(schedule.reading.shape)
    places = np.full((count + 1, lane.shape[1]), -1)  # the last row takes the segments that have no reading
    if is_traced(schedule.reading):
        return jnp.asarray(places).at[schedule.reading, lane].set(segment)[:-1]
    places[np.asarray(schedule.reading), lane] = segment
    return places[:-1]
