"""Readings one by one, whatever the layout that they came in, and their assembly into arrays."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ...data.background import Background
from ...data.setup import Doubt, Notes
from ...errors import DataError, quote
from .limits import check_entries


class Records(NamedTuple):
    """A trace is a cell or a background region. Traces are in the table's order."""

    traces: list[str]
    is_background: Bool[np.ndarray, " traces"]
    channels: list[str] | None
    trace: Int[np.ndarray, " records"]
    channel: Int[np.ndarray, " records"]
    time: Float[np.ndarray, " records"]
    value: Float[np.ndarray, " records"]
    place: Callable[[int], str]  # where a record stands in the file
    is_long: bool
    own_background: Float[np.ndarray, " records"] | None = None  # measured beside each reading


class Assembled(NamedTuple):
    cells: list[str]
    times: Float[np.ndarray, "rows times"]
    values: Float[np.ndarray, "cells times channels"]
    background: Background | None


def _find_repeats(records: Records) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of records with the same trace, channel and time."""
    order = np.lexsort((records.time, records.channel, records.trace))
    same = np.all([key[order[1:]] == key[order[:-1]] for key in (records.time, records.channel, records.trace)], axis=0)
    return order[:-1][same], order[1:][same]


def _drop_repeats(records: Records, duplicates: str, notes: Notes) -> Bool[np.ndarray, " records"]:
    first, second = _find_repeats(records)
    kept = np.ones(len(records.time), bool)
    if not first.size:
        return kept
    split = np.unique(records.trace[first])
    if duplicates == "error":
        places = f"{records.place(first[0])} and {records.place(second[0])}"
        who = (
            f" for {records.traces[split[0]]!r}, and {len(split)} track(s) have such repeats" if records.is_long else ""
        )
        what = "those tracks, as for cells that divide" if records.is_long else "those rows"
        other = (
            "If they are different cells, name all the columns that tell them apart, as in cell=['Position', 'Track']."
            if records.is_long
            else "If each row is one reading of one cell, name the column of cells with cell=."
        )
        raise DataError(
            f"{places} are both at time {records.time[first[0]]:g}{who}. {other} "
            f"Otherwise pass duplicates='drop' to leave out {what}, or duplicates='mean' to average the repeats."
        )
    if duplicates == "mean":
        notes.append(f"{len(first)} repeated reading(s) averaged")
    elif records.is_long:
        kept = ~np.isin(records.trace, split)
        notes.append(f"{len(split)} track(s) with repeated times left out: {quote(records.traces[i] for i in split)}")
    else:
        kept[first] = kept[second] = False
        notes.append(f"rows with a repeated time left out: {quote(np.unique(records.time[first]).tolist())}")
    return kept


def _assign_slots(trace: np.ndarray, time: np.ndarray, traces: int) -> tuple[np.ndarray, np.ndarray]:
    """The times, as one row if the traces share a grid and otherwise a row each, and each record's place in its row."""
    grid, slot = np.unique(time, return_inverse=True)
    pairs, pair = np.unique(trace * len(grid) + slot, return_inverse=True)
    owner, stamps = pairs // len(grid), grid[pairs % len(grid)]
    closest = np.diff(stamps)[np.diff(owner) == 0].min(initial=np.inf)
    if np.diff(grid).min(initial=np.inf) >= closest:
        return grid[None], slot
    rank = np.arange(len(pairs)) - np.searchsorted(owner, owner)
    check_entries(traces * (int(rank.max()) + 1))
    times = np.full((traces, rank.max() + 1), np.nan)
    times[owner, rank] = stamps
    return times, rank[pair]


def assemble_records(records: Records, duplicates: str, notes: Notes) -> Assembled:
    kept = _drop_repeats(records, duplicates, notes)
    if not np.isfinite(records.value[kept & ~records.is_background[records.trace]]).any():
        raise DataError("no cell has any reading.")
    trace = records.trace[kept]
    channel = records.channel[kept]
    count = len(records.traces)
    times, slot = _assign_slots(trace, records.time[kept], count)
    shape = count, times.shape[1], len(records.channels or [""])
    check_entries(int(np.prod(shape)))

    def laid_out(values: np.ndarray) -> np.ndarray:
        seen = ~np.isnan(values)
        index = np.ravel_multi_index((trace[seen], slot[seen], channel[seen]), shape)
        totals, counts = (np.bincount(index, weights, np.prod(shape)) for weights in (values[seen], None))
        return np.where(counts > 0, totals / np.maximum(counts, 1), np.nan).reshape(shape)

    values = laid_out(records.value[kept])
    is_listed = np.isin(np.arange(count), trace)
    is_empty = is_listed & np.isnan(values).all(axis=(1, 2))
    if is_empty.any():
        notes.append(f"left out for having no reading: {quote(records.traces[i] for i in np.flatnonzero(is_empty))}")
    cells = np.flatnonzero(is_listed & ~is_empty & ~records.is_background)
    if records.own_background is not None:
        own = np.arange(len(cells))
        background: Background | None = Background(laid_out(records.own_background[kept])[cells], own, own)
    else:
        background = _group_background(
            records, values, times, cells, np.flatnonzero(is_listed & ~is_empty & records.is_background)
        )
    if background is not None:
        beside = records.own_background
        is_gap = np.isnan(background.levels[:, slot, channel]).any(axis=0) if beside is None else np.isnan(beside[kept])
        is_gap &= ~np.isnan(records.value[kept]) & ~records.is_background[trace]
        if places := list(dict.fromkeys(map(records.place, np.flatnonzero(kept)[is_gap].tolist()))):
            more = f" and {len(places) - 5} more" if places[5:] else ""
            notes.append(Doubt(None, f"no background on {', '.join(places[:5])}{more}"))
    return Assembled(
        [records.traces[i] for i in cells], times[cells] if len(times) > 1 else times, values[cells], background
    )


def _group_background(
    records: Records, values: np.ndarray, times: np.ndarray, cells: np.ndarray, regions: np.ndarray
) -> Background | None:
    if not regions.size:
        return None
    if len(times) > 1:
        raise DataError("the cells have their own times, so one background cannot serve them. Pass background=[].")
    cells_before = np.zeros_like(regions) if records.is_long else np.searchsorted(cells, regions)
    edges, group = np.unique(cells_before, return_inverse=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # a time at which no region was measured
        levels = np.stack([np.nanmean(values[regions[group == index]], axis=0) for index in range(len(edges))])
    right = np.searchsorted(edges, np.arange(len(cells)), side="right")
    return Background(levels, right - 1, np.where(right < len(edges), right, -1))
