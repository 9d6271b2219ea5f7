"""Settling on an optimum, and exploring round it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .curvature import CovarianceRoot, Curvature, measure_curvature
from .lbfgs import minimise
from .objective import Groups, Losses, Objective, Points

# For steps and proposals, a flat direction is scaled as if its standard deviation were this many spans.
WIDEST = 3.0
# A Hessian by differences cannot tell more spans than this from a flat direction, which would leak into the others.
RESOLVED = 100.0
# Converged: a Newton step promises less than this many log units.
_CONVERGED = 5e-3
_PEEK = 0.02  # of a Newton step
_MOST_ROUNDS = 6


class Optimum(NamedTuple):
    """One row for each group."""

    objective: Objective
    points: Points
    losses: Losses
    curvature: Curvature
    promised: Float[np.ndarray, " groups"]  # by one more Newton step

    @property
    def root(self) -> CovarianceRoot:
        return self.curvature.invert(WIDEST)

    @property
    def joint_curvature(self) -> Curvature:
        """With the cells' own values, where the objective has integrated them out."""
        restore = getattr(self.objective, "joint_curvature", None)
        return restore(self.points[0], self.curvature) if restore else self.curvature

    @property
    def converged(self) -> Bool[np.ndarray, " groups"]:
        return np.isfinite(self.losses) & (self.promised < _CONVERGED)


def assess(objective: Objective, points: Points, previous: Curvature | None = None) -> Optimum:
    groups, points = np.arange(len(points)), objective.sort_times(points)
    losses, gradients = objective(points, groups)
    curvature = measure_curvature(objective, points, gradients, previous)
    root = curvature.invert(WIDEST)
    slopes = root.transpose_times(gradients, groups)
    if (unsettled := np.flatnonzero(np.square(slopes).sum(axis=1) / 2 >= _CONVERGED)).size:
        # On a kink, the gradient is that of one side. If the loss rises just ahead, what counts is the least
        # slope between the two sides'.
        here = slopes[unsettled]
        ahead_losses, ahead = objective(points[unsettled] - _PEEK * root.times(here, unsettled), unsettled)
        jump = root.transpose_times(ahead, unsettled) - here
        share = np.clip(-(here * jump).sum(axis=1) / np.maximum(np.square(jump).sum(axis=1), 1e-300), 0, 1)
        is_on_kink = np.isfinite(ahead_losses) & (ahead_losses > losses[unsettled])
        slopes[unsettled] += (is_on_kink * share)[:, None] * jump
    return Optimum(objective, points, losses, curvature, np.square(slopes).sum(axis=1) / 2)


def polish(objective: Objective, points: Points) -> Optimum:
    """L-BFGS in the coordinates that the Hessian makes round, until a fresh Hessian promises no more."""
    optimum = assess(objective, points)
    groups = np.flatnonzero(np.isfinite(optimum.losses))
    for _ in range(_MOST_ROUNDS):
        if not groups.size:
            break
        points, before = optimum.points.copy(), optimum.losses
        points[groups], _ = _descend(optimum, groups, points[groups], None, budget=60, tolerance=1e-7)
        optimum = assess(objective, points, optimum.curvature)
        groups = groups[(optimum.promised[groups] > 1e-5) & (optimum.losses[groups] < before[groups] - 1e-5)]
    return optimum


def minimise_pinned(
    optimum: Optimum,
    groups: Groups,
    coordinates: Int[np.ndarray, " points"],
    values: Losses,
    near: Points | None = None,
    budget: int = 40,
) -> tuple[Points, Losses]:
    """The best point in each of `groups` with one coordinate held at a value. The search begins `near`."""
    rows, root = np.arange(len(groups)), optimum.root
    near = optimum.points[groups] if near is None else near
    axes = np.zeros_like(near)
    axes[rows, coordinates] = 1
    normals = root.transpose_times(axes, groups)
    lengths = np.linalg.norm(normals, axis=1, keepdims=True)
    shifts = (values - near[rows, coordinates])[:, None]
    # Begin where the Gaussian says that the others will follow, unless leaving them as they are is better.
    options = np.stack([near + root.times(normals * shifts / lengths**2, groups), near + axes * shifts])
    for _ in range(max(map(len, optimum.objective.target.layout.order.runs), default=0)):
        # A switch time that is moved past its neighbours takes them along.
        options = np.where(
            axes > 0, values[:, None], np.stack([optimum.objective.sort_times(each) for each in options])
        )
    losses, _ = optimum.objective(options.reshape(-1, near.shape[1]), np.tile(groups, 2))
    starts = options[np.argmin(losses.reshape(2, -1), axis=0), rows]
    return _descend(optimum, groups, starts, (coordinates, normals / lengths), budget=budget, tolerance=1e-4)


def _descend(
    optimum: Optimum,
    groups: Groups,
    starts: Points,
    held: tuple[np.ndarray, Points] | None,
    *,
    budget: int,
    tolerance: float,
) -> tuple[Points, Losses]:
    """`held` is the coordinate that each run may not move, and its unit normal in the round coordinates."""
    root = optimum.root

    def evaluate(z: Points, runs: Groups) -> tuple[Losses, Points]:
        points = starts[runs] + root.times(z, groups[runs])
        losses, gradients = optimum.objective(points, groups[runs])
        gradients = root.transpose_times(gradients, groups[runs])
        if held is not None:
            coordinates, normals = (each[runs] for each in held)
            gradients -= normals * np.einsum("ij,ij->i", normals, gradients)[:, None]
            # A switch time that another overtakes would be held under another name.
            own = np.arange(len(runs)), coordinates
            losses = np.where(
                np.isclose(optimum.objective.sort_times(points)[own], points[own], 1e-12, 0), losses, np.inf
            )
        return losses, gradients

    z, losses = minimise(evaluate, np.zeros_like(starts), budget=budget, tolerance=tolerance, reach=10.0)
    return starts + root.times(z, groups), losses
