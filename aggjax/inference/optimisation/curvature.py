"""The Hessian of a loss, by differences of its gradient.

Cells meet only through the shared parameters, so the Hessian is shaped like an arrow. Its cost, in gradients and in
algebra, grows linearly with the number of cells.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...matrices import root_of_inverse
from .objective import Members, Objective, Points
from .scales import ByName, find_spans, measure_scales

AGREEMENT = 0.2  # two curvatures within this share give standard errors within a tenth
_TRIAL_STEP = 0.1  # in standard deviations, and at most in spans: short enough for a curved ridge to pass


class CovarianceRoot(NamedTuple):
    """A square root R of the covariance: a standard normal z gives the offset R z from the optimum."""

    shared: Float[np.ndarray, "batch shared shared"]
    mode_sensitivity: Float[np.ndarray, "batch cells local shared"]  # of each cell's own values to the shared
    local: Float[np.ndarray, "batch cells local local"]

    def _parts(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        _, cells, local, shared = self.mode_sensitivity.shape
        return points[:, :shared], points[:, shared:].reshape(len(points), local, cells)

    def times(self, z: Points, members: Members) -> Points:
        top, rest = self._parts(z)
        top = np.einsum("nij,nj->ni", self.shared[members], top)
        rest = np.einsum("nckl,nlc->nkc", self.local[members], rest) + np.einsum(
            "ncks,ns->nkc", self.mode_sensitivity[members], top
        )
        return np.concatenate([top, rest.reshape(len(z), -1)], axis=1)

    def transpose_times(self, gradients: Points, members: Members) -> Points:
        top, rest = self._parts(gradients)
        top = np.einsum(
            "nij,ni->nj", self.shared[members], top + np.einsum("ncks,nkc->ns", self.mode_sensitivity[members], rest)
        )
        rest = np.einsum("nckl,nkc->nlc", self.local[members], rest)
        return np.concatenate([top, rest.reshape(len(gradients), -1)], axis=1)

    def standard_deviations(self) -> Float[np.ndarray, "batch size"]:
        local = np.square(self.local).sum(axis=3) + np.square(self.mode_sensitivity @ self.shared[:, None]).sum(axis=3)
        return np.sqrt(np.concatenate([np.square(self.shared).sum(axis=2), local.mT.reshape(len(local), -1)], axis=1))


class Curvature(NamedTuple):
    """The three blocks of an arrowhead Hessian."""

    shared: Float[np.ndarray, "batch shared shared"]
    cross: Float[np.ndarray, "batch cells local shared"]  # between each cell's own values and the shared ones
    local: Float[np.ndarray, "batch cells local local"]
    spans: ByName  # what counts as a large change in each parameter

    def invert(self, widest: float) -> CovarianceRoot:
        """No direction is taken to have a standard deviation above `widest` spans."""
        split = self.shared.shape[1]
        local = root_of_inverse(self.local, widest**-2, self.spans[:, None, split:])
        sensitivity = -local @ local.mT @ self.cross
        shared = self.shared + (self.cross.mT @ sensitivity).sum(axis=1)  # the Schur complement
        return CovarianceRoot(root_of_inverse(shared, widest**-2, self.spans[:, :split]), sensitivity, local)

    def largest_diagonals(self) -> Float[np.ndarray, "batch names"]:
        shared, local = (np.abs(np.diagonal(block, axis1=-2, axis2=-1)) for block in (self.shared, self.local))
        return np.concatenate([shared, local.max(axis=1)], axis=1)


def measure_curvature(objective: Objective, points: Points, previous: Curvature | None = None) -> Curvature:
    """At one point for each member. A `previous` curvature keeps the steps well inside a narrow optimum."""
    members = np.arange(len(points))
    split = len(objective.shared)
    axes = objective.axes
    scales = measure_scales(objective, points, members)
    steps = objective.difference_step * scales
    if previous is not None:
        steps /= np.maximum(1, 1e-3 * scales * np.sqrt(previous.largest_diagonals()))
    losses, gradients = objective.evaluate_along_axes(points, members, steps)
    changes = gradients - objective.evaluate(points, members)[1][:, None]
    sides = np.where(np.isfinite(losses[..., None]), changes / np.stack([-steps, steps])[..., None], np.nan)
    # A kink within a step passes for a steep curvature on that side, and a failed solve gives none.
    sizes = np.nan_to_num(np.abs(sides * axes).max(axis=3, keepdims=True), nan=np.inf)
    is_smooth = (1 - AGREEMENT) * sizes <= sizes.min(axis=0) + scales[..., None] ** -2
    rows = np.nansum(sides * is_smooth, axis=0) / is_smooth.sum(axis=0)
    cells = objective.cells if objective.local else 1
    by_cell = rows[..., split:].reshape(len(points), len(axes), len(objective.local), cells).transpose(0, 3, 2, 1)
    spans = find_spans(objective, points, scales)
    return Curvature(rows[:, :split, :split], by_cell[..., :split], by_cell[..., split:], spans)


def measure_roughness(objective: Objective, points: Points, curvature: Curvature) -> Bool[np.ndarray, " batch"]:
    """Whether the Hessian fails to hold over a part of a standard deviation along each of its own axes."""
    roots = root_of_inverse(curvature.shared, 1.0, curvature.spans)
    steps = _TRIAL_STEP * roots.mT
    losses, gradients = objective.evaluate_either_side(points, np.arange(len(points)), steps)
    secants = np.linalg.solve(steps, (gradients[1] - gradients[0]) / 2)
    gaps = roots.mT @ (secants + secants.mT - curvature.shared - curvature.shared.mT) @ roots / 2
    return (np.linalg.norm(np.nan_to_num(gaps), 2, axis=(1, 2)) > AGREEMENT) & np.isfinite(losses).all(axis=(0, 2))
