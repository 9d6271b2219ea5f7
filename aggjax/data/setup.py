"""All that `Data` holds beside its readings: when they were taken, and how a file was understood."""

from typing import NamedTuple

import equinox as eqx
import numpy as np

from .background import Background
from .constraints import Constraint, make_gates
from .inputs import Input
from .labels import Labels
from .schedule import Framing, Schedule, build_schedule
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
    notes: tuple[str, ...] = eqx.field(static=True, default=())  # how the file was understood
    labels: Labels = eqx.field(static=True, default=())
    framing: Framing = eqx.field(static=True, default=Framing())


def plan_segments(
    windows: Windows, framing: Framing, inputs: dict[str, Input], constraints: tuple[Constraint, ...], at: np.ndarray
) -> tuple[Schedule, np.ndarray]:
    """A constraint's edges are asked for too, so that the schedule reaches them even past the last reading."""
    edges = [edge for each in constraints for edge in (each.start, each.end)]
    wanted = [at, *(np.maximum(edge, windows.start)[:, None] for edge in edges)]
    rows = max(map(len, wanted))
    points = np.concatenate([np.broadcast_to(part, (rows, part.shape[1])) for part in wanted], axis=1)
    schedule, requested = build_schedule(windows, framing, inputs | make_gates(constraints), points)
    return schedule, requested[: at.shape[1]]
