"""Coordinates in which the posterior is close to a standard normal, so that samplers need little tuning.

Each cell's values are standardised by their Gaussian approximation given the shared ones, the population's spread
included. That is the centred form where a cell's data are strong and the non-centred form where they are weak:
partial non-centring (Papaspiliopoulos, Roberts and Sköld 2007).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...errors import ModelError
from ...matrices import draw_given_precision, root_of_inverse
from ..density.density import TargetDensity
from ..density.groups import strip_level
from ..density.parameters import population_shape
from ..optimisation.optimum import WIDEST, Optimum
from ..optimisation.packed import PackedLoss

_MOST_WEIGHTS = 5000  # their covariance is dense
_STEP = 1e-4


class Transport(NamedTuple):
    """Cells are on the last axis. Where cells are sampled separately, every field has a leading axis for them."""

    shared: Float[Array, " shared"]  # the mode
    root: Float[Array, "shared shared"]  # of the shared values' covariance
    local: Float[Array, "local cells"]  # the cells' own modes, given that
    precision: Float[Array, "local local cells"]  # from all but the populations
    cross: Float[Array, "local shared cells"]  # likewise

    @property
    def size(self) -> int:
        """Of z, given the leading axis."""
        return self.shared[0].size + self.local[0].size

    def __call__(
        self, target: TargetDensity, z: Float[Array, " size"]
    ) -> tuple[Float[Array, " size"], Float[Array, ""]]:
        """The point, and the part of the map's log determinant that varies."""
        split = len(self.shared)
        offset = (self.root * z[None, :split]).sum(axis=1)
        if not len(self.local):
            return self.shared + offset, jnp.zeros(())
        prior_precision, gradient = population_precision(target, self.shared + offset, self.local)
        gradient -= population_precision(target, self.shared, self.local)[1]
        gradient -= (self.cross * offset[None, :, None]).sum(axis=1)
        precision = self.precision + jnp.eye(len(self.local))[..., None] * prior_precision[None]
        shift, log_determinant = draw_given_precision(precision, gradient, z[split:].reshape(self.local.shape))
        return jnp.concatenate([self.shared + offset, (self.local + shift).ravel()]), log_determinant


def population_precision(target: TargetDensity, shared: Any, local: Any) -> tuple[Array, Array]:
    """The precision that each population lends its cells, and the gradient of its normal approximation at `local`."""
    values = target.transform(target.layout.spread_shared(jnp.asarray(shared)))
    shapes = {
        name: population_shape(x, values[f"{name}_mean"], values[f"{name}_cv"]) for name, x in target.layout.families
    }
    by_name = [
        [jnp.broadcast_to(x, local.shape[1:]) for x in shapes.get(name, (0.0, 0.0))] for name in target.layout.local
    ]
    centres, precisions = jnp.array(by_name).swapaxes(0, 1)
    return precisions, precisions * (centres - local)


def build_dense_transport(loss: PackedLoss, vector: Float[np.ndarray, " size"]) -> Transport:
    """For many weights. Their Hessian takes a gradient for each, which is little beside what chains take."""
    if len(vector) > _MOST_WEIGHTS:
        raise ModelError(f"sample takes up to {_MOST_WEIGHTS:,} unknowns in vectors and modules. Use aj.fit.")
    losses, gradients = loss(vector + _STEP * np.eye(len(vector) + 1, len(vector), -1))
    hessian = np.where(np.isfinite(losses[1:, None]), (gradients[1:] - gradients[0]) / _STEP, 0.0)
    root = root_of_inverse((hessian + hessian.T) / 2, WIDEST**-2)
    fields = vector, root, np.zeros((0, 1)), np.zeros((0, 0, 1)), np.zeros((0, len(vector), 1))
    return Transport(*(each[None] for each in fields))  # type: ignore[arg-type]


def build_transport(optimum: Optimum) -> Transport:
    """With a leading axis for the batch."""
    objective = optimum.objective
    target = optimum.objective.target
    split = len(objective.shared)
    curvature = optimum.joint_curvature
    points = objective.vector(optimum.points).reshape(-1, objective.batch_size).T
    batch_size, cells, count, _ = curvature.cross.shape
    local = points[:, split:].reshape(batch_size, count, cells)
    precision = curvature.local
    cross = curvature.cross
    spans = curvature.spans[:, None, split:, None]
    areas = spans * spans.mT
    floor = np.full(count, WIDEST**-2)
    if target.layout.families:
        prior_precision = np.asarray(
            population_precision(target, jnp.asarray(points[0, :split]), jnp.asarray(local[0]))[0]
        )
        precision = precision - np.eye(count) * prior_precision.T[..., None]
        settings = {f"{name}_{part}" for name, _ in target.layout.families for part in ("mean", "cv")}
        cross = cross * np.array([strip_level(name) not in settings for name in objective.shared])
        floor = np.where(prior_precision[:, 0] > 0, 0.0, floor)
    values, vectors = np.linalg.eigh(areas * (precision + precision.mT) / 2)
    precision = ((vectors * np.maximum(values, 0)[..., None, :]) @ vectors.mT + np.diag(floor)) / areas
    fields = points[:, :split], optimum.root.shared, local, np.moveaxis(precision, 1, -1), np.moveaxis(cross, 1, -1)
    return Transport(*fields)  # type: ignore[arg-type]
