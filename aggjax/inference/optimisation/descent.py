"""Scoring many points at once, and running downhill from them."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .lbfgs import minimise
from .objective import Objective
from .scales import find_axes, measure_scales

# L-BFGS's evaluations, as a base and so many for each parameter: to tell basins apart, to compare them, and to arrive.
_BUDGETS = {"scout": (20, 3), "trial": (40, 8), "full": (60, 15)}
_TAMING = 10.0  # log units for each reading, beyond which a loss is compressed
_TOLERANCE, _REACH = 1e-3, 2.0  # polishing does the rest; a first step of a factor of seven seldom leaves a basin


class Found(NamedTuple):
    points: Float[np.ndarray, "groups found size"]
    losses: Float[np.ndarray, "groups found"]

    def best(self, count: int) -> "Found":
        return self.at(np.argsort(self.losses, axis=1, kind="stable")[:, :count])

    def at(self, index: np.ndarray) -> "Found":
        return Found(np.take_along_axis(self.points, index[..., None], 1), np.take_along_axis(self.losses, index, 1))


def join(*parts: Found) -> Found:
    return Found(*(np.concatenate(arrays, axis=1) for arrays in zip(*parts, strict=True)))


def score_points(objective: Objective, points: Float[np.ndarray, "*groups found size"]) -> Found:
    points = np.broadcast_to(points, (objective.groups, *points.shape[-2:]))
    groups = np.repeat(np.arange(objective.groups), points.shape[1])
    return Found(points, objective(points.reshape(len(groups), -1), groups)[0].reshape(points.shape[:2]))


def descend(
    objective: Objective, starts: np.ndarray, budget: int | str, chosen: np.ndarray | None = None, pace: Any = 1.0
) -> Found:
    """`starts` has a row for each of the groups `chosen`, by default all. A coordinate whose `pace` is 0 is held."""
    groups = np.repeat(np.arange(objective.groups) if chosen is None else chosen, starts.shape[1])
    origins = starts.reshape(len(groups), -1)
    budget = budget if isinstance(budget, int) else int(np.dot(_BUDGETS[budget], (1, origins.shape[1])))
    readings = objective.target.cells.series.size / objective.groups
    unit = _TAMING * readings

    def tame(losses: np.ndarray) -> np.ndarray:
        """Far from the optimum the loss grows exponentially. Its logarithm takes a few steps in place of dozens."""
        return unit * np.arcsinh(losses / unit)

    # The logarithm of a noise level has about this many widths in a step of 1.
    scales = pace * (measure_scales(objective, origins, groups, np.sqrt(readings), tame) @ find_axes(objective))

    def evaluate(steps: np.ndarray, runs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        losses, gradients = objective(origins[runs] + scales[runs] * steps, groups[runs])
        return tame(losses), scales[runs] * gradients / np.hypot(1, losses / unit)[:, None]

    steps, losses = minimise(evaluate, np.zeros_like(origins), budget=budget, tolerance=_TOLERANCE, reach=_REACH)
    points = objective.sort_times(origins + scales * steps)
    return Found(points.reshape(starts.shape), unit * np.sinh(losses.reshape(starts.shape[:2]) / unit))
