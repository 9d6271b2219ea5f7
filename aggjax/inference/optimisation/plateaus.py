"""Leaving a place where a parameter is too small or too large to matter, and so has no gradient.

A start in the wrong unit lies there, and passes for an optimum on a bound.
"""

import numpy as np

from .descent import Found, descend, join
from .objective import Objective
from .scales import ONE_SIGMA, find_real, measure_rises

# Strides of a factor of seven do not pass over the range in which a parameter begins to help. They cover 26 decades.
_STRIDE, _MOST_STRIDES = 2.0, 30
# Log units that are worth another descent.
_GAIN = 0.02
# Each round frees one parameter. A likelihood with no maximum would gain for ever.
_MOST_ROUNDS = 4


def leave_plateaus(objective: Objective, found: Found, rounds: int = _MOST_ROUNDS) -> Found:
    """`found`, and where it leads to move each such parameter of its best point until that matters."""
    best = found.best(1)
    points, losses = best.points[:, 0], best.losses[:, 0]
    starts, gains = points.copy(), np.full(len(points), _GAIN)
    groups, coordinates = np.nonzero(np.isfinite(losses)[:, None] & ~find_real(objective))
    for distance in _STRIDE * np.arange(1, _MOST_STRIDES + 1):
        if not groups.size:
            break
        rises = measure_rises(objective, points[groups], losses[groups], groups, coordinates, distance)
        for side, row in zip(*np.nonzero(-rises > gains[groups]), strict=True):
            if -rises[side, row] > gains[group := groups[row]]:
                gains[group], starts[group] = -rises[side, row], points[group]
                starts[group, coordinates[row]] += (-distance, distance)[side]
        is_level = np.abs(rises).max(axis=0) < ONE_SIGMA
        groups, coordinates = groups[is_level], coordinates[is_level]
    if not (gains > _GAIN).any():
        return found
    found = join(found, descend(objective, starts[:, None], "full"))
    return leave_plateaus(objective, found, rounds - 1) if rounds > 1 else found
