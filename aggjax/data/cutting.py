"""Cutting each cell's time into the segments of a schedule."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from ..errors import ModelError
from ..modules import replace_fields
from ..tracers import is_traced
from .accumulators import Spans, find_spans, snap
from .arrays import Rows, stand_in_for
from .clock import SLACK, resolution
from .constraints import Constraint, make_gates
from .events import DIVISION, Event, Occurrences
from .inputs import Input, evaluate_input, rows_of
from .pedigree import Visit
from .schedule import Framing, Kin, Schedule
from .tracing import follow_inputs
from .windows import Windows

_FEW_LEVELS = 32


class _Cut(NamedTuple):
    """One cell's time, cut into segments."""

    visit: Visit
    ends: np.ndarray  # of its segments
    times: np.ndarray  # the stamps of its readings
    spans: dict[str, Spans]  # its windows
    readings: np.ndarray  # the index of each among the data's times
    events: dict[str, np.ndarray]  # their times
    requested: np.ndarray  # the segment that ends at each requested time, or -1
    slack: float  # points this close to an edge lie on it


class Timeline(NamedTuple):
    """All that says where time is cut."""

    windows: Windows
    framing: Framing
    inputs: Mapping[str, Input]
    constraints: tuple[Constraint, ...]
    events: Mapping[str, Event]

    @property
    def is_known(self) -> bool:
        return not is_traced(self.windows, self.constraints, self.events, [x.times for x in self.inputs.values()])

    def check_known(self) -> None:
        if not self.is_known:
            raise ModelError(
                "at=, and a channel with weights, need the data's times when compiling. Close over the Data in place "
                "of passing it to jit or vmap."
            )

    def plan_segments(self, at: Rows | None = None) -> tuple[Schedule, Int[np.ndarray, "requests cells"]]:
        """The schedule, and for each time in `at` the segment that ends there: -1 for NaN, or outside a cell's life.

        A constraint's edges are asked for too, so that the schedule reaches them even past the last reading.
        """
        self.check_known()
        if is_traced(self.inputs):
            blank = {name: replace_fields(x, values=stand_in_for(x.values)) for name, x in self.inputs.items()}
            schedule, requested = self._replace(inputs=blank).plan_segments(at)
            return follow_inputs(schedule, self.inputs, self.framing), requested
        known = jax.device_get(self._replace(framing=None))  # type: ignore[arg-type]
        return known._replace(framing=self.framing)._plan_known(np.empty((1, 0)) if at is None else at)

    def _plan_known(self, at: Rows) -> tuple[Schedule, Int[np.ndarray, "requests cells"]]:
        edges = [edge for each in self.constraints for edge in (each.start, each.end)]
        wanted = [at, *(np.maximum(edge, self.windows.start)[:, None] for edge in edges)]
        rows = max(map(len, wanted))
        points = np.concatenate([np.broadcast_to(part, (rows, part.shape[1])) for part in wanted], axis=1)
        schedule, requested = self._replace(inputs={**self.inputs, **make_gates(self.constraints)})._build(points)
        slot, is_new = _assign_slots(schedule)
        busy = (name for name, levels in schedule.levels.items() if len(np.unique(levels, axis=0)) > _FEW_LEVELS)
        return schedule._replace(slot=slot, is_new=is_new, busy_inputs=dict.fromkeys(busy)), requested[: at.shape[1]]

    def _list_walks(self, at: Rows) -> Any:
        """Without a pedigree, each lane has one cell, and there is one lane if all cells are alike."""
        if self.framing.pedigree is not None:
            return self.framing.pedigree.walks
        arrays = [*(part for part in self.windows if part is not None), at, *(x.times for x in self.events.values())]
        starts = np.broadcast_to(self.windows.start, max([*map(len, arrays), *map(rows_of, self.inputs.values())]))
        return [[Visit("", row, True, start, None, None, None, None)] for row, start in enumerate(starts)]

    def _build(self, at: Rows) -> tuple[Schedule, np.ndarray]:
        lanes = [[self._cut(visit, at) for visit in walk] for walk in self._list_walks(at)]
        count = max(sum(len(cut.ends) for cut in lane) for lane in lanes)
        cuts = [cut for lane in lanes for cut in lane]
        accumulators = {key: max(cut.spans[key].count_accumulators() for cut in cuts) for key in cuts[0].spans}
        waiting = self.framing.pedigree and self.framing.pedigree.most_waiting
        requested = {}
        columns = []
        for lane in lanes:
            parts = []
            done = seen = 0
            for cut in lane:
                own = count - done if cut is lane[-1] else len(cut.ends)
                cut = cut._replace(readings=cut.readings + seen * self.windows.times.shape[1])
                parts.append(self._make_segments(cut, own, accumulators, waiting, is_first=not done))
                if cut.visit.is_seen:
                    requested[cut.visit.row] = np.where(cut.requested < 0, -1, done + cut.requested)
                done += own
                seen += cut.visit.is_seen
            columns.append(jax.tree.map(lambda *each: np.concatenate(each), *parts) if parts[1:] else parts[0])
        schedule = jax.tree.map(lambda *column: np.stack(column, axis=-1), *columns)
        return schedule, np.stack([requested[row] for row in sorted(requested)], axis=-1)

    def _cut(self, visit: Visit, at: Rows) -> _Cut:
        def own(rows: Rows) -> np.ndarray:
            return rows[visit.row % len(rows)]

        start = visit.start
        readings = np.flatnonzero(~np.isnan(own(self.windows.times)) & visit.is_seen)
        times = np.maximum(own(self.windows.times)[readings], start)
        edges = np.unique(np.r_[start, times])
        slack = float(SLACK * np.ptp(edges) + resolution(edges).max())
        spans = {}
        for key, (exposure, weights) in self.framing.list_exposures(self.windows).items():
            found = find_spans(times, own(exposure)[readings], start, weights, self.framing.overlap)
            spans[key] = found._replace(edges=snap(found.edges, edges, slack))
            edges = np.union1d(edges, spans[key].edges)
        division = np.array([] if visit.end is None else [visit.end])
        edges = np.union1d(edges, division := snap(division, edges, slack))
        events = {}
        for name, event in self.events.items():
            events[name] = snap(own(event.times), edges, slack)
            edges = np.union1d(edges, events[name][~np.isnan(events[name])])
        wanted = snap(own(at), edges, slack)
        wanted = np.where((wanted >= start) & (wanted <= division.min(initial=np.inf)) & visit.is_seen, wanted, np.nan)
        needed = np.concatenate([times, division, wanted[~np.isnan(wanted)]])
        last = needed.max(initial=start)
        optional = np.concatenate([edges, *(snap(own(signal.times), edges, slack) for signal in self.inputs.values())])
        ends = np.unique(np.concatenate([needed, [last], optional[(optional > start) & (optional < last)]]))
        requested = np.where(np.isnan(wanted), -1, np.searchsorted(ends, wanted))
        return _Cut(visit, ends, times, spans, readings, events, requested, slack)

    def _make_segments(
        self, cut: _Cut, count: int, accumulators: Mapping[str, int], waiting: int | None, is_first: bool
    ) -> Any:
        visit = cut.visit
        end = np.pad(cut.ends, (0, count - len(cut.ends)), mode="edge")
        start = np.concatenate([[visit.start], end[:-1]])
        length = end - start
        reading = np.full(count, -1, np.int32)
        reading[np.searchsorted(cut.ends, cut.times)] = cut.readings
        windows = {key: spans.by_segment(start, end, accumulators[key]) for key, spans in cut.spans.items()}
        levels, closing_levels = (
            {name: evaluate_input(signal, visit.row, edge, cut.slack) for name, signal in self.inputs.items()}
            for edge in (start, end)
        )
        ramps = [name for name, signal in self.inputs.items() if signal.interpolation == "linear"]
        slopes = {name: (closing_levels[name] - levels[name]) / np.where(length > 0, length, 1.0) for name in ramps}
        events = {
            name: _find_occurrences(x, cut.events[name], visit.row, start, length) for name, x in self.events.items()
        }
        begins: Any = np.arange(count) == 0
        kin = None
        if waiting is not None:
            roles = (tuple(begins & (x == place) for place in range(waiting)) for x in (visit.stores, visit.resumes))
            kin = Kin(begins & (visit.rank == 1), *roles)
            events[DIVISION] = self._add_birth(events.get(DIVISION), cut, start)
        unset = np.empty(0)
        fields: Any = start, length, reading, windows, levels, slopes, closing_levels, unset, unset, {}
        return Schedule._make([*fields, begins & is_first, events, kin])

    def _add_birth(self, divisions: Any, cut: _Cut, start: np.ndarray) -> Occurrences:
        """A division in a daughter's own row, at her birth, is that same one, and gives its value."""
        visit = cut.visit
        begins: Any = np.arange(len(start)) == 0
        is_due, value = divisions or (begins & False, None)
        if visit.rank is None and visit.resumes is None:
            return Occurrences(is_due, value)
        if value is not None and visit.rank is not None:
            value = np.where(begins, visit.value, value)
        return Occurrences((is_due & (start > visit.start)) | (begins & (visit.rank is not None)), value)


def _find_occurrences(event: Event, times: np.ndarray, row: int, start: np.ndarray, length: np.ndarray) -> Any:
    """An empty segment holds a reading or a request, which comes before the event."""
    is_due: Any = np.isin(start, times) & (length > 0)
    if event.values is None:
        return Occurrences(is_due, None)
    values: Any = np.full(len(start), np.r_[event.values[~np.isnan(event.values)][:1], 1.0][0])
    values[is_due] = event.values[row % len(event.values), np.searchsorted(times, start[is_due])]
    return Occurrences(is_due, values)


def _assign_slots(schedule: Schedule) -> tuple[Any, Any]:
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
