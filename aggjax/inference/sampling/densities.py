"""The log density that samplers see: that of one member, in the transported coordinates."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array

from ..density.density import TargetDensity
from .transport import Transport


def transport_density(target: TargetDensity, transport: Transport, cell: Array | None) -> Callable[[Array], Array]:
    """Of all cells together, or of `cell` alone."""

    def density(z: Array) -> Array:
        point, log_determinant = transport(target, z)
        value = (target.log_density(point) if cell is None else _cell_density(target, point, cell)) + log_determinant
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    return density


def _cell_density(target: TargetDensity, point: Array, cell: Array) -> Array:
    """Mapping this over cells makes one call with the cells as its lanes, which is the layout that is fast."""

    @custom_vmap
    def terms(target: TargetDensity, point: Array, cell: Array) -> Array:
        return batched(1, None, target, point[None], cell[None])[0][0]

    @terms.def_vmap
    def batched(size: int, _: object, target: TargetDensity, points: Array, cells: Array) -> tuple[Array, bool]:
        chosen = target.select(jnp.broadcast_to(cells, (size,)))
        vector = jnp.broadcast_to(points, (size, points.shape[-1])).T.ravel()
        return chosen.evaluate_with_gradients(vector, jnp.ones(()), jnp.array(True)).T, True

    fixed = jax.lax.stop_gradient(point)
    value_and_gradient = terms(target, fixed, cell)
    return value_and_gradient[0] + value_and_gradient[1:] @ (point - fixed)
