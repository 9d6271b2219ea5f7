"""From readings one by one to the arrays of a `Data`."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...data.background import Background
from ...data.clock import resolution, rounding, show_time
from ...data.setup import Doubt
from ...errors import DataError, quote
from .ledger import Ids, Ledger, check_entries
from .readings import Readings, Trace

_FEWEST_TO_JUDGE = 8


class Assembled(NamedTuple):
    cells: list[str]
    labels: dict[str, list[Any]]
    times: Float[np.ndarray, "rows times"]
    values: Float[np.ndarray, "cells times channels"]
    background: Background | None
    traces: list[Trace]  # of the cells, with their marks in the times' terms


def _drop_repeats(records: Readings, duplicates: str, ledger: Ledger) -> Bool[np.ndarray, " records"]:
    keys = records.time, records.channel, records.trace
    order, kept = np.lexsort(keys), np.ones(len(records.time), bool)
    is_same = np.all([key[order[1:]] == key[order[:-1]] for key in keys], axis=0)
    first, second = order[:-1][is_same], order[1:][is_same]
    split = np.unique(records.trace[first])
    if first.size and duplicates == "error":
        places = " and ".join(ledger.locate(records.ids[each[0]], records.form) for each in (first, second))
        what = "those rows"
        other = (
            ". If the clock was set back, export the elapsed time. If each row is one reading of one cell, name the "
            "column of cells with cell="
        )
        if records.is_long:
            what = "those tracks, as for cells that divide"
            other = (
                f" for {records.traces[split[0]].name!r}, and {len(split)} track(s) have such repeats. If they are "
                "different cells, name all the columns that tell them apart, as in cell=['Position', 'Track']"
            )
        raise DataError(
            f"{places} are both at time {show_time(records.time[first[0]])}{other}. Otherwise pass "
            f"duplicates='drop' to leave out {what}, or duplicates='mean' to average the repeats."
        )
    if first.size and duplicates == "mean":
        ledger.notes.append(f"{len(first)} repeated reading(s) averaged")
        return kept
    owner = records.trace if records.is_long else records.time
    kept[np.isin(records.trace, split) if records.is_long else np.r_[first, second]] = False
    for each in np.unique(owner[~kept]).tolist():
        what = records.traces[each].name if records.is_long else f"time {show_time(each)}"
        ledger.leave_out(records.ids[~kept & (owner == each)], what, "having repeated times")
    return kept


def _assign_slots(trace: np.ndarray, time: np.ndarray, traces: int) -> tuple[np.ndarray, np.ndarray]:
    """The times, as one row if the traces share a grid and otherwise a row each, and each record's place in its row."""
    grid, slot = np.unique(time, return_inverse=True)
    pairs, pair = np.unique(trace * len(grid) + slot, return_inverse=True)
    owner, stamps = pairs // len(grid), grid[pairs % len(grid)]
    closest = np.diff(stamps)[np.diff(owner) == 0].min(initial=np.inf)
    if np.all(np.diff(grid) + rounding(grid[1:], np.diff(grid)) >= closest):
        return grid[None], slot
    rank = np.arange(len(pairs)) - np.searchsorted(owner, owner)
    check_entries(traces * (int(rank.max()) + 1))
    times = np.full((traces, rank.max() + 1), np.nan)
    times[owner, rank] = stamps
    return times, rank[pair]


def _find_between(time: np.ndarray, between: tuple[float, float], ids: Ids, ledger: Ledger) -> np.ndarray:
    slack = resolution(time)  # an end that was typed in another unit has been rounded
    is_inside = (time + slack >= between[0]) & (time - slack <= between[1])
    if time.size and not is_inside.any():
        raise DataError(
            f"between= keeps none of its times, which run from {show_time(time.min())} to {show_time(time.max())} "
            "before time_scale."
        )
    for side, is_out in (("earlier", time < between[0]), ("later", time > between[1])):
        if (is_out & ~is_inside).any():
            ledger.leave_out(ids[is_out & ~is_inside], f"{side} times", "outside between=")
    return is_inside


def _doubt_censored(records: Readings, trace: np.ndarray, time: np.ndarray, ids: Ids, ledger: Ledger) -> None:
    is_censored = np.isin(ids, list(ledger.censored))
    if not is_censored.any():
        return
    words = dict.fromkeys(ledger.censored[each] for each in ids[is_censored].tolist())
    names = [records.traces[each].name for each in np.unique(trace[is_censored])]
    first = ids[is_censored][np.argmin(time[is_censored])]
    is_one_cell = (
        len(names) == 1 and sum(each.name == names[0] and not each.is_background for each in records.traces) == 1
    )
    ledger.doubt(
        f"{is_censored.sum()} reading(s) of {quote(names, 5)} are {quote(words, 3)}, first on "
        f"{ledger.locate(first)}, and were taken as missing. Readings out of an instrument's range are censored, not "
        "missing at random, so the estimates may be biased. Keep to the times without them with between=, or leave "
        "those cells out.",
        names[0] if is_one_cell else "",
    )


def _count_from_first(records: Readings) -> Readings:
    first = min([records.time.min(), *(mark.time for trace in records.traces for mark in trace.marks)])

    def count(time: Any) -> Any:
        return np.round((time - first) * 3600, 4) / 3600

    traces = [x._replace(marks=tuple(y._replace(time=count(y.time)) for y in x.marks)) for x in records.traces]
    return records._replace(time=count(records.time), traces=traces)


def _keep_marks_between(trace: Trace, between: tuple[float, float], ledger: Ledger) -> Trace:
    kept = tuple(x for x in trace.marks if between[0] - resolution(x.time) <= x.time <= between[1])
    if any(mark.time < between[0] for mark in set(trace.marks) - set(kept)):
        ledger.notes.append("events before between= left out")
    return trace._replace(marks=kept)


def assemble(records: Readings, duplicates: str, between: tuple[float, float], ledger: Ledger) -> Assembled:
    """`between` is in the file's unit of time."""
    kept, count = _drop_repeats(records, duplicates, ledger), len(records.traces)
    if records.is_dated:
        ledger.notes.append("dates, taken as hours since the first")
        records = _count_from_first(records)
    listed = records.trace[kept]
    kept[kept] = _find_between(records.time[kept], between, records.ids[kept], ledger)
    is_background = np.array([trace.is_background for trace in records.traces])
    trace, channel, time, value, ids = (x[kept] for x in records[2:7])
    _doubt_censored(records, trace, time, ids, ledger)
    if not np.isfinite(value[~is_background[trace]]).any():
        raise DataError("no cell has any reading.")
    times, slot = _assign_slots(trace, time, count)
    shape = count, times.shape[1], len(records.channels)
    check_entries(int(np.prod(shape)))

    def lay_out(values: np.ndarray) -> np.ndarray:
        seen = ~np.isnan(values)
        index = np.ravel_multi_index((trace[seen], slot[seen], channel[seen]), shape)
        totals, counts = (np.bincount(index, weights, np.prod(shape)) for weights in (values[seen], None))
        return np.where(counts > 0, totals / np.maximum(counts, 1), np.nan).reshape(shape)

    values = lay_out(value)
    ledger.use(ids[(values[trace, slot, channel] == value) | (duplicates == "mean")])
    is_read = ~np.isnan(values).all(axis=(1, 2))
    for empty in np.setdiff1d(listed, np.flatnonzero(is_read)):
        ledger.leave_out(ids[:0], records.traces[empty].name, "having no reading")
    cells, own = np.flatnonzero(is_read & ~is_background), np.arange((is_read & ~is_background).sum())
    if records.own_background is not None:
        background: Background | None = Background(lay_out(records.own_background[kept])[cells], own, own)
        is_gap = np.isnan(records.own_background[kept])
    elif background := _group_background(records, values, times, cells, np.flatnonzero(is_read & is_background)):
        is_gap = np.isnan(background.levels[:, slot, channel]).any(axis=0)
        for region in _find_lively_regions(values, cells, np.flatnonzero(is_read & is_background)):
            text = f"The background {records.traces[region].name!r} changes as much as a cell does, unlike the others."
            ledger.notes.append(Doubt("", f"{text} If it is not empty, leave it out with skip=."))
    if background and (gaps := ids[is_gap & ~np.isnan(value) & ~is_background[trace]]).size:
        places = list(dict.fromkeys(ledger.locate(each, records.form) for each in gaps.tolist()))
        more = f" and {len(places) - 5} more" if places[5:] else ""
        ledger.notes.append(Doubt(None, f"no background on {', '.join(places[:5])}{more}"))
    traces = [_keep_marks_between(records.traces[i], between, ledger) for i in cells]
    labels = {name: [x.labels.get(name) for x in traces] for name in dict.fromkeys(y for x in traces for y in x.labels)}
    return Assembled(
        [x.name for x in traces], labels, times[cells] if len(times) > 1 else times, values[cells], background, traces
    )


def _find_lively_regions(values: np.ndarray, cells: np.ndarray, regions: np.ndarray) -> list[int]:
    """Each is compared with the cells on either side, since one table may hold experiments of unlike brightness."""
    if len(regions) < 2 or values.shape[1] < _FEWEST_TO_JUDGE:
        return []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # a channel that was not read there
        ranges = np.subtract(*np.nanquantile(values, [0.9, 0.1], axis=1))

    def is_lively(region: int) -> bool:
        place = int(np.searchsorted(cells, region))
        beside = np.fmax.reduce(ranges[cells[max(place - 2, 0) : place + 2]])
        usual = np.median(ranges[regions[regions != region]], axis=0)
        return bool(((ranges[region] > beside / 2) & (ranges[region] > 5 * usual)).any())

    return list(filter(is_lively, regions.tolist()))


def _group_background(
    records: Readings, values: np.ndarray, times: np.ndarray, cells: np.ndarray, regions: np.ndarray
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
