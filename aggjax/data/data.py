"""The readings of a set of cells, and when they were taken."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jax.sharding import Mesh
from jaxtyping import ArrayLike, Float

from ..errors import DataError, listed, suggestion
from ..modules import changed
from .arrays import as_floats, select_rows, unmask
from .background import Background
from .constraints import Constraint, checked_constraints, gates, select_constraint
from .inputs import Input, checked_inputs, select_input
from .names import Names, by_cell, default_names, row_names_of, unique_names
from .notes import BACKGROUND_GAP
from .schedule import Schedule, build_schedule
from .sharding import Shards, sharded
from .windows import Windows, checked_windows


class Data(eqx.Module):
    """Time series of one or more cells.

    - `values`: `(cells, times)` or `(times,)` for a model with one channel, or a mapping from channel name to such
      arrays. NaN is a missing reading. Rows of unequal length are padded with missing readings.
    - `times`, `exposure`: broadcast to `(cells, times)`, in the model's unit of time. A reading stamped `t` covers
      `[t - exposure, t]`. Leave `exposure` out only if every channel is a `Snapshot`.
    - `start`: when the model's initial state holds, for all cells or for each. By default, the earliest opening.
    - `inputs`: known signals, by the name that the model's expressions use.
    - `constraints`: what is known about the path between readings.
    - `cells`: the cells' names. By default, those of the rows of `values`, or `cell_1`, `cell_2` and so on.

    Whatever is given for each cell is matched by name if it has names: a mapping, or a pandas or xarray object with
    an index other than the default. Anything else goes by position.

    `data.values` is `(cells, times, channels)`, and `data.channels` names its last axis, or is None for one channel
    without a name. `data[index]` selects cells by position, mask or name.
    """

    values: Float[np.ndarray, "cells times channels"]
    inputs: dict[str, Input]
    constraints: tuple[Constraint, ...]
    cells: tuple[str, ...] = eqx.field(static=True)
    channels: tuple[str, ...] | None = eqx.field(static=True)
    _windows: Windows
    _schedule: Schedule
    _shards: Shards | None
    _background: Background | None
    _notes: tuple[str, ...] = eqx.field(static=True)  # how a file was understood

    def __init__(
        self,
        values: Any,
        times: Any,
        *,
        exposure: Any = None,
        start: ArrayLike | None = None,
        inputs: Mapping[str, Input] | None = None,
        constraints: Sequence[Constraint] = (),
        cells: Sequence[Any] | None = None,
    ) -> None:
        self.cells, self.channels, self.values = _stacked(values, cells)
        self._windows = checked_windows(times, exposure, start, self.cells, self.values.shape[1])
        self._check_readings()
        self.inputs = checked_inputs(inputs, self.cells, self._windows.start)
        self.constraints = checked_constraints(constraints, self.cells, self._windows)
        self._schedule, _ = _scheduled(self._windows, self.inputs, self.constraints, np.empty((1, 0)))
        self._shards, self._background, self._notes = None, None, ()

    def _schedule_with(self, at: Float[np.ndarray, "rows requests"]) -> tuple[Schedule, np.ndarray]:
        return _scheduled(self._windows, self.inputs, self.constraints, at)

    def _annotated(self, background: Background | None, notes: Sequence[str]) -> "Data":
        return changed(self, _background=background, _notes=tuple(notes))

    def _check_readings(self) -> None:
        untimed = np.isnan(self.times)[..., None] & ~np.isnan(self.values)
        for faulty, cause in (
            (np.isinf(self.values), "is infinite. Use NaN for a missing reading"),
            (untimed, "has a value but no time"),
        ):
            if faulty.any():
                cell, reading, channel = np.argwhere(faulty)[0]
                of_channel = f" in channel {self.channels[channel]!r}" if self.channels else ""
                raise DataError(f"Reading {reading + 1} of cell {self.cells[cell]!r}{of_channel} {cause}.")

    @property
    def times(self) -> Float[np.ndarray, "cells times"]:
        """The end of each window, `(cells, times)`."""
        return np.broadcast_to(self._windows.times, self.values.shape[:2])

    @property
    def exposure(self) -> Float[np.ndarray, "cells times"] | None:
        """The length of each window after any clock jitter was trimmed, `(cells, times)`; None if none was given."""
        exposure = self._windows.exposure
        return None if exposure is None else np.broadcast_to(exposure, self.values.shape[:2])

    @property
    def start(self) -> float | Float[np.ndarray, " cells"]:
        """When the initial state holds: a number, or `(cells,)`."""
        start = self._windows.start
        return float(start[0]) if len(start) == 1 else start

    def averaged(self) -> "Data":
        """The same data with every reading divided by its exposure."""
        if self.exposure is None:
            raise DataError("These data have no exposure to divide by. Pass exposure= when you make or read them.")
        if self._background is not None and len(self._windows.exposure) > 1:  # type: ignore[arg-type]
            raise DataError("The cells' exposures differ, so subtract the background before averaging.")
        exposure, background = self.exposure[..., None], self._background
        if background is not None:
            background = background._replace(levels=background.levels / exposure[:1])
        averaged = self._with_values(self.values / exposure, self.channels)
        return averaged._annotated(background, (*self._notes, "divided by the exposure"))

    def subtract_background(self, group: int | str | None = None) -> "Data":
        """The readings less the mean of the background columns that `aj.read` found.

        If there are several groups of them, `group` says which to use: `"right"` or `"left"` for the nearest on that
        side of each cell, or one group's number for all cells.
        """
        if self._background is None:
            raise DataError(
                "These data hold no background, or it was already subtracted. aj.read looks for columns with names "
                "such as 'Background' or 'bg'; name others with background=."
            )
        levels = self._background.chosen(group, self.cells)
        if (uncovered := np.isnan(levels) & ~np.isnan(self.values)).any():
            cell, reading, _ = np.argwhere(uncovered)[0]
            read = listed(np.array(self.cells)[uncovered[:, reading].any(axis=1)].tolist(), 3)
            in_table = "".join(f" The table has {note}." for note in self._notes if note.startswith(BACKGROUND_GAP))
            raise DataError(
                f"The background has no value at time {self.times[cell, reading]:g}, when {read} were read."
                f"{in_table} Fill that gap, or remove those readings."
            )
        return self._with_values(self.values - levels, self.channels)._annotated(
            None, (*self._notes, "background subtracted")
        )

    def _with_values(self, values: np.ndarray, channels: Sequence[str] | None) -> "Data":
        """Other readings at the same times. A lone channel keeps no name, so that it fits any one-channel model."""
        named = channels if self.channels or values.shape[2] > 1 else None
        return self._rebuilt(values, np.arange(len(self)), named)

    def sharded(self, mesh: Mesh | None = None) -> "Data":
        """The same data with the cells spread over the devices of `mesh`, by default all of them.

        `log_likelihood`, `fit` and `sample` then use every device. After `jax.distributed.initialize`, each host calls
        this on its own cells, and those verbs cover all hosts' cells. Do it last: a selection is not sharded.
        """
        labels = (
            self.channels,
            sorted((name, x.interpolation) for name, x in self.inputs.items()),
            [x.loss for x in self.constraints],
        )
        return changed(self, _shards=sharded(self.values, self._schedule, labels, mesh))

    def __len__(self) -> int:
        return len(self.cells)

    def __iter__(self) -> Iterator["Data"]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: Any) -> "Data":
        chosen = self._positions(index)
        background = self._background and self._background.of_cells(chosen)
        return self._rebuilt(self.values[chosen], chosen, self.channels)._annotated(background, self._notes)

    def _positions(self, index: Any) -> np.ndarray:
        if not isinstance(index, slice):
            if unmask(index) is not index:
                raise DataError("That selection has masked or missing entries. Fill them in, with False in a mask.")
            if getattr(getattr(index, "dtype", None), "kind", None) == "b":
                index = by_cell(index, self.cells, "That mask")
            try:
                index = np.atleast_1d(np.asarray(index))
            except ValueError:
                raise DataError("Select cells by one flat list of positions or of names, or by a mask.") from None
            if index.size and all(isinstance(name, str) for name in index):
                places = {name: place for place, name in enumerate(self.cells)}
                for name in map(str, index):
                    if name not in places:
                        raise DataError(f"No cell is named {name!r}.{suggestion(name, self.cells)}")
                index = [places[name] for name in index]
        try:
            chosen = np.arange(len(self))[index]
        except IndexError as error:
            raise DataError(f"That selection does not fit these {len(self)} cell(s): {error}.") from None
        if chosen.ndim != 1 or not chosen.size:
            raise DataError("That selection holds no cell.")
        return chosen

    def _rebuilt(self, values: np.ndarray, chosen: np.ndarray, channels: Sequence[str] | None) -> "Data":
        times, exposure, start = (None if part is None else select_rows(part, chosen) for part in self._windows)
        return Data(
            dict(zip(channels, np.moveaxis(values, -1, 0), strict=True)) if channels else values,
            times,
            exposure=exposure,
            start=start,
            inputs={name: select_input(signal, chosen) for name, signal in self.inputs.items()},
            constraints=[select_constraint(each, chosen) for each in self.constraints],
            cells=[self.cells[place] for place in chosen],
        )

    def __repr__(self) -> str:
        if not isinstance(self.values, np.ndarray):
            return f"Data({len(self)} cells, traced)"
        missing = int(np.isnan(self.values).sum())
        lines = [
            f"Data: {len(self)} cell(s), {self.values.size - missing} reading(s), {missing} missing",
            f"  cells: {_ends(self.cells)}",
            f"  times: {_span(self.times)}, starting at {_span(self._windows.start)}",
            f"  exposure: {'none' if self.exposure is None else _span(self.exposure)}",
        ]
        named = {
            "channels": self.channels,
            "constraints": [each.loss for each in self.constraints],
        }
        lines += [f"  {what}: {listed(names)}" for what, names in named.items() if names]
        lines += [
            f"  input {name!r}: values {_span(signal.values)}, at times {_span(signal.times)}"
            for name, signal in self.inputs.items()
        ]
        counts = np.isfinite(self.values).any(axis=2).sum(axis=1)
        if (is_sparse := counts < np.median(counts) / 5).any():
            sparse = listed(np.array(self.cells)[is_sparse].tolist())
            lines.append(f"  few readings, so perhaps no cells: {sparse} (most have {np.median(counts):.0f})")
        if missing < self.values.size:
            lines.append(f"  values: {_span(self.values)}, summing to {np.nansum(self.values):.12g}")
        if self._background is not None:
            lines.append(f"  background: {len(self._background.levels)} group(s), not subtracted")
        return "\n".join(lines + [f"  read as: {note}" for note in self._notes])


def _scheduled(
    windows: Windows, inputs: dict[str, Input], constraints: tuple[Constraint, ...], at: np.ndarray
) -> tuple[Schedule, np.ndarray]:
    """A constraint's edges are asked for too, so that the schedule reaches them even past the last reading."""
    wanted = [
        at,
        *(np.maximum(edge, windows.start)[:, None] for each in constraints for edge in (each.start, each.end)),
    ]
    rows = max(map(len, wanted))
    points = np.concatenate([np.broadcast_to(part, (rows, part.shape[1])) for part in wanted], axis=1)
    schedule, requested = build_schedule(windows, inputs | gates(constraints), points)
    return schedule, requested[: at.shape[1]]


def _ends(names: Sequence[str]) -> str:
    """Both ends, since a column that is no cell tends to come last."""
    return listed(names) if len(names) <= 8 else f"{listed(names[:4])}, ..., {listed(names[-4:])}"


def _span(array: np.ndarray) -> str:
    low, high = f"{np.nanmin(array):g}", f"{np.nanmax(array):g}"
    return low if low == high else f"{low} to {high}"


def _stacked(values: Any, cells: Sequence[Any] | None) -> tuple[Names, Names | None, np.ndarray]:
    """The cells' names, the channels' names, and the readings."""
    channels, given = None, {"values": values}
    if isinstance(values, Mapping):
        if not values or not all(isinstance(name, str) for name in values):
            raise DataError("values must map each channel's name, as text, to its readings.")
        channels, given = tuple(values), {f"values[{name!r}]": value for name, value in values.items()}
    wanted = _cell_names(cells)
    own = next(filter(None, (row_names_of(value, wanted or ()) for value in given.values())), ())
    # Names that have nothing in common with the rows' own rename them.
    order = wanted if wanted and (not own or set(own) & set(wanted)) else unique_names(own)
    arrays = [_one_channel(_in_order(value, order, what), what) for what, value in given.items()]
    if len({array.shape for array in arrays}) > 1:
        shapes = ", ".join(f"{name!r} is {array.shape}" for name, array in zip(channels or (), arrays, strict=True))
        raise DataError(f"Every channel needs the same shape, but {shapes}. Use NaN where a channel was not read.")
    count = len(arrays[0])
    if wanted is not None and len(wanted) != count:
        raise DataError(f"cells must list one name for each of the {count} row(s) of values.")
    return wanted or order or default_names(count), channels, np.stack(arrays, axis=-1)


def _in_order(rows: Any, cells: Names, what: str) -> Any:
    names = row_names_of(rows, cells)
    if names is None:
        return rows
    ordered = by_cell(rows, cells, what)
    if len(names) > len(cells):  # readings are never dropped in silence
        spare = listed(name for name in names if name not in cells)
        raise DataError(f"{what} has rows for {spare}, which are not among the cells {listed(cells)}. Drop those rows.")
    return [row if np.iterable(row) else [row] for row in ordered]


def _one_channel(values: Any, what: str) -> np.ndarray:
    array = as_floats(values, what)
    if array.ndim == 3 and array.shape[2] == 1:
        array = array[..., 0]
    if array.ndim not in (1, 2) or not array.size:
        raise DataError(
            f"{what} has shape {array.shape}. It must be (cells, times) or (times,), and not empty. "
            "For several channels, pass a mapping from each channel's name to its readings."
        )
    return np.atleast_2d(array)


def _cell_names(cells: Sequence[Any] | None) -> Names | None:
    if cells is None:
        return None
    if isinstance(cells, str) or not hasattr(cells, "__len__"):
        raise DataError("cells must list one name for each row of values.")
    return unique_names(np.asarray(cells) if hasattr(cells, "dims") else cells)
