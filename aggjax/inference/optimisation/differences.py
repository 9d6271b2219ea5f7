"""Gradients by differences of the loss, for models whose own gradient misses a jump.

A switch at a time that can be solved for is differentiated exactly. One on a species, on a periodic function or inside
JAX code is not: moving it changes the likelihood, but no derivative shows that.
"""

import numpy as np

from ...model.equations import Equations
from ...model.landmarks import find_landmarks
from ...model.symbols import Step
from .objective import Losses, Members, Objective, Points
from .scales import ByName, measure_scales

_STEP = 3e-3


class Differenced(Objective):
    difference_step = 5 * _STEP
    has_exact_gradient = False

    def __init__(self, exact: Objective, scales: ByName) -> None:
        vars(self).update(vars(exact))
        self.exact = exact
        self.scales = scales  # by member

    def evaluate(self, points: Points, members: Members) -> tuple[Losses, Points]:
        steps = _STEP * self.scales[members]
        losses, gradients = self.exact.evaluate(points, members)
        (behind, ahead), _ = self.exact.evaluate_either_side(points, members, steps[..., None] * self.axes)
        with np.errstate(invalid="ignore"):
            return losses, np.where(np.isfinite(ahead - behind), (ahead - behind) / (2 * steps), gradients)


def _may_miss_a_jump(equations: Equations, ramps: tuple[str, ...]) -> bool:
    """A solved switch only puts a kink at each reading, which must not pass for a jump: differences would blur it."""
    trees = tuple(tree for law in equations.flow_laws for tree in law.trees)
    unsolved = {step for tree in trees for step in tree.atoms(Step)}
    unsolved |= {step for jump in equations.jumps for tree in jump.trees for step in tree.atoms(Step)}
    unsolved -= set(find_landmarks(trees, equations.species, ramps).switches)
    return not equations.kinetics.is_typed or bool(unsolved) or any(x.has(Step) for x in equations.losses.trees)


@np.errstate(invalid="ignore")
def ensure_gradient(objective: Objective, points: Points) -> Objective:
    """`objective`, unless at `points` its gradient does not add up to the change in its loss."""
    target = objective.target
    if objective.local or not _may_miss_a_jump(target.equations, tuple(target.cells.schedule.slopes)):
        return objective
    members = np.arange(len(points))
    scales = measure_scales(objective, points, members)
    steps = 3 * _STEP * scales
    loss, gradient = objective.evaluate(points, members)
    losses, gradients = objective.evaluate_either_side(points, members, steps[..., None] * objective.axes)
    behind, ahead = np.diagonal(gradients, axis1=2, axis2=3)
    by_simpson = steps * (ahead + 4 * gradient + behind) / 3
    # At a jump's own optimum nothing is missed to first order, so the curvature is compared too.
    gaps = [losses[1] - losses[0] - by_simpson, losses.sum(axis=0) - 2 * loss[:, None] - steps * (ahead - behind) / 2]
    missed = np.nan_to_num(np.abs(gaps), posinf=0).sum(axis=0)
    allowed = 1e-4 + 0.05 * steps * (np.abs(ahead) + np.abs(behind))
    return Differenced(objective, scales) if (missed > allowed).any() else objective
