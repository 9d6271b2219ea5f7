"""Single bad readings, which mislead every other check, and a surprise that all cells share, which is none."""

from typing import Any, NamedTuple

import numpy as np

from ...findings.record import KINDS, Finding, excuse, judge
from ..uncertainty.estimate import Estimate, Series
from ..uncertainty.information import measure_influence
from .chance import find_largest, studentise
from .residuals import LAGS, Residuals, standardise

_FARTHEST_TAIL = 30.0  # standard deviations. Bursts and heavy-tailed noise reach no further.
_SHARED = 0.25  # of a surprise. If the median cell has this much of it at the same time, it is no cosmic ray.


class Outliers(NamedTuple):
    findings: list[Finding]
    series: Series  # the readings without them
    is_influential: bool = False  # they move an estimate by over a standard error, so all that rests on it is suspect


def check_readings(estimate: Estimate, residuals: Residuals) -> Outliers:
    """An outlier lies twice as far out as any replicate's reading, or far beyond the rest of a heavy tail."""
    series = np.asarray(estimate.cells.series)
    errors = residuals.real if residuals.has_own_tails else studentise(residuals.real)
    sizes = np.nan_to_num(np.abs(errors))
    tail = 2 * find_largest(studentise(residuals.null))
    if residuals.has_own_tails:  # the next few largest may be the outlier's echoes
        tail = min(np.sort(sizes, axis=None)[-LAGS - 1 :][0] / _SHARED, _FARTHEST_TAIL)
    limit = max(KINDS["worst_reading"].limit, tail)
    finding = judge("worst_reading", False, sizes.max(), limit=limit)
    if sizes.max() <= limit:
        return Outliers([finding], series)
    segment, channel, cell = np.unravel_index(sizes.argmax(), sizes.shape)
    time = residuals.times[segment, cell]
    alongside = np.delete(np.where(residuals.times == time, errors[:, channel], np.nan), cell, axis=1)
    alongside = alongside[np.isfinite(alongside)] / errors[segment, channel, cell]
    if alongside.size and np.median(alongside) > _SHARED:
        shared = judge("cells_independent", True, np.median(alongside), channel=residuals.channels[channel], time=time)
        return Outliers([excuse(finding, "cells_independent"), shared], series)
    worst = sizes.max(axis=(0, 1))
    struck = np.argsort(-worst)[: (worst > limit).sum()]
    cleaned = _leave_out_worst(estimate, sizes, struck)
    segment, channel = np.argwhere((np.isnan(cleaned) & np.isfinite(series))[..., cell])[0]
    # A cell may have several. With its worst gone, what is still so far out is no echo of that one.
    cleaned[(sizes > limit) & (np.abs(standardise(estimate, cleaned)) > np.abs(residuals.real) / 2)] = np.nan
    influence = _measure_shift(estimate, cleaned)
    facts: dict[str, Any] = {
        "cell": estimate.cell_names[cell],
        "time": residuals.times[segment, cell],
        "influence": int(influence),
        "channel": residuals.channels[channel] if residuals.channels[1:] else None,
    }
    names = [estimate.cell_names[each] for each in struck]
    return Outliers(
        [judge("worst_reading", True, sizes.max(), limit=limit, cells=names, **facts)], cleaned, influence > 1
    )


def _leave_out_worst(estimate: Estimate, sizes: Series, struck: np.ndarray) -> Series:
    """In each cell that is `struck`, its worst reading or the one before, whichever leaves the better fit.

    A filter that has believed a bad reading can be the more surprised by the next.
    """
    options = np.stack([estimate.cells.series] * 2)
    for cell in struck:
        segment, channel = np.unravel_index(sizes[..., cell].argmax(), sizes.shape[:2])
        last_two = np.flatnonzero(np.isfinite(options[0, : segment + 1, channel, cell]))[-2:]
        options[[0, 1], last_two[[-1, 0]], channel, cell] = np.nan
    misfits = [np.nansum(standardise(estimate, each) ** 2, axis=(0, 1)) for each in options]
    return np.where(misfits[0] <= misfits[1], *options)


def _measure_shift(estimate: Estimate, cleaned: Series) -> float:
    """How many standard errors an estimate moves, at most, with these readings. Of pooled cells', only shared ones."""
    if estimate.problem.method.is_random:
        return 0.0
    change = np.nan_to_num(estimate.compute_gradients(cleaned) - estimate.compute_gradients(estimate.cells.series))
    shifts = np.einsum("cij,cj->ci", measure_influence(estimate), change)
    return find_largest(shifts.sum(axis=0)[: len(estimate.layout.shared)] if estimate.problem.pooled else shifts)
