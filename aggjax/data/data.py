"""The readings of a set of cells, and when they were taken."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jax.sharding import Mesh
from jaxtyping import ArrayLike, Float

from ..errors import DataError, quote
from ..modules import replace_fields
from .arrays import as_floats, select_rows
from .background import Background
from .clock import show_time
from .constraints import Constraint, check_constraints, select_constraint
from .inputs import Input, match_inputs, select_input
from .labels import as_array, check_labels, describe_label, match_levels
from .names import Names, default_names, locate_cells, match_cells, row_names_of, unique_names
from .own_stamps import lay_out
from .schedule import Framing
from .setup import Doubt, Notes, Setup, plan_segments
from .sharding import shard
from .starts import IsRead, find_late_cells, is_about_late_cells, is_common_start, word_late_cells
from .windows import OwnExposures, Windows, build_windows, find_openings


class Data(eqx.Module):
    """Time series of one or more cells.

    - `values`: `(cells, times)` or `(times,)` for a model with one channel, or a mapping from
      channel name to such arrays. NaN is a missing reading. Rows of unequal length are padded with
      missing readings.
    - `times`, `exposure`: broadcast to `(cells, times)`, in the model's unit of time. A reading
      stamped `t` covers `[t - exposure, t]`. Leave `exposure` out only if every channel is a
      `Snapshot`. Either may map each channel's name to its own, and a `Snapshot` then needs no exposure.
    - `overlap`: whether a channel's windows may overlap, as those of a sliding sum do.
    - `start`: when the model's initial state holds, for all cells or for each. By default, the
      earliest opening. With `"first"`, each cell starts where its own first reading opens. Missing
      readings before a cell's start lose their times.
    - `inputs`: known signals, by the name that the model's expressions use.
    - `constraints`: what is known about the path between readings.
    - `cells`: the cells' names. By default, those of the rows of `values`, or `cell_1`, `cell_2`
      and so on.
    - `labels`: maps names such as `"drug"` or `"dose"` to one value for each cell, or one for all.
      `ByGroup` and `Population` go by them, and expressions can use a numeric one by its name.

    Whatever is given for each cell is matched by name if it has names: a mapping, or a pandas or
    xarray object with an index other than the default. Anything else goes by position.

    `data.values` is `(cells, times, channels)`, on the stamps of all channels. `data.channels` names its last axis, or
    is None for one channel without a name. `data[index]` selects cells by position, mask, name, or label as
    in `data[{"drug": "control"}]`. `data.doubts` holds the `cell` and `text` of each guess that may
    be wrong: those of `read`, and a common start for cells that begin long after it. `data.setup`
    is the schedule and all else that methods need.
    """

    values: Float[np.ndarray, "cells times channels"]
    inputs: dict[str, Input]
    constraints: tuple[Constraint, ...]
    cells: tuple[str, ...] = eqx.field(static=True)
    channels: tuple[str, ...] | None = eqx.field(static=True)
    doubts: tuple[Doubt, ...] = eqx.field(static=True)
    setup: Setup

    def __init__(
        self,
        values: Any,
        times: Any,
        *,
        exposure: Any = None,
        start: ArrayLike | Mapping[Any, float] | str | None = None,
        inputs: Mapping[str, Input] | None = None,
        constraints: Sequence[Constraint] = (),
        cells: Sequence[Any] | None = None,
        labels: Mapping[str, Any] | None = None,
        overlap: bool = False,
    ) -> None:
        if not isinstance(overlap, bool | np.bool_):
            raise DataError(f"overlap must be True or False, not {overlap!r}.")
        self.cells, self.channels, readings = _read_channels(values, cells)
        self.values, times, exposure = lay_out(readings, times, exposure, self.channels, self.cells)
        framing = Framing(self.channels or (), bool(overlap))
        windows = build_windows(times, exposure, start, self.cells, framing.channels, ~np.isnan(self.values), overlap)
        self._check_readings(windows)
        self.inputs = match_inputs(inputs, self.cells, windows.start)
        self.constraints = check_constraints(constraints, self.cells, windows)
        schedule, _ = plan_segments(windows, framing, self.inputs, self.constraints, np.empty((1, 0)))
        self.setup = Setup(windows, schedule, labels=check_labels(labels, self.cells), framing=framing)
        # If every cell begins late, the start was put before the readings on purpose.
        differ = find_late_cells(find_openings(windows.times, windows.exposure), self._is_read).any()
        self.doubts = self._doubt_late_cells() if differ and is_common_start(start) else ()

    @property
    def _is_read(self) -> IsRead:
        return np.asarray(~np.isnan(self.values).all(axis=2))

    def _doubt_late_cells(self) -> tuple[Doubt, ...]:
        times, exposure, start = self.setup.windows
        texts = word_late_cells(find_openings(times, exposure), self._is_read, start, self.cells)
        return tuple(Doubt("", text) for text in texts)

    def _check_readings(self, windows: Windows) -> None:
        untimed = np.isnan(windows.times)[..., None] & ~np.isnan(self.values)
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
        return np.broadcast_to(self.setup.windows.times, self.values.shape[:2])

    @property
    def exposure(self) -> Float[np.ndarray, "cells times *channels"] | None:
        """The length of each window after any clock jitter was trimmed, `(cells, times)`; None if none was given.

        Where channels differ it is shaped like `values`, with 0 for a snapshot and NaN where a channel has no stamp.
        """
        exposure = self.setup.windows.exposure
        return None if exposure is None else np.broadcast_to(exposure, self.values.shape[: exposure.ndim])

    @property
    def overlap(self) -> bool:
        """Whether a channel's windows may overlap."""
        return self.setup.framing.overlap

    @property
    def start(self) -> float | Float[np.ndarray, " cells"]:
        """When the initial state holds: a number, or `(cells,)`."""
        start = self.setup.windows.start
        return float(start[0]) if len(start) == 1 else start

    @property
    def labels(self) -> dict[str, np.ndarray]:
        """Each label's value in each cell, `(cells,)`: numbers, with NaN if missing, or text, with None."""
        return {name: as_array(column) for name, column in self.setup.labels}

    def labelled(self, labels: Mapping[str, Any]) -> "Data":
        """The same data with these labels too. They replace any of the same names."""
        merged = dict(self.setup.labels) | dict(check_labels(labels, self.cells))
        return replace_fields(self, setup=replace_fields(self.setup, labels=tuple(merged.items())))

    def averaged(self) -> "Data":
        """The same data with every reading divided by its exposure."""
        if self.exposure is None:
            raise DataError("These data have no exposure to divide by. Pass exposure= when you make or read them.")
        if self.setup.background is not None and len(self.setup.windows.exposure) > 1:  # type: ignore[arg-type]
            raise DataError("The cells' exposures differ, so subtract the background before averaging.")
        exposure = spread_exposure(self)
        exposure = np.where(exposure > 0, exposure, 1.0)
        background = self.setup.background
        if background is not None:
            background = background._replace(levels=background.levels / exposure[:1])
        return self._rework(self.values / exposure, background, "divided by the exposure")

    def subtract_background(self, group: int | str | None = None) -> "Data":
        """The readings less the mean of the background columns that `aj.read` found.

        If there are several groups of them, `group` says which to use: `"right"` or `"left"` for
        the nearest on that side of each cell, `"all"` for the mean of the groups, or one group's
        number, from 0, for all cells.
        """
        if self.setup.background is None:
            raise DataError(
                "These data hold no background, or it was already subtracted. aj.read looks for columns with names "
                "such as 'Background' or 'bg'; name others with background=. One with no readings does not count."
            )
        levels = self.setup.background.choose(group, self.cells)
        if (uncovered := np.isnan(levels) & ~np.isnan(self.values)).any():
            cell, reading, _ = np.argwhere(uncovered)[0]
            read = quote(np.array(self.cells)[uncovered[:, reading].any(axis=1)].tolist(), 3)
            in_table = "".join(f" The table has {doubt.text}." for doubt in self.doubts if doubt.cell is None)
            raise DataError(
                f"The background has no value at time {show_time(self.times[cell, reading])}, when {read} were "
                f"read.{in_table} Fill that gap, or remove those readings."
            )
        return self._rework(self.values - levels, None, "background subtracted")

    def _rework(self, values: np.ndarray, background: Background | None, note: str) -> "Data":
        return annotate(refill(self, values, self.channels), background, [*self.setup.notes, note, *self.doubts])

    def sharded(self, mesh: Mesh | None = None) -> "Data":
        """The same data with the cells spread over the devices of `mesh`, by default all of them.

        `log_likelihood`, `fit` and `sample` then use every device. After
        `jax.distributed.initialize`, each host calls this on its own cells, and those verbs cover
        all hosts' cells. Do it last: a selection is not sharded.
        """
        kinds_of_input = sorted((name, x.interpolation) for name, x in self.inputs.items())
        accumulators = [(key, len(each.shares)) for key, each in self.setup.schedule.windows.items()]
        kinds = self.channels, kinds_of_input, [x.loss for x in self.constraints], accumulators
        shards = shard(self.values, self.setup.schedule, kinds, mesh)
        return replace_fields(self, setup=replace_fields(self.setup, shards=shards))

    def __len__(self) -> int:
        return len(self.cells)

    def __iter__(self) -> Iterator["Data"]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: Any) -> "Data":
        if isinstance(index, Mapping):
            index = match_levels(self.labels, index, self.cells)
        chosen = locate_cells(self.cells, index)
        background = self.setup.background and self.setup.background.select(chosen)
        selection = refill(self, self.values[chosen], self.channels, chosen)
        doubts = [doubt for doubt in self.doubts if not is_about_late_cells(doubt.text)]
        if len(doubts) < len(self.doubts):
            doubts += selection._doubt_late_cells()
        return annotate(selection, background, [*self.setup.notes, *doubts])

    def __repr__(self) -> str:
        if not isinstance(self.values, np.ndarray):
            return f"Data({len(self)} cells, traced)"
        missing = int(np.isnan(self.values).sum())
        unstamped = int(np.isnan(blank_unstamped(self, np.zeros_like(self.values))).sum())
        starts = _show_span(self.setup.windows.start, show_time)
        lines = [
            f"Data: {len(self)} cell(s), {self.values.size - missing} reading(s), {missing - unstamped} missing",
            f"  cells: {_show_ends(self.cells)}",
            f"  times: {_show_span(self.times, show_time)}, starting at {starts}",
            f"  exposure: {_show_exposure(self)}{', overlapping' * self.overlap}",
        ]
        named = {"channels": self.channels, "constraints": [each.loss for each in self.constraints]}
        lines += [f"  {what}: {quote(names)}" for what, names in named.items() if names]
        lines += [f"  label {name!r}: {describe_label(column)}" for name, column in self.setup.labels]
        lines += [
            f"  input {name!r}: values {_show_span(signal.values)}, at times {_show_span(signal.times, show_time)}"
            for name, signal in self.inputs.items()
        ]
        counts = np.isfinite(self.values).any(axis=2).sum(axis=1)
        if (is_sparse := counts < np.median(counts) / 5).any():
            sparse = quote(np.array(self.cells)[is_sparse].tolist())
            lines.append(
                f"  few readings, so short tracks or perhaps no cells: {sparse} (most have {np.median(counts):.0f})"
            )
        for place, values in enumerate(np.moveaxis(self.values, 2, 0)):
            if not np.isnan(values).all():
                name = f" of {self.channels[place]!r}" if self.channels and len(self.channels) > 1 else ""
                lines.append(f"  values{name}: {_show_span(values)}, summing to {np.nansum(values):.12g}")
        if self.setup.background is not None:
            lines.append(f"  background: {len(self.setup.background.levels)} group(s), not subtracted")
        lines += [f"  read as: {note}" for note in self.setup.notes]
        return "\n".join(lines + [f"  in doubt: {doubt.text}" for doubt in self.doubts])


def annotate(data: Data, background: Background | None, notes: Notes) -> Data:
    """With what a reader found. Doubts about cells that have been left out are dropped."""
    setup = replace_fields(data.setup, background=background, notes=tuple(x for x in notes if isinstance(x, str)))
    known = {"", *data.cells} | ({None} if background else set())
    return replace_fields(data, setup=setup, doubts=tuple(x for x in notes if isinstance(x, Doubt) and x.cell in known))


def spread_exposure(data: Data) -> Float[np.ndarray, "cells times channels"]:
    """For each reading. 0 stands for a snapshot, and NaN for no stamp."""
    exposure = np.zeros((1, 1)) if data.exposure is None else data.exposure
    return np.broadcast_to(exposure if exposure.ndim == 3 else exposure[..., None], data.values.shape)


def blank_unstamped(data: Data, readings: Float[np.ndarray, "... cells times channels"]) -> np.ndarray:
    """NaN at the other channels' stamps."""
    return readings if np.ndim(data.exposure) < 3 else readings + 0 * spread_exposure(data)


def as_argument(exposure: np.ndarray | None) -> Any:
    """What `Data` takes, from an exposure as it holds one."""
    return OwnExposures(exposure) if exposure is not None and exposure.ndim == 3 else exposure


def reframe(data: Data, weights: tuple[tuple[str, int, tuple[float, ...]], ...]) -> Data:
    """With the schedule cut for a model's `weights`, which are as in `Framing`."""
    setup = data.setup
    if weights == setup.framing.weights:
        return data
    if not isinstance(setup.windows.times, np.ndarray):
        raise DataError("A channel with weights needs the data's times when compiling. Close over the Data under jit.")
    framing = setup.framing._replace(weights=weights)
    schedule, _ = plan_segments(setup.windows, framing, data.inputs, data.constraints, np.empty((1, 0)))
    data = replace_fields(data, setup=replace_fields(setup, schedule=schedule, framing=framing))
    return data.sharded(setup.shards.placement.mesh) if setup.shards else data


def refill(data: Data, values: np.ndarray, channels: Sequence[str] | None, chosen: Any = slice(None)) -> Data:
    """Other readings for the `chosen` cells.

    A lone channel keeps no name, so that it fits any one-channel model.
    """
    channels = channels if data.channels or values.shape[2] > 1 else None
    times, exposure, start = (None if part is None else select_rows(part, chosen) for part in data.setup.windows)
    readings = dict(zip(channels, np.moveaxis(values, -1, 0), strict=True)) if channels else values
    inputs = {name: select_input(signal, chosen) for name, signal in data.inputs.items()}
    constraints = [select_constraint(each, chosen) for each in data.constraints]
    cells = np.array(data.cells, object)[chosen]
    labels = {name: column[chosen] for name, column in data.labels.items()}
    return Data(
        readings,
        times,
        exposure=as_argument(exposure),
        start=start,
        inputs=inputs,
        constraints=constraints,
        cells=cells,
        labels=labels,
        overlap=data.overlap,
    )


def _show_ends(names: Sequence[str]) -> str:
    """Both ends, since a column that is no cell tends to come last."""
    return quote(names) if len(names) <= 8 else f"{quote(names[:4])}, ..., {quote(names[-4:])}"


def _show_exposure(data: Data) -> str:
    if data.exposure is None or data.exposure.ndim < 3:
        return "none" if data.exposure is None else _show_span(data.exposure)
    pairs = zip(data.channels or (), np.moveaxis(data.exposure, 2, 0), strict=True)
    return ", ".join(f"{_show_span(own) if (own > 0).any() else 'none'} for {name!r}" for name, own in pairs)


def _show_span(array: np.ndarray, show: Callable[[float], str] = "{:g}".format) -> str:
    low = show(np.nanmin(array))
    high = show(np.nanmax(array))
    return low if low == high else f"{low} to {high}"


def _read_channels(values: Any, cells: Sequence[Any] | None) -> tuple[Names, Names | None, list[np.ndarray]]:
    """The cells' names, the channels' names, and the readings."""
    channels = None
    given = {"values": values}
    if isinstance(values, Mapping):
        if not values or not all(isinstance(name, str) for name in values):
            raise DataError("values must map each channel's name, as text, to its readings.")
        channels = tuple(values)
        given = {f"values[{name!r}]": value for name, value in values.items()}
    wanted = _cell_names(cells)
    own = next(filter(None, (row_names_of(value, wanted or ()) for value in given.values())), ())
    # Names that have nothing in common with the rows' own rename them.
    order = wanted if wanted and (not own or set(own) & set(wanted)) else unique_names(own)
    arrays = [_read_channel(_put_in_order(value, order, what), what) for what, value in given.items()]
    count = len(arrays[0])
    if wanted is not None and len(wanted) != count:
        raise DataError(f"cells must list one name for each of the {count} row(s) of values.")
    return wanted or order or default_names(count), channels, arrays


def _put_in_order(rows: Any, cells: Names, what: str) -> Any:
    names = row_names_of(rows, cells)
    if names is None:
        return rows
    ordered = match_cells(rows, cells, what)
    if len(names) > len(cells):  # readings are never dropped in silence
        spare = quote(name for name in names if name not in cells)
        raise DataError(f"{what} has rows for {spare}, which are not among the cells {quote(cells)}. Drop those rows.")
    return [row if np.iterable(row) else [row] for row in ordered]


def _read_channel(values: Any, what: str) -> np.ndarray:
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
