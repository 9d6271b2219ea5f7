"""All that `Data` holds beside its readings: when they were taken, and how a file was understood."""

from collections import OrderedDict
from typing import Any, NamedTuple

import equinox as eqx

from .background import Background
from .columns import Column
from .labels import Labels
from .schedule import Framing, Schedule
from .sharding import Shards
from .windows import Windows


class Doubt(NamedTuple):
    """Something that the reader of a table had to guess."""

    cell: str | None  # "" for the whole table, and None for a gap in the background
    text: str


Notes = list[str | Doubt]


class Setup(eqx.Module):
    windows: Windows
    schedule: Schedule
    shards: Shards | None = None  # if the cells are spread over devices
    background: Background | None = None  # the readings of empty regions, if the table had any
    notes: tuple[str, ...] = eqx.field(default_factory=lambda: Column((), "remarks"))  # how the file was understood
    labels: Labels = eqx.field(default_factory=OrderedDict)
    framing: Framing = eqx.field(static=True, default=Framing())
    by_cell: Any = None  # where each row is a lineage, the Data of its cells
