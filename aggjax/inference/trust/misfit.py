"""Whether the model describes the data, judged by its errors in foreseeing each reading from the earlier ones.

A check fails only if its figure is both large and beyond chance, so that large datasets do not always fail.
"""

import numpy as np
from jaxtyping import Float

from ...data.schedule import pick_readings
from ...errors import quote
from ..density.groups import strip_level
from .bias import Bias, follow_shared
from .check import Check, judge
from .estimate import Estimate, Slopes
from .jackknife import advise_widening

Residuals = Float[np.ndarray, "cells readings channels"]

_WORST_SPREAD = 1.25  # of the residuals over the foreseen one, or the other way round
_WORST_CORRELATION, _STRONG_CORRELATION, _LAGS = 0.1, 0.3, 3
_WORST_UNLIKENESS = 1.5  # the spread between cells, over what chance gives
# In standard errors; and as a chance. Many figures are looked at, and together they should raise few false alarms.
_SIGNIFICANT, _CHANCE = 4.0, 2e-4
# In standard deviations. Bursts and heavy-tailed noise reach much further than a Gaussian does.
_FAR_OFF, _FAR_OFF_IN_A_TAIL = 8.0, 30.0


def check_misfit(estimate: Estimate, simulated: Bias | None) -> list[Check]:
    """`simulated` is given where the readings are not Gaussian."""
    paths, cells, data = estimate.filtered, estimate.cells, estimate.problem.data
    with np.errstate(all="ignore"):
        by_segment = (cells.series - paths.predicted) / np.sqrt(paths.predicted_variance)
    residuals = pick_readings(
        np.where(np.isfinite(by_segment), by_segment, np.nan), cells.schedule, data.values.shape[1]
    )
    if not np.isfinite(residuals).any():
        return []
    # Each parameter that was fitted takes up about one reading's error.
    fitted = len(estimate.local) * cells.count + len(estimate.shared)
    share = min(fitted / np.isfinite(residuals).sum(), 0.99)
    names, channels = [data.cells[index] for index in estimate.chosen], estimate.equations.channels
    times = data.times[estimate.chosen]
    has_tails = simulated is not None or estimate.problem.method.is_exact
    return [
        _check_spread(residuals, channels, share),
        _check_correlation(residuals, channels, share),
        *_check_cells(estimate, residuals, names, simulated),
        *_check_independence(residuals, channels, times, estimate.equations.is_stationary),
        _check_readings(residuals, names, times, _FAR_OFF_IN_A_TAIL if has_tails else _FAR_OFF),
    ]


def _check_spread(residuals: Residuals, channels: tuple[str, ...], share: float) -> Check:
    squares, counts = np.nan_to_num(residuals**2), np.maximum(np.isfinite(residuals).sum(axis=(0, 1)), 1)
    variance = squares.sum(axis=(0, 1)) / counts
    variance = np.where(variance > 1, variance, np.minimum(variance / (1 - share), 1))
    variance = np.where(np.isfinite(residuals).any(axis=(0, 1)), np.maximum(variance, 1e-300), 1.0)
    kurtosis = np.square(squares).sum(axis=(0, 1)) / counts / np.maximum(variance**2, 1e-300)
    error = np.sqrt(np.maximum(kurtosis - 1, 2) / (counts * (1 - share)))
    # Cube roots of a variance are nearly normal (Wilson and Hilferty, 1931).
    is_certain = 3 * np.abs(np.cbrt(variance) - 1) > _SIGNIFICANT * error
    ratio = np.exp(np.abs(np.log(variance)) / 2)
    worst = np.argmax(ratio * np.where(is_certain, 1e6, 1))
    warning = (
        f"The model misjudges how much {channels[worst]!r} varies: its errors are {np.sqrt(variance[worst]):.2g} times "
        "the size that it foresaw. Infer the noise level and the gain, if they are fixed or have tight priors, and "
        "check the exposure and the units."
    )
    meaning = "By what factor the errors in foreseeing each reading are larger or smaller than the model says."
    has_failed = is_certain[worst] and ratio[worst] > _WORST_SPREAD
    return judge("residuals' spread", ratio[worst], _WORST_SPREAD, has_failed, meaning, warning)


def _check_correlation(residuals: Residuals, channels: tuple[str, ...], share: float) -> Check:
    found = [(False, 0.0, channels[0])]
    for name, rows in zip(channels, np.moveaxis(residuals, 2, 0), strict=True):
        # A channel may be read at only some of the times.
        rows = np.take_along_axis(rows, np.argsort(np.isnan(rows), axis=1, kind="stable"), axis=1)
        for lag in range(1, _LAGS + 1):
            products = rows[:, lag:] * rows[:, :-lag]
            if (products := products[np.isfinite(products)]).any():
                products = products / np.nanmean(rows**2)
                error = max(products.std(), 1.0) / np.sqrt(len(products))
                size = abs(products.mean()) - share * (products.mean() < 0)
                # Fitting makes errors alternate, so a strong tendency to persist needs less proof.
                proof = _SIGNIFICANT - (products.mean() > _STRONG_CORRELATION)
                found.append((size > max(_WORST_CORRELATION, proof * error), abs(products.mean()), name))
    has_failed, size, name = max(found)
    warning = (
        f"The model misses a pattern in {name!r}: its errors from one reading to the next are correlated (by up to "
        f"{size:.2f}). A step may be missing, a fixed rate may be wrong, or the cells may differ from one another."
    )
    meaning = f"The largest correlation between a cell's errors up to {_LAGS} readings apart."
    return judge("residuals' correlation", size, _WORST_CORRELATION, has_failed, meaning, warning)


def _check_cells(estimate: Estimate, residuals: Residuals, names: list[str], simulated: Bias | None) -> list[Check]:
    """By each cell's summed residuals, and by how hard it pulls on each shared parameter."""
    from scipy.special import chdtrc, chdtri

    counts = np.isfinite(residuals).sum(axis=1).T
    offsets = np.nansum(residuals, axis=1).T / np.sqrt(np.maximum(counts, 1))
    has_slopes = estimate.shared and not estimate.problem.method.is_random
    slopes = np.nan_to_num(estimate.find_slopes(estimate.cells.series)) if has_slopes else None
    pulls = {} if slopes is None else _standardise_slopes(estimate, slopes, simulated)
    rows = np.array([*offsets, *pulls.values()])
    cells, squares = rows.shape[1], np.square(rows)
    ratio = np.sqrt(squares.mean(axis=1))
    # Halved degrees of freedom allow for tails that are heavier than a Gaussian's.
    is_off = (ratio > _WORST_UNLIKENESS) & (chdtrc(cells / 2, squares.sum(axis=1) / 2) < _CHANCE) & (cells > 1)
    # A few cells among many hardly change that ratio.
    far = (np.abs(offsets) > 1.5 * np.sqrt(chdtri(1, _CHANCE / cells))) & (np.abs(offsets) > np.sqrt(counts) / 2)
    scores = (squares[is_off] if is_off.any() else far * np.square(offsets)).sum(axis=0)
    worst = np.argsort(-scores)[: (scores > is_off.any() * scores.max() / 4).sum()]
    suspects = _rank_suspects(estimate, dict(zip(pulls, ratio[len(offsets) :], strict=True))) if is_off.any() else []
    named = [names[cell] for cell in worst[: 3 if is_off.any() else 5]]
    culprit = quote(suspects[:1]) if suspects else "a rate or the gain"
    culprit += f" (or else {quote(suspects[1:], 5)})" * (len(suspects) > 1)
    warning = (
        f"The cells differ from one another more than the model allows, most of all {quote(named)}. Let {culprit} "
        "differ between cells, with aj.Population (if it is positive) or aj.PerCell, or between kinds of cell, with "
        "aj.ByGroup."
    )
    if not estimate.problem.pooled:
        warning = f"The model misses whole cells even on their own, most of all {quote(named)}. Add what it lacks."
    elif slopes is not None and is_off.any():
        warning += advise_widening(estimate, slopes)
    meaning = "How much whole cells differ from one another, over what the model's own randomness gives."
    check = judge("cells alike", ratio.max(), _WORST_UNLIKENESS, is_off.any() or far.any(), meaning, warning)
    return [check] if cells > 1 or not check.passed else []  # one cell can fail it, but has none to be like


def _rank_suspects(estimate: Estimate, ratios: dict[str, float]) -> list[str]:
    """A noise level comes last, since a cell that differs in anything else pulls on it too."""
    levels = estimate.equations.list_noise_levels()
    suspects = [name for name, ratio in ratios.items() if ratio > _WORST_UNLIKENESS]
    return sorted(suspects, key=lambda name: (name in levels, -ratios[name]))


def _standardise_slopes(
    estimate: Estimate, slopes: Slopes, simulated: Bias | None
) -> dict[str, Float[np.ndarray, " cells"]]:
    """Under the right model, a gradient's variance is the curvature. Where there are simulated cells, it is theirs.

    The levels of one parameter share a row, in which each has its own cells.
    """
    split, groupings = len(estimate.shared), estimate.target.layout.groupings
    variance = np.square(np.linalg.inv(estimate.root.shared[0])).sum(axis=0) / estimate.cell_count
    if simulated is not None:
        variance = np.maximum(variance, np.nanvar(follow_shared(estimate, simulated.slopes), axis=1))
    rows: dict[str, np.ndarray] = {}
    for name, slope, spread in zip(estimate.shared, slopes[:split], np.maximum(variance, 1e-300), strict=True):
        grouping, own = groupings.get(strip_level(name)), np.ones(len(slope), bool)
        if grouping is not None:
            own = grouping.index[estimate.chosen] == grouping.names.index(name)
        row = rows.setdefault(strip_level(name), np.zeros(len(slope)))
        if own.any():
            row[own] = (slope[own] - slope[own].mean()) / np.sqrt(spread / own.mean())
    return rows


def _check_independence(
    residuals: Residuals, channels: tuple[str, ...], times: np.ndarray, is_stationary: bool
) -> list[Check]:
    """By the errors of the cells that were read at the same time, if any were."""
    from scipy.special import chdtrc

    found = []
    for name, rows in zip(channels, np.moveaxis(residuals, 2, 0), strict=True):
        errors = rows[np.isfinite(rows)]
        stamps, places = np.unique(times[np.isfinite(rows)], return_inverse=True)
        counts, sums, squares = (np.bincount(places, errors**power) for power in range(3))
        if (pairs := (counts * (counts - 1)).sum()) and (variance := np.mean(errors**2)):
            size = (sums**2 - squares).sum() / pairs / variance
            # A burst in one cell, or a lull in all, says nothing of what they share.
            pulls = (sums**2 / np.maximum(squares, counts * variance)) * (counts > 1)
            is_certain = chdtrc((counts > 1).sum() / 2, pulls.sum() / 2) < _CHANCE
            found.append((is_certain and size > _WORST_CORRELATION, max(size, 0), name, stamps[pulls.argmax()]))
    if not found:
        return []
    has_failed, size, name, time = max(found)
    warning = (
        f"The cells' errors in {name!r} rise and fall together (correlated by {size:.2f}, most of all at time "
        f"{time:g}), so the standard errors are too small. The model may miss a step in their mean course. Or "
        "something acts on all cells at once, such as a stimulus or a drift in focus: give it as an input or as a "
        "function of t."
    )
    warning += " For a rhythm in which they keep step, give initial values." * is_stationary
    meaning = "The correlation between the errors of different cells at the same time, or 0 if that is negative."
    return [judge("cells independent", size, _WORST_CORRELATION, has_failed, meaning, warning)]


def _check_readings(residuals: Residuals, names: list[str], times: np.ndarray, limit: float) -> Check:
    by_reading = np.nan_to_num(np.abs(residuals)).max(axis=2)
    sizes = by_reading.max(axis=1)
    warning = (
        f"In {quote([names[cell] for cell in np.flatnonzero(sizes > limit)], 5)}, a reading is up to "
        f"{sizes.max():.0f} standard deviations from what the model foresaw: that of {names[sizes.argmax()]!r} at "
        f"time {times.flat[by_reading.argmax()]:g}. Look for a lost cell or a cosmic ray, and leave such readings "
        "empty in the table."
    )
    meaning = "The largest error in foreseeing one reading, in standard deviations."
    return judge("worst reading", sizes.max(), limit, sizes.max() > limit, meaning, warning)
