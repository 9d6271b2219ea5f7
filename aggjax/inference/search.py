"""Finding the basin of the best optimum: score widely, descend from the most promising, then try to escape."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .candidates import SOURCES, Candidates
from .lbfgs import minimise
from .objective import Objective

_SCORED_PER_SOURCE = 48
_SCOUTS_PER_SOURCE = 4
_FINALISTS = 6
_HOPS = 12
_MOST_HOP_ROUNDS = 4
# A loss lower by less than this is the same optimum, or its mirror image.
_TIE = 0.02


class Found(NamedTuple):
    points: Float[np.ndarray, "groups found size"]
    losses: Float[np.ndarray, "groups found"]

    def best(self, count: int) -> "Found":
        return self.at(np.argsort(self.losses, axis=1, kind="stable")[:, :count])

    def at(self, index: np.ndarray) -> "Found":
        return Found(np.take_along_axis(self.points, index[..., None], 1), np.take_along_axis(self.losses, index, 1))


def _joined(*parts: Found) -> Found:
    return Found(*(np.concatenate(arrays, axis=1) for arrays in zip(*parts, strict=True)))


def scored(objective: Objective, points: Float[np.ndarray, "*groups found size"]) -> Found:
    points = np.broadcast_to(points, (objective.groups, *points.shape[-2:]))
    groups = np.repeat(np.arange(objective.groups), points.shape[1])
    return Found(points, objective(points.reshape(len(groups), -1), groups)[0].reshape(points.shape[:2]))


def descended(objective: Objective, starts: np.ndarray, budget: int, chosen: np.ndarray | None = None) -> Found:
    """`starts` has a row for each of the groups `chosen`, by default all."""
    groups = np.repeat(np.arange(objective.groups) if chosen is None else chosen, starts.shape[1])
    # Far from the optimum the loss grows exponentially. Its logarithm takes a few steps where it would take dozens.
    unit = 10.0 * objective.target._cells.series.size / objective.groups

    def tamed(points: np.ndarray, runs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        losses, gradients = objective(points, groups[runs])
        return unit * np.arcsinh(losses / unit), gradients / np.hypot(1, losses / unit)[:, None]

    points, losses = minimise(tamed, starts.reshape(len(groups), -1), budget=budget, tolerance=1e-3, reach=2.0)
    return Found(points.reshape(starts.shape), unit * np.sinh(losses.reshape(starts.shape[:2]) / unit))


def search(objective: Objective, rng: np.random.Generator) -> Found:
    """Rough optima of each group, the best first. Their losses are infinite if no point could be evaluated."""
    candidates = Candidates(objective.target, objective.shared, rng)
    size, rough = len(candidates.centre), objective.using(objective.target._method._rough())
    pools = [scored(rough, candidates.draw(source, _SCORED_PER_SOURCE + 4 * size)) for source in SOURCES]
    centre = scored(objective, candidates.centre[None])
    is_hard = np.isinf(scored(rough, centre.points).losses) & np.isfinite(centre.losses)
    if np.isfinite(_joined(*pools).losses).mean() < 0.05:  # stiff throughout, so nothing is cheap
        rough, pools = objective, [scored(objective, pool.points[:, :8]) for pool in pools]
    scouts = _joined(centre, *(pool.best(_SCOUTS_PER_SOURCE) for pool in pools))
    scouts = descended(rough, scouts.points, 20 + 3 * size)
    first = scouts.at(np.zeros((objective.groups, 1), int))
    found = descended(rough, _joined(first, scouts.best(_FINALISTS)).points, 60 + 15 * size)
    found = _with_hops(rough, found, candidates)
    found = _joined(found.at(np.zeros((objective.groups, 1), int)), found.best(_FINALISTS))
    found = scored(objective, found.points)
    if (is_hard & (centre.losses < np.median(scouts.losses, axis=1, keepdims=True))).any():
        found = _joined(descended(objective, centre.points, 60 + 15 * size), found)
    # Of two optima that are as good, the one reached from the user's own start is the one they mean.
    handicap = np.where(np.arange(found.losses.shape[1]) == 0, _TIE, 0.0)
    return found.at(np.argsort(found.losses - handicap, axis=1, kind="stable"))


def _with_hops(objective: Objective, found: Found, candidates: Candidates) -> Found:
    """Starts can all agree on a false optimum, such as one where noise explains everything."""
    chosen, size = np.arange(objective.groups), found.points.shape[2]
    for _ in range(_MOST_HOP_ROUNDS):
        best = found.best(1)
        starts = candidates.mutated(np.repeat(best.points[chosen], _HOPS, axis=1).reshape(-1, size))
        landed = descended(objective, starts.reshape(len(chosen), _HOPS, size), 40 + 8 * size, chosen).best(2)
        hops = Found(np.repeat(best.points, 2, axis=1), np.full((objective.groups, 2), np.inf))
        hops.points[chosen], hops.losses[chosen] = landed
        found = _joined(found, hops)
        chosen = np.flatnonzero(hops.losses[:, 0] < best.losses[:, 0] - 0.5)
        if not chosen.size:
            break
    return found
