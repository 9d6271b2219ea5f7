"""Leaving a place where a parameter is too small or too large to matter, and so has no gradient.

A start in the wrong unit lies there, and passes for an optimum on a bound.
"""

import numpy as np

from .descent import Found, descend, join
from .objective import MOST_ROUNDS, Objective
from .scales import NEGLIGIBLE, measure_plateaus

# Strides of a factor of seven do not pass over the range in which a parameter begins to help. They cover 26 decades.
_STRIDES = 2.0 * np.arange(1, 31)


def leave_plateaus(objective: Objective, found: Found) -> Found:
    """`found`, and where it leads to move such a parameter of its best point until that matters. A round frees one."""
    for _ in range(MOST_ROUNDS):
        starts, losses = (each[:, 0] for each in found.best(1))
        members, coordinates = np.nonzero(np.isfinite(losses)[:, None] & ~objective.is_real)
        rises = np.zeros((len(starts), len(_STRIDES), 2, starts.shape[1]))
        rises[members, :, :, coordinates] = measure_plateaus(
            objective, starts[members], members, coordinates, _STRIDES
        ).T.mT
        lowest = np.nanmin(rises, axis=(1, 2, 3))
        if not (lowest < -NEGLIGIBLE).any():
            break
        for member in np.flatnonzero(lowest < -NEGLIGIBLE):
            stride, side, coordinate = np.argwhere(rises[member] == lowest[member])[0]
            starts[member, coordinate] += (2 * side - 1) * _STRIDES[stride]
        found = join(found, descend(objective, starts[:, None], "full"))
    return found
