"""The readings of a set of cells, and when they were taken."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Float

from ..errors import DataError, listed, suggestion
from .arrays import as_floats, select_rows
from .inputs import Input, checked_inputs, select_input
from .schedule import Schedule, build_schedule
from .windows import Windows, checked_windows


class Data(eqx.Module):
    """Time series of one or more cells.

    - `values`: `(cells, times)` or `(times,)` for a model with one channel, or a mapping from channel name to such
      arrays. NaN is a missing reading. Rows of unequal length are padded with missing readings.
    - `times`, `exposure`: broadcast to `(cells, times)`, in the model's unit of time. A reading stamped `t` covers
      `[t - exposure, t]`. Leave `exposure` out only if every channel is a `Snapshot`.
    - `start`: when the model's initial state holds, for all cells or for each. By default, the earliest opening.
    - `inputs`: known signals, by the name that the model's expressions use.
    - `cells`: the cells' names.

    `data.values` is `(cells, times, channels)`. `data[index]` selects cells by position, mask or name.
    """

    values: Float[np.ndarray, "cells times channels"]
    inputs: dict[str, Input]
    cells: tuple[str, ...] = eqx.field(static=True)
    channels: tuple[str, ...] | None = eqx.field(static=True)
    _windows: Windows
    _schedule: Schedule

    def __init__(
        self,
        values: Any,
        times: Any,
        *,
        exposure: Any = None,
        start: ArrayLike | None = None,
        inputs: Mapping[str, Input] | None = None,
        cells: Sequence[Any] | None = None,
    ) -> None:
        self.channels, self.values = _stacked(values)
        self.cells = _cell_names(cells, len(self.values))
        self._windows = checked_windows(times, exposure, start, self.cells, self.values.shape[1])
        self._check_readings()
        self.inputs = checked_inputs(inputs, len(self.cells), self._windows.start)
        self._schedule, _ = build_schedule(self._windows, self.inputs)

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
        """The end of each window."""
        return np.broadcast_to(self._windows.times, self.values.shape[:2])

    @property
    def exposure(self) -> Float[np.ndarray, "cells times"] | None:
        """The length of each window, after any clock jitter was trimmed."""
        exposure = self._windows.exposure
        return None if exposure is None else np.broadcast_to(exposure, self.values.shape[:2])

    @property
    def start(self) -> float | Float[np.ndarray, " cells"]:
        """When the initial state holds."""
        start = self._windows.start
        return float(start[0]) if len(start) == 1 else start

    def averaged(self) -> "Data":
        """The same data with every reading divided by its exposure."""
        if self.exposure is None:
            raise DataError("These data have no exposure to divide by. Pass exposure= when you make or read them.")
        return self._rebuilt(self.values / self.exposure[..., None], np.arange(len(self)))

    def __len__(self) -> int:
        return len(self.cells)

    def __iter__(self) -> Iterator["Data"]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: Any) -> "Data":
        chosen = self._positions(index)
        return self._rebuilt(self.values[chosen], chosen)

    def _positions(self, index: Any) -> np.ndarray:
        if not isinstance(index, slice):
            index = np.atleast_1d(np.asarray(index))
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

    def _rebuilt(self, values: np.ndarray, chosen: np.ndarray) -> "Data":
        times, exposure, start = (None if part is None else select_rows(part, chosen) for part in self._windows)
        return Data(
            dict(zip(self.channels, np.moveaxis(values, -1, 0), strict=True)) if self.channels else values,
            times,
            exposure=exposure,
            start=start,
            inputs={name: select_input(signal, chosen) for name, signal in self.inputs.items()},
            cells=[self.cells[place] for place in chosen],
        )

    def __repr__(self) -> str:
        if not isinstance(self.values, np.ndarray):
            return f"Data({len(self)} cells, traced)"
        missing = int(np.isnan(self.values).sum())
        lines = [
            f"Data: {len(self)} cell(s), {self.values.size - missing} reading(s), {missing} missing",
            f"  cells: {listed(self.cells, 4)}",
            f"  times: {_span(self.times)}, starting at {_span(self._windows.start)}",
            f"  exposure: {'none' if self.exposure is None else _span(self.exposure)}",
        ]
        named = {"channels": self.channels, "inputs": self.inputs}
        return "\n".join(lines + [f"  {what}: {listed(names)}" for what, names in named.items() if names])


def _span(array: np.ndarray) -> str:
    low, high = f"{np.nanmin(array):g}", f"{np.nanmax(array):g}"
    return low if low == high else f"{low} to {high}"


def _stacked(values: Any) -> tuple[tuple[str, ...] | None, np.ndarray]:
    if not isinstance(values, Mapping):
        return None, _one_channel(values, "values")[..., None]
    if not values or not all(isinstance(name, str) for name in values):
        raise DataError("values must map each channel's name, as text, to its readings.")
    arrays = {name: _one_channel(value, f"values[{name!r}]") for name, value in values.items()}
    if len({array.shape for array in arrays.values()}) > 1:
        shapes = ", ".join(f"{name!r} is {array.shape}" for name, array in arrays.items())
        raise DataError(f"Every channel needs the same shape, but {shapes}. Use NaN where a channel was not read.")
    return tuple(arrays), np.stack(list(arrays.values()), axis=-1)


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


def _cell_names(cells: Sequence[Any] | None, count: int) -> tuple[str, ...]:
    if cells is None:
        return tuple(f"cell_{number}" for number in range(1, count + 1))
    if isinstance(cells, str) or not hasattr(cells, "__len__") or len(cells) != count:
        raise DataError(f"cells must list one name for each of the {count} row(s) of values.")
    # Repeats are numbered, so that a name always means one cell.
    names, seen, taken = [], Counter[str](), set(map(str, cells))
    for name in map(str, cells):
        seen[name] += 1
        unique = name
        while seen[name] > 1 and unique in taken:
            unique = f"{name} ({seen[name]})"
            seen[name] += unique in taken
        taken.add(unique)
        names.append(unique)
    return tuple(names)
