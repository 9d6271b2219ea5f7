"""Data whose cells are related. Each lineage is then one unit, and one lane of a filter."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from ..errors import DataError, ModelError
from ..modules import replace_fields
from .arrays import collapse
from .clock import rounding
from .columns import Column
from .events import DIVISION, Event, find_first_events
from .labels import pin_labels
from .names import Names, names_of, pick_entries
from .pedigree import Lives, Pedigree, find_births, plan_walks, read_parents, read_starts
from .schedule import Schedule, pick_readings
from .starts import choose_start
from .windows import JITTER, Windows, find_openings

AnyData = Any  # a `Data`, which is built on this module


def place_starts(
    windows: Windows,
    start: Any,
    parents: Any,
    events: Mapping[str, Event],
    cells: Names,
    is_read: Bool[np.ndarray, "cells times"],
) -> tuple[Windows, Pedigree | None]:
    """`windows` with each cell's start, and with no stamp after her division. By default no event precedes a start."""
    given: dict[str, float] = {}
    if parents is not None:
        start, given = read_starts(start, cells)
    openings = find_openings(windows.times, windows.exposure)
    founding = np.broadcast_to(choose_start(start, openings, is_read, cells), len(cells))
    if start is None or isinstance(start, str):
        first = find_first_events(events, len(cells), own_only=start is not None)
        founding = np.minimum(founding, first.min() if start is None else first)
    if parents is None:
        return windows._replace(start=collapse(founding)), None
    mothers = read_parents(parents, cells)
    starts = find_births(mothers, cells, Lives.of(windows, is_read), founding, given)
    pedigree = plan_walks(mothers, cells, starts, events.get(DIVISION))
    visits = {visit.name: visit for walk in pedigree.walks for visit in walk}
    births = np.array([visits[name].start for name in cells])[:, None]
    ends = np.array([np.inf if visits[name].end is None else visits[name].end for name in cells])[:, None]
    has_begun = is_read | (openings >= births - JITTER * (windows.times - openings) - rounding(births, 0.0))
    times = np.where(has_begun & (windows.times <= ends + rounding(windows.times, 0.0)), windows.times, np.nan)
    exposure = windows.exposure
    if exposure is not None:  # clock jitter can open a daughter's first window just before her birth
        is_daughter = np.array([name in mothers for name in cells])[:, None]
        room = np.where(is_daughter & (times > births), times - births, np.inf)
        exposure = np.minimum(exposure, room if exposure.ndim == 2 else room[..., None])
    return Windows(times, exposure, births[:, 0]), pedigree


def _lay_out(pedigree: Pedigree) -> Int[np.ndarray, "lineages places"]:
    """The cells of each lineage, and -1 beyond its last."""
    rows = pedigree.list_rows()
    width = max(map(len, rows))
    return np.array([own + [-1] * (width - len(own)) for own in rows])


def join_by_lineage(pedigree: Pedigree, by_cell: Any) -> Any:
    """From (cells, times, ...) to (lineages, each cell's times in turn, ...)."""
    index = _lay_out(pedigree)
    blanks = np.where(index < 0, np.nan, 0.0).reshape(*index.shape, *[1] * (by_cell.ndim - 1))
    return (by_cell[index] + blanks).reshape(len(index), -1, *by_cell.shape[2:])


def find_lanes(data: AnyData) -> Int[np.ndarray, " cells"]:
    """The unit that each cell is in."""
    pedigree = data.setup.framing.pedigree
    if pedigree is None:
        return np.arange(len(data))
    index = _lay_out(pedigree)
    return np.nonzero(index >= 0)[0][np.argsort(index[index >= 0])]


def as_units(data: AnyData) -> AnyData:
    """Data with a row for each independent unit: a cell, or else a lineage under its founder's name.

    That holds all that a likelihood needs. It keeps the labels that a lineage's cells agree in.
    """
    setup = getattr(data, "setup", None)
    if setup is None or setup.framing.pedigree is None or setup.by_cell is not None:
        return data
    pedigree = setup.framing.pedigree
    rows = pedigree.list_rows()
    labels = [(name, [{column[row] for row in own} for own in rows]) for name, column in setup.labels.items()]
    shared = {name: [x.pop() for x in levels] for name, levels in labels if max(map(len, levels)) == 1}
    setup = replace_fields(setup, by_cell=data, labels=pin_labels(shared))
    founders = Column(pedigree.founders, "pinned")
    return replace_fields(data, values=join_by_lineage(pedigree, data.values), cells=founders, setup=setup)


def as_cells(data: AnyData) -> AnyData:
    """The inverse of `as_units`."""
    return data if data.setup.by_cell is None else data.setup.by_cell


def check_shared_labels(units: AnyData, names: Any) -> None:
    for name in names:
        if name in as_cells(units).labels and name not in units.labels:
            raise DataError(
                f"The label {name!r} differs within a lineage, whose cells share their parameters. For something that "
                "changes from one generation to the next, use an aj.Input."
            )


def share_in_lineages(name: str, value: Any, units: AnyData) -> Any:
    """A parameter's value for each lineage, if it was given for each cell. Anything else is left as it is."""
    data = as_cells(units)
    if len(data) == len(units):
        return value
    names = names_of(value, data.cells)
    if names is None and _holds_numbers(value, len(data)):
        names = data.cells
    if not names or not set(data.cells) <= set(names):
        return value
    by_cell = dict(zip(names, pick_entries(value, range(len(names))), strict=True))
    for founder, cells in data.lineages.items():
        if any(by_cell[cell] != by_cell[cells[0]] for cell in cells):
            raise ModelError(
                f"params[{name!r}] differs within the lineage of {founder!r}, whose cells share their parameters. For "
                "something that changes from one generation to the next, use an aj.Input."
            )
    return {founder: by_cell[cells[0]] for founder, cells in data.lineages.items()}


def _holds_numbers(value: Any, count: int) -> bool:
    """A ragged list has no shape to ask for."""
    if isinstance(value, list | tuple):
        return len(value) == count and all(np.isscalar(each) or getattr(each, "shape", None) == () for each in value)
    return isinstance(value, np.ndarray) and value.shape == (count,)


def collect_readings(data: AnyData, by_segment: Any, schedule: Schedule) -> Float[np.ndarray, "cells times ..."]:
    """What belongs to each of the data's readings, from an array (segments, ..., lanes)."""
    data = as_cells(data)
    pedigree = data.setup.framing.pedigree
    columns = data.values.shape[1]
    if pedigree is None:
        return pick_readings(by_segment, schedule, columns)
    index = _lay_out(pedigree).ravel()
    by_lineage = pick_readings(by_segment, schedule, len(index) // len(pedigree.walks) * columns)
    return by_lineage.reshape(len(index), columns, *by_lineage.shape[2:])[index >= 0][np.argsort(index[index >= 0])]
