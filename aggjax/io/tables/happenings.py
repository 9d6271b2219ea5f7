"""The columns of a long table that say whose daughter a cell is, and what happened to her."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool

from ...data.clock import rounding
from ...data.data import Data
from ...data.events import DIVISION, Event
from ...errors import DataError, quote
from . import vocabulary
from .block import Block
from .ledger import Ledger
from .readings import Mark, Trace
from .tokens import Kind

_TRUTHS = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
_NO_MOTHER = ("0", "-1", "-1.0")
_CLEARLY_LARGER = 3


def read_mothers(block: Block, column: int, cell: int, names: Sequence[str], trace: np.ndarray) -> list[str | None]:
    """Each cell's, named as a cell is. A founder has a blank, her own number, or a 0 or -1 that is no cell's."""
    mothers: list[str | None] = [None] * len(names)
    known = set(names)
    for row, place, entry, own in zip(block.rows, trace, block.texts(column), block.texts(cell), strict=True):
        mother = names[place].removesuffix(own) + entry
        if (
            block.grid.kinds[row, column] <= Kind.MISSING
            or entry == own
            or (entry in _NO_MOTHER and mother not in known)
        ):
            continue
        if mothers[place] not in (None, mother):
            raise DataError(
                f"{block.ledger.locate(block.grid.ids[row, column])} gives {names[place]!r} the mother {mother!r}, but "
                f"an earlier row gives her {mothers[place]!r}."
            )
        mothers[place] = mother
    block.ledger.use(block.grid.ids[block.rows, column])
    return mothers


def doubt_lineages(block: Block, columns: Sequence[int], cell: int) -> None:
    cells = block.texts(cell)
    known = set(cells)
    for column in block.where(vocabulary.is_parent, columns):
        if any(mother in known and mother != own for mother, own in zip(block.texts(column), cells, strict=True)):
            block.ledger.doubt(
                f"{block.name(column)!r} looks like each cell's mother, but the cells were taken to be unrelated. Pass "
                f"parent={block.name(column)!r}, or leave that column out with skip=."
            )


def read_sizes(block: Block, column: int) -> np.ndarray:
    """Each row's value of an event, and 0 where it has none."""
    truths = np.array([_TRUTHS.get(text.casefold(), np.nan) for text in block.texts(column)])
    numbers, ids = dataclasses.replace(block, rows=block.rows[np.isnan(truths)]).readings([column])
    block.ledger.use(ids)
    truths[np.isnan(truths)] = np.nan_to_num(numbers[0])
    return truths


def find_unread_rows(block: Block, columns: Sequence[int]) -> Bool[np.ndarray, " rows"]:
    """NONMEM's MDV or EVID marks a row whose value is no reading."""
    return np.any([np.zeros(len(block.rows)), *(read_sizes(block, column) for column in columns)], axis=0)


def list_marks(
    sizes: Mapping[str, np.ndarray], times: np.ndarray, trace: np.ndarray, is_read: np.ndarray
) -> list[list[Mark]]:
    marks: list[list[Mark]] = [[] for _ in range(trace.max() + 1)]
    for name, own in sizes.items():
        for row in np.flatnonzero(own):
            marks[trace[row]].append(Mark(name, float(times[row]), float(own[row]), bool(is_read[row])))
    return marks


def choose_late_marks(after: Any, names: Sequence[str], traces: Sequence[Trace]) -> list[str]:
    """The events that are marked on the first frame after them: by default, those flagged by a 1 beside readings."""
    if after is None:
        marks = [mark for trace in traces for mark in trace.marks]
        return [name for name in names if all(x.value == 1 and x.is_read for x in marks if x.event == name)]
    chosen = list(after) if isinstance(after, list | tuple) else [after]
    if strangers := [name for name in chosen if name not in names]:
        raise DataError(f"after= lists {quote(strangers)}, but the events read from columns are {quote(names)}.")
    return chosen


def place_event(name: str, traces: Sequence[Trace], data: Data, is_late: bool, stamp: str, ledger: Ledger) -> Event:
    """A late mark's event is put at the reading before, or at a daughter's birth. `data` has no events yet."""
    times: list[list[float]] = [[] for _ in traces]
    values: list[list[float]] = [[] for _ in traces]
    changes = []
    starts = np.broadcast_to(data.start, len(data))
    daughters = data.parents
    early = 0
    for row, trace in enumerate(traces):
        is_read = ~np.isnan(data.values[row]).all(axis=1)
        stamps = data.times[row, is_read]
        steps = np.abs(np.diff(data.values[row, is_read], axis=0))
        for mark in (each for each in trace.marks if each.event == name):
            slack = rounding(np.array(mark.time), 0.0) * (-1 if stamp == "end" else 1)
            frame = int(np.searchsorted(stamps, mark.time + slack))
            if is_late and not frame and data.cells[row] not in daughters:
                early += 1
                continue
            times[row].append(mark.time if not is_late else stamps[frame - 1] if frame else starts[row])
            values[row].append(mark.value)
            changes += [steps[frame - 1 : frame + 1]] * (0 < frame < len(steps))
    where = "just after the reading before each marked one" if is_late else "at the times of its rows"
    ledger.notes.append(
        f"the event {name!r} {where}" + f"; {early} before a cell's first reading left out" * (early > 0)
    )
    if changes and is_late:
        before, after = np.median(np.nan_to_num(changes), axis=0)
        if (after > _CLEARLY_LARGER * before).any() and (after >= before).all():
            ledger.doubt(
                f"The column of {name!r} was taken to mark the first frame after it, but the readings jump after the "
                "marked frames. If it marks the last frame before, pass after=[]."
            )
    is_flag = name == DIVISION and all(value == 1 for own in values for value in own)
    return Event(times, None if is_flag else values)
