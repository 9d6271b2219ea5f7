"""The Hessian of a loss, by differences of its gradient.

Cells meet only through the shared parameters, so the Hessian is shaped like an arrow. Its cost, in gradients and in
algebra, grows linearly with the number of cells.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .objective import Groups, Objective, Points
from .scales import ByName, find_axes, find_spans, measure_scales

# The loss has kinks, as where a filtered mean meets its floor. One within a step would pass for a steep curvature, but
# shows as a disagreement between the two sides. Longer steps then miss it, or spread it thin.
_ROUGH = 0.05
_WIDENINGS = (1, 4, 16, 64)
_WIDEST_STEP = 0.06


def root_of_inverse(
    matrices: Float[np.ndarray, "*batch n n"], floor: float, spans: Float[np.ndarray, "*#batch n"] | None = None
) -> Float[np.ndarray, "*batch n n"]:
    """R with R R' the inverse, once every eigenvalue, in units of `spans`, is made positive and at least `floor`."""
    if spans is not None:
        return spans[..., None] * root_of_inverse(matrices * spans[..., None] * spans[..., None, :], floor)
    values, vectors = np.linalg.eigh(np.nan_to_num(matrices + matrices.mT, posinf=0, neginf=0) / 2)
    return vectors / np.sqrt(np.maximum(np.abs(values), floor))[..., None, :]


class Factor(NamedTuple):
    """A square root R of the covariance: a standard normal z gives the offset R z from the optimum."""

    shared: Float[np.ndarray, "groups shared shared"]
    follow: Float[np.ndarray, "groups cells local shared"]  # how each cell's optimum moves with the shared values
    local: Float[np.ndarray, "groups cells local local"]

    def _parts(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        _, cells, local, shared = self.follow.shape
        return points[:, :shared], points[:, shared:].reshape(len(points), local, cells)

    def times(self, z: Points, groups: Groups) -> Points:
        top, rest = self._parts(z)
        top = np.einsum("nij,nj->ni", self.shared[groups], top)
        rest = np.einsum("nckl,nlc->nkc", self.local[groups], rest) + np.einsum(
            "ncks,ns->nkc", self.follow[groups], top
        )
        return np.concatenate([top, rest.reshape(len(z), -1)], axis=1)

    def transpose_times(self, gradients: Points, groups: Groups) -> Points:
        top, rest = self._parts(gradients)
        top = np.einsum("nij,ni->nj", self.shared[groups], top + np.einsum("ncks,nkc->ns", self.follow[groups], rest))
        rest = np.einsum("nckl,nkc->nlc", self.local[groups], rest)
        return np.concatenate([top, rest.reshape(len(gradients), -1)], axis=1)

    def standard_deviations(self) -> Float[np.ndarray, "groups size"]:
        local = np.square(self.local).sum(axis=3) + np.square(self.follow @ self.shared[:, None]).sum(axis=3)
        return np.sqrt(np.concatenate([np.square(self.shared).sum(axis=2), local.mT.reshape(len(local), -1)], axis=1))


class Curvature(NamedTuple):
    shared: Float[np.ndarray, "groups shared shared"]
    cross: Float[np.ndarray, "groups cells local shared"]
    local: Float[np.ndarray, "groups cells local local"]
    spans: ByName  # what counts as a large change in each parameter

    def factor(self, widest: float) -> Factor:
        """No direction is taken to have a standard deviation above `widest` spans."""
        split = self.shared.shape[1]
        local = root_of_inverse(self.local, widest**-2, self.spans[:, None, split:])
        follow = -local @ local.mT @ self.cross
        shared = self.shared + (self.cross.mT @ follow).sum(axis=1)
        return Factor(root_of_inverse(shared, widest**-2, self.spans[:, :split]), follow, local)

    def largest_diagonals(self) -> Float[np.ndarray, "groups names"]:
        shared, local = (np.abs(np.diagonal(block, axis1=-2, axis2=-1)) for block in (self.shared, self.local))
        return np.concatenate([shared, local.max(axis=1)], axis=1)


def curvature_at(objective: Objective, points: Points, slopes: Points, previous: Curvature | None = None) -> Curvature:
    """`points` has one row for each group, and `slopes` is the gradient there.

    A `previous` curvature keeps the steps well inside a narrow optimum.
    """
    shared, local, groups = len(objective.shared), len(objective.local), len(points)
    names, cells = shared + local, objective.cells if local else 1
    axes, scales = find_axes(objective), measure_scales(objective, points, np.arange(groups))
    steps = np.full((groups, names), objective.difference_step)
    if previous is not None:
        steps /= np.maximum(1, 1e-3 * scales * np.sqrt(previous.largest_diagonals()))
    rows, roughness = np.zeros((groups, *axes.shape)), np.full((groups, names), np.inf)
    for widening in _WIDENINGS:
        group, name = np.nonzero((roughness > _ROUGH) & ((widening == 1) | (widening * steps <= _WIDEST_STEP)))
        if group.size:
            step, scale = widening * steps[group, name], scales[group, name]
            found, rough = _rows(objective, points[group], slopes[group], group, axes[name], step * scale, scale)
            better = rough < roughness[group, name]
            rows[group[better], name[better]] = found[better]
            roughness[group[better], name[better]] = rough[better]
    by_cell = rows[..., shared:].reshape(groups, names, local, cells).transpose(0, 3, 2, 1)
    return Curvature(
        rows[:, :shared, :shared], by_cell[..., :shared], by_cell[..., shared:], find_spans(objective, points, scales)
    )


def _rows(
    objective: Objective,
    points: Points,
    slopes: Points,
    groups: Groups,
    axes: np.ndarray,
    steps: np.ndarray,
    scales: np.ndarray,
) -> tuple[Points, Float[np.ndarray, " points"]]:
    """The gradient's change along each of `axes`, and the share by which the two sides disagree about it."""
    offsets = steps[:, None] * axes
    losses, gradients = objective(np.concatenate([points + offsets, points - offsets]), np.tile(groups, 2))
    usable = np.isfinite(losses).reshape(2, -1)
    changes = np.where(usable[..., None], gradients.reshape(2, *points.shape) - slopes, 0.0) / steps[:, None]
    rows = (changes[0] - changes[1]) / np.maximum(usable.sum(axis=0), 1)[:, None]  # one-sided, next to a wall
    disagreement = np.abs(changes[0] + changes[1]) / (scales[:, None] ** -2 + np.abs(changes).min(axis=0))
    return rows, np.where(usable.all(axis=0), np.nan_to_num(disagreement * axes).max(axis=1), _ROUGH)
