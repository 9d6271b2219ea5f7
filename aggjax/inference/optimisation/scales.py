"""How far each coordinate can move, measured on the loss itself.

A step of 1 in a logarithm or a logit means the same in any unit. On the whole real line it means only a `Free`'s start
or a prior's width, so steps, limits and verdicts there go by the scales that are found here.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from .objective import Losses, Members, Objective, Points

ByName = Float[np.ndarray, "points names"]

# The loss changes by this much over one standard deviation.
ONE_SIGMA = 0.5
NEGLIGIBLE = 0.02  # a change in the loss that tells nothing apart
DECADE = np.log(10)
# A real coordinate's scale, in widths: about as many as a well-measured logarithm has in a step of 1.
_WIDTHS_PER_SCALE = 50.0
# Any more widths in a span would drown the other coordinates' curvature in rounding.
_MOST_WIDTHS_PER_SPAN = 1e5
# A width is needed only to a factor of two. The tries cover thirty decades either way, and then close in.
_LONGEST_LEAP = 1e3
_MOST_TRIES = 16
RUNGS = 10.0 * 2 ** np.arange(4)  # no optimiser runs farther along a logarithm than the last


def _measure_recording(objective: Objective, points: Points) -> ByName:
    """The recording's length along each coordinate that is a time in or near it. Otherwise NaN."""
    ends = np.array([objective.clock.windows.get(name, [np.nan] * 2) for name in objective.names]).reshape(-1, 2)
    distances = np.abs(points - np.nan_to_num(ends.mean(axis=1)) @ objective.axes)
    is_near = (distances < np.nan_to_num(np.ptp(ends, axis=1)) @ objective.axes) @ objective.axes.T
    return np.where(is_near, np.ptp(ends, axis=1), np.nan)


@np.errstate(all="ignore")
def measure_scales(
    objective: Objective,
    points: Points,
    members: Members,
    widths: float = _WIDTHS_PER_SCALE,
    compress: Callable[[Losses], Losses] = np.asarray,
) -> ByName:
    """`widths` times the distance that changes the loss by `ONE_SIGMA`. For a logarithm or logit, 1 unless a time."""
    axes = objective.axes
    recording = _measure_recording(objective, points)
    is_measured = objective.is_real | np.isfinite(recording)
    scales = np.ones((len(points), len(axes)))
    if not is_measured.any():
        return scales
    here = compress(objective.evaluate(points, members)[0])
    rows, names = np.nonzero(np.isfinite(here)[:, None] & is_measured)
    first = np.abs(points[rows] * axes[names]).max(axis=1, initial=0)
    first = np.fmin(np.where(first > 0, first, 1.0), recording[rows, names]) / widths
    width = first.copy()
    short = np.zeros(len(rows))
    long = np.full(len(rows), np.inf)
    left = np.arange(len(rows))
    for _ in range(_MOST_TRIES):
        if not left.size:
            break
        row = rows[left]
        axis = axes[names[left]]
        losses, _ = objective.evaluate_either_side(points[row], members[row], width[left, None] * axis)
        # The feasibility boundary on one side says nothing of the width, which the other then gives.
        changes = np.where(np.isfinite(losses), np.abs(compress(losses) - here[row]), np.nan)
        excess = np.nan_to_num(np.fmax(*changes), nan=np.inf) / (ONE_SIGMA * axis.sum(axis=1))
        short[left], long[left] = np.where(excess < 1, [width[left], long[left]], [short[left], width[left]])
        guess = width[left] * np.clip(excess**-0.5, 1 / _LONGEST_LEAP, _LONGEST_LEAP)
        is_close = np.abs(np.log2(excess) / 2) < 1
        is_bracketed = (short[left] > 0) & np.isfinite(long[left])
        width[left] = np.where(is_bracketed & ~is_close, np.sqrt(short[left] * long[left]), guess)
        left = left[~is_close & (long[left] > 2 * short[left])]
    has_no_effect = left[np.isinf(long[left]) | (short[left] == 0)]
    width[has_no_effect] = first[has_no_effect]
    scales[rows, names] = widths * width
    return np.where(objective.is_real, scales, np.fmin(np.fmax(scales, recording), 1.0))


def find_spans(objective: Objective, points: Points, scales: ByName) -> ByName:
    """What counts as a large change: the scale, or a real parameter's own size or its prior's width if that is more."""
    has_width = np.isin(objective.names, [name for name, x in objective.target.layout.unknowns.items() if x.is_proper])
    sizes = np.maximum(np.abs(points[:, None] * objective.axes).max(axis=2, initial=0), has_width)
    sizes = np.fmin(sizes, _measure_recording(objective, points))  # a time's own size is only the clock's origin
    spans = np.fmin(np.fmax(sizes, scales), scales * _MOST_WIDTHS_PER_SPAN / _WIDTHS_PER_SCALE)
    return np.where(objective.is_real, spans, scales)


def measure_plateaus(
    objective: Objective, points: Points, members: Members, coordinates: np.ndarray, distances: np.ndarray = RUNGS
) -> Float[np.ndarray, "distances 2 points"]:
    """How far the loss rises with one coordinate of each point moved alone, down and up, until it first matters.

    From there on the rises are NaN. A logarithm or logit that has run out to a bound stops anywhere, so its position
    does not say how far away that is.
    """
    rises = np.full((len(distances), 2, len(points)), np.nan)
    left = np.arange(len(points))
    here = objective.evaluate(points, members)[0] if left.size else left
    for found, distance in zip(rises, distances, strict=True):
        if left.size:
            offsets = distance * (np.arange(points.shape[1]) == coordinates[left, None])
            found[:, left] = objective.evaluate_either_side(points[left], members[left], offsets)[0] - here[left]
            left = left[np.abs(found[:, left]).max(axis=0) < ONE_SIGMA]
    return rises
