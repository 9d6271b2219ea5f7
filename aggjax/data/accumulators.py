"""Which segments of one cell's time go into which reading.

Windows that follow one another need one running integral, which begins again as each opens. Where they overlap or have
weights, that integral covers a single segment, and is then added to an accumulator for each window that is open.
"""

import heapq
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..errors import DataError
from .clock import rounding
from .windows import JITTER

# A Gaussian filter's work, and its compiling, grow as the square of their number.
MOST_ACCUMULATORS = 40

PerSegment = Float[Array, "*segments lanes"]


class ChannelWindows(NamedTuple):
    """The last three have an entry for each accumulator."""

    opens: Bool[Array, "*segments lanes"]  # the running integral begins again as the segment starts
    exposure: PerSegment  # of the reading at its end
    keeps: tuple[PerSegment, ...] = ()  # 0 where a window opens in that accumulator, and otherwise 1
    shares: tuple[PerSegment, ...] = ()  # the weight with which the segment's integral is added to it
    reads: tuple[PerSegment, ...] = ()  # 1 where the reading is of that accumulator


class Spans(NamedTuple):
    """One cell's windows, of one channel."""

    edges: Float[np.ndarray, "windows 1+parts"]  # from the opening to the stamp
    weights: tuple[float, ...] | None  # of the parts

    def assign_accumulators(self) -> Int[np.ndarray, " windows"]:
        """The first that is free, which needs no more than are open at once: interval partitioning."""
        slots = np.zeros(len(self.edges), int)
        busy: list[tuple[float, int]] = []
        for window in np.argsort(self.edges[:, 0], kind="stable"):
            is_free = bool(busy) and busy[0][0] <= self.edges[window, 0]
            slots[window] = heapq.heappop(busy)[1] if is_free else len(busy)
            heapq.heappush(busy, (self.edges[window, -1], slots[window]))
        return slots

    def count_accumulators(self) -> int:
        """0 if the running integral will do."""
        if not self.weights and (self.edges[1:, 0] >= self.edges[:-1, -1]).all():
            return 0
        count = int(self.assign_accumulators().max(initial=0)) + 1
        if count > MOST_ACCUMULATORS:
            raise DataError(
                f"{count} windows are open at once, and the limit is {MOST_ACCUMULATORS}. Check that the times and the "
                f"exposure are in the same unit, or keep only one reading in {-(-count // MOST_ACCUMULATORS)}."
            )
        return count

    def by_segment(self, start: np.ndarray, end: np.ndarray, accumulators: int) -> ChannelWindows:
        closing = np.searchsorted(end, self.edges[:, -1])
        exposure: Any = np.ones(len(end))
        exposure[closing] = np.ptp(self.edges, axis=1)
        if not accumulators:
            return ChannelWindows(np.isin(start, self.edges[:, 0]), exposure)  # type: ignore[arg-type]
        keeps = np.ones((accumulators, len(end)))
        shares = np.zeros_like(keeps)
        reads = np.zeros_like(keeps)
        for edges, slot, last in zip(self.edges, self.assign_accumulators(), closing, strict=True):
            inside = slice(np.searchsorted(start, edges[0]), last + 1)
            keeps[slot, inside] = start[inside] > edges[0]
            shares[slot, inside] = np.take(self.weights or 1.0, np.searchsorted(edges[:-1], start[inside], "right") - 1)
            reads[slot, last] = 1
        return ChannelWindows(np.ones(len(end), bool), exposure, tuple(keeps), tuple(shares), tuple(reads))  # type: ignore[arg-type]


def find_spans(
    times: np.ndarray, exposure: np.ndarray, start: float, weights: tuple[float, ...] | None, overlap: bool
) -> Spans:
    """`times` are all the cell's stamps. `exposure` is 0 or NaN at those that close no window."""
    anchors = np.unique(np.r_[start, times])
    stamps = times[exposure > 0]
    exposure = exposure[exposure > 0]
    edges = stamps[:, None] - exposure[:, None] * np.linspace(1, 0, 1 + len(weights or (1,)))
    slack = rounding(edges, exposure[:, None])
    if not overlap:
        edges[:, 0] = np.maximum(edges[:, 0], np.r_[start, stamps][:-1])
    elif len(stamps) > 1:
        # Frames are often stamped to a few digits. If most edges lie that near a frame, they are meant to lie on it.
        jitter = JITTER * min(np.diff(stamps).min(), np.diff(edges).min())
        is_near = np.isin(snap(edges[:, :-1], anchors, jitter), anchors)
        slack = np.maximum(slack, jitter * (is_near[edges[:, :-1] > stamps[0] - jitter].sum() > len(stamps) / 3))
    edges = snap(np.maximum(edges, start), anchors, slack)
    # What is left of one edge, as several windows computed it.
    least = slack.min(initial=np.inf)
    rest = np.unique(edges[~np.isin(edges, anchors)])
    firsts = rest[np.diff(rest, prepend=-np.inf) > 2 * least]
    return Spans(snap(edges, np.union1d(anchors, firsts), 2 * least), weights)


def snap(points: np.ndarray, edges: np.ndarray, slack: Any) -> np.ndarray:
    """A point that differs from an edge by no more than `slack` is that edge."""
    after = np.minimum(np.searchsorted(edges, points), len(edges) - 1)
    before = np.maximum(after - 1, 0)
    nearest = edges[np.where(np.abs(edges[before] - points) < np.abs(edges[after] - points), before, after)]
    return np.where(np.abs(nearest - points) <= slack, nearest, points)
