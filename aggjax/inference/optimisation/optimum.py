"""Settling on an optimum, and exploring round it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ...findings.record import KINDS
from .curvature import CovarianceRoot, Curvature, measure_curvature
from .lbfgs import minimise
from .objective import MOST_ROUNDS, Losses, Members, Objective, Points
from .scales import NEGLIGIBLE

# For steps and proposals, a flat direction is scaled as if its standard deviation were this many spans.
WIDEST = 3.0
# A Hessian by differences cannot tell more spans than this from a flat direction, which would leak into the others.
RESOLVED = 100.0
FAR = 4.0  # standard deviations. Optima that are closer count as one.
PROBE = 0.02  # a share of a step or a span, over which the loss is taken as smooth
_HOLDING = 1e10  # a curvature at which a coordinate hardly moves


class Optimum(NamedTuple):
    """One row for each member."""

    objective: Objective
    points: Points
    losses: Losses  # infinite for a member that has no likelihood anywhere
    curvature: Curvature  # in the objective's own coordinates
    decrement: Float[np.ndarray, " batch"]  # half the squared Newton decrement: what one more step would gain

    @property
    def root(self) -> CovarianceRoot:
        return self.curvature.invert(WIDEST)

    @property
    def spans(self) -> Points:
        """What counts as a large change in each coordinate."""
        return self.curvature.spans @ self.objective.axes

    @property
    def joint_curvature(self) -> Curvature:
        """With the cells' own values, where the objective has integrated them out."""
        restore = getattr(self.objective, "joint_curvature", None)
        return restore(self.points[0], self.curvature) if restore else self.curvature

    @property
    def converged(self) -> Bool[np.ndarray, " batch"]:
        return np.isfinite(self.losses) & (self.decrement < KINDS["not_converged"].limit)


def assess(objective: Objective, points: Points, previous: Curvature | None = None) -> Optimum:
    points = objective.sort_times(points)
    return measure_decrement(objective, points, measure_curvature(objective, points, previous))


def measure_decrement(objective: Objective, points: Points, curvature: Curvature) -> Optimum:
    """On a kink, the gradient is that of one side. If the loss rises just ahead, the least subgradient counts."""
    members = np.arange(len(points))
    root = curvature.invert(WIDEST)
    losses, gradients = objective(points, members)
    here = root.transpose_times(gradients, members)
    ahead_losses, ahead = objective(points - PROBE * root.times(here, members), members)
    jump = root.transpose_times(ahead, members) - here
    share = np.clip(-(here * jump).sum(axis=1) / np.maximum(np.square(jump).sum(axis=1), 1e-300), 0, 1)
    is_on_kink = np.isfinite(ahead_losses) & (ahead_losses > losses)
    least = here + (is_on_kink * share)[:, None] * jump
    return Optimum(objective, points, losses, curvature, np.square(least).sum(axis=1) / 2)


def settle(optimum: Optimum, members: Members, tolerance: float = 1e-7) -> Points:
    """L-BFGS from each of `members`, in the coordinates that the curvature makes round."""
    points = optimum.points.copy()
    points[members], _ = _descend(optimum, members, points[members], None, budget=60, tolerance=tolerance)
    return optimum.objective.sort_times(points)


def settle_holding(objective: Objective, points: Points, is_held: Bool[np.ndarray, " shared"]) -> Points:
    """Roughly to the optimum of a single member, with some shared coordinates kept as they are."""
    optimum = None
    for _ in range(MOST_ROUNDS):
        optimum = assess(objective, points, optimum and optimum.curvature)
        if not np.isfinite(optimum.losses[0]):
            break
        shared, cross, *rest = optimum.curvature
        is_free = ~is_held
        stiff = np.where(is_free[:, None] & is_free, shared, np.diag(_HOLDING * is_held))
        held = optimum._replace(curvature=Curvature(stiff, cross * is_free, *rest))
        points, losses = _descend(held, np.zeros(1, int), optimum.points, None, budget=30, tolerance=NEGLIGIBLE / 20)
        points = np.where(np.pad(is_held, (0, points.shape[1] - len(is_held))), optimum.points, points)
        if not losses[0] < optimum.losses[0] - FAR:
            break
    return objective.sort_times(points)


def polish(objective: Objective, points: Points) -> Optimum:
    """Until the Newton decrement at a fresh Hessian is next to nothing, or the loss stops falling."""
    optimum = assess(objective, points)
    members = np.flatnonzero(np.isfinite(optimum.losses))
    for _ in range(MOST_ROUNDS):
        if not members.size:
            break
        before = optimum.losses
        optimum = assess(objective, settle(optimum, members), optimum.curvature)
        members = members[(optimum.decrement[members] > 1e-5) & (optimum.losses[members] < before[members] - 1e-5)]
    return optimum


def minimise_pinned(
    optimum: Optimum,
    members: Members,
    coordinates: Int[np.ndarray, " points"],
    values: Losses,
    near: Points | None = None,
    budget: int = 40,
) -> tuple[Points, Losses]:
    """The best point in each of `members` with one coordinate held at a value. The search begins `near`."""
    rows = np.arange(len(members))
    root = optimum.root
    near = optimum.points[members] if near is None else near
    axes = (np.arange(near.shape[1]) == coordinates[:, None]).astype(float)
    normals = root.transpose_times(axes, members)
    lengths = np.linalg.norm(normals, axis=1, keepdims=True)
    shifts = (values - near[rows, coordinates])[:, None]
    # Begin where the Gaussian says that the others will follow, unless leaving them as they are is better.
    options = np.stack([near + root.times(normals * shifts / lengths**2, members), near + axes * shifts])
    for _ in range(max(map(len, optimum.objective.target.layout.order.runs), default=0)):
        # A switch time that is moved past its neighbours takes them along.
        options = np.where(
            axes > 0, values[:, None], np.stack([optimum.objective.sort_times(each) for each in options])
        )
    losses, _ = optimum.objective(options.reshape(-1, near.shape[1]), np.tile(members, 2))
    starts = options[np.argmin(losses.reshape(2, -1), axis=0), rows]
    return _descend(optimum, members, starts, (coordinates, normals / lengths), budget=budget, tolerance=1e-4)


def _descend(
    optimum: Optimum,
    members: Members,
    starts: Points,
    held: tuple[np.ndarray, Points] | None,
    *,
    budget: int,
    tolerance: float,
) -> tuple[Points, Losses]:
    """`held` is the coordinate that each run may not move, and its unit normal in the round coordinates."""
    root = optimum.root

    def evaluate(z: Points, runs: Members) -> tuple[Losses, Points]:
        points = starts[runs] + root.times(z, members[runs])
        losses, gradients = optimum.objective(points, members[runs])
        gradients = root.transpose_times(gradients, members[runs])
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
    return starts + root.times(z, members), losses
