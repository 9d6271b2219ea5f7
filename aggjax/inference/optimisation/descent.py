"""Evaluating many points at once, and running downhill from them."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .lbfgs import minimise
from .objective import Objective
from .scales import NEGLIGIBLE, measure_scales

# L-BFGS's evaluations, as a base and so many for each parameter: to tell basins apart, to compare them, and to arrive.
_BUDGETS = {"scout": (20, 3), "trial": (40, 8), "full": (60, 15)}
_TAMING = 10.0  # log units for each reading, beyond which a loss is compressed
_REACH = 2.0  # a first step of a factor of seven seldom leaves a basin
_SAME_LOSS = 0.2  # log units, at a search's rough tolerance
_LAP = 6  # evaluations
_MOST_LAPS = 4  # for which a pace is counted on, since it slackens
NEAR = 30.0  # log units


class Found(NamedTuple):
    """The points that have been reached, for each member of the batch."""

    points: Float[np.ndarray, "batch found size"]
    losses: Float[np.ndarray, "batch found"]

    def best(self, count: int) -> "Found":
        return self.at(np.argsort(self.losses, axis=1, kind="stable")[:, :count])

    def at(self, index: np.ndarray) -> "Found":
        return Found(np.take_along_axis(self.points, index[..., None], 1), np.take_along_axis(self.losses, index, 1))

    def extend(self, chosen: np.ndarray, more: "Found") -> "Found":
        """With `more` for the members `chosen`. The others get places that have no likelihood."""
        padded = Found(
            self.points[:, [0] * more.losses.shape[1]], np.full((len(self.losses), more.losses.shape[1]), np.inf)
        )
        padded.points[chosen], padded.losses[chosen] = more
        return join(self, padded)


def join(*parts: Found) -> Found:
    return Found(*(np.concatenate(arrays, axis=1) for arrays in zip(*parts, strict=True)))


def evaluate_losses(objective: Objective, points: Float[np.ndarray, "*batch found size"]) -> Found:
    points = np.broadcast_to(points, (objective.batch_size, *points.shape[-2:]))
    members = np.repeat(np.arange(objective.batch_size), points.shape[1])
    return Found(points, objective(points.reshape(len(members), -1), members)[0].reshape(points.shape[:2]))


@np.errstate(invalid="ignore")
def share_optimum(objective: Objective, found: Found, point: Found) -> Bool[np.ndarray, "batch found"]:
    """Which are as low as `point`, with no hill between."""
    between = evaluate_losses(objective, (found.points + point.points) / 2)
    return np.abs(np.stack([found.losses, between.losses]) - point.losses).max(axis=0) < _SAME_LOSS


def drop_repeats(objective: Objective, found: Found) -> Found:
    """For a single member: the first point of each optimum."""
    first = found.at(np.zeros((1, 1), int))
    rest = found.at(np.arange(1, found.losses.size)[None])
    if rest.losses.size:
        rest = rest.at(np.flatnonzero(~share_optimum(objective, rest, first))[None])
    return join(first, drop_repeats(objective, rest)) if rest.losses.size else first


class _Race:
    """After each lap, a run goes on only if the pace of that lap would take it near the leader within the budget.

    So many of each member's runs are `spared`: its first, and the best of the others.
    """

    def __init__(self, record: Float[np.ndarray, " members"], budget: int, spared: int) -> None:
        self.record = record
        self.budget = budget
        self.spared = spared
        self.before: Any = np.inf  # each run's loss a lap ago

    @np.errstate(invalid="ignore")
    def __call__(self, spent: int, losses: np.ndarray) -> np.ndarray:
        if spent % _LAP:
            return np.ones(len(losses), bool)
        by_member = losses.reshape(len(self.record), -1)
        gaps = by_member - np.fmin(self.record, by_member.min(axis=1))[:, None]
        within_reach = (self.before - losses) * min((self.budget - spent) / _LAP, _MOST_LAPS) if spent else np.inf
        self.before = losses.copy()
        places = np.pad(1 + by_member[:, 1:].argsort(axis=1, kind="stable").argsort(axis=1), ((0, 0), (1, 0)))
        return (gaps.ravel() < within_reach + NEAR) | (places.ravel() < self.spared)


def descend(
    objective: Objective,
    starts: np.ndarray,
    budget: int | str,
    chosen: np.ndarray | None = None,
    pace: Any = 1.0,
    record: Float[np.ndarray, " chosen"] | None = None,
    spared: int = 0,
) -> Found:
    """`starts` has a row for each of the members `chosen`, by default all. A coordinate whose `pace` is 0 is held.

    Given each member's `record`, the best loss so far, the runs race: one that cannot catch up is given up,
    unless it is among those `spared`.
    """
    members = np.repeat(np.arange(objective.batch_size) if chosen is None else chosen, starts.shape[1])
    origins = starts.reshape(len(members), -1)
    budget = budget if isinstance(budget, int) else int(np.dot(_BUDGETS[budget], (1, origins.shape[1])))
    readings = objective.target.cells.series.size / objective.batch_size
    unit = _TAMING * readings

    def tame(losses: np.ndarray) -> np.ndarray:
        """Far from the optimum the loss grows exponentially. Its logarithm takes a few steps in place of dozens."""
        return unit * np.arcsinh(losses / unit)

    # The logarithm of a noise level has about this many widths in a step of 1.
    scales = pace * (measure_scales(objective, origins, members, np.sqrt(readings), tame) @ objective.axes)

    def evaluate(steps: np.ndarray, runs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        losses, gradients = objective(origins[runs] + scales[runs] * steps, members[runs])
        return tame(losses), scales[runs] * gradients / np.hypot(1, losses / unit)[:, None]

    referee = None if record is None else _Race(tame(record), budget, spared)
    steps, losses = minimise(
        evaluate, np.zeros_like(origins), budget=budget, tolerance=NEGLIGIBLE / 20, reach=_REACH, referee=referee
    )
    points = objective.sort_times(origins + scales * steps)
    return Found(points.reshape(starts.shape), unit * np.sinh(losses.reshape(starts.shape[:2]) / unit))
