"""How far each coordinate can move, measured on the loss itself.

A step of 1 in a logarithm or a logit means the same in any unit. On the whole real line it means only a `Free`'s start
or a prior's width, so steps, limits and verdicts there go by the scales that are found here.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from .objective import Groups, Losses, Objective, Points

ByName = Float[np.ndarray, "points names"]

# The loss changes by this much over one standard deviation.
ONE_SIGMA = 0.5
# A real coordinate's scale, in widths: about as many as a well-measured logarithm has in a step of 1.
_WIDTHS_PER_SCALE = 50.0
# Any more widths in a span would drown the other coordinates' curvature in rounding.
_MOST_WIDTHS_PER_SPAN = 1e5
# A width is needed only to a factor of two. The tries cover thirty decades either way, and then close in.
_CLOSE_ENOUGH, _LONGEST_LEAP, _MOST_TRIES = 4.0, 1e3, 16
# No optimiser runs farther along a logarithm than the last of these.
_RUNGS = (10.0, 20.0, 40.0, 80.0)


def find_axes(objective: Objective) -> Bool[np.ndarray, "names size"]:
    """Each name's coordinates. One step moves a parameter in every cell at once, since no cell feels another's."""
    shared, local = len(objective.shared), len(objective.local)
    owners = np.concatenate([np.arange(shared), shared + np.repeat(np.arange(local), objective.cells)])
    return owners == np.arange(shared + local)[:, None]


def find_real(objective: Objective) -> Bool[np.ndarray, " names"]:
    unknowns = objective.target.layout.unknowns
    return np.array([name in unknowns and unknowns[name].is_real for name in objective.shared + objective.local], bool)


def _measure_recording(objective: Objective, points: Points) -> ByName:
    """The recording's length along each coordinate that is a time in or near it. Otherwise NaN."""
    names = objective.shared + objective.local
    lengths = np.full((len(points), len(names)), np.nan)
    for place, name in enumerate(names):
        if (window := objective.clock_windows.get(name)) is not None:
            distances = np.abs(points[:, find_axes(objective)[place]] - window.mean())
            lengths[distances.min(axis=1) < np.ptp(window), place] = np.ptp(window)
    return lengths


@np.errstate(all="ignore")
def measure_scales(
    objective: Objective,
    points: Points,
    groups: Groups,
    widths: float = _WIDTHS_PER_SCALE,
    rescore: Callable[[Losses], Losses] = np.asarray,
) -> ByName:
    """`widths` times the distance that changes the loss by `ONE_SIGMA`. For a logarithm or logit, 1 unless a time."""
    axes = find_axes(objective)
    is_real = find_real(objective)
    recording = _measure_recording(objective, points)
    is_measured = is_real | np.isfinite(recording)
    scales = np.ones((len(points), len(axes)))
    if not is_measured.any():
        return scales
    here = rescore(objective.evaluate(points, groups)[0])
    rows, names = np.nonzero(np.isfinite(here)[:, None] & is_measured)
    first = np.abs(points[rows] * axes[names]).max(axis=1, initial=0)
    first = np.fmin(np.where(first > 0, first, 1.0), recording[rows, names]) / widths
    width, short, long = first.copy(), np.zeros(len(rows)), np.full(len(rows), np.inf)
    left = np.arange(len(rows))
    for _ in range(_MOST_TRIES):
        if not left.size:
            break
        row, axis = rows[left], axes[names[left]]
        trials = points[row] + np.multiply.outer([1, -1], width[left, None] * axis)
        losses = objective.evaluate(np.concatenate(trials), np.tile(groups[row], 2))[0].reshape(2, -1)
        # A wall on one side says nothing of the width, which the other side then gives.
        changes = np.where(np.isfinite(losses), np.abs(rescore(losses) - here[row]), np.nan)
        excess = np.nan_to_num(np.fmax(*changes), nan=np.inf) / (ONE_SIGMA * axis.sum(axis=1))
        short[left], long[left] = np.where(excess < 1, [width[left], long[left]], [short[left], width[left]])
        guess = width[left] * np.clip(excess**-0.5, 1 / _LONGEST_LEAP, _LONGEST_LEAP)
        is_close = np.abs(np.log(excess)) < np.log(_CLOSE_ENOUGH)
        is_bracketed = (short[left] > 0) & np.isfinite(long[left])
        width[left] = np.where(is_bracketed & ~is_close, np.sqrt(short[left] * long[left]), guess)
        left = left[~is_close & (long[left] > 2 * short[left])]
    has_no_effect = left[np.isinf(long[left]) | (short[left] == 0)]
    width[has_no_effect] = first[has_no_effect]
    scales[rows, names] = widths * width
    return np.where(is_real, scales, np.fmin(np.fmax(scales, recording), 1.0))


def find_spans(objective: Objective, points: Points, scales: ByName) -> ByName:
    """What counts as a large change: the scale, or a real parameter's own size or its prior's width if that is more."""
    unknowns, names = objective.target.layout.unknowns, objective.shared + objective.local
    has_width = np.array([name in unknowns and unknowns[name].is_proper for name in names])
    sizes = np.maximum(np.abs(points[:, None] * find_axes(objective)).max(axis=2, initial=0), has_width)
    sizes = np.fmin(sizes, _measure_recording(objective, points))  # a time's own size is only the clock's origin
    spans = np.fmin(np.fmax(sizes, scales), scales * _MOST_WIDTHS_PER_SPAN / _WIDTHS_PER_SCALE)
    return np.where(find_real(objective), spans, scales)


def measure_rises(
    objective: Objective, points: Points, losses: Losses, groups: Groups, coordinates: np.ndarray, distances: Any
) -> Float[np.ndarray, "2 points"]:
    """How far the loss rises from `losses`, with one coordinate of each point moved alone: down, and up."""
    trials = np.stack([points, points])
    trials[:, np.arange(len(points)), coordinates] += np.outer([-1, 1], distances)
    return objective(np.concatenate(trials), np.tile(groups, 2))[0].reshape(2, -1) - losses


def measure_plateaus(
    objective: Objective, points: Points, losses: Losses, groups: Groups, coordinates: np.ndarray
) -> tuple[Float[np.ndarray, " points"], Float[np.ndarray, "2 points"]]:
    """A distance at which a logarithm or logit first matters on either side, and the rises there.

    One that has run out to a bound stops anywhere, so its position does not say how far away that is.
    """
    distances, rises, left = np.zeros(len(points)), np.zeros((2, len(points))), np.arange(len(points))
    for rung in _RUNGS:
        if left.size:
            distances[left] = rung
            rises[:, left] = measure_rises(
                objective, points[left], losses[left], groups[left], coordinates[left], distances[left]
            )
            left = left[rises[:, left].max(axis=0) <= ONE_SIGMA]
    return distances, rises
