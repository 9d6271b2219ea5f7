"""The readings of a set of cells, and when they were taken."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import ArrayLike, Float

from ..errors import DataError, ModelError, quote
from ..modules import replace_fields
from ..tracers import choose_arrays, is_traced
from .arrays import select_rows
from .background import Background
from .clock import show_time
from .columns import Column
from .constraints import Constraint, check_constraints, select_constraint
from .cutting import Timeline
from .events import DIVISION, Event, check_not_early, match_events, select_event
from .inputs import Input, match_inputs, select_input
from .labels import as_array, check_labels, match_levels, pin_labels
from .lineages import as_units, find_lanes, place_starts
from .names import locate_cells
from .own_stamps import lay_out
from .pedigree import add_ancestors
from .readings import fill_in_traced, read_channels
from .schedule import Framing
from .setup import Doubt, Notes, Setup
from .sharding import shard
from .starts import IsRead, find_late_cells, is_about_late_cells, is_common_start, word_late_cells
from .summary import summarise
from .tracing import select_traced
from .windows import OwnExposures, Windows, build_windows, find_openings, stamp_rows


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
    - `events`: maps the names in the model's `at` lines to an `Event`. By default, the start is no later than any.
    - `parents`: maps each daughter's name to her mother's, who need not be among the cells. A daughter is born at her
      mother's last stamp, unless `start` has a time for her, and the event `division` makes her state. One number for
      `start` holds for the founders. Each lineage is then one unit, which shares its parameters.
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
    in `data[{"drug": "control"}]`, and keeps their ancestors. `data.doubts` holds the `cell` and `text` of each
    guess that may be wrong: those of `read`, and a common start for cells that begin long after it. `data.setup`
    is the schedule and all else that methods need.

    It is a pytree, and data of one shape compile once. JAX may trace `values`, and the positions in `data[index]`.
    """

    values: Float[np.ndarray, "cells times channels"]
    inputs: dict[str, Input]
    constraints: tuple[Constraint, ...]
    events: dict[str, Event]
    cells: tuple[str, ...]
    channels: tuple[str, ...] | None = eqx.field(static=True)
    doubts: tuple[Doubt, ...]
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
        events: Mapping[str, Event] | None = None,
        parents: Mapping[Any, Any] | None = None,
    ) -> None:
        if not isinstance(overlap, bool | np.bool_):
            raise DataError(f"overlap must be True or False, not {overlap!r}.")
        traced = values if is_traced(values) else None
        if traced is not None and (parents is not None or isinstance(start, str)):
            raise ModelError(
                "With parents or start='first', which readings are missing says when cells begin, so JAX cannot trace "
                "them. Make the Data first, and then use eqx.tree_at(lambda data: data.values, data, values)."
            )
        names, self.channels, readings = read_channels(values, cells)
        self.cells = Column(names, "text" if parents is None else "pinned")
        self.values, times, exposure = lay_out(readings, times, exposure, self.channels, self.cells)
        if traced is not None:  # they may be padding
            stamps = stamp_rows(times, self.cells, self.values.shape[1])
            self.values = np.where(np.isnan(stamps)[..., None], np.nan, self.values)
        self.events = match_events(events, self.cells)
        framing = Framing(self.channels or (), bool(overlap))
        layout = self.cells, framing.channels, ~np.isnan(self.values), overlap
        placed = start
        if self.events or parents is not None:
            windows = build_windows(times, exposure, None, *layout)
            self._check_readings(windows)
            windows, pedigree = place_starts(windows, start, parents, self.events, self.cells, self._is_read)
            framing = framing._replace(pedigree=pedigree)
            times, exposure, placed = windows.times, as_argument(windows.exposure), windows.start
        windows = build_windows(times, exposure, placed, *layout)
        self._check_readings(windows)
        is_founder = np.isin(self.cells, framing.pedigree.founders if framing.pedigree else self.cells)
        check_not_early(self.events, windows.start, self.cells, is_founder)
        self.inputs = match_inputs(inputs, self.cells, windows.start)
        self.constraints = check_constraints(constraints, self.cells, windows)
        if self.constraints and parents is not None:
            raise DataError("Constraints cannot be put on lineages. Leave out either constraints or parents.")
        schedule, _ = Timeline(windows, framing, self.inputs, self.constraints, self.events).plan_segments()
        labels = check_labels(labels, self.cells)
        self.setup = Setup(windows, schedule, labels=labels if parents is None else pin_labels(labels), framing=framing)
        # If every cell begins late, the start was put before the readings on purpose.
        differ = find_late_cells(find_openings(windows.times, windows.exposure), self._is_read).any()
        is_in_doubt = differ and is_common_start(start) and parents is None
        self.doubts = Column(self._doubt_late_cells() if is_in_doubt else (), "remarks")
        if traced is not None:
            self.values = fill_in_traced(traced, self.values)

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
        times = self.setup.windows.times
        return choose_arrays(times).broadcast_to(times, self.values.shape[:2])

    @property
    def exposure(self) -> Float[np.ndarray, "cells times *channels"] | None:
        """The length of each window after any clock jitter was trimmed, `(cells, times)`; None if none was given.

        Where channels differ it is shaped like `values`, with 0 for a snapshot and NaN where a channel has no stamp.
        """
        exposure = self.setup.windows.exposure
        return (
            None
            if exposure is None
            else choose_arrays(exposure).broadcast_to(exposure, self.values.shape[: exposure.ndim])
        )

    @property
    def overlap(self) -> bool:
        """Whether a channel's windows may overlap."""
        return self.setup.framing.overlap

    @property
    def parents(self) -> dict[str, str]:
        """Each daughter's mother, by name. It is empty if the cells are unrelated."""
        return dict(self.setup.framing.pedigree.parents) if self.setup.framing.pedigree else {}

    @property
    def lineages(self) -> dict[str, tuple[str, ...]]:
        """The cells of each lineage, under the name of its founder. A cell with no relative is one by herself."""
        lanes = find_lanes(self)
        cells = np.array(self.cells, object)
        return {founder: tuple(cells[lanes == lane]) for lane, founder in enumerate(as_units(self).cells)}

    @property
    def start(self) -> float | Float[np.ndarray, " cells"]:
        """When the initial state holds: a number, or `(cells,)`."""
        start = self.setup.windows.start
        return start if len(start) > 1 else start[0] if is_traced(start) else float(start[0])

    @property
    def labels(self) -> dict[str, np.ndarray]:
        """Each label's value in each cell, `(cells,)`: numbers, with NaN if missing, or text, with None."""
        return {name: as_array(column) for name, column in self.setup.labels.items()}

    def labelled(self, labels: Mapping[str, Any]) -> "Data":
        """The same data with these labels too. They replace any of the same names."""
        merged = self.setup.labels | check_labels(labels, self.cells)
        return replace_fields(
            self, setup=replace_fields(self.setup, labels=pin_labels(merged) if self.parents else merged)
        )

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
        events = sorted((name, each.value is None) for name, each in self.setup.schedule.events.items())
        kin = jax.tree.structure(self.setup.schedule.kin)
        shards = shard(as_units(self).values, self.setup.schedule, (kinds, events, kin), mesh)
        return replace_fields(self, setup=replace_fields(self.setup, shards=shards))

    def __len__(self) -> int:
        return len(self.cells)

    def __iter__(self) -> Iterator["Data"]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: Any) -> "Data":
        if isinstance(index, Mapping):
            index = match_levels(self.labels, index, self.cells)
        if is_traced(index):
            return select_traced(self, index)
        chosen = locate_cells(self.cells, index)
        if is_traced(self):
            return select_traced(self, chosen)
        if self.setup.by_cell is not None:
            return as_units(self.setup.by_cell[np.isin(find_lanes(self.setup.by_cell), chosen)])
        if self.parents:  # a daughter's state comes from her ancestors
            own = dict.fromkeys(np.array(self.cells, object)[chosen])
            ancestors = add_ancestors(self.parents, list(own)) - own.keys()
            if DIVISION in self.events and self.events[DIVISION].values is not None:  # a sister's row may hold it
                mothers = {self.parents.get(name) for name in (*own, *ancestors)}
                ancestors |= {name for name, mother in self.parents.items() if mother in mothers} - own.keys()
            chosen = locate_cells(self.cells, [*own, *(name for name in self.cells if name in ancestors)])
        background = self.setup.background and self.setup.background.select(chosen)
        selection = refill(self, self.values[chosen], self.channels, chosen)
        doubts = [doubt for doubt in self.doubts if not is_about_late_cells(doubt.text)]
        if len(doubts) < len(self.doubts):
            doubts += selection._doubt_late_cells()
        return annotate(selection, background, [*self.setup.notes, *doubts])

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.values) != 3:
            return f"Data({len(self)} cells, traced or stacked)"
        return summarise(bring_to_host(self))


def annotate(data: Data, background: Background | None, notes: Notes) -> Data:
    """With what a reader found. Doubts about cells that have been left out are dropped."""
    texts = Column((x for x in notes if isinstance(x, str)), "remarks")
    known = {"", *data.cells} | ({None} if background else set())
    doubts = Column((x for x in notes if isinstance(x, Doubt) and x.cell in known), "remarks")
    return replace_fields(data, setup=replace_fields(data.setup, background=background, notes=texts), doubts=doubts)


def bring_to_host(data: Any) -> Any:
    """With NumPy's arrays, for data that came out of a `jit`."""
    if not isinstance(data, Data) or not isinstance(data.values, jax.Array) or data.setup.shards or is_traced(data):
        return data
    return jax.device_get(data)


def spread_exposure(data: Data) -> Float[np.ndarray, "cells times channels"]:
    """For each reading. 0 stands for a snapshot, and NaN for no stamp."""
    exposure = np.zeros((1, 1)) if data.exposure is None else data.exposure
    return choose_arrays(exposure).broadcast_to(
        exposure if exposure.ndim == 3 else exposure[..., None], data.values.shape
    )


def has_own_windows(data: Data) -> bool:
    """Whether the channels differ in their stamps or exposures."""
    return data.exposure is not None and data.exposure.ndim == 3


def blank_unstamped(data: Data, readings: Float[np.ndarray, "... cells times channels"]) -> np.ndarray:
    """NaN at the other channels' stamps."""
    return readings + 0 * spread_exposure(data) if has_own_windows(data) else readings


def as_argument(exposure: np.ndarray | None) -> Any:
    """What `Data` takes, from an exposure as it holds one."""
    return OwnExposures(exposure) if exposure is not None and exposure.ndim == 3 else exposure


def gather_timeline(data: Data) -> Timeline:
    return Timeline(data.setup.windows, data.setup.framing, data.inputs, data.constraints, data.events)


def describe_kinship(data: Data, cells: Sequence[str]) -> dict[str, Any]:
    """The arguments `parents` and `start` of a `Data` with these of its cells, if it has a pedigree."""
    pedigree = data.setup.framing.pedigree
    if pedigree is None:
        return {}
    kept = add_ancestors(data.parents, cells)
    parents = {daughter: mother for daughter, mother in pedigree.parents if mother in kept}
    return {"parents": parents, "start": {name: time for name, time in pedigree.starts.items() if name in kept}}


def refill(data: Data, values: np.ndarray, channels: Sequence[str] | None, chosen: Any = slice(None)) -> Data:
    """Other readings for the `chosen` cells.

    A lone channel keeps no name, so that it fits any one-channel model.
    """
    channels = channels if data.channels or values.shape[2] > 1 else None
    times, exposure, start = (None if part is None else select_rows(part, chosen) for part in data.setup.windows)
    readings = dict(zip(channels, np.moveaxis(values, -1, 0), strict=True)) if channels else values
    inputs = {name: select_input(signal, chosen) for name, signal in data.inputs.items()}
    constraints = [select_constraint(each, chosen) for each in data.constraints]
    cells = np.array(tuple(data.cells), object)[chosen]
    labels = {name: column[chosen] for name, column in data.labels.items()}
    origins: dict[str, Any] = {"start": start} | describe_kinship(data, cells)
    return Data(
        readings,
        times,
        exposure=as_argument(exposure),
        events={name: select_event(each, chosen) for name, each in data.events.items()},
        **origins,
        inputs=inputs,
        constraints=constraints,
        cells=cells,
        labels=labels,
        overlap=data.overlap,
    )
